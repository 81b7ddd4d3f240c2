"""What the methods share that take the prox of each penalty in turn."""

import math

import numpy as np

from proxkit.core import Problem, ProxOperator, State
from proxkit.core._numeric import norm
from proxkit.core._types import Array

ON_X = "penalties that act on x itself, without an operator"


def prox_of(problem: Problem, penalty: ProxOperator, x: Array, step: float) -> Array:
    """The prox of ``lam`` times one of the problem's penalties."""
    return penalty.prox(x, step * problem.lam) if problem.lam else x


def first_duals(problem: Problem, start: State) -> list[Array]:
    """The starting dual variable of each penalty."""
    return np.split(np.zeros(problem.dual_shape) if start.dual is None else start.dual, len(problem.terms))


def leading(penalties: list[ProxOperator], x: Array) -> int:
    """Whose prox gives the iterate: the last penalty that is infinite far away, or else the last."""
    far = 1e12 * (1 + norm(x)) * np.random.default_rng(0).standard_normal(x.shape)
    infinite = [k for k, g in enumerate(penalties) if not math.isfinite(g(far) + g(-far))]
    return infinite[-1] if infinite else len(penalties) - 1
