"""The evidence for an answer: a duality gap where one is known, and a KKT residual always.

The gap is summed from the two Fenchel-Young inequalities, of ``f`` and of ``g``. That equals primal
minus dual objective, and cancels less.
"""

import math

import numpy as np

from proxkit.core._certificate import Certificate, Evaluation, evaluate
from proxkit.core._numeric import as_rows, inner, norm, ratio
from proxkit.core._problem import Problem
from proxkit.core._reference import reference
from proxkit.core._smooth import SmoothTerm
from proxkit.core._structure import (
    compiled_graph,
)
from proxkit.core._types import Array
from proxkit_cy.graph.flows import measure

# An objective below these shares of |gradient| * |x| is rounding error, or nearly zero.
_ROUNDING = 1e-14
_NEARLY_ZERO = 1e-6
# Shares of the gradient at zero: the least scale of a KKT residual, and its rounding error.
_LEAST_SCALE = 1e-4
_GRADIENT_ROUNDING = 1e-14
_FACTOR_WORK = 2e9


def certify(
    problem: Problem, x: Array, dual: Array | None = None, *, step: float | None = None
) -> Certificate:
    """Measure how far ``x`` is from solving ``problem``.

    ``dual`` is needed only where ``B`` is not the identity. ``step`` is the prox step at which a nonconvex
    problem's stationarity is measured; the default is one over the Lipschitz constant.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, got {problem!r}")
    standard = problem.standard()
    dual = None if dual is None or problem.operator is None else standard.lower_dual(dual)
    found = certify_point(standard.problem, standard.lower(x, "x"), dual, step)
    found.dual, found.gradient = standard.lift_dual(found.dual), standard.lift(found.gradient)
    return found


def certify_point(problem: Problem, x: Array, dual: Array | None, step: float | None) -> Certificate:
    """``certify`` for a standard problem."""
    if problem.operator is None:
        return certify_evaluated(problem, evaluate(problem.smooth, x), step)
    dual = np.zeros(problem.dual_shape) if dual is None else dual
    return certify_mapped(problem, x, *problem.smooth.value_and_gradient(x), dual, step)


def certify_mapped(
    problem: Problem, x: Array, value: float, gradient: Array, dual: Array, step: float | None = None
) -> Certificate:
    """``certify`` where ``B`` is not the identity, given the smooth term at the point."""
    found = _certify_mapped(problem, x, value, gradient, dual, step)
    found._subject = problem, x
    return found


def certify_evaluated(problem: Problem, at_x: Evaluation, step: float | None) -> Certificate:
    """``certify`` where ``B`` is the identity, given the smooth term at the point."""
    found = _certify_plain(problem, at_x, step)
    found._subject = problem, at_x.x
    return found


def _certify_plain(problem: Problem, at_x: Evaluation, step: float | None) -> Certificate:
    x, image, value, slope, gradient, _ = at_x
    penalty = problem.penalty_value(x)
    objective, dual = value + penalty, -gradient

    steepness, size = norm(gradient), norm(x)
    scale = max(reference(problem, x).gradient, steepness)
    if not math.isfinite(scale + steepness + size + norm(slope)):
        return Certificate(math.nan, None, math.inf, math.inf, dual, gradient)
    step = _test_step(problem, size, scale, step)
    landed = problem.prox(x + step * dual, step)
    move = x - landed
    kkt = _relative_residual(problem, x, norm(move) / step, steepness, value + abs(penalty))
    if not math.isfinite(objective):
        return Certificate(objective, None, kkt, math.inf, dual, gradient)
    if not problem.convex:
        return Certificate(objective, None, kkt, kkt, dual, gradient)

    if (feasible := _shrink_dual(problem, dual)) is not None:
        shrink, conjugate = feasible
        outer = problem.smooth.split()[0]
        gap = 0.0 if shrink == 1 else outer.conjugate_gap(image, shrink * slope)
        if gap is None and math.isfinite(outer.lower_bound):
            gap = (1 - shrink) * (value - outer.lower_bound)
        if gap is not None:
            dual *= shrink
            gap += penalty + conjugate - inner(dual, x)
            if gap > objective - outer.lower_bound and (plain := _gap_at_zero(problem, x, objective)) < gap:
                gap, dual = plain, np.zeros_like(dual)
            return _conclude(objective, gap, kkt, scale * size, dual, gradient)

    # The prox step gave a subgradient at the point where it landed, hence the conjugate's value there.
    subgradient = move / step - gradient
    # Without strong convexity, the conjugate of a term with a design takes a factorization.
    affordable = problem.smooth.strong_convexity > 0 or image is x or len(image) * len(x) ** 2 < _FACTOR_WORK
    if not affordable or (gap := problem.smooth.conjugate_gap(x, -subgradient)) is None:
        return Certificate(objective, None, kkt, kkt, dual, gradient)
    gap += penalty - problem.penalty_value(landed) - inner(subgradient, move)
    found = _conclude(objective, gap, kkt, scale * size, subgradient, gradient)
    # This gap is of second order in the error of x, so alone it would accept a rough x.
    found.error = max(found.error, kkt)
    return found


def _gap_at_zero(problem: Problem, x: Array, objective: float) -> float:
    """The gap at the zero dual, where ``f`` has all but reached its lower bound; otherwise infinity.

    There the gradient is little more than rounding error, and makes a far worse dual point.
    """
    floor = problem.smooth.lower_bound
    if not objective - floor <= _NEARLY_ZERO * (reference(problem, x).value - floor):
        return math.inf
    conjugate = problem.penalty.conjugate(np.zeros(problem.shape))
    return math.inf if conjugate is None else objective - floor + problem.lam * conjugate


def residual_scale(problem: Problem, x: Array, objective: float) -> float:
    """A size for the gradients that this value of the objective still allows.

    The gradient at zero would do, but for data with a large offset, which the first few steps remove. So
    that size shrinks with the root of the objective, as a gradient does.
    """
    scale, floor = reference(problem, x).gradient, problem.smooth.lower_bound
    if not (math.isfinite(floor) and 0 < (height := reference(problem, x).value - floor) < math.inf):
        return scale
    return scale * math.sqrt(min(max((objective - floor) / height, _LEAST_SCALE**2), 1.0))


def _relative_residual(
    problem: Problem, x: Array, residual: float, steepness: float, objective: float
) -> float:
    """A residual in units of the gradient, as a share of ``residual_scale``."""
    full, scale = reference(problem, x).gradient, residual_scale(problem, x, objective)
    # What rounding leaves in a gradient must not count for more as the scale shrinks.
    beyond_rounding = ratio(max(residual - _GRADIENT_ROUNDING * full, 0.0), max(scale, steepness))
    return max(beyond_rounding, ratio(residual, max(full, steepness)))


def _certify_mapped(
    problem: Problem, x: Array, value: float, gradient: Array, dual: Array, step: float | None
) -> Certificate:
    steepness, size = norm(gradient), norm(x)
    scale = max(reference(problem, x).gradient, steepness)
    if not math.isfinite(value + scale + size):
        return Certificate(math.nan, None, math.inf, math.inf, dual, gradient)

    if problem.convex and (measured := _measure_graph(problem, x, dual)) is not None:
        (penalty, slack, pull), exact, distance = measured, True, 0.0
    else:
        dual, penalty, slack, exact, distance = _measure_penalty(problem, x, dual, scale, step)
        pull = problem.adjoint(dual)
    magnitude = abs(value) + abs(penalty)
    if magnitude < _NEARLY_ZERO * scale * size:
        magnitude = max(magnitude, _NEARLY_ZERO * min(scale * size, _typical_penalty(problem, size)))
    # Where f is constant, the rows of B' z balance one another, and only z itself gives a scale.
    if not scale and problem.operator is not None:
        steepness = problem.operator.norm * norm(dual)
    residual = norm(gradient + pull)
    imbalance = _relative_residual(problem, x, residual, steepness, value + abs(penalty))
    kkt = max(imbalance, ratio(max(slack, 0.0), magnitude), distance)
    if exact and _is_round(problem.smooth):
        gap: float | None = residual * residual / (2 * problem.smooth.strong_convexity)
    else:
        gap = problem.smooth.conjugate_gap(x, -pull) if exact else None
    return _conclude(value + penalty, None if gap is None else gap + slack, kkt, scale * size, dual, gradient)


def _is_round(smooth: SmoothTerm) -> bool:
    """Whether ``f`` is plainly a multiple of a squared distance, so that a residual's norm gives its gap."""
    return 0 < smooth.strong_convexity == smooth.lipschitz


