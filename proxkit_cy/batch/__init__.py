"""The sieve that codes many targets over one dictionary."""

from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)
