"""Structured-sparse optimization: minimize ``f(x) + lam * g(Bx)``, with a certificate."""

from proxkit.core import ConvergenceWarning

__all__ = ["ConvergenceWarning"]
