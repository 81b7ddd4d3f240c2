"""The four abstractions, problems, results and the structure that parts declare."""

from proxkit.core._certificate import Certificate
from proxkit.core._linear import LinearMap
from proxkit.core._problem import Problem
from proxkit.core._prox import ProxOperator
from proxkit.core._result import ConvergenceWarning, Record, Result
from proxkit.core._smooth import SmoothTerm
from proxkit.core._solver import InnerSolve, Sieve, Solver, State
from proxkit.core._types import Array

__all__ = [
    "Array",
    "Certificate",
    "ConvergenceWarning",
    "InnerSolve",
    "LinearMap",
    "Problem",
    "ProxOperator",
    "Record",
    "Result",
    "Sieve",
    "SmoothTerm",
    "Solver",
    "State",
]
