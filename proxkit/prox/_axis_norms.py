"""The Euclidean norms of the vectors along one axis of a flattened array."""

from typing import Any

import numpy as np

from proxkit.core._conic import ConicForm
from proxkit.core._structure import BlockForm, NormForm
from proxkit.core._types import Array, Shape
from proxkit.core._validation import as_number
from proxkit.prox._shared import Jacobian, Sublinear
from proxkit_cy.operators.group_norm import GroupNorm


class AxisNorms(Sublinear):
    """``weight`` times the sum of the norms along the middle axis of ``x.reshape(blocks)``.

    With ``pairs``, each entry of that array takes two places. Nothing is transposed or gathered.
    """

    sparsifying = True

    def __init__(self, blocks: tuple[int, int, int], pairs: bool, weight: float) -> None:
        self.blocks, self.pairs, self.weight = blocks, pairs, weight

    def _inner(self, a: Array, b: Array) -> Array:
        shape = self.blocks[0], self.blocks[1], -1
        sums = np.einsum("ijk,ijk->ik", a.reshape(shape), b.reshape(shape))
        return sums[:, ::2] + sums[:, 1::2] if self.pairs else sums

    def _norms(self, x: Array) -> Array:
        squares = self._inner(x, x)
        return np.sqrt(squares, out=squares)

    def _scaled(self, x: Array, factors: Any) -> Array:
        factors = np.repeat(factors, 2, axis=1) if self.pairs else factors
        return (x.reshape(self.blocks[0], self.blocks[1], -1) * factors[:, None]).reshape(-1)

    def _kept(self, x: Array, radius: float) -> Array:
        """The share of each vector that lies in the ball of this radius."""
        norms = self._norms(x)
        return np.divide(radius, np.maximum(norms, max(radius, 1e-300), out=norms), out=norms)

    def __call__(self, x: Array) -> float:
        return self.weight * float(self._norms(x).sum())

    def prox(self, x: Array, step: float) -> Array:
        return self._scaled(x, 1 - self._kept(x, as_number(step, "step") * self.weight))

    def dual_scale(self, z: Array) -> float:
        largest = float(self._inner(z, z).max()) ** 0.5
        return 1.0 if largest <= self.weight * (1 + 1e-13) else self.weight / largest

    def prox_conjugate(self, z: Array, step: float) -> Array:
        return self._scaled(z, self._kept(z, self.weight))

    def jacobian(self, x: Array, step: float) -> Jacobian:
        kept = self._kept(x, step * self.weight)
        bend = np.where(kept < 1, kept / np.maximum(self._inner(x, x), 1e-300), 0.0)
        return lambda d: self._scaled(d, 1 - kept) + self._scaled(x, bend * self._inner(x, d))

    def project_subdifferential(self, x: Array, z: Array) -> Array:
        norms = self._norms(x)
        outward = np.divide(self.weight, norms, out=np.zeros_like(norms), where=norms > 0)
        return self._scaled(x, outward) + self._scaled(z, (norms == 0) * self._kept(z, self.weight))

    def groups(self, shape: Shape) -> Array:
        before, along, after = self.blocks
        vectors = np.arange(before * after).reshape(before, 1, after, 1)
        return np.broadcast_to(vectors, (before, along, after, 1 + self.pairs)).ravel()

    def norm_form(self, shape: Shape) -> NormForm:
        return NormForm(self.groups(shape), np.full(self.blocks[0] * self.blocks[2], self.weight))

    def block_form(self, shape: Shape) -> BlockForm:
        return BlockForm(GroupNorm(), np.full(shape, self.weight), self.groups(shape))

    def conic_form(self, shape: Shape) -> ConicForm:
        return ConicForm.norms(shape, self.groups(shape), self.weight)
