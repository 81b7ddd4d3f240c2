"""Solvers. Each is a generator of states; ``proxkit.solve`` runs it."""

from proxkit.solvers._active_set import ActiveSet
from proxkit.solvers._admm import ADMM
from proxkit.solvers._gradient import FISTA, PGD
from proxkit.solvers._omp import OMP
from proxkit.solvers._splitting import DavisYin, DouglasRachford

__all__ = [
    "ADMM",
    "FISTA",
    "OMP",
    "PGD",
    "ActiveSet",
    "DavisYin",
    "DouglasRachford",
]
