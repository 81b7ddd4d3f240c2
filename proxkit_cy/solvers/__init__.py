"""Coordinate descent, and the solvers for small quadratic problems."""

from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)
