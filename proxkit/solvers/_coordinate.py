"""Block coordinate descent."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from proxkit.core import LinearMap, Problem, SmoothTerm, Solver, State
from proxkit.core._certificate import Evaluation, evaluate, evaluate_start
from proxkit.core._linear import MatrixMap
from proxkit.core._numeric import dense, inner
from proxkit.core._types import Array, Matrix
from proxkit.solvers._steps import curvature
from proxkit_cy.solvers import coordinate

# The most variables whose dense Hessian is formed.
_LARGEST_GRAM = 3000
# The most multiplications that go into forming it, which cannot be interrupted.
_GRAM_WORK = 2e10
# Limits on one compiled call, which keep Ctrl-C and time limits prompt: entries visited, and sweeps.
_WORK, _SWEEPS = 1e8, 1000
_LEAST_DAMPING = 1e-8


class CoordinateDescent(Solver):
    """Compiled block coordinate descent with Anderson acceleration. For ``B`` = identity.

    It takes any compiled separable penalty, and the Euclidean group norms. The smooth term is a loss of
    single predictions with a dense or sparse design, or any quadratic with a small Hessian. A loss that is
    not quadratic is replaced by its damped quadratic model, which makes this a proximal Newton method.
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
        if not problem.smooth.convex or not (_has_rows(problem) or _has_small_hessian(problem)):
            return "a convex loss of single predictions with an explicit design, or a small quadratic"
        return None

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        form, smooth, n = problem.penalty.block_form(problem.shape), problem.smooth, problem.shape[0]
        assert form is not None
        weights = None if form.weights is None else form.weights.reshape(n, -1)
        outer, design = smooth.split()
        x, here = start.x, evaluate_start(problem, start.x, start._evaluation)
        model = _Model.exact(problem, here) if smooth.quadratic else None
        budget, damping, accuracy, idle = start.max_iter, _LEAST_DAMPING, 0.5 * tol, 0
        while idle < 3:
            if not smooth.quadratic:
                model = _Model.damped(outer, design, here, damping)
            assert model is not None
            objective = abs(here.value) + abs(problem.penalty_value(x))
            goal = accuracy * objective / model.scale if math.isfinite(objective) else 0.0
            most = min(budget, _SWEEPS, 1 + int(_WORK / (1 + model.matrix.size * (x.size // n))))
            flat, sweeps, largest = coordinate.descend(
                *(model.matrix, model.is_gram, x.reshape(n, -1), model.state(here)),
                *(form.kernel, weights, form.labels, problem.lam * form.factor / model.scale),
                *(goal, 0.0 if smooth.quadratic else 0.02, most),
            )
            budget -= sweeps
            new = flat.reshape(x.shape)
            idle += np.array_equal(new, x)
            with np.errstate(invalid="ignore"):  # a trial that overflows is rejected below
                there = evaluate(smooth, new)
            if smooth.quadratic or model.holds(outer, here, there, 1.5 if problem.convex else 1.0):
                x, here, damping = new, there, max(damping / 5, _LEAST_DAMPING)
            else:
                damping = max(5 * damping, 1e-2)
            step = 1 / (largest * model.scale)
            yield State(x, step=step, n_iter=sweeps, memory=start.memory, _evaluation=here)
            # The kernel only estimates the gap. If the driver asks for more, the estimate was too kind.
            accuracy *= 0.2 if sweeps < most and smooth.quadratic else 0.7


class _Model:
    """``f`` near a point: ``scale / 2`` times ``|state + matrix @ move|^2``, or the form with a Hessian."""

    def __init__(
        self, matrix: Matrix, *, is_gram: bool, scale: float = 1.0, roots: Array | None = None
    ) -> None:
        self.matrix = matrix if sparse.issparse(matrix) or is_gram else np.asfortranarray(matrix)
        if is_gram and not matrix.flags.f_contiguous:
            self.matrix = matrix.T
        self.is_gram, self.scale, self.roots = is_gram, scale, roots

    @classmethod
    def exact(cls, problem: Problem, here: Evaluation) -> "_Model":
        if not _has_rows(problem):
            return cls(dense(problem.smooth.hessian(np.zeros(problem.shape))), is_gram=True)
        outer, design = problem.smooth.split()
        bends = outer.hessian_diagonal(here.image)
        assert bends is not None and design is not None
        matrix, scale = design.matrix(), float(bends[0])
        if not (scale > 0 and (bends == scale).all()):
            return cls._weighted(design, bends, _LARGEST_GRAM)
        if isinstance(design, MatrixMap) and _suits_gram(matrix, _LARGEST_GRAM):
            return cls(design.gram, is_gram=True, scale=scale)
        return cls(_by_column(matrix), is_gram=False, scale=scale)

    @classmethod
    def damped(
        cls, outer: SmoothTerm, design: LinearMap | None, here: Evaluation, damping: float
    ) -> "_Model":
        bends = outer.hessian_diagonal(here.image)
        assert bends is not None and design is not None
        bends = bends + damping * (bends.max() or outer.lipschitz or 1.0)
        # A Gram matrix that serves one model only must be cheap.
        return cls._weighted(design, bends, 300)

    @classmethod
    def _weighted(cls, design: LinearMap, bends: Array, largest_gram: int) -> "_Model":
        matrix, roots = _by_column(design.matrix()), np.sqrt(bends)
        if sparse.issparse(matrix):
            parts = matrix.data * roots[matrix.indices], matrix.indices, matrix.indptr
            return cls(sparse.csc_array(parts, shape=matrix.shape), is_gram=False, roots=roots)
        matrix = matrix * roots[:, None]
        is_gram = _suits_gram(matrix, largest_gram)
        return cls(matrix.T @ matrix if is_gram else matrix, is_gram=is_gram, roots=roots)

    def state(self, here: Evaluation) -> Array:
        """The gradient or the residual at the point, with a column for each column of ``x``."""
        vector = here.gradient if self.is_gram else here.slope
        vector = vector.reshape(len(vector), -1) / self.scale
        if self.is_gram or self.roots is None:
            return vector
        return np.divide(vector, self.roots[:, None], out=vector, where=self.roots[:, None] > 0)

    def holds(self, outer: SmoothTerm, here: Evaluation, there: Evaluation, margin: float) -> bool:
        """Whether the term curves at most ``margin`` times as much as this model between two points."""
        move = self.roots * (there.image - here.image)
        bend = curvature(outer, here.image, here.slope, there.image)
        return bend <= margin * inner(move, move)


def _by_column(matrix: Matrix) -> Matrix:
    return matrix.tocsc() if sparse.issparse(matrix) else matrix


def _suits_gram(matrix: Matrix, largest: int) -> bool:
    """With the Gram matrix, a coordinate costs as much as a row of the design, not two columns."""
    m, n = matrix.shape
    return not sparse.issparse(matrix) and n <= min(largest, 2 * m) and m * n * n <= _GRAM_WORK


def _has_rows(problem: Problem) -> bool:
    """Whether ``f`` sums a loss over the rows of an explicit design's image."""
    outer, design = problem.smooth.split()
    if design is None:
        return False
    origin = np.zeros((design.shape[0], *problem.shape[1:]))
    return outer.hessian_diagonal(origin) is not None and design.matrix() is not None


def _has_small_hessian(problem: Problem) -> bool:
    small = problem.smooth.quadratic and problem.shape[0] <= _LARGEST_GRAM
    return small and problem.smooth.hessian(np.zeros(problem.shape)) is not None
