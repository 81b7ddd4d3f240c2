"""A user's parts against the built-in ones: penalties in a batch, and other spellings of the same model."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import _penalties as mine
import numpy as np
from _common import load, options, table
from sklearn.datasets import make_moons

import proxkit as pk
from proxkit.cluster import accuracy, affinity_from_codes, neighbor_graph, spectral_clustering
from proxkit.prox import L1, Elementwise, RowL2, Scale

FIT_WEIGHT = 20.0
PENALTIES = {
    "Berhu, jit": lambda: Elementwise(mine.berhu, mine.berhu_prox, convex=True, jit=True),
    "Berhu from its derivative, jit": lambda: Elementwise(
        mine.berhu, derivative=mine.berhu_slope, convex=True, jit=True
    ),
    "Laplace (nonconvex) from its derivative, jit": lambda: Elementwise(
        mine.laplace, derivative=mine.laplace_slope, convex=False, jit=True
    ),
    "Berhu, scalar Python": lambda: Elementwise(mine.berhu, mine.berhu_prox, convex=True, jit=False),
    "Berhu, NumPy": mine.Berhu,
    "MCP (nonconvex), NumPy": mine.Firm,
    "l1 + l2 (not separable), NumPy": mine.SparseNorm,
    "squared l1 (not separable), NumPy": mine.SquaredL1,
    "sorted l1 (not separable, ties), NumPy": mine.Ordered,
}


def race(runs: Sequence[Callable[[], Any]], settings: Any) -> tuple[list[float], list[Any]]:
    """The least time of each of ``runs``, which take turns, and their results."""
    clock = time.process_time if settings.cpu else time.perf_counter
    best, results = [np.inf] * len(runs), [None] * len(runs)
    for _ in range(settings.repeat):
        for index, run in enumerate(runs):
            start = clock()
            results[index] = run()
            best[index] = min(best[index], clock() - start)
    return best, results


def penalties(settings: Any) -> Iterator[list[object]]:
    """The time for the codes of ``yaleb``, against l1 at the fit weight that gives as many nonzeros."""
    X, y = load(settings.data, "yaleb", unit_rows=True)
    chosen = {name: make() for name, make in PENALTIES.items() if settings.match in name}
    for affine in (False, True):
        codes = partial(pk.self_expression, X, affine=affine, n_jobs=settings.jobs)
        weights = np.geomspace(2.5, 320, 5)
        sizes = [codes(L1(), fit_weight=weight).x.nnz for weight in weights]
        for name, penalty in chosen.items():
            ours = partial(codes, penalty, fit_weight=FIT_WEIGHT)
            size = ours().x.nnz  # this also compiles
            weight = np.exp(np.interp(np.log(size), np.log(sizes), np.log(weights)))
            (seconds, peer), (result, l1) = race([ours, partial(codes, "l1", fit_weight=weight)], settings)
            assert result.converged
            score: object = "-"
            if settings.accuracy:
                affinity = affinity_from_codes(result.x, keep_mass=0.7)
                score = accuracy(y, spectral_clustering(affinity, 38, random_state=0))
            evidence = f"residual {result.kkt:.0e}" if result.gap is None else f"gap {result.gap:.0e}"
            yield [
                name,
                affine,
                size / len(X),
                l1.x.nnz / len(X),
                seconds,
                peer,
                seconds / peer,
                evidence,
                score,
            ]


def plain(kind: type) -> type:
    """A subclass that changes nothing."""
    return type(f"Plain{kind.__name__}", (kind,), {})


def against_first(model: str, runs: dict[str, Callable[[], Any]], settings: Any) -> Iterator[list[object]]:
    times, objectives = race(list(runs.values()), settings)
    for name, seconds, objective in zip(runs, times, objectives, strict=True):
        yield [model, name, seconds, seconds / times[0], objective / objectives[0] - 1]


def in_a_batch(folder: Path, jobs: int | None) -> dict[str, Callable[[], float]]:
    X, _ = load(folder, "yaleb", unit_rows=True)

    def codes(penalty: pk.ProxOperator, **parts: Any) -> Callable[[], float]:
        return lambda: pk.self_expression(X, penalty, fit_weight=FIT_WEIGHT, n_jobs=jobs, **parts).objective

    return {
        "L1()": codes(L1()),
        "Scale": codes(Scale(L1(weights=0.5), 2.0)),
        "unit weights": codes(L1(weights=np.ones(len(X)))),
        "subclass of the operator": codes(plain(L1)()),
        "subclass of the solver": codes(L1(), solver=plain(pk.solvers.ActiveSet)()),
        "subclass of the sieve": codes(L1(), sieve=plain(pk.sieves.AdaptiveSieve)()),
    }


def on_a_path(folder: Path) -> dict[str, Callable[[], float]]:
    A, y = load(folder, "leukemia")
    A, b = (A - A.mean(axis=0)) / A.std(axis=0), y - y.mean()
    lams = abs(A.T @ b).max() * np.geomspace(1, 0.01, 100)

    def path(penalty: pk.ProxOperator, **parts: Any) -> Callable[[], float]:
        def run() -> float:
            return pk.solve_path(pk.Problem(pk.smooth.LeastSquares(A, b), penalty), lams, **parts)[
                -1
            ].objective

        return run

    return {
        "L1()": path(L1()),
        "Scale": path(Scale(L1(weights=0.5), 2.0)),
        "unit weights": path(L1(weights=np.ones(A.shape[1]))),
        "subclass of the operator": path(plain(L1)()),
        "the sieve by name": path(L1(), sieve=pk.sieves.AdaptiveSieve()),
        "subclass of the sieve": path(L1(), sieve=plain(pk.sieves.AdaptiveSieve)()),
    }


def in_convex_clustering() -> dict[str, Callable[[], float]]:
    X = make_moons(3000, noise=0.1, random_state=0)[0]
    graph = neighbor_graph(X, 10)
    edges = np.argwhere(np.triu((graph + graph.T).toarray()))
    incidence, lams = pk.linops.GraphIncidence, np.arange(1, 10.1, 0.5)

    def path(penalty: pk.ProxOperator, kind: type = incidence, **parts: Any) -> Callable[[], float]:
        def run() -> float:
            problem = pk.Problem(pk.smooth.SquaredDistance(X), penalty, operator=kind(edges, len(X)))
            return pk.solve_path(problem, lams, **parts)[0].objective

        return run

    return {
        "RowL2()": path(RowL2()),
        "Scale": path(Scale(RowL2(weights=0.5), 2.0)),
        "unit weights": path(RowL2(weights=np.ones(len(edges)))),
        "subclass of the operator": path(plain(RowL2)()),
        "subclass of the map": path(RowL2(), plain(incidence)),
        "subclass of the sieve": path(RowL2(), sieve=plain(pk.sieves.EnhancedSieve)()),
    }


def spellings(settings: Any) -> Iterator[list[object]]:
    yield from against_first("batch", in_a_batch(settings.data, settings.jobs), settings)
    yield from against_first("lasso path", on_a_path(settings.data), settings)
    yield from against_first("convex clustering", in_convex_clustering(), settings)


SECTIONS = {
    "penalties": (
        penalties,
        ["penalty", "affine", "nonzeros", "of l1", "s", "l1, s", "ratio", "evidence", "accuracy"],
    ),
    "spellings": (spellings, ["model", "spelling", "s", "ratio", "objective / first - 1"]),
}

if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--match", default="", help="only the penalties whose name contains this")
    parser.add_argument("--jobs", type=int, help="threads; all cores by default")
    parser.add_argument("--repeat", type=int, default=2)
    parser.add_argument("--cpu", action="store_true", help="measure processor time, on a busy machine")
    parser.add_argument("--accuracy", action="store_true", help="also cluster the codes")
    arguments = parser.parse_args()
    if arguments.data is None:
        print("skipped: these comparisons need --data")
    for section in arguments.only if arguments.data else []:
        rows, header = SECTIONS[section]
        table(header, rows(arguments))
