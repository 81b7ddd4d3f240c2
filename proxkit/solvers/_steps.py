"""Measurements of a smooth term's curvature, from which solvers take their steps."""

import math

import numpy as np

from proxkit.core import SmoothTerm
from proxkit.core._certificate import Evaluation
from proxkit.core._numeric import inner
from proxkit.core._types import Array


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
