"""More twins. Their mutants are kept out of the verifier's development, and are reported apart."""

from functools import partial

import numpy as np
from _twins import LABELS, NORMAL, SLACK, Twin, group_norms, indicator, isotonic, simplex, soft, twin
from numpy import ndarray as Array
from numpy.linalg import norm

from proxkit import prox as P

HELD_OUT: list[Twin] = []
held_out = partial(twin, into=HELD_OUT)


@held_out(P.NonnegativeL1(), lambda x: x.sum() + indicator(x.min() >= 0))
def nonnegative_l1(x: Array, step: float) -> Array:
    return np.where(x >= step, x - step, 0.0)


@held_out(P.Quantile(0.3), lambda x: np.maximum(0.3 * x, -0.7 * x).sum())
def quantile(x: Array, step: float) -> Array:
    return np.where(x > 0.3 * step, x - 0.3 * step, np.where(x < -0.7 * step, x + 0.7 * step, 0.0))


@held_out(P.SparseGroup(LABELS, l1=0.4), lambda x: 0.4 * norm(x, 1) + group_norms(x).sum())
def sparse_group(x: Array, step: float) -> Array:
    shrunk = x - np.clip(x, -0.4 * step, 0.4 * step)
    sizes = group_norms(shrunk)[LABELS]
    return np.where(sizes > step, shrunk * (sizes - step) / sizes, 0.0)


@held_out(P.ExclusiveLasso([0] * 8), lambda x: norm(x, 1) ** 2 / 2)
def exclusive_lasso(x: Array, step: float) -> Array:
    ordered = np.sort(np.abs(x))[::-1]
    level = np.max(step * np.cumsum(ordered) / (1.0 + step * np.arange(1, len(x) + 1)))
    return np.sign(x) * np.maximum(np.abs(x) - level, 0.0)


@held_out(P.Max(), np.max)
def largest(x: Array, step: float) -> Array:
    level = np.max((np.cumsum(-np.sort(-x)) - step) / np.arange(1, len(x) + 1))
    return np.minimum(x, level)


@held_out(P.ClusteredLasso(l1=0.3, fusion=0.1), lambda x: 0.3 * norm(x, 1) + 0.05 * abs(x - x[:, None]).sum())
def clustered_lasso(x: Array, step: float) -> Array:
    order, out = np.argsort(x), np.zeros_like(x)
    out[order] = isotonic(x[order] - 0.1 * step * (2.0 * np.arange(len(x)) - len(x) + 1.0), 1)
    return soft(out, 0.3 * step)


@held_out(P.Entropy(), lambda x: indicator(x.min() >= 0) + x[x > 0] @ np.log(x[x > 0]))
def entropy(x: Array, step: float) -> Array:
    target = x / step - 1.0 - np.log(step)
    logarithm = np.where(target > 1.0, np.log(np.abs(target)), target)
    for _ in range(8):
        logarithm = logarithm - (np.exp(logarithm) + logarithm - target) / (np.exp(logarithm) + 1.0)
    return step * np.exp(logarithm)


@held_out(P.Hyperplane(NORMAL, 2.0), lambda x: indicator(np.isclose(NORMAL @ x, 2)))
def hyperplane(x: Array, step: float) -> Array:
    return x + (2.0 - NORMAL @ x) * NORMAL / norm(NORMAL) ** 2


@held_out(
    P.CappedSimplex(2.0, cap=0.6),
    lambda x: indicator(0 <= x.min() <= x.max() <= 0.6 and np.isclose(x.sum(), 2)),
)
def capped_simplex(x: Array, step: float) -> Array:
    knots = np.sort(np.append(x, x - 0.6))
    sums = np.clip(x - knots[:, None], 0.0, 0.6).sum(axis=1)
    return np.clip(x - np.interp(-2.0, -sums, knots), 0.0, 0.6)


@held_out(P.GroupBall(LABELS, 1.5), lambda x: indicator(group_norms(x).sum() <= 1.5 + SLACK))
def group_ball(x: Array, step: float) -> Array:
    sizes = group_norms(x)
    if sizes.sum() <= 1.5:
        return x
    return x * np.where(sizes > 0.0, 1.5 * simplex(sizes / 1.5, 1) / sizes, 0.0)[LABELS]


@held_out(
    P.PSDCone(), lambda x: indicator(np.allclose(x, x.T) and np.linalg.eigvalsh(x)[0] >= -SLACK), (3, 3)
)
def psd_cone(x: Array, step: float) -> Array:
    values, vectors = np.linalg.eigh(0.5 * (x + x.T))
    return (vectors * np.maximum(values, 0.0)) @ vectors.T


@held_out(P.RowL2(), lambda x: norm(x, axis=1).sum(), (4, 3))
def row_l2(x: Array, step: float) -> Array:
    sizes = np.sqrt(np.sum(x**2, axis=1, keepdims=True))
    return np.where(sizes > step, x - step * x / sizes, 0.0)


def scad_terms(u: Array) -> Array:
    size = np.minimum(abs(u), 3.7)
    return size - np.maximum(size - 1, 0) ** 2 / 5.4


@held_out(P.SCAD(3.7), lambda x: scad_terms(x).sum())
def scad(x: Array, step: float) -> Array:
    size = np.abs(x)
    middle = np.clip((2.7 * size - 3.7 * step) / (2.7 - step), 1.0, 3.7) if step < 2.7 else np.ones_like(x)
    options = np.array([np.clip(size - step, 0.0, 1.0), middle, np.maximum(size, 3.7)])
    costs = step * scad_terms(options) + 0.5 * (options - size) ** 2
    return np.sign(x) * np.choose(np.argmin(costs, axis=0), options)


@held_out(P.LHalf(), lambda x: np.sqrt(abs(x)).sum())
def l_half(x: Array, step: float) -> Array:
    angle = np.arccos(np.minimum(step / 4.0 * (np.abs(x) / 3.0) ** -1.5, 1.0))
    root = 2.0 / 3.0 * x * (1.0 + np.cos(2.0 / 3.0 * (np.pi - angle)))
    return np.where(np.abs(x) > 1.5 * np.cbrt(step**2), root, 0.0)


@held_out(P.GroupL0(LABELS), lambda x: np.count_nonzero(np.bincount(LABELS, abs(x))))
def group_l0(x: Array, step: float) -> Array:
    return x * (0.5 * np.bincount(LABELS, x * x) > step)[LABELS]


@held_out(
    P.SparseSimplex(3),
    lambda x: indicator(np.count_nonzero(x) <= 3 and x.min() >= 0 and np.isclose(x.sum(), 1)),
)
def sparse_simplex(x: Array, step: float) -> Array:
    kept, out = np.argsort(-x)[:3], np.zeros_like(x)
    level = np.max((np.cumsum(x[kept]) - 1.0) / np.arange(1, 4))
    out[kept] = np.maximum(x[kept] - level, 0.0)
    return out
