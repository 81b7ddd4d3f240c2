"""Paths of 100 points with an intercept, against adelie, sortedl1 and SPAMS, and at ten times the usual size.

Every objective is recomputed here from the coefficients and the intercept. "Excess" is the worst, over the
path, of a method's objective over the least that is known, less one. proxkit runs at the loosest tolerance,
in steps of three, at which its excess is no larger than the peer's; "At 1e-6" is its time at the default,
which proves that much at every point. A time includes building the problem from the raw data.
"""

import multiprocessing
import os
import time
import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
from _common import load, options, peak_megabytes, table
from scipy import sparse

import proxkit as pk

POINTS, GROUP = 100, 5
JOB = {}
HEADER = ["Model", "Data", "Peer", "Its s", "Its excess", "proxkit, s", "Excess", "Speed-up", "At 1e-6, s"]


class Case:
    """One path, and how far a method's answers are from it."""

    def __init__(self, X, y, penalty, logistic=False):
        self.X, self.y, self.penalty, self.logistic = X, y, penalty, logistic
        self.lams = pk.lam_max(self.problem()) * np.geomspace(1, 0.01, POINTS)
        self.best = self.objectives(*self.unpack(self.ours(1e-6)))

    def problem(self):
        loss = pk.smooth.Logistic if self.logistic else pk.smooth.LeastSquares
        return pk.Problem(loss(self.X, self.y, intercept=True), self.penalty)

    def ours(self, tol):
        return pk.solve_path(self.problem(), self.lams, tol=tol)

    @staticmethod
    def unpack(path):
        return path.coefficients, path.intercepts

    def objectives(self, coefficients, intercepts):
        u = (self.X @ coefficients.T + intercepts).T
        losses = np.logaddexp(0, u) - self.y * u if self.logistic else (u - self.y) ** 2 / 2
        return losses.sum(axis=1) + self.lams * [self.penalty(x) for x in coefficients]

    def excess(self, coefficients, intercepts):
        found = self.objectives(coefficients, intercepts)
        self.best = np.minimum(self.best, found)
        return float((found / self.best).max() - 1)

    def against(self, peer, clock, timing=None):
        """A row's figures. ``peer()`` returns a function that gives its coefficients and intercepts."""
        seconds, answer = timing or best_time(peer, clock)
        theirs = self.excess(*answer())
        for tol in 10.0 ** -np.arange(0.5, 10.1, 0.5):
            if (excess := self.excess(*self.unpack(self.ours(tol)))) <= max(theirs, 1e-12):
                break
        matched, default = (best_time(partial(self.ours, tol), clock)[0] for tol in (tol, 1e-6))
        if seconds < 0.5:  # short runs take turns, so that both meet the same spells of a busy host
            for _ in range(3):
                seconds = min(seconds, best_time(peer, clock, 2)[0])
                matched = min(matched, best_time(partial(self.ours, tol), clock, 2)[0])
        return seconds, f"{theirs:.0e}", matched, f"{excess:.0e}", seconds / matched, default


def best_time(run, clock, most=3):
    """The least time of a few calls within half a second, and the last result."""
    times = []
    while len(times) < most and sum(times) < 0.5:
        start = clock()
        result = run()
        times.append(clock() - start)
    return min(times), result


def data(folder, name):
    X, y = load(folder, name)
    if name == "p53":
        X = (np.log2(X) - np.log2(X).mean(axis=0)) / np.log2(X).std(axis=0)
    return sparse.csc_matrix(X) if name == "basehock" else np.asfortranarray(X), y.astype(float)


def with_adelie(adelie, case, size, tol):
    X = adelie.matrix.sparse(case.X) if sparse.issparse(case.X) else case.X
    starts = np.arange(0, case.X.shape[1], size)
    state = adelie.grpnet(
        *(X, (adelie.glm.binomial if case.logistic else adelie.glm.gaussian)(case.y)),
        **{"groups": starts, "penalty": np.ones(len(starts)), "lmda_path": case.lams / len(case.y)},
        **{"tol": tol, "irls_tol": tol, "early_exit": False, "progress_bar": False},
    )
    return lambda: (state.betas.toarray(), state.intercepts)


