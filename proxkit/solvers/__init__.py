"""Solvers. Each is a generator of states; ``proxkit.solve`` runs it."""

from proxkit.solvers._admm import ADMM
from proxkit.solvers._gradient import FISTA, PGD

__all__ = [
    "ADMM",
    "FISTA",
    "PGD",
]
