"""The problem ``f(x) + lam * g(Bx)``."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from proxkit.core._linear import LinearMap, as_linear_map
from proxkit.core._pickling import Stored
from proxkit.core._prox import ProxOperator
from proxkit.core._smooth import SmoothTerm
from proxkit.core._stack import Stack, StackedPenalty
from proxkit.core._standard import Standard
from proxkit.core._types import Array, Shape
from proxkit.core._validation import as_number

T = TypeVar("T")


class Problem(Stored):
    """``minimize f(x) + lam * g(Bx)``.

    Parameters
    ----------
    smooth : SmoothTerm
        ``f``.
    penalty : ProxOperator or list of them
        ``g``. A list stands for ``g_1(B_1 x) + g_2(B_2 x) + ...``.
    operator : LinearMap, array, sparse matrix or LinearOperator, optional
        ``B``. None is the identity. With a list of penalties, a list with a map or None for each;
        ``B`` is then their stack, and the dual variable has a block of rows for each.
    lam : float
        The penalty's weight. Zero removes ``g``, also where it is a constraint.
    shape : tuple of int, optional
        The shape of ``x``, where neither ``smooth`` nor ``operator`` gives it.
    """

    _transient = ("_family", "_cache")  # the second is its name in unversioned pickles

    def __init__(
        self,
        smooth: SmoothTerm,
        penalty: ProxOperator | Sequence[ProxOperator],
        *,
        operator: Any = None,
        lam: float = 1.0,
        shape: Shape | None = None,
    ) -> None:
        if not isinstance(smooth, SmoothTerm):
            raise ValueError(f"smooth must be a SmoothTerm, got {smooth!r}")
        if isinstance(penalty, (list, tuple)):
            penalty, operator = _stacked(smooth, penalty, operator, shape)
        if not isinstance(penalty, ProxOperator):
            raise ValueError(f"penalty must be a ProxOperator, got {penalty!r}")
        self.operator: LinearMap | None = None if operator is None else as_linear_map(operator, "operator")
        self.lam = as_number(lam, "lam")
        self.shape = _variable_shape(smooth, self.operator, shape)
        self.smooth, self.penalty = smooth._with_shape(self.shape), penalty
        self._family = Family()

    @property
    def convex(self) -> bool:
        """Whether both terms are convex."""
        return self.smooth.convex and (self.penalty.convex or self.lam == 0)

    @property
    def dual_shape(self) -> Shape:
        """The shape of ``Bx`` and of the dual variable."""
        return self.shape if self.operator is None else (self.operator.shape[0], *self.shape[1:])

    @property
    def terms(self) -> list[tuple[ProxOperator, LinearMap | None]]:
        """Each penalty with its map, for solvers that treat them one by one."""
        if isinstance(self.penalty, StackedPenalty) and isinstance(self.operator, Stack):
            return list(zip(self.penalty.parts, self.operator.maps, strict=True))
        return [(self.penalty, self.operator)]

    def with_lam(self, lam: float) -> "Problem":
        """The same problem at another ``lam``."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other.lam = as_number(lam, "lam")
        return other

    def apply(self, x: Array) -> Array:
        """``B x``."""
        return x if self.operator is None else self.operator.apply(x)

    def adjoint(self, z: Array) -> Array:
        """``B' z``."""
        return z if self.operator is None else self.operator.adjoint(z)

    def penalty_value(self, y: Array) -> float:
        """``lam * g(y)``."""
        return self.lam * float(self.penalty(y)) if self.lam else 0.0

    def prox(self, y: Array, step: float) -> Array:
        """The prox of ``lam * g``."""
        return self.penalty.prox(y, step * self.lam) if self.lam else y

    def objective(self, x: Array) -> float:
        """``f(x) + lam * g(Bx)``."""
        return float(self.smooth(x)) + self.penalty_value(self.apply(x))

    def standard(self) -> Standard:
        """The real problem on a vector or a matrix that solvers work on, with the conversions to it."""
        return Standard(self)

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_family", Family())

    def __repr__(self) -> str:
        operator = "" if self.operator is None else f", operator={type(self.operator).__name__}"
        smooth = type(self.smooth).__name__
        return f"Problem({smooth}, {self.penalty!r}{operator}, lam={self.lam:g}, shape={self.shape})"


class Family(dict[Callable[..., Any], Any]):
    """Stands for a problem at every ``lam``, and holds what ``per_problem`` functions found out about it."""


def family(problem: Problem) -> Family:
    """What the problems of one path share. Keep it beside a factorization, and compare it with ``is``."""
    return problem._family


def per_problem(derive: Callable[[Problem], T]) -> Callable[[Problem], T]:
    """Makes a function that does not depend on ``lam`` run once for a problem and the others of its path."""

    @wraps(derive)
    def remembered(problem: Problem) -> T:
        if derive not in problem._family:
            problem._family[derive] = derive(problem)
        return problem._family[derive]

    return remembered


def _stacked(
    smooth: SmoothTerm, penalties: Sequence[Any], maps: Any, shape: Shape | None
) -> tuple[ProxOperator, Any]:
    """The one penalty and the one map that lists of them stand for."""
    if not penalties or not all(isinstance(part, ProxOperator) for part in penalties):
        raise ValueError(f"penalty must be a ProxOperator or a nonempty list of them, got {penalties!r}")
    maps = [None] * len(penalties) if maps is None else maps
    if not isinstance(maps, (list, tuple)) or len(maps) != len(penalties):
        raise ValueError(f"operator must be a list with a map or None for each of {len(penalties)} penalties")
    if len(penalties) == 1:
        return penalties[0], maps[0]
    plain = all(part is None for part in maps)
    stack = Stack(maps, n=_variable_shape(smooth, None, shape)[0] if plain else None)
    return StackedPenalty(penalties, stack.rows), stack


def _variable_shape(smooth: SmoothTerm, operator: LinearMap | None, shape: Shape | None) -> Shape:
    if shape is not None:
        shape = tuple(int(size) for size in np.atleast_1d(shape))
        if smooth.shape is not None and shape != tuple(smooth.shape):
            raise ValueError(f"shape is {shape}, but the smooth term takes x of shape {smooth.shape}")
    elif smooth.shape is not None:
        shape = tuple(smooth.shape)
    elif operator is not None:
        shape = (operator.shape[1],)
    else:
        raise ValueError("the shape of x is unknown: pass shape=, or set shape on the smooth term")
    if operator is not None and operator.shape[1] != shape[0]:
        raise ValueError(f"operator has {operator.shape[1]} columns, but x has {shape[0]} rows")
    return shape
