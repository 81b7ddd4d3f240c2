"""The formulas of Sun and Yang, written out on dense arrays. Codes are rows."""

import numpy as np


def algorithm_1(X, i, c, gamma, s, start, count):
    """The iterates z^(1), ..., z^(count) of FPGD-SP for sample i."""
    C = c > 0
    z, v, found = start.copy(), start.copy(), []
    for k in range(1, count + 1):
        alpha = 2 / (k + 1)
        m = (1 - alpha) * z + alpha * v
        gradient = 2 * X @ (X.T @ m - X[i])
        previous, z = z, m - s * gradient
        z[C & (np.abs(z) <= np.sqrt(2 * s * gamma * np.abs(c)))] = 0
        z[i] = 0
        if np.array_equal(z[C] != 0, previous[C] != 0):
            v = np.where((C & (z != 0)) | ~C, v - s * k / 2 * gradient, 0)
            v[i] = 0
        else:
            v = z.copy()
        found.append(z)
    return np.array(found)


def support_distance(Z, i, j):
    """Equation (4)."""
    return sum((Z[i, m] == 0) != (Z[j, m] == 0) for m in range(len(Z)) if m not in (i, j))


def regularizer(Z, S):
    return sum(S[i, j] * support_distance(Z, i, j) for i, j in zip(*np.nonzero(S), strict=True)) / 2


def objective(X, Z, S, gamma):
    """Equation (3)."""
    return ((X - Z @ X) ** 2).sum() + gamma * regularizer(Z, S)


def prices(Z, S, i):
    """What the regularizer gains when each entry of code i goes from zero to nonzero."""
    c = np.zeros(len(Z))
    for j in range(len(Z)):
        votes = np.where(Z[j] == 0, 1.0, -1.0)
        votes[[i, j]] = 0
        c += (S[i, j] + S[j, i]) / 2 * votes
    return c
