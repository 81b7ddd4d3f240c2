"""The whole Hessian of a small problem whose loss couples its predictions, as a softmax or Cox's does."""

import numpy as np

from proxkit.core import Array, Problem, SmoothTerm
from proxkit.core._numeric import as_rows, dense

# The most variables, and the most entries of the design's columns for all of them.
_LARGEST, _ENTRIES = 600, 2e7


def has_whole_hessian(problem: Problem) -> bool:
    """Whether ``whole_hessian`` applies, and is cheap."""
    (outer, design), size = problem.smooth.split(), int(np.prod(problem.shape))
    if design is None or size > _LARGEST or size * design.shape[0] > _ENTRIES or not outer.finite:
        return False
    origin = np.zeros((design.shape[0], *problem.shape[1:]))
    return design.matrix() is not None and outer.hessian_product(origin) is not None


def whole_hessian(outer: SmoothTerm, matrix: Array, image: Array) -> Array:
    """The Hessian of ``outer(matrix @ x)`` by the flattened ``x``, where ``matrix @ x`` is ``image``."""
    matrix, width = dense(matrix), as_rows(image).shape[1]
    if (form := outer.intercept_form()) is not None:
        # The intercepts are further variables, which a Schur complement then minimizes out.
        hessian = whole_hessian(form.loss, np.c_[matrix, np.ones(len(matrix))], image + form.shift(image))
        cross, levels = hessian[:-width, -width:], hessian[-width:, -width:]
        return hessian[:-width, :-width] - cross @ np.linalg.pinv(levels, 1e-12, hermitian=True) @ cross.T
    product, units = outer.hessian_product(image), np.eye(width)
    assert product is not None
    size = matrix.shape[1] * width
    if width > 1:
        # If no row affects another, a product for each column gives every row's own small Hessian.
        blocks = np.array([product(np.broadcast_to(unit, image.shape)) for unit in units])
        probe = np.random.default_rng(0).standard_normal(image.shape)
        if np.allclose(
            np.einsum("sit,is->it", blocks, probe), product(probe), 1e-9, 1e-12 * np.abs(blocks).max()
        ):
            scaled = matrix[:, None, :, None] * blocks.transpose(1, 2, 0)[:, :, None, :]
            return (matrix.T @ scaled.reshape(len(matrix), -1)).reshape(size, size)
    images = np.array(
        [product(np.outer(column, unit).reshape(image.shape)) for column in matrix.T for unit in units]
    )
    hessian = (matrix.T @ images.reshape(size, len(matrix), width)).reshape(size, size)
    return (hessian + hessian.T) / 2
