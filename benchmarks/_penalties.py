"""Penalties that are not in the catalogue, written as a user would: with a value, a prox and nothing else."""

import math

import numpy as np
from scipy.optimize import isotonic_regression

import proxkit as pk

KNEE, REACH, BLEND = 0.25, 1.5, 0.5


class Berhu(pk.ProxOperator):
    """The reversed Huber penalty: ``|t|`` up to the knee, and a parabola beyond."""

    convex = True

    def __call__(self, x):
        size = np.abs(x)
        return float(np.where(size <= KNEE, size, (x * x + KNEE**2) / (2 * KNEE)).sum())

    def prox(self, x, step):
        size = np.abs(x)
        return np.sign(x) * np.where(
            size <= KNEE + step, np.maximum(size - step, 0), size / (1 + step / KNEE)
        )


def berhu(t):
    return abs(t) if abs(t) <= KNEE else (t * t + KNEE**2) / (2 * KNEE)


def berhu_prox(t, step):
    return math.copysign(max(abs(t) - step, 0.0), t) if abs(t) <= KNEE + step else t / (1 + step / KNEE)


def berhu_slope(t):
    return max(1.0, t / KNEE)


class Firm(pk.ProxOperator):
    """The minimax concave penalty, whose slope falls from one to zero at the reach. Not convex."""

    def __call__(self, x):
        size = np.minimum(np.abs(x), REACH)
        return float((size - size * size / (2 * REACH)).sum())

    def prox(self, x, step):
        size = np.abs(x)
        if step >= REACH:
            return np.where(size * size > step * REACH, x, 0.0)
        return np.sign(x) * np.minimum(size, np.maximum(size - step, 0) / (1 - step / REACH))


def laplace(t):
    """A bounded penalty whose prox has no elementary formula. Not convex."""
    return REACH * -math.expm1(-t / REACH)


def laplace_slope(t):
    return math.exp(-t / REACH)


class SparseNorm(pk.ProxOperator):
    """``|x|_1 + BLEND |x|_2``. Not separable."""

    convex = True

    def __call__(self, x):
        return float(np.abs(x).sum() + BLEND * np.linalg.norm(x))

    def prox(self, x, step):
        u = np.sign(x) * np.maximum(np.abs(x) - step, 0)
        length = np.linalg.norm(u)
        return u * (1 - BLEND * step / length) if length > BLEND * step else np.zeros_like(u)


class SquaredL1(pk.ProxOperator):
    """``|x|_1 + |x|_1^2 / 2``. Not separable, and its prox sorts."""

    convex = True

    def __call__(self, x):
        total = np.abs(x).sum()
        return float(total + total * total / 2)

    def prox(self, x, step):
        size = np.maximum(np.abs(x) - step, 0)
        levels = step * np.sort(size)[::-1].cumsum() / (1 + step * np.arange(1, len(x) + 1))
        return np.sign(x) * np.maximum(size - levels.max(), 0)


class Ordered(pk.ProxOperator):
    """A sorted l1 norm: the ``k``-th largest entry has the weight ``1 + 1 / k``. Its solutions have ties."""

    convex = True

    def __call__(self, x):
        return float(np.sort(np.abs(x))[::-1] @ (1 + 1 / np.arange(1, len(x) + 1)))

    def prox(self, x, step):
        size, out = np.abs(x), np.empty_like(x)
        order = np.argsort(-size)
        shrunk = size[order] - step * (1 + 1 / np.arange(1, len(x) + 1))
        out[order] = np.maximum(isotonic_regression(shrunk, increasing=False).x, 0)
        return np.sign(x) * out
