"""Plain NumPy operators, in which the tests of the verifier plant faults."""

import numpy as np
import pytest

import proxkit as pk

inf, norm = np.inf, np.linalg.norm


def make(value, prox, **members):
    """A convex operator from plain functions; other members are traits or optional methods."""
    members = {"convex": True, "__call__": value, "prox": prox, **members}
    wrapped = {name: staticmethod(item) if callable(item) else item for name, item in members.items()}
    return type("Made", (pk.ProxOperator,), wrapped)()


def l1(x):
    return np.abs(x).sum()


def soft(x, t):
    return np.sign(x) * np.maximum(np.abs(x) - t, 0)


def block_soft(x, t):
    return x * max(1 - t / norm(x), 0) if x.any() else x


def hard(x, limit):
    return np.where(np.abs(x) > limit, x, 0)


def onto_simplex(x, t=None):
    u = np.sort(x)[::-1]
    return np.maximum(x - ((np.cumsum(u) - 1) / np.arange(1, len(x) + 1)).max(), 0)


def in_simplex(x):
    return 0.0 if (x >= 0).all() and np.isclose(x.sum(), 1) else inf


def in_box(z):
    return 0.0 if np.abs(z).max() <= 1 else inf


def rejects(check, name, part, law, **options):
    """The check names the law, and the lines that it prints fail again. Returns the message."""
    with pytest.raises(AssertionError, match=f"the law '({law})'") as caught:
        check(part, **options)
    lines = [line.strip() for line in str(caught.value).rpartition("To reproduce")[2].splitlines()[1:]]
    with pytest.raises(AssertionError, match=f"the law '({law})'"):
        exec("\n".join(lines), {"np": np, "pk": pk, name: part})
    return str(caught.value)
