"""Convex clustering on the path lam = 10, 9.8, ..., 1, with 10 neighbours, certified to a gap of 1e-6.

peer      "auto" against CCMM's uncertified path, where ccmmpy can be imported
clarabel  "auto" against CVXPY with Clarabel, at a small size
sieves    ADMM and SSNAL, directly and under each sieve (needs --data for mnist_test_10d)
scale     time and peak memory as n grows, each size in its own process; --sizes 20000 1000000 for a million
          points, and --ccmm to time CCMM beside them
quality   the adjusted Rand index on standardized real data, against Ward's method
variants  paths with missing entries, feature selection and biclustering, against CVXPY with Clarabel
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from _common import load, options, peak_megabytes, raced, table, timed
from sklearn import datasets
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale as standardized
from threadpoolctl import threadpool_limits

import proxkit as pk

LAMS = np.linspace(10, 1, 46)
Rows = Iterator[list[Any]]


def moons(n: int) -> np.ndarray:
    return datasets.make_moons(n, noise=0.1, random_state=0)[0]


def papers_weights(X: np.ndarray) -> Any:
    return pk.cluster.gaussian_weights(X, n_neighbors=10, bandwidth=1.0, connect=False)


def our_path(X: np.ndarray, W: Any, **settings: Any) -> list[pk.Result]:
    return pk.solve_path(pk.convex_clustering_problem(X, W), LAMS, **settings)


def worst_gap(path: list[pk.Result]) -> float:
    return max(np.inf if result.gap is None else result.gap for result in path)


def peer(arguments: argparse.Namespace) -> None:
    try:
        import ccmmpy
    except ImportError:
        ccmmpy = None
        print("\nccmmpy is not installed, so CCMM is left out.")

    def rows() -> Rows:
        sets = {"moons 5,000": moons(5000), "moons 50,000": moons(50_000)}
        if arguments.data:
            sets["mnist_test_10d"] = load(arguments.data, "mnist_test_10d")[0]
        for name, X in sets.items():
            W, repeat = papers_weights(X), 7 if len(X) <= 10_000 else 3
            if ccmmpy is None:
                seconds, path = timed(partial(our_path, X, W), repeat)
                yield [name, seconds, worst_gap(path), "", "", ""]
                continue
            # Neither side's weights are timed, nor the fusion threshold that CCMM's constructor finds.
            weights = ccmmpy.SparseWeights(X, 10, 0.5, connected=False, scale=False)
            model = ccmmpy.CCMM(X, weights, center=False, scale=False)
            runs = [partial(our_path, X, W), partial(model.convex_clusterpath, LAMS[::-1].copy())]
            (seconds, path), (theirs, _) = raced(runs, repeat)
            problem, points = pk.convex_clustering_problem(X, W), np.split(model.coordinates, len(LAMS))
            excess = max(
                problem.with_lam(result.lam).objective(x) / result.objective - 1
                for result, x in zip(path, reversed(points), strict=True)
            )
            yield [name, seconds, worst_gap(path), theirs, excess, seconds / theirs]

    table(["data", "proxkit, s", "worst gap", "CCMM, s", "its worst excess over ours", "ours / CCMM"], rows())


def clarabel(arguments: argparse.Namespace) -> None:
    import cvxpy as cp

    X = moons(500)
    W = papers_weights(X)
    seconds, path = timed(partial(our_path, X, W), 3)
    edges, weights = pk.cluster.weighted_edges(W, len(X))
    x, lam = cp.Variable(X.shape), cp.Parameter(nonneg=True)
    lengths = cp.norm(pk.linops.GraphIncidence(edges, len(X)).matrix() @ x, 2, axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - X) / 2 + lam * (weights @ lengths)))
    theirs, difference = 0.0, 0.0
    for result in path:
        lam.value = result.lam
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-6, tol_gap_rel=1e-6)
        theirs += problem.solver_stats.solve_time
        difference = max(difference, abs(result.objective / problem.value - 1))
    table(
        ["data", "proxkit, s", "Clarabel's own time, s", "speed-up", "largest difference of objectives"],
        [["moons 500", seconds, theirs, theirs / seconds, difference]],
    )


def sieves(arguments: argparse.Namespace) -> None:
    X = load(arguments.data, "mnist_test_10d")[0] if arguments.data else moons(5000)
    W = papers_weights(X)
    print(f"\n{'mnist_test_10d' if arguments.data else 'moons 5,000'}. On its MNIST features the paper has")
    print("14.2x for ADMM and 7.7x for SSNAL, with 45 to 47 rounds and mean sizes of 1,377 to 1,389.")

    def rows() -> Rows:
        for solver in ("ADMM", "SSNAL"):
            for sieve in (None, "adaptive", "enhanced"):
                with warnings.catch_warnings(action="ignore", category=pk.ConvergenceWarning):
                    run = partial(our_path, X, W, solver=solver, sieve=sieve, time_limit=arguments.limit)
                    seconds, path = timed(run)
                done = sum(result.converged for result in path)
                if sieve is None:
                    direct, bound = seconds, "" if done == len(LAMS) else "at least "
                sizes = [size for result in path for size in result.reduced_sizes]
                gain = f"{bound}{direct / seconds:.1f}x" if sieve and done == len(LAMS) else ""
                work = sum(result.n_iter for result in path)
                mean = round(np.mean(sizes or [len(X)]))
                yield [solver, sieve or "direct", seconds, f"{done} of 46", work, len(sizes), mean, gain]

    table(
        ["solver", "sieve", "seconds", "certified", "iterations", "rounds", "mean size", "speed-up"], rows()
    )


def one_size(n: int) -> list[Any]:
    X = moons(n)
    W = papers_weights(X)
    with threadpool_limits(1):
        seconds, path = timed(partial(our_path, X, W))
    rounds = sum(result.n_rounds for result in path)
    return [f"{n:,}", f"{W.nnz // 2:,}", seconds, rounds, worst_gap(path), round(peak_megabytes())]


def ccmm_seconds(n: int) -> float:
    import ccmmpy

    X = moons(n)
    model = ccmmpy.CCMM(
        X, ccmmpy.SparseWeights(X, 10, 0.5, connected=False, scale=False), center=False, scale=False
    )
    with threadpool_limits(1):
        return timed(partial(model.convex_clusterpath, LAMS[::-1].copy()))[0]


def scale(arguments: argparse.Namespace) -> None:
    def rows(pool: ProcessPoolExecutor) -> Rows:
        for n in arguments.sizes:
            row = pool.submit(one_size, n).result()
            yield [*row, row[2] / pool.submit(ccmm_seconds, n).result() if arguments.ccmm else ""]

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        table(["moons, n", "edges", "seconds", "rounds", "worst gap", "peak MB", "ours / CCMM"], rows(pool))


def quality(arguments: argparse.Namespace) -> None:
    scores = {}
    for name in ("iris", "wine", "breast_cancer", "digits"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        X, k = standardized(X), y.max() + 1
        models = [pk.ConvexClustering(k, min_cluster_size=size) for size in ("auto", 1)]
        models += [pk.ConvexClustering(), AgglomerativeClustering(k)]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            scores[name] = [adjusted_rand_score(y, model.fit_predict(X)) for model in models]
    scores["mean"] = np.mean(list(scores.values()), axis=0).tolist()
    header = ["data", "n_clusters given", "with min_cluster_size=1", "no n_clusters", "Ward"]
    table(header, ([name, *row] for name, row in scores.items()))


def variants(arguments: argparse.Namespace) -> None:
    import cvxpy as cp

    X = standardized(datasets.load_wine().data[::3])
    holes = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    W, V = pk.cluster.gaussian_weights(X), pk.cluster.gaussian_weights(X.T, n_neighbors=4)
    x, lams = cp.Variable(X.shape), [0.3, 1.0, 3.0]

    def fusion(rows: Any, weights: Any) -> Any:
        edges, w = pk.cluster.weighted_edges(weights, rows.shape[0])
        return w @ cp.norm(rows[edges[:, 0]] - rows[edges[:, 1]], 2, axis=1)

    models = {
        "missing entries": (holes, pk.convex_clustering_problem(holes, W), 0),
        "feature selection": (
            X,
            pk.sparse_convex_clustering_problem(X, W, 2),
            2 * cp.sum(cp.norm(x, 2, axis=0)),
        ),
        "biclustering": (X, pk.convex_biclustering_problem(X, W, V), fusion(x.T, V)),
    }

    def rows() -> Rows:
        for name, (data, problem, extra) in models.items():
            seconds, path = timed(partial(pk.solve_path, problem, lams))
            error = cp.sum_squares(cp.multiply(~np.isnan(data), x - X)) / 2
            twins = [cp.Problem(cp.Minimize(error + lam * (fusion(x, W) + extra))) for lam in lams]
            values = [twin.solve(solver=cp.CLARABEL) for twin in twins]
            difference = max(
                abs(result.objective / value - 1) for result, value in zip(path, values, strict=True)
            )
            yield [
                name,
                seconds,
                worst_gap(path),
                sum(twin.solver_stats.solve_time for twin in twins),
                difference,
            ]

    table(
        ["60 wines, 3 points", "proxkit, s", "worst gap", "Clarabel's own time, s", "largest difference"],
        rows(),
    )


if __name__ == "__main__":
    # A new process inherits its parent's peak memory on Linux, so "scale" goes first.
    sections = {section.__name__: section for section in (scale, peer, clarabel, sieves, quality, variants)}
    parser = options(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--limit", type=float, default=110, help="most seconds for one path in 'sieves'")
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[2000, 5000, 20_000, 50_000, 100_000, 200_000]
    )
    parser.add_argument("--ccmm", action="store_true", help="time CCMM in 'scale' too")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name, section in sections.items():
            if name in arguments.only:
                section(arguments)
