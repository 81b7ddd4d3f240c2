"""Operators on a million entries, against pyproximal and against copying the array."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyproximal
from _common import options, table, timed

from proxkit import ProxOperator, prox

N = 1_000_000
STEP = 0.5


def seconds(run: Callable[[], Any], repeat: int = 15) -> float:
    return timed(run, repeat)[0]


def against_pyproximal(x: np.ndarray) -> Iterator[tuple[Any, ...]]:
    pairs = [
        ("l1", 3, prox.L1(), pyproximal.L1()),
        ("simplex", 20, prox.Simplex(), pyproximal.Simplex(N, 1.0)),
        ("simplex, its numba engine", 20, prox.Simplex(), pyproximal.Simplex(N, 1.0, engine="numba")),
        ("l1 ball", 20, prox.L1Ball(1000.0), pyproximal.L1Ball(N, 1000.0)),
        ("l0 ball", 20, prox.L0Ball(1000), pyproximal.L0Ball(1000)),
    ]
    for name, goal, ours, theirs in pairs:
        slow, answer = timed(partial(theirs.prox, x, STEP), 3)
        fast = seconds(partial(ours.prox, x, STEP))
        difference = float(np.abs(ours.prox(x, STEP) - answer).max())
        yield name, 1e3 * fast, 1e3 * slow, slow / fast, goal, difference


def against_copy(x: np.ndarray, uniform: np.ndarray) -> Iterator[tuple[Any, ...]]:
    elementwise = [
        prox.L1(), prox.ElasticNet(), prox.NonnegativeL1(), prox.SquaredL2(), prox.Huber(), prox.Hinge(),
        prox.Quantile(0.3), prox.Box(-1, 1), prox.L0(), prox.MCP(), prox.SCAD(), prox.CappedL1(),
        prox.LogBarrier(), prox.LogSum(), prox.LHalf(), prox.Entropy(),
    ]  # fmt: skip
    # Few, many and most entries survive.
    selecting = [
        prox.Simplex(), prox.Simplex(1e5), prox.L1Ball(1.0), prox.L1Ball(1e3), prox.L1Ball(3e5),
        prox.L0Ball(10), prox.L0Ball(1000), prox.L0Ball(N // 2),
    ]  # fmt: skip
    others = [
        prox.L1Affine(), prox.L0BallAffine(1000), prox.CappedSimplex(1000), prox.SparseSimplex(1000),
        prox.LInf(), prox.L2(), prox.GroupL2(np.arange(N) // 10), prox.TotalVariation1D(), prox.Isotonic(),
        prox.SLOPE(np.linspace(2, 0, N)),
    ]  # fmt: skip

    def row(op: ProxOperator, name: str, data: np.ndarray, goal: Any, repeat: int = 15) -> tuple[Any, ...]:
        # The copy is timed next to each operator, so that both meet the same state of the machine.
        time, copy = seconds(partial(op.prox, data, STEP), repeat), seconds(data.copy)
        return repr(op), name, 1e3 * time, 1e3 * copy, time / copy, goal

    yield from (row(op, "normal", x, 2) for op in elementwise)
    for op in selecting:
        yield from (row(op, "normal", x, 10), row(op, "uniform", uniform, 10))
    yield from (row(op, "normal", x, "", 3) for op in others)


def main() -> None:
    options(__doc__).parse_args()
    rng = np.random.default_rng(0)
    x = rng.standard_normal(N)
    table(
        ["prox", "proxkit ms", "pyproximal ms", "speedup", "goal", "largest difference"],
        against_pyproximal(x),
    )
    table(["prox", "input", "ms", "copy ms", "copies", "goal"], against_copy(x, rng.random(N)))


if __name__ == "__main__":
    main()
