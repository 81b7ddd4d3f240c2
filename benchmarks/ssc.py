"""SSC on real data: against SPAMS and dense ADMM, over threads, and at its defaults."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from _common import load, options, raced, table, timed
from scipy import sparse
from sklearn.cluster import SpectralClustering

import proxkit as pk
from proxkit.cluster import accuracy, affinity_from_codes, spectral_clustering

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from motion import segment

FIT_WEIGHT = 20


def objective(X: np.ndarray, C: sparse.csr_array, fit_weight: float = FIT_WEIGHT) -> float:
    return abs(C).sum() + fit_weight / 2 * ((X - C @ X) ** 2).sum()


def against_spams(folder: Path) -> Iterator[list[object]]:
    import spams

    for name, repeat in [("yaleb", 3), ("mnist_test", 1)]:
        X, _ = load(folder, name, unit_rows=True)
        atoms, weights = np.asfortranarray(X.T), np.ones((len(X), len(X)), order="F")
        np.fill_diagonal(weights, 1e6)  # how SPAMS is told that a point may not use itself
        lasso = partial(
            spams.lassoWeighted, atoms, atoms, weights, lambda1=1 / FIT_WEIGHT, mode=2, numThreads=2
        )
        theirs, codes = timed(lasso, repeat)
        solve = partial(pk.self_expression, X, fit_weight=FIT_WEIGHT)
        ours, result = timed(partial(solve, n_jobs=2), repeat)
        (pair, _), (alone, _) = raced([partial(solve, n_jobs=2), partial(solve, n_jobs=1)], 3 * repeat)
        excess = objective(X, result.x) / objective(X, sparse.csr_array(codes.T)) - 1
        yield [name, ours, theirs, theirs / ours, excess, result.gap, alone / pair]


def classic_admm(X: np.ndarray, alpha: float = 800, n_iter: int = 200) -> np.ndarray:
    """Affine SSC-l1 as Elhamifar and Vidal solve it: an explicit inverse, rho = alpha, and 200 iterations."""
    n, rho, gram = len(X), alpha, X @ X.T
    gram *= alpha / np.abs(gram - np.diag(gram.diagonal())).max(axis=1).min()
    inverse = np.linalg.inv(gram + rho * np.eye(n) + rho)
    fixed, inverse = inverse @ gram, rho * inverse
    C, dual, sum_dual = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    for _ in range(n_iter):
        A = fixed + inverse @ (C - dual + (1 - sum_dual))
        np.fill_diagonal(A, 0)
        shifted = A + dual
        dual = np.clip(shifted, -1 / rho, 1 / rho)
        C = shifted - dual
        sum_dual += A.sum(axis=0) - 1
    return C.T


def hopkins(folder: Path) -> Iterator[list[object]]:
    with np.load(folder / "hopkins155.npz") as file:
        scenes = [(file[k].astype(float), file[k[:-1] + "y"].ravel()) for k in file if k.endswith("_X")]
    theirs, codes = timed(lambda: [classic_admm(X) for X, _ in scenes])
    errors = [
        1
        - accuracy(y, spectral_clustering(affinity_from_codes(C, keep_mass=0.7), len(set(y)), random_state=0))
        for C, (_, y) in zip(codes, scenes, strict=True)
    ]
    yield ["dense ADMM, 200 iterations", theirs, 1.0, 100 * np.mean(errors), 100 * np.median(errors), "none"]
    models = [segment(X, len(set(y))) for X, y in scenes]
    errors = [1 - accuracy(y, model.labels_) for model, (_, y) in zip(models, scenes, strict=True)]
    setting = {name: models[0].get_params()[name] for name in ("affine", "alpha", "ridge")}
    ours, results = timed(lambda: [pk.self_expression(X, **setting) for X, _ in scenes])
    assert all(result.converged for result in results)
    gap = max(result.gap for result in results)
    yield ["proxkit, ridge 0.3", ours, theirs / ours, 100 * np.mean(errors), 100 * np.median(errors), gap]


def defaults(folder: Path) -> Iterator[list[object]]:
    scores = []
    for name in ("coil20", "yaleb", "umist", "orl", "mnist_test"):
        X, y = load(folder, name, unit_rows=True)
        order, k = np.random.default_rng(0).permutation(len(y)), len(set(y))
        models = [
            SpectralClustering(k, affinity="nearest_neighbors", n_neighbors=10, random_state=0),
            pk.SparseSubspaceClustering(k, random_state=0),
            pk.SupportRegularizedGraph(k, random_state=0),
        ]
        scores.append([accuracy(y[order], model.fit_predict(X[order])) for model in models])
        yield [name, *scores[-1]]
    yield ["mean", *np.mean(scores, axis=0)]


SECTIONS = {
    "spams": (
        against_spams,
        ["data", "ours, s", "SPAMS, s", "ratio", "our objective / theirs - 1", "gap", "two threads over one"],
    ),
    "hopkins": (hopkins, ["method", "codes, s", "ratio", "mean error, %", "median, %", "largest gap"]),
    "defaults": (defaults, ["accuracy", "SpectralClustering", "SSC", "SRSG"]),
}

if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments = parser.parse_args()
    if arguments.data is None:
        print("skipped: these comparisons need --data")
    for section in arguments.only if arguments.data else []:
        rows, header = SECTIONS[section]
        table(header, rows(arguments.data))
