"""Sparse subspace clustering beyond its defaults.

auto       penalty="auto" against the default, and the estimated number of clusters (needs --data)
landmarks  n_landmarks against exact codes, on synthetic subspaces of --sizes points. Beyond --exact-up-to
           points, the exact time is that of 2,000 codes by all the others, scaled up, without a spectral step
real       the same on mnist_test and covtype_92962 (needs --data)
neighbors  the approximate neighbour graph against the exact one (needs Faiss)
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from _common import load, options, table, timed

import proxkit as pk

Rows = Iterator[list[Any]]
IMAGES = ("coil20", "yaleb", "orl", "umist", "yale", "mnist_test")
SAMPLE = 2000


def fitted(X: np.ndarray, y: np.ndarray, **settings: Any) -> tuple[float, float, Any]:
    """The time, the accuracy and the model."""
    seconds, model = timed(partial(pk.SparseSubspaceClustering(len(set(y)), **settings).fit, X))
    return seconds, pk.cluster.accuracy(y, model.labels_), model


def auto(arguments: argparse.Namespace) -> None:
    def rows() -> Rows:
        scores = []
        for name in IMAGES if arguments.data else ():
            X, y = load(arguments.data, name)
            (base, plain, model), (seconds, score, chosen) = fitted(X, y), fitted(X, y, penalty="auto")
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                count = pk.cluster.estimate_n_clusters(model.affinity_matrix_)
            scores.append((plain, score))
            yield [name, plain, score, chosen.selection_.chosen, seconds / base, f"{count} for {len(set(y))}"]
        if scores:
            yield ["mean", *np.mean(scores, axis=0).tolist(), "", "", ""]

    table(["data", "default", "auto", "it chose", "time over the default's", "estimated clusters"], rows())


def exact_seconds(X: np.ndarray) -> float:
    """The time of the estimator's exact codes, from the difference between two samples of targets."""
    unit = pk.cluster.as_samples(X, normalize=True)
    code = partial(pk.batch.solve_batch, unit[2 * SAMPLE :], pk.prox.L1(ridge=0.1))
    weight = 10 / pk.batch.least_coherence(unit)
    few, more = (
        timed(partial(code, targets=unit[:count], fit_weight=weight))[0] for count in (SAMPLE, 2 * SAMPLE)
    )
    return (more - few) * len(X) / SAMPLE


def compared(name: str, X: np.ndarray, y: np.ndarray, arguments: argparse.Namespace) -> list[Any]:
    seconds, score, _ = fitted(X, y, n_landmarks=arguments.landmarks)
    if len(X) > arguments.exact_up_to:
        exact = exact_seconds(X)
        return [name, seconds, score, f"{exact:.0f}, scaled up", "", exact / seconds]
    exact, best, _ = fitted(X, y)
    return [name, seconds, score, exact, best, exact / seconds]


HEADER = ["data", "landmarks, s", "accuracy", "exact, s", "its accuracy", "speed-up"]


def landmarks(arguments: argparse.Namespace) -> None:
    make = partial(
        pk.datasets.make_subspaces, n_features=54, n_subspaces=7, dim=5, noise=0.05, random_state=0
    )
    table(HEADER, (compared(f"subspaces, {n:,}", *make(n), arguments) for n in arguments.sizes))


def real(arguments: argparse.Namespace) -> None:
    def rows() -> Rows:
        yield compared("mnist_test", *load(arguments.data, "mnist_test"), arguments)
        X, y = load(arguments.data, "covtype_92962")
        X = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1.0)
        yield compared("covtype_92962, z-scored", X, y, arguments)

    table(HEADER, rows() if arguments.data else [])


def neighbors(arguments: argparse.Namespace) -> None:
    def rows() -> Rows:
        for n in (20_000, 100_000):
            X = pk.datasets.make_subspaces(
                n, n_features=100, n_subspaces=7, dim=10, noise=0.1, random_state=0
            )[0]
            search = partial(pk.cluster.neighbor_graph, X, 10)
            (seconds, found), (exact, right) = timed(partial(search, approximate=True)), timed(search)
            yield [f"{n:,} x 100", seconds, exact, float((found * right).sum() / right.sum())]

    table(["data", "approximate, s", "exact, s", "share found"], rows())


if __name__ == "__main__":
    sections = {section.__name__: section for section in (auto, landmarks, real, neighbors)}
    parser = options(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--sizes", type=int, nargs="+", default=[20_000, 100_000, 500_000])
    parser.add_argument("--landmarks", type=int, default=500)
    parser.add_argument("--exact-up-to", type=int, default=100_000)
    arguments = parser.parse_args()
    for name, section in sections.items():
        if name in arguments.only:
            section(arguments)
