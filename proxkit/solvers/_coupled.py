"""The follower's passes for a penalty that couples its entries, through its public methods alone."""

import math
from typing import Any

import numpy as np

from proxkit.core import Array, Problem
from proxkit.core._numeric import as_rows, inner, norm, row_norms
from proxkit_cy.solvers.coordinate import Descent

# How many rows may join a working set at once, unless it has more nonzero ones. A group must fit.
_BATCH = 256


class Coupled:
    """Has the methods of ``Descent``. The working set is solved by FISTA, with the restricted penalty."""

    def __init__(self, problem: Problem, descent: Descent) -> None:
        self._penalty, self._shape, self._descent = problem.penalty, problem.shape, descent
        self.weigh, self.run = descent.weigh, descent.run
        self.image, self.gradient = descent.image, descent.gradient
        self._held = np.zeros(problem.shape[0], bool)

    def measure(self, x: Array, gradient: Array, lam: float) -> tuple[float, float, float, float]:
        x, dual = x.reshape(self._shape), gradient.reshape(self._shape) / -lam
        value, scale = self._penalty(x), self._penalty.dual_scale(dual)
        conjugate = self._penalty.conjugate(scale * dual)
        gap = math.nan if conjugate is None else value + conjugate - scale * inner(dual, x)
        return lam * value, scale, lam * gap, norm(gradient)

    def _landed(self, x: Array, gradient: Array, lam: float, step: float) -> Array:
        return as_rows(self._penalty.prox((x - step * gradient).reshape(self._shape), step * lam))

    def residual(self, x: Array, gradient: Array, lam: float, step: float) -> float:
        return norm(self._landed(x, gradient, lam, step) - x) / step

    def survey(
        self, x: Array, gradient: Array, lam: float, may_drop: bool, earlier: Array, reach: float
    ) -> int:
        wanted: Any = x.any(axis=1)
        if wanted.all() and self._held.all():
            return len(wanted)
        if reach:
            gradient = gradient + reach * (gradient - earlier)
        scores = row_norms(self._landed(x, gradient, lam, norm(x) / (norm(gradient) or 1.0) or 1.0))
        scores[wanted if may_drop else wanted | self._held] = 0.0
        eager, room = np.flatnonzero(scores), max(_BATCH, int(np.count_nonzero(wanted)))
        wanted[eager if len(eager) <= room else eager[np.argpartition(scores[eager], -room)[-room:]]] = True
        if not (may_drop and np.count_nonzero(self._held) > 1.2 * np.count_nonzero(wanted) + 20):
            wanted |= self._held
        wanted[0] |= not wanted.any()
        if (wanted != self._held).any():
            self._held = wanted
            self._confine(np.flatnonzero(wanted))
        return int(np.count_nonzero(wanted))

    def _confine(self, keep: Array) -> None:
        shape = (len(keep), *self._shape[1:])
        penalty = self._penalty if shape == self._shape else self._penalty.restrict(keep, self._shape)
        form = penalty.kernel_form(shape) if len(shape) == 1 else None
        if form is not None and form.factor == 1:
            weights = None if form.weights is None else np.ascontiguousarray(form.weights, float)
            self._descent.confine(keep, form.kernel, weights)
        else:
            self._descent.confine(keep, lambda v, step: penalty.prox(v.reshape(shape), step), None)
