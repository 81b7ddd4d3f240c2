"""Checks that a part obeys the laws that solvers rely on. They need the ``verify`` extra."""

from proxkit.testing._check_linop import check_linop
from proxkit.testing._check_problem import check_problem
from proxkit.testing._check_prox import check_prox, parametrize_with_laws
from proxkit.testing._check_sieve import check_sieve
from proxkit.testing._check_smooth import check_smooth
from proxkit.testing._check_solver import check_solver
from proxkit.testing._report import Report, report_prox

__all__ = [
    "Report",
    "check_linop",
    "check_problem",
    "check_prox",
    "check_sieve",
    "check_smooth",
    "check_solver",
    "parametrize_with_laws",
    "report_prox",
]
