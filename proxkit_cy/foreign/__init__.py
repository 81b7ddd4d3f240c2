"""Kernels that call code from outside: scalar functions, and the operators of other packages."""

from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)
