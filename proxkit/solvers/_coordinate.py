"""Block coordinate descent."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit.core import Array, Problem, SmoothTerm, Solver, State
from proxkit.core._certificate import Evaluation, evaluate, evaluate_start
from proxkit.core._numeric import as_rows
from proxkit.solvers._descent import LARGEST_GRAM, LEAST_DAMPING, row_loss, set_up, sound_start
from proxkit.solvers._steps import curvature
from proxkit_cy.solvers import coordinate


class CoordinateDescent(Solver):
    """Compiled block coordinate descent with Anderson and Newton steps. For ``B`` = identity.

    It takes any compiled separable penalty, and the Euclidean group norms. The smooth term is a loss of
    single predictions with a dense or sparse design, or any quadratic with a small Hessian. A loss that is
    not quadratic is replaced by its damped quadratic model, which makes this a proximal Newton method.
    Where sweeps gain slowly, as on correlated columns or mixed units, it takes Newton steps on the nonzeros.
    An iteration is one sweep over the blocks.
    """

    check_every = 1

    def missing(self, problem: Problem) -> str | None:
        if problem.operator is not None:
            return "a problem without an operator (B = identity)"
        form = problem.penalty.block_form(problem.shape) if problem.lam else None
        if form is None:
            return "lam > 0 and a compiled penalty that is separable or a sum over groups"
        if form.labels is not None and np.bincount(form.labels).max() > coordinate.LARGEST_BLOCK:
            return f"groups of at most {coordinate.LARGEST_BLOCK} rows"
        if not problem.smooth.convex or not (row_loss(problem) is not None or _has_small_hessian(problem)):
            return "a convex loss of single predictions with an explicit design, or a small quadratic"
        return None

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        smooth, loss, outer = problem.smooth, row_loss(problem), problem.smooth.split()[0]
        form = problem.penalty.block_form(problem.shape)
        assert form is not None
        setup = set_up(problem, loss, form, whole=True)
        with np.errstate(all="ignore"):
            here = evaluate_start(problem, start.x, start._evaluation)
        if (x := sound_start(problem, start.x, here.value)) is not start.x:
            here = evaluate(smooth, x)
        budget, damping, accuracy, idle = start.max_iter, LEAST_DAMPING, 0.5 * tol, 0
        while idle < 3:
            if not smooth.quadratic:
                bends = _damped_bends(outer, here.image, damping)
                setup.descent.weigh(bends, 0.0, False)
            objective = abs(here.value) + abs(problem.penalty_value(x))
            goal = accuracy * objective / setup.scale if math.isfinite(objective) else 0.0
            slope, most = (here.gradient if setup.gram else here.slope) / setup.scale, setup.sweeps(budget)
            flat, _, sweeps, largest = setup.descent.run(
                *(as_rows(x), as_rows(slope), None, problem.lam * setup.factor),
                *(goal, 0.0 if smooth.quadratic else 0.02, most),
            )
            budget -= sweeps
            new = flat.reshape(x.shape)
            idle += np.array_equal(new, x)
            with np.errstate(invalid="ignore"):  # a trial that overflows is rejected below
                there = evaluate(smooth, new)
            if smooth.quadratic or _model_holds(outer, bends, here, there, 1.5 if problem.convex else 1.0):
                x, here, damping = new, there, max(damping / 5, LEAST_DAMPING)
            else:
                damping = max(5 * damping, 1e-2)
            yield State(
                x, step=1 / (largest * setup.scale), n_iter=sweeps, memory=start.memory, _evaluation=here
            )
            # The kernel only estimates the gap. If the driver asks for more, the estimate was too kind.
            accuracy *= 0.2 if sweeps < most and smooth.quadratic else 0.7


def _damped_bends(outer: SmoothTerm, image: Array, damping: float) -> Array:
    """The curvature of each row's loss, raised by a share of the largest."""
    form = outer.intercept_form()
    bends = (
        outer.hessian_diagonal(image)
        if form is None
        else form.loss.hessian_diagonal(image + form.shift(image))
    )
    assert bends is not None
    return bends + damping * (bends.max() or outer.lipschitz or 1.0)


def _model_holds(outer: SmoothTerm, bends: Array, here: Evaluation, there: Evaluation, margin: float) -> bool:
    """Whether the term curves at most ``margin`` times as much as its model between two points."""
    move = as_rows(there.image - here.image)
    if outer.intercept_form() is not None:
        move = move - bends @ move / bends.sum()
    return curvature(outer, here.image, here.slope, there.image) <= margin * float((bends @ move**2).sum())


def _has_small_hessian(problem: Problem) -> bool:
    small = problem.smooth.quadratic and problem.shape[0] <= LARGEST_GRAM
    return small and problem.smooth.hessian(np.zeros(problem.shape)) is not None
