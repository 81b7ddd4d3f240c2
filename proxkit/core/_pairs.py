"""Arrays of any shape, real or complex, as flat real vectors."""

import numpy as np

from proxkit.core._numeric import inner
from proxkit.core._types import Array, Shape


def to_reals(a: Array, pairs: bool) -> Array:
    """``a`` as a float64 vector, if possible a view. With ``pairs``, each entry gives its two parts."""
    return np.ascontiguousarray(a, complex if pairs else float).reshape(-1).view(float)


def from_reals(flat: Array, shape: Shape, pairs: bool) -> Array:
    """The inverse of ``to_reals``."""
    return (np.ascontiguousarray(flat, float).view(complex) if pairs else flat).reshape(shape)


def real_inner(a: Array, b: Array) -> float:
    """The inner product of two arrays as real vectors, if both are complex or neither is."""
    return float(np.vdot(a, b).real) if a.dtype.kind == "c" else inner(a, b)
