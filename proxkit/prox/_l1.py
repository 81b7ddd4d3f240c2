"""The l1 norm with weights and a ridge, free or on the hyperplane ``sum(x) = 1``."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from proxkit.core._conic import ConicForm
from proxkit.core._prox import ProxOperator
from proxkit.core._structure import (
    L1Form,
    NormForm,
)
from proxkit.core._types import Array, Shape
from proxkit.core._validation import as_number, as_weights
from proxkit.prox._compiled import Compiled, as_zero
from proxkit.prox._complex import takes_complex
from proxkit.prox._forms import column_sums
from proxkit_cy.kernel import Kernel
from proxkit_cy.operators import l1


@takes_complex
class _L1Family(Compiled):
    convex = True
    sparsifying = True
    _shortens = True
    _affine: bool

    def __init__(self, *, weights: Any = None, ridge: float = 0.0, zero: Any = None) -> None:
        self.weights = None if weights is None else as_weights(weights, "weights")
        self.ridge = as_number(ridge, "ridge")
        self.zero = as_zero(zero)
        self.symmetric = self.zero is None and (self.weights is None or self.weights.ndim == 0)

    def _build(self) -> Kernel:
        return (l1.L1Affine if self._affine else l1.L1)(self.ridge)

    def restrict(self, keep: Array, shape: Shape) -> ProxOperator:
        return self._sliced(keep, shape)

    def _bounds(self, shape: Shape) -> Array:
        weights = self._entry_weights(shape)
        return np.where(self._free(shape), 1.0 if weights is None else weights, np.inf)

    def l1_form(self, shape: Shape) -> L1Form | None:
        return L1Form(
            self._bounds(shape), np.full(shape, self.ridge), np.ones(shape) if self._affine else None
        )

    def jacobian(self, x: Array, step: float) -> Callable[[Array], Array]:
        moving = (self.prox(x, step) != 0) | (self._bounds(x.shape) == 0)
        slope = moving / (1 + step * self.ridge)
        if not self._affine:
            return lambda direction: slope * direction
        count = moving.sum(axis=0)
        return lambda direction: slope * (direction - (moving * direction).sum(axis=0) / count)

    def conic_form(self, shape: Shape) -> ConicForm | None:
        bounds = self._bounds(shape)
        form = ConicForm.interval(shape, -bounds, bounds)
        if self.ridge:
            form += ConicForm.interval(shape, -math.inf, math.inf, softness=1 / self.ridge)
        return form + column_sums(shape, 1.0) if self._affine else form


@takes_complex
class L1(_L1Family):
    """``g(x) = sum_i w_i |x_i| + ridge |x|^2 / 2``. The prox is soft thresholding, in O(n).

    Parameters
    ----------
    weights : float or array, optional
        ``w``, nonnegative: a number, one for each row, or one for each entry. One by default.
    ridge : float
        A positive value makes this the elastic net.
    zero : int or array of int, optional
        A row that is held at zero, or one such row for each column.

    Examples
    --------
    >>> import numpy as np, proxkit as pk
    >>> pk.prox.L1().prox(np.array([3.0, 0.5, -2.0]), 1.0)
    array([ 2.,  0., -1.])
    """

    absolute = True
    separable = True
    _affine = False

    def norm_form(self, shape: Shape) -> NormForm | None:
        if self.ridge or self.zero is not None:
            return None
        return NormForm(np.arange(math.prod(shape)).reshape(shape), self._bounds(shape).ravel())

    def flat_form(self, shape: Shape, pairs: bool) -> ProxOperator | None:
        if pairs or self.zero is not None:
            return None
        return L1(weights=self._bounds(shape).ravel(), ridge=self.ridge)

    def prox_conjugate(self, z: Array, step: float) -> Array:
        bounds = self._bounds(z.shape)
        inside = np.clip(z, -bounds, bounds)
        return inside + (z - inside) * (self.ridge / (self.ridge + step)) if self.ridge else inside

    def project_subdifferential(self, x: Array, z: Array) -> Array:
        bounds = self._bounds(x.shape)
        return np.where(x == 0, np.clip(z, -bounds, bounds), np.copysign(bounds, x) + self.ridge * x)

    def reweighted(self, factors: Array, shape: Shape) -> ProxOperator | None:
        return None if self.ridge else self._times(factors, shape)


class ElasticNet(L1):
    """``g(x) = sum_i w_i |x_i| + ridge |x|^2 / 2``: ``L1`` with a ridge of one by default."""

    def __init__(self, ridge: float = 1.0, *, weights: Any = None) -> None:
        super().__init__(weights=weights, ridge=ridge)


class L1Affine(_L1Family):
    """``g(x) = sum_i w_i |x_i| + ridge |x|^2 / 2`` where ``sum(x) = 1``, for each column of a matrix.

    The prox finds the constraint's multiplier exactly, by a few O(n) Newton steps. The parameters are those
    of ``L1``.

    Examples
    --------
    >>> import numpy as np, proxkit as pk
    >>> pk.prox.L1Affine().prox(np.array([3.0, 2.5, 1.0]), 1.0)
    array([0.75, 0.25, 0.  ])
    """

    _affine = True
