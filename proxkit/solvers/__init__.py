"""Solvers. Each is a generator of states; ``proxkit.solve`` runs it."""

from proxkit.solvers._admm import ADMM
from proxkit.solvers._gradient import FISTA, PGD
from proxkit.solvers._splitting import DavisYin, DouglasRachford

__all__ = [
    "ADMM",
    "FISTA",
    "PGD",
    "DavisYin",
    "DouglasRachford",
]
