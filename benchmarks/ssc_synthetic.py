"""The synthetic experiments of Pourkamali-Anaraki, Folberth and Becker (their sections 4.2, 4.3 and 4.5)."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from _common import options, table

import proxkit as pk
from proxkit.datasets import make_subspaces
from proxkit.solvers import ADMM

ALPHA = 30
# Ten subspaces of dimension 3 in R^256.
ten_subspaces = partial(make_subspaces, n_features=256, n_subspaces=10, dim=3, noise=0.1, common_frame=True)


def run(X: np.ndarray, y: np.ndarray, **settings: Any) -> tuple[float, Any]:
    """The clustering error and the codes' result, by the paper's Algorithm 4."""
    result = pk.self_expression(X, **settings)
    affinity = pk.cluster.affinity_from_codes(result.x, rescale=False)
    labels = pk.cluster.spectral_clustering(affinity, len(set(y)), X=X, random_state=0)
    return 1 - pk.cluster.accuracy(y, labels), result


def sizes(trials: int) -> Iterator[list[object]]:
    """As in the paper: 50 iterations of FISTA on all coefficients."""
    for n in (6000, 15000):
        settings = {"alpha": ALPHA, "affine": True, "solver": "fista", "sieve": None, "max_iter": 50}
        runs = (run(*ten_subspaces(n, random_state=seed), **settings) for seed in range(trials))
        yield [n, *np.mean([(error, result.x.nnz / n, result.gap) for error, result in runs], axis=0)]


def rho(trials: int) -> Iterator[list[object]]:
    X, y = ten_subspaces(600, random_state=0)
    solve = partial(run, X, y, alpha=ALPHA, affine=True)
    error, best = solve()
    yield ["auto, converged", error, 0.0]
    # The paper weights the fit and we weight the penalty, so its rho is ours times the fit's weight.
    unit = pk.batch.least_coherence(X) / ALPHA
    solvers = {
        f"ADMM, rho = {rho:g}": ADMM(rho=rho * unit, relaxation=1) for rho in (0.1, 1, 10, 30, 300, 1000)
    }
    solvers |= {
        f"ADMM, {rule}, from 300": ADMM(rho=300 * unit, adapt=rule) for rule in ("spectral", "balanced")
    }
    for name, solver in {**solvers, "FISTA": "fista"}.items():
        error, result = solve(solver=solver, sieve=None, max_iter=50)
        yield [name, error, result.objective / best.objective - 1]


def noise(trials: int) -> Iterator[list[object]]:
    methods = [{"solver": "pgd", "max_iter": 100}, {"solver": "auto"}, {"solver": "omp"}]
    for sigma in (0.0, 0.2, 0.4, 0.6, 0.8, 1.0):
        data = [
            make_subspaces(600, dim=10, shared_dim=5, noise=sigma, random_state=s) for s in range(5 * trials)
        ]
        yield [sigma] + [
            np.mean([run(X, y, penalty="l0", n_nonzero=k, normalize=True, **method)[0] for X, y in data])
            for k in (10, 20)
            for method in methods
        ]


SECTIONS = {
    "sizes": (sizes, ["n", "error", "nonzeros a point", "gap"]),
    "rho": (rho, ["n = 600, 50 iterations", "error", "objective / optimum - 1"]),
    "noise": (noise, ["noise", *(f"{name}, k = {k}" for k in (10, 20) for name in ("PGD", "auto", "OMP"))]),
}

if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--trials", type=int, default=1, help="draws for each size; five times as many for noise"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pk.ConvergenceWarning)  # the paper's iteration limits are meant to bind
    for section in arguments.only:
        rows, header = SECTIONS[section]
        table(header, rows(arguments.trials))