def _measure_penalty(
    problem: Problem, x: Array, dual: Array, scale: float, step: float | None
) -> tuple[Array, float, float, bool, float]:
    """A feasible dual, the penalty, its share of the gap, whether that is a bound, and the infeasibility."""
    y = problem.apply(x)
    penalty = problem.penalty_value(y)
    exact = problem.convex and math.isfinite(penalty)
    feasible = _shrink_dual(problem, dual) if exact else None
    if exact and problem.lam and (feasible is None or feasible[0] < 1 - 1e-12):
        # Shrinking would spoil every row for the sake of one with a tiny weight, so project instead.
        nearest = problem.penalty.prox_conjugate(dual / problem.lam, 1e-200)
        if nearest is not None and (mended := _shrink_dual(problem, problem.lam * nearest)) is not None:
            dual, feasible = problem.lam * nearest, mended
    if feasible is not None:
        shrink, conjugate = feasible
        dual = dual if shrink == 1 else shrink * dual
        return dual, penalty, penalty + conjugate - inner(dual, y), True, 0.0

    # A prox step gives a point and a subgradient there, hence the conjugate's value.
    step = _test_step(problem, norm(y), norm(dual) or scale, step)
    landed = problem.prox(y + step * dual, step)
    dual = dual + (y - landed) / step if problem.lam else np.zeros_like(dual)
    at_landed, distance = problem.penalty_value(landed), 0.0
    if not math.isfinite(penalty):
        penalty = at_landed  # Bx meets a constraint only in the limit
    slack = abs(penalty - at_landed - inner(dual, y - landed)) if problem.convex else 0.0
    if not exact and problem.operator is not None:
        distance = ratio(norm(y - landed), max(norm(y), 1e-3 * problem.operator.norm * norm(x)))
    return dual, penalty, slack, exact, distance


def _typical_penalty(problem: Problem, size: float) -> float:
    """The penalty at a random point of this norm, or infinity. An offset inflates it less than it does f."""
    point = np.random.default_rng(0).standard_normal(problem.shape)
    return abs(problem.penalty_value(problem.apply(point * (size / norm(point))))) or math.inf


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


def _measure_graph(problem: Problem, x: Array, dual: Array) -> tuple[float, float, Array] | None:
    """In one pass: the penalty, its share of the gap, and ``B' dual``.

    None unless the penalty sums the l2 norms of a graph's differences and ``dual`` is feasible.
    """
    graph = problem.operator.graph_form() if problem.operator is not None and dual.size else None
    if graph is None or (rows := problem.penalty.row_form(dual.shape)) is None or rows.peak:
        return None
    penalty, slack, pull, infeasible = measure(
        compiled_graph(graph), rows.weights, problem.lam, as_rows(x), as_rows(dual)
    )
    return None if infeasible or not math.isfinite(slack) else (penalty, slack, pull.reshape(x.shape))
