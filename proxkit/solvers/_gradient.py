"""Proximal gradient descent, plain and accelerated."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit.core import Problem, ProxOperator, Solver, State
from proxkit.core._certificate import Evaluation, evaluate, evaluate_start
from proxkit.core._columns import sparse_products
from proxkit.core._numeric import inner
from proxkit.core._structure import (
    KernelForm,
)
from proxkit.core._types import Array
from proxkit.core._validation import as_flag, as_number
from proxkit.solvers._equilibrate import equilibrated
from proxkit.solvers._steps import curvature, secant_step
from proxkit_cy.solvers import small_solvers
from proxkit_cy.solvers.quadratic import SmallSolver

_GROW, _SHRINK = 1.1, 0.5
# Without convexity, descent needs a step strictly below one over the curvature.
_NONCONVEX_MARGIN = 0.99


class _ProximalGradient(Solver):
    _accelerated: bool

    def __init__(self, *, step: float | None = None, backtracking: bool | None = None) -> None:
        self.step = None if step is None else as_number(step, "step", positive=True)
        self.backtracking = step is None if backtracking is None else as_flag(backtracking, "backtracking")

    @property
    def _restarts(self) -> bool:
        return False

    def missing(self, problem: Problem) -> str | None:
        if problem.operator is not None:
            return "a problem without an operator (B = identity)"
        if not self.backtracking and self.step is None and problem.smooth.lipschitz is None:
            return "a step, backtracking, or a smooth term with a Lipschitz constant"
        return None

    def _first_step(self, problem: Problem, start: State, here: Evaluation, margin: float) -> float:
        if self.step is not None:
            return self.step
        if not self.backtracking:
            return margin / (problem.smooth.lipschitz or 1.0)
        return start.step or secant_step(problem.smooth, here)

    def compiled_form(self, penalty: ProxOperator, form: KernelForm, step: float) -> SmallSolver | None:
        weight = math.nan if form.weights is None else float(form.weights[0])
        margin = 1.0 if penalty.convex else _NONCONVEX_MARGIN
        options = self._accelerated, self._restarts, self.backtracking, margin
        return small_solvers.ProximalGradient(form.kernel, weight, self.step or step, *options)

    @equilibrated(unless=lambda solver: solver.step is not None)
    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        # f(x) = outer(design @ x). Images are extrapolated with their points, so that an iteration
        # costs one product with the design and one with its adjoint.
        outer, design = problem.smooth.split()
        multiply = None if design is None else sparse_products(design)
        margin = 1.0 if problem.convex else _NONCONVEX_MARGIN
        # A quadratic's gradient extrapolates too. Taking it at the iterate makes certificates free.
        shares = outer.quadratic and design is not None
        x = point = start.x
        here = evaluate_start(problem, x, start._evaluation)
        step = self._first_step(problem, start, here, margin)
        image, slope, gradient = here.image, here.slope, here.gradient
        point_image, momentum, memory, restarts = image, 1.0, start.memory, self._restarts
        while True:
            while True:
                new = problem.prox(_combine(point, -step, gradient), step)
                new_image = new if multiply is None else multiply(new)
                if self.backtracking or restarts:
                    move = new - point
                if not self.backtracking:
                    break
                bend = curvature(outer, point_image, slope, new_image)
                room = margin * inner(move, move)
                if step * bend <= room or room == 0 or step < 1e-300 or math.isnan(room):
                    break
                step *= _SHRINK
            last = here
            if shares:
                here = evaluate(problem.smooth, new, new_image)
            yield State(new, step=step, memory=memory, _evaluation=here if shares else None)

            if self.backtracking and bend > 0 and step * _GROW * bend < room:
                step *= _GROW
            point, point_image, weight = new, new_image, 0.0
            if self._accelerated:
                advance = new - x
                if restarts and inner(move, advance) < 0:
                    momentum = 1.0
                previous, momentum = momentum, 0.5 + math.sqrt(0.25 + momentum * momentum)
                weight = (previous - 1) / momentum
            if weight:
                advance *= weight
                point = np.add(advance, new, out=advance)
                if self.backtracking or not shares:
                    point_image = point if design is None else _extrapolate(new_image, image, weight)
                if not outer.quadratic and self.backtracking and not math.isfinite(outer(point_image)):
                    point, point_image, momentum = new, new_image, 1.0
            x, image = new, new_image
            if self.backtracking or not shares:
                slope = outer.gradient(point_image)
            if shares:
                gradient = _extrapolate(here.gradient, last.gradient, weight) if weight else here.gradient
            else:
                gradient = slope if design is None else design.adjoint(slope)


def _combine(base: Array, weight: float, direction: Array) -> Array:
    """``base + weight * direction``, with one allocation."""
    out = weight * direction
    out += base
    return out


def _extrapolate(new: Array, old: Array, weight: float) -> Array:
    """``new + weight * (new - old)``, with one allocation."""
    out = new - old
    out *= weight
    out += new
    return out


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

    Examples
    --------
    >>> import proxkit as pk
    >>> problem = pk.Problem(pk.smooth.SquaredDistance([3.0, 0.5]), pk.prox.L1(), lam=1.0)
    >>> pk.solve(problem, solver=pk.solvers.FISTA()).x.round(2)
    array([2., 0.])
    """

    _accelerated = True

    def __init__(
        self, *, step: float | None = None, backtracking: bool | None = None, restart: bool = True
    ) -> None:
        super().__init__(step=step, backtracking=backtracking)
        self.restart = as_flag(restart, "restart")

    @property
    def _restarts(self) -> bool:
        return self.restart
