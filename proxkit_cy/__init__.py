"""Compiled kernels behind proxkit. Their Python-level names are internal and may change."""

from pkgutil import extend_path

# In a checkout this folder holds sources only, and it shadows the installed, compiled copy.
__path__ = extend_path(__path__, __name__)
