"""NumPy twins of operators of the catalogue, as a user would write them. The verifier was tuned on these."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array
from numpy.linalg import norm

import proxkit as pk
from proxkit import prox as P

Prox = Callable[[Array, float], Array]
SLACK = 1e-9
NORMAL = np.array([0.3, -1.2, 0.8, 2.0, -0.5, 0.1, 1.1, -0.9])
WEIGHTS = np.array([3.0, 2.0, 2.0, 1.0, 0.5, 0.25, 0.0, 0.0])
LABELS = np.array([0, 0, 0, 1, 1, 2, 3, 3])


class Twin(NamedTuple):
    """A value and a prox in NumPy, and the operator of the catalogue that they copy."""

    original: pk.ProxOperator
    value: Callable[[Array], Any]
    prox: Prox
    shape: tuple[int, ...]

    def operator(self, prox: Prox | None = None) -> pk.ProxOperator:
        """What the verifier gets: the value, a prox, and whether the function is convex."""
        return P.Function(self.value, prox or self.prox, convex=self.original.convex)


TWINS: list[Twin] = []


def twin(
    original: pk.ProxOperator,
    value: Callable[[Array], Any],
    shape: tuple[int, ...] = (8,),
    into: list[Twin] = TWINS,
) -> Callable[[Prox], Prox]:
    """Register the decorated prox."""

    def register(prox: Prox) -> Prox:
        into.append(Twin(original, value, prox, shape))
        return prox

    return register


def indicator(inside: Any) -> float:
    return 0.0 if inside else np.inf


def group_norms(x: Array) -> Array:
    return np.sqrt(np.bincount(LABELS, x * x))


@twin(P.L1(), lambda x: norm(x, 1))
def soft(x: Array, step: float) -> Array:
    return np.sign(x) * np.maximum(np.abs(x) - step, 0.0)


@twin(P.ElasticNet(0.6), lambda x: norm(x, 1) + 0.3 * x @ x)
def elastic_net(x: Array, step: float) -> Array:
    shrunk = np.where(x > step, x - step, np.where(x < -step, x + step, 0.0))
    return shrunk / (1.0 + 0.6 * step)


@twin(P.L2(), norm)
def l2(x: Array, step: float) -> Array:
    size = norm(x)
    if size <= step:
        return np.zeros_like(x)
    return (1.0 - step / size) * x


@twin(P.GroupL2(LABELS), lambda x: group_norms(x).sum())
def group_l2(x: Array, step: float) -> Array:
    sizes = np.sqrt(np.bincount(LABELS, x**2))
    return x * (1.0 - step / np.maximum(sizes, step))[LABELS]


@twin(P.Huber(0.7), lambda x: np.where(abs(x) <= 0.7, x * x / 2, 0.7 * (abs(x) - 0.35)).sum())
def huber(x: Array, step: float) -> Array:
    return np.where(np.abs(x) <= 0.7 * (1.0 + step), x / (1.0 + step), x - 0.7 * step * np.sign(x))


@twin(P.Hinge(), lambda x: np.maximum(1 - x, 0).sum())
def hinge(x: Array, step: float) -> Array:
    return np.where(x < 1.0 - step, x + step, np.where(x > 1.0, x, 1.0))


@twin(P.LogBarrier(), lambda x: -np.log(x).sum())
def log_barrier(x: Array, step: float) -> Array:
    root = np.sqrt(x**2 + 4.0 * step)
    return np.where(x > 0.0, (x + root) / 2.0, 2.0 * step / (root - x))


@twin(P.Box(-0.5, 2.0), lambda x: indicator(x.min() >= -0.5 and x.max() <= 2))
def box(x: Array, step: float) -> Array:
    return np.minimum(np.maximum(x, -0.5), 2.0)


@twin(P.L2Ball(1.5), lambda x: indicator(norm(x) <= 1.5 + SLACK))
def l2_ball(x: Array, step: float) -> Array:
    size = norm(x)
    return x if size <= 1.5 else 1.5 * x / size


@twin(P.Simplex(), lambda x: indicator(x.min() >= 0 and np.isclose(x.sum(), 1)))
def simplex(x: Array, step: float) -> Array:
    ordered = -np.sort(-x)
    levels = (np.cumsum(ordered) - 1.0) / np.arange(1, len(x) + 1)
    count = np.count_nonzero(ordered > levels)
    return np.maximum(x - levels[count - 1], 0.0)


@twin(P.L1Ball(1.5), lambda x: indicator(norm(x, 1) <= 1.5 + SLACK))
def l1_ball(x: Array, step: float) -> Array:
    if np.abs(x).sum() <= 1.5:
        return x
    ordered = np.sort(np.abs(x))[::-1]
    level = np.max((np.cumsum(ordered) - 1.5) / np.arange(1, len(x) + 1))
    return np.sign(x) * np.maximum(np.abs(x) - level, 0.0)


@twin(P.LInf(), lambda x: abs(x).max())
def l_infinity(x: Array, step: float) -> Array:
    ordered = np.sort(np.abs(x))[::-1]
    level = max(np.max((np.cumsum(ordered) - step) / np.arange(1, len(x) + 1)), 0.0)
    return np.clip(x, -level, level)


@twin(P.HalfSpace(NORMAL, 0.5), lambda x: indicator(NORMAL @ x <= 0.5 + SLACK))
def half_space(x: Array, step: float) -> Array:
    excess = NORMAL @ x - 0.5
    return x - excess / (NORMAL @ NORMAL) * NORMAL if excess > 0.0 else x


@twin(P.SecondOrderCone(), lambda x: indicator(norm(x[1:]) <= x[0] + SLACK))
def cone(x: Array, step: float) -> Array:
    height, size = x[0], norm(x[1:])
    if size <= height:
        return x
    if size <= -height:
        return np.zeros_like(x)
    return 0.5 * (height + size) * np.append(1.0, x[1:] / size)


@twin(P.Isotonic(), lambda x: indicator((np.diff(x) >= 0).all()))
def isotonic(x: Array, step: float) -> Array:
    means: list[float] = []
    counts: list[int] = []
    for mean in x.tolist():
        count = 1
        while means and means[-1] > mean:
            before = counts.pop()
            mean = (means.pop() * before + mean * count) / (before + count)
            count = count + before
        means.append(mean)
        counts.append(count)
    return np.repeat(means, counts)


@twin(P.SLOPE(WEIGHTS), lambda x: WEIGHTS @ np.sort(abs(x))[::-1])
def slope(x: Array, step: float) -> Array:
    order, out = np.argsort(-np.abs(x)), np.zeros_like(x)
    out[order] = np.maximum(-isotonic(step * WEIGHTS - np.abs(x)[order], 1), 0.0)
    return np.sign(x) * out


@twin(P.Nuclear(), lambda x: norm(x, "nuc"), (4, 3))
def nuclear(x: Array, step: float) -> Array:
    left, values, right = np.linalg.svd(x, full_matrices=False)
    return (left * np.maximum(values - step, 0.0)) @ right


@twin(P.L0(), np.count_nonzero)
def l0(x: Array, step: float) -> Array:
    return np.where(np.abs(x) > np.sqrt(2.0 * step), x, 0.0)


@twin(P.L0Ball(3), lambda x: indicator(np.count_nonzero(x) <= 3))
def l0_ball(x: Array, step: float) -> Array:
    kept, out = np.argsort(-np.abs(x))[:3], np.zeros_like(x)
    out[kept] = x[kept]
    return out


@twin(P.MCP(3.0), lambda x: np.where(abs(x) <= 3, abs(x) - x * x / 6, 1.5).sum())
def mcp(x: Array, step: float) -> Array:
    if step >= 3.0:
        return np.where(x**2 > 3.0 * step, x, 0.0)
    firm = np.sign(x) * np.maximum(np.abs(x) - step, 0.0) / (1.0 - step / 3.0)
    return np.where(np.abs(x) <= 3.0, firm, x)


@twin(P.LogSum(0.3), lambda x: np.log1p(abs(x) / 0.3).sum())
def log_sum(x: Array, step: float) -> Array:
    size = np.abs(x)
    root = np.maximum(size - 0.3 + np.sqrt(np.maximum((size + 0.3) ** 2 - 4.0 * step, 0.0)), 0.0) / 2.0
    gain = root * (size - root / 2.0) - step * np.log1p(root / 0.3)
    return np.where(gain > 0.0, np.sign(x) * root, 0.0)


@twin(P.CappedL1(0.8), lambda x: np.minimum(abs(x), 0.8).sum())
def capped_l1(x: Array, step: float) -> Array:
    size = np.abs(x)
    low, high = np.clip(size - step, 0.0, 0.8), np.maximum(size, 0.8)
    cheaper = step * low + 0.5 * (low - size) ** 2 < step * 0.8 + 0.5 * (high - size) ** 2
    return np.sign(x) * np.where(cheaper, low, high)
