"""The norm of a linear map, from products with it."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from proxkit.core._pairs import from_reals, to_reals
from proxkit.core._types import Array, Shape

# Up to this size the norm comes from a dense eigenvalue problem, and beyond it from Lanczos.
_DENSE_NORM = 64


def spectral_norm(
    apply: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    input_shape: Shape,
    output_shape: Shape,
    *,
    pairs: bool,
    columnwise: bool,
) -> float:
    """A close upper bound. The map is complex if ``pairs``, and takes whole matrices if ``columnwise``."""
    wide = math.prod(output_shape) < math.prod(input_shape)
    first, second, shape = (adjoint, apply, output_shape) if wide else (apply, adjoint, input_shape)
    size = math.prod(shape) * (1 + pairs)

    def gram(v: Array) -> Array:
        return to_reals(second(first(from_reals(v, shape, pairs))), pairs)

    if size <= _DENSE_NORM:
        units = np.eye(size)
        whole = second(first(units)) if columnwise and not pairs else np.array([gram(v) for v in units])
        return math.sqrt(np.linalg.eigvalsh(whole).max(initial=0.0))
    start = np.random.default_rng(0).standard_normal(size)
    # ARPACK's stopping test is absolute for small eigenvalues, so work at unit scale.
    scale = float(np.linalg.norm(gram(start)) / np.linalg.norm(start))
    if scale == 0:
        return 0.0
    product = LinearOperator((size, size), lambda v: gram(v.ravel()) / scale, dtype=float)
    top = eigsh(product, k=1, v0=start, tol=1e-3, return_eigenvectors=False)[0]
    return math.sqrt(top * scale * (1 + 2e-3))
