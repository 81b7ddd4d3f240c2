"""Adding one linear constraint to a convex operator, by a search on its multiplier."""

import math
from collections.abc import Callable
from functools import lru_cache

from proxkit.core._conic import ConicForm
from proxkit.core._prox import ProxOperator
from proxkit.core._types import Array, Shape
from proxkit.prox._forms import column_sums
from proxkit.prox._shared import FEASIBLE, as_input, like_input


def increasing_root(function: Callable[[float], float], scale: float, constraint: str) -> float:
    """A zero of a nondecreasing function, searched for outwards from 0 in steps that start at ``scale``."""
    from scipy.optimize import brentq

    near, at_near = 0.0, function(0.0)
    if at_near == 0 or not math.isfinite(at_near):
        return near
    far = -math.copysign(scale, at_near)
    for _ in range(60):
        if function(far) * math.copysign(1.0, at_near) <= 0:
            return brentq(function, near, far, xtol=1e-17, rtol=1e-15, maxiter=500, disp=False)
        near, far = far, 4 * far
    raise ValueError(f"the penalty is infinite wherever {constraint}")


class SumToOne(ProxOperator):
    """``g(x)`` where ``sum(x) = 1``, and infinity elsewhere, for a convex ``g``.

    The prox is ``g.prox(x + shift)`` at the shift that meets the constraint: about ten calls of ``g.prox``.

    Parameters
    ----------
    operator : ProxOperator
        ``g``.
    """

    convex = True

    def __init__(self, operator: ProxOperator) -> None:
        if not isinstance(operator, ProxOperator) or not operator.convex:
            raise ValueError(f"the constraint sum(x) = 1 needs a convex ProxOperator, got {operator!r}")
        self.operator = operator
        self.symmetric, self.sparsifying = operator.symmetric, operator.sparsifying

    def __call__(self, x: Array) -> float:
        x = as_input(x)
        feasible = abs(x.sum(dtype=float) - 1) <= FEASIBLE * abs(x).sum(dtype=float)
        return self.operator(x) if feasible else math.inf

    def prox(self, x: Array, step: float) -> Array:
        x = as_input(x)
        point = x.astype(float)

        @lru_cache(maxsize=4)
        def shifted(shift: float) -> Array:
            return self.operator.prox(point + shift, step)

        def excess(shift: float) -> float:
            value = float(shifted(shift).sum()) - 1
            return value if abs(value) > 1e-14 else 0.0  # spares the search its crawl through rounding error

        out = shifted(increasing_root(excess, abs(excess(0.0)), "sum(x) = 1"))
        # A large step or input rounds the shift. Scaling undoes that, and keeps zeros and signs.
        total = out.sum()
        if 1e-13 * abs(out).sum() < abs(total - 1) < 1e-3:
            out = out / total
        return like_input(out, x)

    def restrict(self, keep: Array, shape: Shape) -> ProxOperator:
        return SumToOne(self.operator.restrict(keep, shape))

    def _around(self, change: Callable[[ProxOperator], ProxOperator]) -> ProxOperator:
        """The same constraint on a changed ``g``, so that two searches need not be nested."""
        return SumToOne(change(self.operator))

    def conic_form(self, shape: Shape) -> ConicForm | None:
        form = self.operator.conic_form(shape)
        return form and form + column_sums((form.size,), 1.0)
