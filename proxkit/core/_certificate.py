"""The evidence for an answer: a duality gap where one is known, and a KKT residual always.

The gap is summed from the two Fenchel-Young inequalities, of ``f`` and of ``g``. That equals primal
minus dual objective, and cancels less.
"""

import math
from typing import NamedTuple

import numpy as np

from proxkit.core._numeric import inner, norm, ratio
from proxkit.core._problem import Problem
from proxkit.core._types import Array

# An objective below these shares of |gradient| * |x| is rounding error, or nearly zero.
_ROUNDING = 1e-14
_NEARLY_ZERO = 1e-6


class Certificate(NamedTuple):
    """What ``certify`` found at one point.

    Attributes
    ----------
    objective : float
        The primal objective ``P``.
    gap : float or None
        ``(P - D) / (1 + |P| + |D|)``, or None where no dual bound ``D`` is known.
    kkt : float
        The residual of the optimality (for nonconvex problems, stationarity) conditions, relative to the
        data's scale.
    error : float
        What must reach ``tol``: ``(P - D) / max(|P|, |D|)``, which no scaling of the data changes, or
        else ``kkt``. It is never below ``gap``.
    dual : array
        The dual point behind ``gap``.
    gradient : array
        The gradient of ``f``.
    """

    objective: float
    gap: float | None
    kkt: float
    error: float
    dual: Array
    gradient: Array


def certify(
    problem: Problem, x: Array, dual: Array | None = None, *, step: float | None = None
) -> Certificate:
    """Measure how far ``x`` is from solving ``problem``.

    ``dual`` is needed only where ``B`` is not the identity. ``step`` is the prox step at which a nonconvex
    problem's stationarity is measured; the default is one over the Lipschitz constant.
    """
    if problem.operator is None:
        return _certify_identity(problem, x, step)
    return _certify_mapped(problem, x, np.zeros(problem.dual_shape) if dual is None else dual, step)


def _certify_identity(problem: Problem, x: Array, step: float | None) -> Certificate:
    outer, design = problem.smooth.split()
    image = x if design is None else design.apply(x)
    value, slope = outer.value_and_gradient(image)
    gradient = slope if design is None else design.adjoint(slope)
    penalty = problem.penalty_value(x)
    objective = float(value) + penalty

    scale, size = max(problem._gradient_scale(), norm(gradient)), norm(x)
    if not math.isfinite(scale + size + norm(slope)):
        return Certificate(math.nan, None, math.inf, math.inf, -gradient, gradient)
    step = _test_step(problem, size, scale, step)
    landed = problem.prox(x - step * gradient, step)
    kkt = ratio(norm(x - landed), step * scale)
    if not math.isfinite(objective):
        return Certificate(objective, None, kkt, math.inf, -gradient, gradient)

    gap, dual = None, -gradient
    if problem.convex and (feasible := _shrink_dual(problem, dual)) is not None:
        shrink, conjugate = feasible
        gap = 0.0 if shrink == 1 else outer.conjugate_gap(image, shrink * slope)
        if gap is None and math.isfinite(outer.lower_bound):
            gap = (1 - shrink) * (value - outer.lower_bound)
        if gap is not None:
            dual = shrink * dual
            gap += penalty + conjugate - inner(dual, x)
    if problem.convex and gap is None and problem.smooth.strong_convexity > 0:
        dual = (x - landed) / step - gradient
        gap = problem.smooth.conjugate_gap(x, -dual)
        if gap is not None:
            gap += penalty - problem.penalty_value(landed) - inner(dual, x - landed)
    return _conclude(objective, gap, kkt, scale * size, dual, gradient)


def _certify_mapped(problem: Problem, x: Array, dual: Array, step: float | None) -> Certificate:
    value, gradient = problem.smooth.value_and_gradient(x)
    y = problem.apply(x)
    penalty = problem.penalty_value(y)
    scale, size = max(problem._gradient_scale(), norm(gradient)), norm(x)
    if not math.isfinite(value + scale + size):
        return Certificate(math.nan, None, math.inf, math.inf, dual, gradient)

    exact = problem.convex and math.isfinite(penalty)
    distance = 0.0
    if exact and (feasible := _shrink_dual(problem, dual)) is not None:
        shrink, conjugate = feasible
        dual = dual if shrink == 1 else shrink * dual
        slack = penalty + conjugate - inner(dual, y)
    else:
        # A prox step gives a point and a subgradient there, hence the conjugate's value.
        step = _test_step(problem, norm(y), norm(dual) or scale, step)
        landed = problem.prox(y + step * dual, step)
        dual = dual + (y - landed) / step
        at_landed = problem.penalty_value(landed)
        if not math.isfinite(penalty):
            penalty = at_landed  # Bx meets a constraint only in the limit
        slack = abs(penalty - at_landed - inner(dual, y - landed)) if problem.convex else 0.0
        if not exact and problem.operator is not None:
            distance = ratio(norm(y - landed), max(norm(y), 1e-3 * problem.operator.norm * size))

    pull = problem.adjoint(dual)
    magnitude = max(abs(value) + abs(penalty), _NEARLY_ZERO * scale * size)
    kkt = max(ratio(norm(gradient + pull), scale), ratio(max(slack, 0.0), magnitude), distance)
    gap = problem.smooth.conjugate_gap(x, -pull) if exact else None
    return _conclude(value + penalty, None if gap is None else gap + slack, kkt, scale * size, dual, gradient)


def _test_step(problem: Problem, size: float, scale: float, step: float | None) -> float:
    """The prox step of the KKT residual. Convex problems allow any, so take one in the data's units."""
    if problem.convex and size > 0 and scale > 0:
        return size / scale
    if step is None and not (problem.convex and problem.penalty.sparsifying):
        step = 1 / (problem.smooth.lipschitz or 1.0)
    return step or 1.0


def _shrink_dual(problem: Problem, dual: Array) -> tuple[float, float] | None:
    """A factor that makes ``dual`` feasible and the conjugate of ``lam * g`` there, if both are known."""
    if problem.lam == 0:
        return None
    unit = dual / problem.lam
    shrink = problem.penalty.dual_scale(unit)
    if not shrink > 0:
        return None
    conjugate = problem.penalty.conjugate(unit if shrink == 1 else shrink * unit)
    if conjugate is None or not math.isfinite(conjugate):
        return None
    return shrink, problem.lam * conjugate


def _conclude(
    primal: float, difference: float | None, kkt: float, magnitude: float, dual: Array, gradient: Array
) -> Certificate:
    if difference is None or not math.isfinite(difference):
        return Certificate(primal, None, kkt, kkt, dual, gradient)
    difference = max(float(difference), 0.0)
    lower = primal - difference
    gap = difference / (1 + abs(primal) + abs(lower))
    error = ratio(difference, max(abs(primal), abs(lower)))
    if lower <= _ROUNDING * magnitude and primal >= -_ROUNDING * magnitude:
        # The optimum may be zero, and then no relative gap ever closes.
        error = min(error, max(gap, kkt))
    return Certificate(primal, gap, kkt, error, dual, gradient)
