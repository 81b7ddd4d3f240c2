"""Sparse subspace clustering at CoverType's size. Each run has its own process, for its peak memory."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from _common import load, options, peak_megabytes, table, timed
from threadpoolctl import threadpool_limits

import proxkit as pk

TWO_STEPS = {"penalty": "l0", "n_nonzero": 7, "solver": pk.solvers.PGD(backtracking=False), "max_iter": 2}
RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "l0": ("covtype_92962", TWO_STEPS),
    "l0-affine": ("covtype_92962", {**TWO_STEPS, "affine": True}),
    "l1-affine": ("covtype_92962", {"affine": True}),
    # No tile can be skipped here, so this is the scan's worst case.
    "l0-gaussian": ("synthetic Gaussian, 92,962", TWO_STEPS),
    "l0-full": ("synthetic subspaces, 581,012", TWO_STEPS),
}


def data(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    if "Gaussian" in name:
        return np.random.default_rng(0).standard_normal((92_962, 54)), np.arange(92_962) % 7
    if "subspaces" in name:
        return pk.datasets.make_subspaces(
            581_012, n_features=54, n_subspaces=7, dim=5, noise=0.05, random_state=0
        )
    X, y = load(folder, name)
    X -= X.mean(axis=0)
    return X / np.where(X.any(axis=0), X.std(axis=0), 1.0), y


def bare_products(X: np.ndarray) -> float:
    """Seconds for the two n x p x n float64 products of two iterations: two threads, best tiling."""

    def strip(start: int, rows: int, columns: int) -> None:
        block = X[start : start + rows].copy()
        out = np.empty((len(block), columns))
        for first in range(0, len(X), columns):
            tile = X[first : first + columns]
            np.matmul(block, tile.T, out=out if len(tile) == columns else None)

    def sweep(stop: int, rows: int, columns: int) -> float:
        with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            return timed(lambda: list(pool.map(lambda i: strip(i, rows, columns), range(0, stop, rows))))[0]

    best = min([(128, 512), (256, 256), (512, 128), (512, 1024), (1024, 4096)], key=lambda s: sweep(2048, *s))
    return sweep(len(X), *best) + sweep(len(X), *best)


def cluster(run: str, folder: Path) -> list[object]:
    name, settings = RUNS[run]
    X, y = data(name, folder)
    model = pk.SparseSubspaceClustering(
        7, normalize=False, keep_mass=1.0, n_jobs=2, random_state=0, **settings
    )
    with warnings.catch_warnings(action="ignore", category=pk.ConvergenceWarning):
        seconds, _ = timed(lambda: model.fit(X))
    result, score = model.result_, pk.cluster.accuracy(y, model.labels_)
    evidence = f"{result.status}, " + (
        f"gap {result.gap:.0e}" if result.convex else f"residual {result.kkt:.0e}"
    )
    return [run, name, result.seconds, seconds, round(peak_megabytes()), score, evidence]


def isolated(run: str, folder: Path) -> list[object]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(cluster, run, folder).result()


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=["products", *RUNS], default=["products", *RUNS])
    arguments = parser.parse_args()
    runs = [run for run in RUNS if run in arguments.only and (arguments.data or "synthetic" in RUNS[run][0])]
    header = ["run", "data", "codes, s", "end to end, s", "peak MB", "accuracy", "certificate"]
    table(header, (isolated(run, arguments.data) for run in runs))
    if "products" in arguments.only:
        seconds = bare_products(data("Gaussian", arguments.data)[0])
        print(f"\nThe bare float64 products of two iterations at n = 92,962: {seconds:.1f} s")
