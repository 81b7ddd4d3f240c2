"""Following a path, with one working set and one Gram matrix for all its points."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from proxkit.certificates._verdict import relative_residual
from proxkit.core import Array, Problem, Record, Result, SmoothTerm
from proxkit.core._numeric import as_rows, norm
from proxkit.core._reference import reference
from proxkit.core._structure import BlockForm
from proxkit.solvers._coordinate import CoordinateDescent
from proxkit.solvers._coupled import Coupled
from proxkit.solvers._descent import LEAST_DAMPING, row_loss, set_up
from proxkit_cy.kernel import Kernel
from proxkit_cy.solvers.coordinate import continued

# A point that takes more rounds or iterations is left to the general solvers, and after so many such points
# in a row the rest of the path is.
_ROUNDS, _ITERATIONS, _PATIENCE = 25, 5000, 4


class _Point(NamedTuple):
    """The loss at ``x`` and ``shift``, its intercept. ``x`` and the gradients are matrices."""

    x: Array
    shift: Any
    predictions: Array
    value: float
    slope: Array


class Follower:
    """Solves a problem at one falling ``lam`` after another, where it can prove the answer at little cost.

    It needs a loss of single predictions with an explicit design, and a penalty that makes zeros and has a
    conjugate. One with a block form gets coordinate descent, and any other FISTA. Each point starts on the
    line through the last two, and its certificate is the duality gap of the full problem.
    """

    def __init__(self, problem: Problem, loss: SmoothTerm, form: BlockForm | None) -> None:
        outer, design = problem.smooth.split()
        assert design is not None
        self._problem, self._loss, self._design = problem, loss, design
        self._form, self._setup = (
            outer.intercept_form(),
            set_up(problem, loss, form or BlockForm(Kernel()), whole=False),
        )
        self._descent = self._setup.descent if form else Coupled(problem, self._setup.descent)
        self._method = ("CoordinateDescent" if form else "FISTA") + " along the path"
        # Newton steps finish exactly, so their small gaps say little of the next point's.
        self._failures, self._loosest = 0, 1e3 if form is None else 2.0 if form.labels is None else 20.0
        self._shape = (design.shape[0], *problem.shape[1:])
        # The kernel's goal as a share of the allowed gap, the last objective, and the gradient's norm at
        # zero.
        self._accuracy, self._size, self._far = 0.5, math.inf, 0.0

    @classmethod
    def of(cls, problem: Problem, start: Array) -> "Follower | None":
        """A follower that stands at ``start``, if the problem suits one."""
        if not problem.convex or problem.operator is not None or (loss := row_loss(problem)) is None:
            return None
        form = None if CoordinateDescent().missing(problem) else problem.penalty.block_form(problem.shape)
        if form is None and not problem.penalty.sparsifying:
            return None
        follower = cls(problem, loss, form)
        probe = as_rows(np.random.default_rng(0).standard_normal(problem.shape))
        _, scale, gap, _ = follower._descent.measure(np.zeros(probe.shape), probe, 1.0 if form else 1e3)
        # Free and one-sided entries ask more of a dual point than scaling gives.
        if not (scale > 0 and math.isfinite(gap) and (loss.finite or loss.quadratic)):
            return None
        follower.move_to(start, math.nan)
        follower._far = reference(problem, start).gradient
        return follower

    def move_to(self, x: Array, lam: float) -> None:
        """Stand at a solution that was found elsewhere."""
        if self._failures >= _PATIENCE:
            return
        x = as_rows(x)
        shift = None if self._form is None else self._form.shift(self._descent.image(x).reshape(self._shape))
        self._here, self._lam = self._evaluate(x, shift), lam
        self._before: tuple[_Point, float] | None = None
        self._take_bends(self._here)
        self._take_gradient(self._here)

    def _evaluate(self, x: Array, shift: Any) -> _Point:
        predictions = self._descent.image(x).reshape(self._shape)
        if shift is not None:
            predictions += shift
        value, slope = self._loss.value_and_gradient(predictions)
        return _Point(x, shift, predictions, value, as_rows(slope))

    def _take_bends(self, point: _Point) -> None:
        bends = self._loss.hessian_diagonal(point.predictions)
        assert bends is not None
        if not self._loss.quadratic:
            self._descent.weigh(bends, LEAST_DAMPING, False)
        if self._form is not None:
            self._total = float(bends.sum()) or 1.0
            self._shares = bends[:, None] / self._total

    def _take_gradient(self, point: _Point) -> None:
        """With an intercept, a dual point must sum to zero: take the slope one Newton step of it further."""
        self._dual = point.slope
        if self._form is not None:
            self._imbalance = point.slope.sum(axis=0)
            self._dual = point.slope - self._shares * self._imbalance
        self._gradient = as_rows(self._design.adjoint(self._dual.reshape(self._shape)))

    def _certify(self, point: _Point, weight: float) -> tuple[float, float, float, float]:
        """The objective, its distance from the dual's, the dual's scale and the gradient's norm."""
        penalty, scale, slack, steepness = self._descent.measure(point.x, self._gradient, weight)
        gap = self._loss.conjugate_gap(point.predictions, (scale * self._dual).reshape(self._shape))
        if gap is None:
            gap = (1 - scale) * (point.value - self._loss.lower_bound) if self._form is None else math.inf
        return point.value + penalty, max(gap + slack, 0.0), scale, steepness

    def _guess(self, lam: float) -> tuple[Array | None, Any]:
        if self._before is None or not (step := self._lam - self._before[1]) < 0:
            return None, None
        before, here, reach = self._before[0], self._here, min((lam - self._lam) / step, 2.0)
        shift = None if here.shift is None else here.shift + reach * (here.shift - before.shift)
        return continued(before.x, here.x, reach), shift

    def solve(self, lam: float, tol: float, max_iter: int, deadline: float) -> Result | None:
        """The certified solution, or None. Its ``intercept`` is that of the design as the term holds it."""
        if self._failures >= _PATIENCE or not lam > 0:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            result = self._solve(lam, tol, min(max_iter, _ITERATIONS), deadline)
        self._failures = 0 if result is not None else self._failures + 1
        return result

    def _solve(self, lam: float, tol: float, max_iter: int, deadline: float) -> Result | None:
        began, setup, descent, exact = time.perf_counter(), self._setup, self._descent, self._loss.quadratic
        weight, point, n_iter = lam * setup.factor * setup.scale, self._here, 0
        sizes: list[int] = []
        guess, shift = self._guess(lam)
        objective, gap = math.inf, math.inf
        if guess is None or not point.x.any():
            objective, gap, scale, steepness = self._certify(point, weight)
        # The strong rule: a variable may enter if its gradient can keep pace with lam.
        foresight = max(2 - self._lam / lam, 0.9) if self._lam >= lam else 0.9
        while not gap <= tol * max(abs(objective), abs(objective - gap)) < math.inf:
            if len(sizes) == _ROUNDS or n_iter >= max_iter or time.perf_counter() > deadline:
                return None
            sizes.append(descent.survey(point.x, self._gradient, foresight * weight, not sizes))
            if not exact and (len(sizes) != 2 or gap > 1e-3 * abs(objective)):
                if guess is not None:
                    point, guess = self._evaluate(guess, shift), None
                self._take_bends(point)
            size = min(abs(objective), self._size) if len(sizes) == 1 else abs(objective)
            x, moves, sweeps, _ = descent.run(
                *(point.x, point.slope if setup.scale == 1 else point.slope / setup.scale, guess),
                *(lam * setup.factor, self._accuracy * tol * size / setup.scale, 0.0 if exact else 1e-3),
                setup.sweeps(max_iter - n_iter, sizes[-1] / len(point.x)),
            )
            n_iter, guess, last = n_iter + sweeps, None, objective
            point = self._evaluate(x, None if point.shift is None else point.shift + moves)
            self._take_gradient(point)
            objective, gap, scale, steepness = self._certify(point, weight)
            if not objective <= last + 1e-9 * abs(last):
                return None  # a full Newton step was too long
            if len(sizes) > 1 and sizes[-1] == sizes[-2] and (exact or len(sizes) > 2):
                self._accuracy = max(0.3 * self._accuracy, 1e-6)  # the kernel's estimate was too kind
        spare = math.sqrt(0.3 * tol * abs(objective) / gap) if gap else math.inf
        self._accuracy = min(self._accuracy * min(max(spare, 0.9), 1.3), self._loosest)
        self._before, self._here, self._lam, self._size = (self._here, self._lam), point, lam, abs(objective)

        relative, shape = gap / (1 + abs(objective) + abs(objective - gap)), self._problem.shape
        step = norm(point.x) / (max(self._far, steepness) or 1.0) or 1.0
        residual = descent.residual(point.x, self._gradient, weight, step)
        kkt = relative_residual(self._problem, point.x, objective, residual, steepness, self._far)
        intercept = None
        if point.shift is not None:
            nudge = self._imbalance / self._total
            intercept, objective = (
                (point.shift - nudge).reshape(shape[1:]),
                objective - 0.5 * nudge.dot(self._imbalance),
            )
        seconds = time.perf_counter() - began
        return Result(
            x=point.x.reshape(shape).copy() if not sizes else point.x.reshape(shape),
            dual=(-scale * self._gradient).reshape(shape),
            intercept=intercept,
            objective=float(objective),
            gap=relative,
            kkt=kkt,
            converged=True,
            convex=True,
            status="converged",
            n_iter=n_iter,
            seconds=seconds,
            lam=lam,
            method=self._method,
            history=[Record(n_iter, seconds, objective, relative, kkt)],
            reduced_sizes=sizes,
        )
