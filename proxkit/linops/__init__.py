"""Linear maps. Arrays, sparse matrices and SciPy or PyLops operators are accepted wherever one is."""

from proxkit.core._stack import Stack
from proxkit.linops._graph import Difference, GraphIncidence

__all__ = [
    "Difference",
    "GraphIncidence",
    "Stack",
]
