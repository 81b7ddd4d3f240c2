"""Splitting methods that take the prox of each penalty in turn."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from proxkit.core import Problem, ProxOperator, Solver, State
from proxkit.core._certificate import evaluate
from proxkit.core._numeric import inner, norm, ratio
from proxkit.core._types import Array
from proxkit.core._validation import as_number
from proxkit.solvers._steps import curvature, secant_step

_ON_X = "penalties that act on x itself, without an operator"
# How far Douglas-Rachford's step may move from its first value.
_RANGE = 1e7


class DavisYin(Solver):
    """Three-operator splitting for ``f(x) + lam * (g(x) + h(x))``, stated as ``Problem(f, [g, h])``.

    An iteration takes one gradient and the prox of each penalty. The iterate is the output of the second
    prox, or of a constraint's if only one of them is a constraint, which it then meets exactly.

    Parameters
    ----------
    step : float, optional
        A fixed step, below ``2 / L``. By default the step is found by backtracking (Pedregosa and Gidel).
    """

    def __init__(self, *, step: float | None = None) -> None:
        self.step = None if step is None else as_number(step, "step", positive=True)

    def missing(self, problem: Problem) -> str | None:
        if len(problem.terms) != 2:
            return "a list of two penalties"
        return _ON_X if any(operator is not None for _, operator in problem.terms) else None

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        penalties = [penalty for penalty, _ in problem.terms]
        last = _leading(penalties, start.x)
        first = 1 - last
        outer, design = problem.smooth.split()
        step = self.step or secant_step(problem.smooth, evaluate(problem.smooth, start.x))
        x, duals = start.x, _duals(problem, start)
        for k in count(1):
            image = x if design is None else design.apply(x)
            slope = outer.gradient(image)
            pull = duals[last] + (slope if design is None else design.adjoint(slope))
            while True:
                trial = _prox(problem, penalties[first], x - step * pull, step)
                if self.step is not None:
                    break
                bend = curvature(outer, image, slope, trial if design is None else design.apply(trial))
                room = inner(trial - x, trial - x)
                if not step * bend > room > 0 or step < 1e-300:
                    break
                step *= 0.7
            duals[first] = (x - trial) / step - pull
            x = _prox(problem, penalties[last], trial + step * duals[last], step)
            duals[last] = duals[last] + (trial - x) / step
            outputs = [trial, x] if last else [x, trial]
            yield State(x, np.concatenate(duals), np.concatenate(outputs), step=step)

            # The growth is summable, which keeps the convergence of a step that settles.
            if self.step is None and 0 < 2 * step * bend < room:
                step *= 1 + min(0.02, 200 / k**2)


class DouglasRachford(Solver):
    """Douglas-Rachford splitting, for a smooth term that has a prox and any number of penalties on ``x``.

    With ``m`` penalties it keeps a point ``z_k`` for each and repeats ``x = prox_f(mean(z), step / m)``,
    ``y_k = prox_k(2 x - z_k, step)``, ``z_k += relaxation * (y_k - x)``. The iterate is the ``y_k`` of the
    last constraint, or else of the last penalty.

    Parameters
    ----------
    step : float, optional
        A fixed step. By default it starts from the curvature of ``f`` and balances the residuals.
    relaxation : float
        Below 2. The textbook method has 1.
    """

    def __init__(self, *, step: float | None = None, relaxation: float = 1.5) -> None:
        self.step = None if step is None else as_number(step, "step", positive=True)
        self.relaxation = as_number(relaxation, "relaxation", positive=True)
        if self.relaxation >= 2:
            raise ValueError(f"relaxation must be below 2, got {relaxation!r}")

    def missing(self, problem: Problem) -> str | None:
        if any(operator is not None for _, operator in problem.terms):
            return _ON_X
        if not problem.convex:
            return "a convex problem"
        has_prox = problem.smooth.prox(np.zeros(problem.shape), 1.0) is not None
        return None if has_prox else "a smooth term with a prox"

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        penalties = [penalty for penalty, _ in problem.terms]
        last, m = _leading(penalties, start.x), len(penalties)
        step = first_step = self.step or m * secant_step(problem.smooth, evaluate(problem.smooth, start.x))
        z = start.x - step * np.array(_duals(problem, start))
        y, due = np.array([start.x] * m), 5
        for k in count(1):
            x = problem.smooth.prox(z.mean(axis=0), step / m)
            assert x is not None
            reflected, previous = 2 * x - z, y
            y = np.array([_prox(problem, g, v, step) for g, v in zip(penalties, reflected, strict=True)])
            duals = (reflected - y) / step
            yield State(y[last], duals.reshape(problem.dual_shape), y.reshape(problem.dual_shape), step=step)

            z = z + self.relaxation * (y - x)
            # Ever rarer changes keep the convergence proof of a fixed step.
            if self.step is None and k >= due:
                due = k + 5 + k // 5
                disagreement = ratio(norm(y - x), max(norm(y), math.sqrt(m) * norm(x)))
                change = ratio(norm(y - previous) / step, norm(duals))
                if 1e-14 < disagreement + change < math.inf:
                    step *= min(max(math.sqrt(ratio(change, disagreement)), 0.2), 5.0)
                    step = min(max(step, first_step / _RANGE), first_step * _RANGE)
                    z = y - step * duals


def _prox(problem: Problem, penalty: ProxOperator, x: Array, step: float) -> Array:
    return penalty.prox(x, step * problem.lam) if problem.lam else x


def _duals(problem: Problem, start: State) -> list[Array]:
    """The starting dual variable of each penalty."""
    return np.split(np.zeros(problem.dual_shape) if start.dual is None else start.dual, len(problem.terms))


def _leading(penalties: list[ProxOperator], x: Array) -> int:
    """Whose prox gives the iterate: the last penalty that is infinite far away, or else the last."""
    far = 1e12 * (1 + norm(x)) * np.random.default_rng(0).standard_normal(x.shape)
    infinite = [k for k, g in enumerate(penalties) if not math.isfinite(g(far) + g(-far))]
    return infinite[-1] if infinite else len(penalties) - 1
