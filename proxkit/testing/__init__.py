"""Checks that a part obeys the laws that solvers rely on. They need the ``verify`` extra."""

from proxkit.testing._check_prox import check_prox, parametrize_with_laws

__all__ = [
    "check_prox",
    "parametrize_with_laws",
]
