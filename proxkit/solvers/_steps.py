"""Steps and penalty parameters, from measurements of a smooth term's curvature."""

import math

import numpy as np

from proxkit.core import Problem, SmoothTerm
from proxkit.core._certificate import Evaluation
from proxkit.core._numeric import inner, norm, ratio
from proxkit.core._types import Array
from proxkit.core._validation import as_number


def curvature(term: SmoothTerm, point: Array, slope: Array, new: Array) -> float:
    """Twice the height of ``term`` at ``new`` above its tangent at ``point``."""
    move = new - point
    if not term.quadratic:
        before, after = term(point), term(new)
        if not math.isfinite(after):
            return math.inf
        height = after - before - inner(slope, move)
        if abs(height) > 1e-10 * max(abs(before), abs(after)):
            return 2 * height
    # Values cancel near the optimum and gradients do not. For a quadratic the two forms agree.
    return inner(term.gradient(new) - slope, move)


def secant_step(term: SmoothTerm, here: Evaluation) -> float:
    """One over the curvature along the gradient: a first step in the data's own units."""
    (outer, design), x, gradient = term.split(), here.x, here.gradient
    direction = gradient if gradient.any() else np.ones_like(x)
    length = 1e-3 * (math.sqrt(inner(x, x)) or 1.0)
    move = direction * (-length / math.sqrt(inner(direction, direction)))
    with np.errstate(all="ignore"):
        move = move if design is None else design.apply(move)
        bend = inner(outer.gradient(here.image + move) - here.slope, move)
    return length * length / bend if 0 < bend < math.inf else 1 / (term.lipschitz or 1.0)


def first_rho(problem: Problem) -> float:
    """The curvature of ``f`` over that of ``|Bx|^2 / 2`` along a random direction."""
    if not problem.convex:
        squared_norm = 1.0 if problem.operator is None else problem.operator.norm**2
        return 2 * (problem.smooth.lipschitz or 1.0) / (squared_norm or 1.0)
    probe = np.random.default_rng(0).standard_normal(problem.shape)
    product = problem.smooth.hessian_product(probe) if problem.smooth.quadratic else None
    bend = (
        (problem.smooth.lipschitz or 1.0) * inner(probe, probe)
        if product is None
        else inner(product(probe), probe)
    )
    rho = ratio(bend, norm(problem.apply(probe)) ** 2)
    return rho if 0 < rho < math.inf else 1.0


def as_relaxation(value: float) -> float:
    """An over-relaxation factor, which must lie strictly between 0 and 2."""
    if as_number(value, "relaxation", positive=True) >= 2:
        raise ValueError(f"relaxation must be below 2, got {value!r}")
    return float(value)
