"""Proximal gradient descent, plain and accelerated."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit.core import Problem, SmoothTerm, Solver, State
from proxkit.core._numeric import inner
from proxkit.core._types import Array
from proxkit.core._validation import as_number

_GROW, _SHRINK = 1.1, 0.5
# Without convexity, descent needs a step strictly below one over the curvature.
_NONCONVEX_MARGIN = 0.99


class _ProximalGradient(Solver):
    _accelerated: bool
    restart = False

    def __init__(self, *, step: float | None = None, backtracking: bool | None = None) -> None:
        self.step = None if step is None else as_number(step, "step", positive=True)
        self.backtracking = step is None if backtracking is None else bool(backtracking)

    def missing(self, problem: Problem) -> str | None:
        if problem.operator is not None:
            return "a problem without an operator (B = identity)"
        if not self.backtracking and self.step is None and problem.smooth.lipschitz is None:
            return "a step, backtracking, or a smooth term with a Lipschitz constant"
        return None

    def _first_step(self, problem: Problem, start: State, margin: float) -> float:
        if self.step is not None:
            return self.step
        if not self.backtracking:
            return margin / (problem.smooth.lipschitz or 1.0)
        return start.step or _secant_step(problem.smooth, start.x)

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        # f(x) = outer(design @ x). Images are extrapolated with their points, so that an iteration
        # costs one product with the design and one with its adjoint.
        outer, design = problem.smooth.split()
        margin = 1.0 if problem.convex else _NONCONVEX_MARGIN
        step = self._first_step(problem, start, margin)
        x = point = start.x
        image = point_image = x if design is None else design.apply(x)
        momentum, memory = 1.0, start.memory
        while True:
            slope = outer.gradient(point_image)
            gradient = slope if design is None else design.adjoint(slope)
            while True:
                new = problem.prox(point - step * gradient, step)
                new_image = new if design is None else design.apply(new)
                move = new - point
                if not self.backtracking:
                    break
                bend = _curvature(outer, point_image, slope, new_image)
                room = margin * inner(move, move)
                if step * bend <= room or room == 0 or step < 1e-300 or math.isnan(room):
                    break
                step *= _SHRINK
            yield State(new, step=step, memory=memory)

            if self.backtracking and bend > 0 and step * _GROW * bend < room:
                step *= _GROW
            point, point_image = new, new_image
            if self._accelerated:
                advance = new - x
                if self.restart and inner(move, advance) < 0:
                    momentum = 1.0
                previous, momentum = momentum, 0.5 + math.sqrt(0.25 + momentum * momentum)
                if previous > 1:
                    weight = (previous - 1) / momentum
                    point = new + weight * advance
                    point_image = point if design is None else new_image + weight * (new_image - image)
                    if not outer.quadratic and self.backtracking and not math.isfinite(outer(point_image)):
                        point, point_image, momentum = new, new_image, 1.0
            x, image = new, new_image


def _curvature(term: SmoothTerm, point: Array, slope: Array, new: Array) -> float:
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


def _secant_step(term: SmoothTerm, x: Array) -> float:
    """One over the curvature along the gradient: a first step in the data's own units."""
    gradient = term.gradient(x)
    direction = gradient if gradient.any() else np.ones_like(x)
    length = 1e-3 * (math.sqrt(inner(x, x)) or 1.0)
    move = direction * (-length / math.sqrt(inner(direction, direction)))
    with np.errstate(all="ignore"):
        bend = inner(term.gradient(x + move) - gradient, move)
    return length * length / bend if 0 < bend < math.inf else 1 / (term.lipschitz or 1.0)


class PGD(_ProximalGradient):
    """Proximal gradient descent: ``x <- prox(x - step * grad f(x), step)``. For ``B`` = identity.

    Parameters
    ----------
    step : float, optional
        The step, or with backtracking the first one. Without either it is ``1 / L``, or ``0.99 / L`` for a
        nonconvex problem.
    backtracking : bool, optional
        Halve the step until it fits the local curvature, and let it grow where there is room. On by default
        unless ``step`` is given.
    """

    _accelerated = False


class FISTA(_ProximalGradient):
    """Proximal gradient descent with Nesterov's momentum. For ``B`` = identity.

    Parameters
    ----------
    step, backtracking
        As for ``PGD``.
    restart : bool
        Drop the momentum whenever it points uphill.
    """

    _accelerated = True

    def __init__(
        self, *, step: float | None = None, backtracking: bool | None = None, restart: bool = True
    ) -> None:
        super().__init__(step=step, backtracking=backtracking)
        self.restart = bool(restart)
