"""The standard problem behind a user's: real, with a vector or a matrix of like columns as its variable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from proxkit.core._flat import flat_map, flat_term, leaves, rebuilt
from proxkit.core._flat_prox import flat_penalty
from proxkit.core._linear import LinearMap, common_variables, identity, is_identity, packed_shape
from proxkit.core._pairs import from_reals, to_reals
from proxkit.core._prox import ProxOperator
from proxkit.core._smooth import SmoothTerm
from proxkit.core._types import Array, Shape
from proxkit.core._validation import as_numbers, as_real


class Standard:
    """``problem`` as solvers, sieves and certificates take it, and the conversions to it and back.

    This class serves a problem that is standard already.
    """

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def lower(self, x: Any, name: str) -> Array:
        """A user's point as a point of ``problem``. It may share the caller's memory."""
        point = as_real(x, name)
        if point.shape != self.problem.shape:
            raise ValueError(
                f"{name} has shape {point.shape}, but the problem's x has shape {self.problem.shape}"
            )
        return point

    def lower_dual(self, dual: Any) -> Array:
        """A user's dual point as one of ``problem``."""
        point, shape = as_real(dual, "dual"), self.problem.dual_shape
        if point.shape != shape:
            raise ValueError(f"dual has shape {point.shape}, but the problem's dual has shape {shape}")
        return point

    def lift(self, x: Array) -> Any:
        """A point or a gradient of ``problem`` in the user's shape and type."""
        return x

    def lift_dual(self, dual: Array) -> Any:
        """A dual point of ``problem`` in the user's shape and type."""
        return dual


@dataclass(frozen=True)
class Layout:
    """Where the user's arrays lie in those of the standard problem.

    Attributes
    ----------
    shape, dual_shape : tuple of int
        Those of the user's problem.
    pairs : bool
        ``x`` is complex.
    blocks : tuple
        For each penalty, the shape of its argument and whether that is complex.
    variables : tuple of shapes or None
        The arrays that ``x`` packs.
    flat : bool
        The standard problem is on a vector. Otherwise it differs only in that it knows of no variables.
    """

    shape: Shape
    dual_shape: Shape
    pairs: bool
    blocks: tuple[tuple[Shape, bool], ...]
    variables: tuple[Shape, ...] | None
    flat: bool

    @property
    def standard_shape(self) -> Shape:
        """The shape of the standard problem's variable."""
        return (math.prod(self.shape) * (1 + self.pairs),) if self.flat else self.shape

    def lower_penalty(self, penalty: ProxOperator, index: int) -> ProxOperator:
        """The penalty of this number, for the standard problem."""
        return flat_penalty(penalty, *self.blocks[index]) if self.flat else penalty


def _cut(flat: Array, sizes: Sequence[int]) -> list[Array]:
    return np.split(flat.ravel(), list(accumulate(sizes))[:-1])


def _checked(value: Any, name: str, shape: Shape, pairs: bool, kind: str) -> Array:
    array = (as_numbers if pairs else as_real)(value, name)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but the problem's {kind} has shape {shape}")
    return array


class Lowering(Standard):
    """Serves a problem with complex numbers, maps between array shapes or several variables."""

    def __init__(self, problem: Any, layout: Layout) -> None:
        super().__init__(problem)
        self._layout = layout

    def lower(self, x: Any, name: str) -> Array:
        layout = self._layout
        if layout.variables is None or isinstance(x, np.ndarray):
            x = _checked(x, name, layout.shape, layout.pairs, "x")
        elif not isinstance(x, (list, tuple)) or len(x) != len(layout.variables):
            raise ValueError(
                f"{name} must be a tuple with an array for each of {len(layout.variables)} variables"
            )
        else:
            parts = zip(x, layout.variables, strict=True)
            x = np.concatenate(
                [_checked(a, name, shape, layout.pairs, "variable") for a, shape in parts], None
            )
        return to_reals(x, layout.pairs).reshape(layout.standard_shape)

    def lift(self, x: Array) -> Any:
        layout = self._layout
        whole = from_reals(x.ravel(), layout.shape, layout.pairs)
        if layout.variables is None:
            return whole
        parts = _cut(whole, [math.prod(shape) for shape in layout.variables])
        return tuple(part.reshape(shape) for part, shape in zip(parts, layout.variables, strict=True))

    def lower_dual(self, dual: Any) -> Array:
        shapes, pairs = zip(*self._layout.blocks, strict=True)
        whole = _checked(dual, "dual", self._layout.dual_shape, any(pairs), "dual")
        blocks = zip(_cut(whole, list(map(math.prod, shapes))), pairs, strict=True)
        flat = np.concatenate([to_reals(block if wide else block.real, wide) for block, wide in blocks])
        return flat.reshape(self.problem.dual_shape)

    def lift_dual(self, dual: Array) -> Any:
        blocks = self._layout.blocks
        parts = _cut(dual, [math.prod(shape) * (1 + wide) for shape, wide in blocks])
        lifted = [from_reals(part, (-1,), wide) for part, (_, wide) in zip(parts, blocks, strict=True)]
        return (lifted[0] if len(lifted) == 1 else np.concatenate(lifted)).reshape(self._layout.dual_shape)


def lower_parts(
    smooth: SmoothTerm,
    terms: Sequence[tuple[ProxOperator, LinearMap | None]],
    shape: Shape,
    dual_shape: Shape,
    pairs: bool,
) -> tuple[SmoothTerm, list[ProxOperator], list[LinearMap | None], Layout] | None:
    """The parts of the standard problem and its layout; None if these parts are standard already."""
    penalties, maps = [penalty for penalty, _ in terms], [operator for _, operator in terms]
    outers, designs = zip(*leaves(smooth), strict=True)
    present = [part for part in (*maps, *designs) if part is not None]
    variables = common_variables(present)
    if variables is not None and packed_shape(variables) != shape:
        raise ValueError(f"x has shape {shape}, but a map is of variables with the shapes {variables}")
    flat = (
        pairs
        or len(shape) > 2
        or tuple(smooth.shape or shape) != shape
        or any(part.shaped for part in present)
        or any(part.is_complex for part in (*present, *outers, *penalties))
        # Under a map, linear solves need the Hessian, which these do not share among the columns.
        or (len(shape) == 2 and maps[0] is not None and any(map(_weighs_entries, outers)))
    )
    if not flat and variables is None:
        return None
    bound = [identity(shape) if part is None else part.on(shape) for part in maps]
    blocks = tuple(
        (B.output_shape, pairs or B.is_complex or g.is_complex) for g, B in zip(penalties, bound, strict=True)
    )
    layout = Layout(shape, dual_shape, pairs, blocks, variables, flat)
    if not flat:
        return rebuilt(smooth, _anonymous), penalties, [part and part.anonymous() for part in maps], layout
    maps = [
        None if is_identity(B) and wide == pairs else flat_map(B, pairs, wide)
        for B, (_, wide) in zip(bound, blocks, strict=True)
    ]
    penalties = [layout.lower_penalty(penalty, index) for index, penalty in enumerate(penalties)]
    return flat_term(smooth, shape, pairs), penalties, maps, layout


def _weighs_entries(outer: SmoothTerm) -> bool:
    """Whether a term on matrices is a squared distance only once it is flat."""
    if outer.shape is None or outer.distance_form() is not None:
        return False
    flat = outer.flat_form(outer.shape, False)
    return flat is not None and flat.distance_form() is not None


def _anonymous(term: SmoothTerm) -> SmoothTerm:
    outer, design = term.split()
    return term if design is None else outer.compose(design.anonymous())
