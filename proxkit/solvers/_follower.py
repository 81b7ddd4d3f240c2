"""Following a path, with one working set and one Gram matrix for all its points."""

import math
import time
from collections.abc import Iterator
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
# A loose tol would let several points share one solution. So a point gets a round unless its gap is below
# this.
_UNCHANGED = 1e-9
# The allowance for the error of a predicted gradient, as a share of the step in lam.
_MARGIN = 0.4
# In bytes: results beyond the first size are allocated in blocks of the second.
_PAGES, _BLOCK = 1 << 14, 1 << 22


class _Point(NamedTuple):
    """The loss at ``x`` and ``shift``, its intercept. ``x`` and the gradients are matrices."""

    x: Array
    shift: Any
    predictions: Array
    value: float
    slope: Array


class _Pull(NamedTuple):
    """What ``Descent.gradient`` returns."""

    dual: Array
    gradient: Array
    step: Array
    gain: float


class _Proof(NamedTuple):
    """The objective, its distance from the dual's, the dual's scale and the gradient's norm."""

    objective: float
    gap: float
    scale: float
    steepness: float


_UNPROVED = _Proof(math.inf, math.inf, 0.0, 0.0)


def _room(rows: int, width: int) -> Iterator[Array]:
    """Pairs of matrices for the results.

    The first touch of many small pages can cost as much as the solution, and a large block gets huge ones.
    """
    size = 16 * rows * width
    while True:
        yield from np.empty((1 + _BLOCK // size if size > _PAGES else 1, 2, rows, width))


class Follower:
    """Solves a problem at one falling ``lam`` after another, where it can prove the answer at little cost.

    It needs a loss of single predictions with an explicit design, and a penalty that makes zeros and has a
    conjugate. One with a block form gets coordinate descent, and any other FISTA. Each point starts on the
    line through the last two, and its certificate is the duality gap of the full problem.
    """

    def __init__(self, problem: Problem, loss: SmoothTerm, form: BlockForm | None) -> None:
        outer, design = problem.smooth.split()
        assert design is not None
        self._problem, self._loss, self._factor, self._n_iter = problem, loss, form.factor if form else 1.0, 0
        self._form, self._setup = (
            outer.intercept_form(),
            set_up(problem, loss, form or BlockForm(Kernel()), whole=False),
        )
        self._descent = self._setup.descent if form else Coupled(problem, self._setup.descent)
        self._method = ("CoordinateDescent" if form else "FISTA") + " along the path"
        self._earlier_gradient = np.zeros((0, 0))
        # Newton steps finish exactly, so their small gaps say little of the next point's.
        self._failures, self._loosest = 0, 1e3 if form is None else 2.0 if form.labels is None else 20.0
        self._room = _room(problem.shape[0], math.prod(problem.shape[1:]))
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
        x, shift = as_rows(x), None
        if self._form is not None:
            shift = np.atleast_1d(self._form.shift(self._descent.image(x, None).reshape(self._shape)))
        self._here, self._lam = self._evaluate(x, shift), lam
        self._before: tuple[_Point, float] | None = None
        self._reweigh(self._here)
        self._pull = _Pull(*self._descent.gradient(self._here.slope))

    def solve(self, lam: float, tol: float, max_iter: int, deadline: float) -> Result | None:
        """The certified solution, or None. Its ``intercept`` is that of the design as the term holds it."""
        if self._failures >= _PATIENCE or not lam > 0:
            return None
        began, sizes = time.perf_counter(), list[int]()
        found = self._rounds(lam, tol, min(max_iter, _ITERATIONS), deadline, sizes)
        self._failures = 0 if found is not None else self._failures + 1
        return None if found is None else self._result(*found, sizes, time.perf_counter() - began)

    def _evaluate(self, x: Array, shift: Any) -> _Point:
        predictions = self._descent.image(x, shift).reshape(self._shape)
        value, slope = self._loss.value_and_gradient(predictions)
        return _Point(x, shift, predictions, value, np.ascontiguousarray(slope).reshape(len(slope), -1))

    def _reweigh(self, point: _Point) -> None:
        if not self._loss.quadratic and (bends := self._loss.hessian_diagonal(point.predictions)) is not None:
            self._descent.weigh(bends, LEAST_DAMPING, False)

    def _certify(self, point: _Point, lam: float) -> _Proof:
        penalty, scale, slack, steepness = self._descent.measure(
            point.x, self._pull.gradient, lam * self._factor
        )
        gap = self._loss.conjugate_gap(point.predictions, scale * self._pull.dual.reshape(self._shape))
        if gap is None:
            gap = (1 - scale) * (point.value - self._loss.lower_bound) if self._form is None else math.inf
        return _Proof(point.value + penalty, max(gap + slack, 0.0), scale, steepness)

    def _guess(self, lam: float) -> tuple[Array | None, Any, float]:
        """The next ``x`` and intercept on the line through the last two, and how far along it they are."""
        if self._before is None or not (step := self._lam - self._before[1]) < 0:
            return None, None, 0.0
        before, here, reach = self._before[0], self._here, min((lam - self._lam) / step, 2.0)
        shift = None if here.shift is None else here.shift + reach * (here.shift - before.shift)
        return continued(before.x, here.x, reach), shift, reach

    def _rounds(
        self, lam: float, tol: float, max_iter: int, deadline: float, sizes: list[int]
    ) -> tuple[_Proof, int] | None:
        """Choose a working set, minimize a quadratic model on it, and certify, until that succeeds."""
        setup, descent, exact, point, n_iter = self._setup, self._descent, self._loss.quadratic, self._here, 0
        if not math.isfinite(self._pull.gain):
            return None  # no row's loss curves, so nothing balances the intercept
        guess, shift, reach = self._guess(lam)
        proof = self._certify(point, lam) if guess is None or not self._n_iter else _UNPROVED
        if proof.gap > _UNCHANGED * abs(proof.objective):
            proof = proof._replace(gap=math.inf)
        # A variable joins if its gradient, continued like x, comes near what it takes to leave zero.
        gradient, earlier = self._pull.gradient, self._earlier_gradient
        foresight = max(1 - _MARGIN * (self._lam / lam - 1), 0.9) if self._lam >= lam else 0.9
        while not proof.gap <= tol * max(abs(proof.objective), abs(proof.objective - proof.gap)) < math.inf:
            if len(sizes) == _ROUNDS or n_iter >= max_iter or time.perf_counter() > deadline:
                return None
            level = foresight * lam * self._factor
            sizes.append(descent.survey(point.x, self._pull.gradient, level, not sizes, earlier, reach))
            # A model that has nearly served is good for one more round.
            if not exact and (len(sizes) != 2 or proof.gap > 1e-3 * abs(proof.objective)):
                if guess is not None:
                    point, guess = self._evaluate(guess, shift), None
                self._reweigh(point)
            size = self._size if proof is _UNPROVED else abs(proof.objective)
            x, moves, sweeps, _ = descent.run(
                *(point.x, point.slope if setup.scale == 1 else point.slope / setup.scale, guess),
                *(lam * setup.factor, self._accuracy * tol * size / setup.scale, 0.0 if exact else 1e-3),
                setup.sweeps(max_iter - n_iter, sizes[-1] / len(point.x)),
            )
            n_iter, guess, last = n_iter + sweeps, None, proof.objective
            point = self._evaluate(x, None if point.shift is None else point.shift + moves)
            self._pull = _Pull(*descent.gradient(point.slope))
            if not math.isfinite(point.value + self._pull.gain):
                return None
            proof, reach = self._certify(point, lam), 0.0
            if not exact and not proof.objective <= last + 1e-9 * abs(last):
                return None  # a full Newton step was too long
            if len(sizes) > 1 and sizes[-1] == sizes[-2] and (exact or len(sizes) > 2):
                self._accuracy = max(0.3 * self._accuracy, 1e-6)  # the kernel's estimate was too kind
        spare = math.sqrt(0.3 * tol * abs(proof.objective) / proof.gap) if proof.gap else math.inf
        self._accuracy = min(self._accuracy * min(max(spare, 0.9), 1.3), self._loosest)
        self._before, self._here, self._lam = (self._here, self._lam), point, lam
        self._size, self._n_iter, self._earlier_gradient = abs(proof.objective), n_iter, gradient
        return proof, n_iter

    def _result(self, proof: _Proof, n_iter: int, sizes: list[int], seconds: float) -> Result:
        point, pull, shape = self._here, self._pull, self._problem.shape
        gap = proof.gap / (1 + abs(proof.objective) + abs(proof.objective - proof.gap))
        objective, step = (
            proof.objective - pull.gain,
            norm(point.x) / (max(self._far, proof.steepness) or 1.0),
        )
        residual = self._descent.residual(point.x, pull.gradient, self._lam * self._factor, step or 1.0)
        kkt = relative_residual(self._problem, point.x, objective, residual, proof.steepness, self._far)
        x, dual = next(self._room)
        x[:] = point.x
        np.multiply(pull.gradient, -proof.scale, out=dual)
        return Result(
            x=x.reshape(shape),
            dual=dual.reshape(shape),
            intercept=None if point.shift is None else (point.shift + pull.step).reshape(shape[1:]),
            objective=objective,
            gap=gap,
            kkt=kkt,
            converged=True,
            convex=True,
            status="converged",
            n_iter=n_iter,
            seconds=seconds,
            lam=self._lam,
            method=self._method,
            history=[Record(n_iter, seconds, objective, gap, kkt)],
            reduced_sizes=sizes,
        )
