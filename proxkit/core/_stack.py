"""Several penalties as one: ``g_1(B_1 x) + g_2(B_2 x) = g(B x)``, with the maps stacked in ``B``."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.core._conic import ConicForm, joined_form
from proxkit.core._linear import LinearMap, as_linear_map
from proxkit.core._prox import ProxOperator
from proxkit.core._structure import (
    SumForm,
)
from proxkit.core._types import Array, Matrix, Shape
from proxkit.core._validation import as_integer


class Stack(LinearMap):
    """``B x = [B_1 x; B_2 x; ...]``.

    Parameters
    ----------
    maps : sequence
        Linear maps, arrays or operators with equally many columns. None is the identity.
    n : int, optional
        The number of columns, if every map is None.

    Attributes
    ----------
    rows : list of slice
        Where each map's image lies in ``B x``.
    """

    def __init__(self, maps: Sequence[Any], *, n: int | None = None) -> None:
        if not isinstance(maps, (list, tuple)) or not maps:
            raise ValueError(f"maps must be a nonempty list of linear maps, got {maps!r}")
        self.maps = [None if part is None else as_linear_map(part, "operator") for part in maps]
        widths = {part.shape[1] for part in self.maps if part is not None}
        if n is not None or not widths:
            widths.add(as_integer(n, "n", low=1))
        if len(widths) > 1:
            raise ValueError(f"each operator must have as many columns as x has rows, got {sorted(widths)}")
        n = widths.pop()
        ends = list(accumulate((n if part is None else part.shape[0] for part in self.maps), initial=0))
        self.rows = [slice(*pair) for pair in pairwise(ends)]
        self.shape = (ends[-1], n)

    def apply(self, x: Array) -> Array:
        return np.concatenate([x if part is None else part.apply(x) for part in self.maps])

    def adjoint(self, z: Array) -> Array:
        total = np.zeros((self.shape[1], *z.shape[1:]))
        for part, rows in zip(self.maps, self.rows, strict=True):
            total += z[rows] if part is None else part.adjoint(z[rows])
        return total

    def matrix(self) -> Matrix | None:
        return self._matrix

    def compose(self, inner: LinearMap) -> LinearMap:
        return Stack([inner if part is None else part.compose(inner) for part in self.maps])

    @cached_property
    def _matrix(self) -> Matrix | None:
        blocks = [sparse.eye_array(self.shape[1]) if part is None else part.matrix() for part in self.maps]
        if any(block is None for block in blocks):
            return None
        if not any(map(sparse.issparse, blocks)):
            return np.vstack(blocks)  # type: ignore[arg-type]
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")


class StackedPenalty(ProxOperator):
    """``g(y) = sum_k g_k(y[rows_k])``."""

    def __init__(self, parts: Sequence[ProxOperator], rows: Sequence[slice]) -> None:
        self.parts, self._rows = list(parts), list(rows)
        self.convex = all(part.convex for part in parts)
        self.separable = all(part.separable for part in parts)

    def _pairs(self, y: Array) -> list[tuple[ProxOperator, Array]]:
        return [(part, y[rows]) for part, rows in zip(self.parts, self._rows, strict=True)]

    def __call__(self, x: Array) -> float:
        return float(sum(part(block) for part, block in self._pairs(x)))

    def prox(self, x: Array, step: float) -> Array:
        return np.concatenate([part.prox(block, step) for part, block in self._pairs(x)])

    def conjugate(self, z: Array) -> float | None:
        values: list[Any] = [part.conjugate(block) for part, block in self._pairs(z)]
        return None if None in values else sum(values)

    def dual_scale(self, z: Array) -> float:
        return min(part.dual_scale(block) for part, block in self._pairs(z))

    def jacobian(self, x: Array, step: float) -> Callable[[Array], Array] | None:
        slopes: list[Any] = [part.jacobian(block, step) for part, block in self._pairs(x)]
        if None in slopes:
            return None
        return lambda d: np.concatenate([J(d[rows]) for J, rows in zip(slopes, self._rows, strict=True)])

    def project_subdifferential(self, x: Array, z: Array) -> Array | None:
        blocks: list[Any] = [
            part.project_subdifferential(x[rows], z[rows])
            for part, rows in zip(self.parts, self._rows, strict=True)
        ]
        return None if any(block is None for block in blocks) else np.concatenate(blocks)

    def __repr__(self) -> str:
        return repr(self.parts)

    def sum_form(self, shape: Shape) -> SumForm | None:
        return SumForm(tuple(self.parts), tuple(self._rows))

    def conic_form(self, shape: Shape) -> ConicForm | None:
        return joined_form(self.parts, self._rows, shape)