def adelie_rows(folder, names, clock):
    import adelie

    for name in names:
        X, y = data(folder, name)
        for model, size in (("lasso", 1), ("logistic lasso", 1), ("group lasso", GROUP)):
            penalty = pk.prox.L1() if size == 1 else pk.prox.GroupL2(np.arange(X.shape[1]) // size)
            logistic = model == "logistic lasso"
            case = Case(X, 1.0 * (y > y.mean()) if logistic else y, penalty, logistic)
            for peer, tol in (("adelie", 1e-7), ("adelie, tol=1e-10", 1e-10)):
                yield (
                    model,
                    name,
                    peer,
                    *case.against(partial(with_adelie, adelie, case, size, tol), clock),
                )


def with_sortedl1(estimator, case):
    found = estimator(lam=case.penalty.weights).path(
        case.X, case.y, alphas=case.lams / len(case.y), tol_dev_change=0, tol_dev_ratio=1, max_clusters=10**6
    )
    return lambda: (np.reshape(found.coefs, (-1, POINTS)).T, np.ravel(found.intercepts))


def slope_rows(folder, names, clock):
    from scipy.stats import norm
    from sortedl1 import Slope

    for name in names:
        X, y = data(folder, name)
        case = Case(X, y, pk.prox.SLOPE(norm.isf(0.05 * np.arange(1, X.shape[1] + 1) / X.shape[1])))
        yield (
            "SLOPE",
            name,
            "sortedl1",
            *case.against(partial(with_sortedl1, Slope, case), clock),
        )


@contextmanager
def silenced():
    """SPAMS prints from compiled code."""
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def against_spams(case, solver, structure, regul, clock):
    """SPAMS runs at the loosest tolerance whose excess is 1e-5, or the first that takes over four seconds."""
    for tol in 10.0 ** -np.arange(3, 11):
        peer = partial(with_spams, case, solver, structure, regul, tol)
        seconds, answer = timing = best_time(peer, clock)
        if seconds > 4 or case.excess(*answer()) <= 1e-5:
            break
    return case.against(peer, clock, timing)


def with_spams(case, solver, structure, regul, tol):
    """Warm-started FISTA on centred data."""
    means, x, path = case.X.mean(axis=0), np.zeros((case.X.shape[1], 1), order="F"), []
    X, y = np.asfortranarray(case.X - means), np.asfortranarray((case.y - case.y.mean())[:, None])
    settings = {"loss": "square", "regul": regul, "numThreads": 1, "tol": tol, "it0": 10, "max_it": 1000}
    with silenced():
        for lam in case.lams:
            x = solver(y, X, x, structure, lambda1=lam, **settings)
            path.append(x[:, 0].copy())
    return lambda: (np.array(path), case.y.mean() - np.array(path) @ means)


def tree_rows(folder, names, clock):
    """A tree with four branches at each node, over runs of columns. Only its leaves own columns."""
    import spams

    for name in names:
        X, y = data(folder, name)
        nodes, links = [], []

        def grow(rows, parent, nodes=nodes, links=links):
            links.append((len(nodes), parent))
            nodes.append(rows)
            for part in np.array_split(rows, 4) if len(rows) > 8 else ():
                grow(part, next(k for k in range(len(nodes) - 1, -1, -1) if nodes[k] is rows))

        grow(np.arange(X.shape[1]), 0)
        count = len(nodes)
        tree = {
            "eta_g": np.ones(count),
            "groups": sparse.csc_matrix((np.ones(count - 1, bool), np.array(links[1:]).T), (count, count)),
            "own_variables": np.array([rows[0] for rows in nodes], np.int32),
            "N_own_variables": np.array([len(rows) * (len(rows) <= 8) for rows in nodes], np.int32),
        }
        for regul, kind in (("tree-l2", pk.prox.TreeL2), ("tree-linf", pk.prox.TreeLinf)):
            case = Case(X, y, kind(nodes))
            yield kind.__name__, name, "SPAMS", *against_spams(case, spams.fistaTree, tree, regul, clock)


def overlap_rows(folder, clock):
    """The exact prox that SPAMS has for overlapping groups is that of the maximum norm."""
    import spams

    X, y = data(folder, "p53")
    with np.load(folder / "p53.npz") as file:
        members, starts = file["group_indices"], file["group_indptr"]
    groups, count = np.split(members, starts[1:-1]), len(starts) - 1
    graph = {
        "eta_g": np.ones(count),
        "groups": sparse.csc_matrix((count, count), dtype=bool),
        "groups_var": sparse.csc_matrix((np.ones(len(members), bool), members, starts)),
    }
    case = Case(X, y, pk.prox.OverlappingGroupLinf(groups))
    yield (
        "OverlappingGroupLinf",
        "p53",
        "SPAMS",
        *against_spams(case, spams.fistaGraph, graph, "graph", clock),
    )
    for kind in (pk.prox.OverlappingGroupL2, pk.prox.LatentGroupL2):
        problem = pk.Problem(pk.smooth.LeastSquares(X, y, intercept=True), kind(groups))
        yield kind.__name__, "p53", *["-"] * 6, best_time(partial(pk.solve_path, problem), clock)[0]


def measured_path():
    """Runs in a new process, so that the peak of its memory is its own."""
    loss, X, target, clock = JOB["job"]
    before, start = peak_megabytes(), clock()
    path = pk.solve_path(pk.Problem(loss(X, target, intercept=True), pk.prox.L1()))
    return np.count_nonzero(path[-1].x), clock() - start, peak_megabytes() - before


def scale_rows(clock):
    """Each design at its usual size, and with ten times the entries."""
    rng = np.random.default_rng(0)
    for kind, m, n in (
        ("dense", 300, 3000),
        ("dense", 1000, 9000),
        ("sparse", 2000, 5000),
        ("sparse", 20_000, 50_000),
    ):
        if kind == "dense":
            X = 5 + rng.standard_normal((m, n)) + rng.standard_normal((m, 1))
        else:
            popularity = rng.lognormal(size=n)
            where = rng.integers(m, size=70 * m), rng.choice(n, 70 * m, p=popularity / popularity.sum())
            X = sparse.csc_array((1.0 + rng.poisson(0.5, 70 * m), where), shape=(m, n))
        signal = X @ (rng.standard_normal(n) * (rng.random(n) < 0.005))
        y = signal + signal.std() / 3 * rng.standard_normal(m)
        for model, loss, target in (
            ("lasso", pk.smooth.LeastSquares, y),
            ("logistic", pk.smooth.Logistic, y > y.mean()),
        ):
            with multiprocessing.get_context("fork").Pool(
                1, JOB.update, [{"job": (loss, X, target, clock)}]
            ) as pool:
                nonzeros, seconds, added = pool.apply(measured_path)
            held = X.nbytes if kind == "dense" else X.data.nbytes + X.indices.nbytes
            yield model, f"{kind} {m} x {n}", nonzeros, seconds, held / 1e6, added


def main():
    parser = options(__doc__)
    parts = ["adelie", "slope", "tree", "overlap", "scale"]
    parser.add_argument("--only", nargs="*", choices=parts, default=parts)
    parser.add_argument("--sets", nargs="*", default=["bardet", "leukemia", "basehock"])
    parser.add_argument("--cpu", action="store_true", help="measure processor time, for a busy machine")
    arguments = parser.parse_args()
    clock, folder, names = (
        time.process_time if arguments.cpu else time.perf_counter,
        arguments.data,
        arguments.sets,
    )
    warnings.simplefilter("ignore")
    races = {
        "adelie": partial(adelie_rows, folder, names),
        "slope": partial(slope_rows, folder, names),
        "tree": partial(tree_rows, folder, [name for name in names if name != "basehock"]),
        "overlap": partial(overlap_rows, folder),
    }
    for name in arguments.only:
        if name == "scale":
            table(
                ["Model", "Design", "Nonzeros", "Seconds", "Design, MB", "Added at the peak, MB"],
                scale_rows(clock),
            )
        elif folder is not None:
            table(HEADER, races[name](clock))


if __name__ == "__main__":
    main()
