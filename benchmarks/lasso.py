"""Lasso and group-lasso paths against celer and skglm, and FISTA's iterations against pyproximal's.

Every gap is recomputed here from the coefficients alone, as a share of the objective. A peer runs at the
loosest tolerance, in steps of ten, at which its whole path reaches the goal. One that takes over two
seconds and still misses the goal is reported with the gap that it reached, which flatters it.
"""

import time
import warnings

import numpy as np
from _common import options, table
from scipy import sparse

import proxkit as pk

GOAL, GROUP, PATIENCE = 1e-6, 5, 2.0


def design(name, size):
    """A design and a target that depends on a few groups of its columns."""
    rng = np.random.default_rng(0)
    if name.endswith("sparse"):
        # Column lengths vary widely, as they do in text. The peers take long to set up many sparse groups.
        m, n, stored = (3000, 30_000, 300_000) if size == 1 else (500, 2500, 20_000)
        if name == "small-sparse":
            m, n, stored = m // 2, n // 15 * 5, stored // 3
        popularity = rng.lognormal(size=n)
        where = rng.integers(m, size=stored), rng.choice(n, stored, p=popularity / popularity.sum())
        A = sparse.csc_matrix((rng.random(stored), where), shape=(m, n))
    else:
        m, n = (300, 3000) if name == "dense" else (70, 5000)
        A = np.asfortranarray(rng.standard_normal((m, n)))
        for j in range(1, n):
            A[:, j] = 0.6 * A[:, j - 1] + 0.8 * A[:, j]
    truth = np.zeros((n // GROUP, GROUP))
    truth[rng.choice(len(truth), m // 30, replace=False)] = rng.standard_normal((m // 30, GROUP))
    signal = A @ truth.ravel()
    return A, signal + signal.std() / 3 * rng.standard_normal(m)


def norms(v, size):
    return np.linalg.norm(v.reshape(-1, size), axis=1)


def worst_gap(A, b, size, lams, path):
    gaps = []
    for lam, x in zip(lams, path, strict=True):
        residual = b - A @ x
        primal = residual @ residual / 2 + lam * norms(x, size).sum()
        dual = residual * min(1, lam / norms(A.T @ residual, size).max())
        gaps.append(1 - (dual @ b - dual @ dual / 2) / primal)
    return max(gaps)


def ours(A, b, size, lams, tol):
    penalty = pk.prox.L1() if size == 1 else pk.prox.GroupL2(np.arange(A.shape[1]) // size)
    return [
        result.x for result in pk.solve_path(pk.Problem(pk.smooth.LeastSquares(A, b), penalty), lams, tol=tol)
    ]


def with_celer(A, b, size, lams, tol):
    from celer import celer_path

    kind = {"pb": "lasso"} if size == 1 else {"pb": "grouplasso", "groups": size}
    return celer_path(A, b, alphas=lams / len(b), tol=tol, prune=True, max_iter=100, **kind)[1].T


def with_skglm(A, b, size, lams, tol):
    from skglm import GroupLasso, Lasso

    settings = {"tol": tol * lams[0] / len(b), "fit_intercept": False, "max_iter": 100}
    if size == 1:
        return Lasso(**settings).path(A, b, lams / len(b))[1].T
    model = GroupLasso(size, warm_start=True, **settings)
    return [model.set_params(alpha=lam / len(b)).fit(A, b).coef_.copy() for lam in lams]


def measure(method, A, b, size, lams, clock):
    """Seconds and gap at the loosest tolerance that reaches the goal, or else at the last one tried."""
    method(A[:, : 10 * GROUP], b, size, lams[-2:], 1e-2)  # compiles skglm
    tol = GOAL
    while True:
        start = clock()
        path = method(A, b, size, lams, tol)
        seconds, gap = clock() - start, worst_gap(A, b, size, lams, path)
        if gap <= GOAL or tol < 1e-11 or seconds > PATIENCE:
            return seconds, gap
        tol /= 10 ** max(1, int(np.log10(gap / GOAL)))


def paths(names, clock):
    for name in names:
        for size, model in ((1, "lasso"), (GROUP, "group lasso")):
            A, b = design(name, size)
            lams = norms(A.T @ b, size).max() * np.geomspace(1, 0.02 if size == 1 else 0.1, 20)
            runs = [measure(method, A, b, size, lams, clock) for method in (ours, with_celer, with_skglm)]
            cells = [f"{seconds:.3f} s, gap {gap:.0e}" for seconds, gap in runs]
            yield model, f"{name} {A.shape[0]} x {A.shape[1]}", *cells, min(runs[1:])[0] / runs[0][0]


def iterations(m, n, share, count, clock):
    """Microseconds an iteration, for a whole call with the step 1 / L."""
    import pylops
    import pyproximal

    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    lam, step = share * np.abs(A.T @ b).max(), 1 / (m**0.5 + n**0.5 + 3) ** 2
    matrix = pylops.MatrixMult(A)
    matrix.explicit = False  # else pyproximal forms A'A, which its gradient never uses
    f, g = pyproximal.L2(Op=matrix, b=b), pyproximal.L1(lam)
    problem = pk.Problem(pk.smooth.LeastSquares(A, b), pk.prox.L1(), lam=lam)

    def theirs():
        pyproximal.optimization.primal.ProximalGradient(
            f, g, np.zeros(n), tau=step, niter=count, acceleration="fista"
        )
        return count

    def with_solver(solver):
        return lambda: pk.solve(problem, solver=solver, sieve=None, tol=0, max_iter=count).n_iter

    runs = with_solver(pk.solvers.FISTA(step=step)), with_solver(pk.solvers.FISTA()), theirs
    best = np.full(3, np.inf)
    for _ in range(3):
        for k, run in enumerate(runs):
            start = clock()
            done = run()
            best[k] = min(best[k], 1e6 * (clock() - start) / done)
    return f"{m} x {n}", share, *(f"{time:.0f}" for time in best), best[2] / best[0], best[2] / best[1]


def main():
    parser = options(__doc__)
    parser.add_argument("--designs", nargs="*", default=["dense", "sparse", "small-sparse", "wide"])
    parser.add_argument("--cpu", action="store_true", help="measure processor time, for a busy machine")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    warnings.simplefilter("ignore")
    table(["Path of 20", "Design", "proxkit", "celer", "skglm", "Speed-up"], paths(arguments.designs, clock))
    sizes = (20, 50, 0.01, 300), (200, 1000, 0.01, 300), (1000, 5000, 0.01, 100), (1000, 5000, 0.1, 100)
    header = [
        "FISTA",
        "lam / lam_max",
        "Fixed step, µs",
        "Backtracking, µs",
        "pyproximal, µs",
        "Speed-up",
        "With backtracking",
    ]
    table(header, (iterations(*size, clock) for size in sizes))


if __name__ == "__main__":
    main()
