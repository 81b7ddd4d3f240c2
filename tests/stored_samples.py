"""Small pickles and checkpoints of every kind, and what each gave in the version that wrote it.

``python tests/stored_samples.py tests/stored/format-N.tar.xz`` writes them with the importable proxkit.
A sample that is committed is never written again: it stands for the files that users hold.
"""

import io
import json
import pickle
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from user_parts import NonnegativeL1

import proxkit as pk
from proxkit import linops, prox, sieves, smooth, solvers


def numbers(*shape, seed=0):
    return np.random.RandomState(seed).standard_normal(shape)


A, b = numbers(12, 6), numbers(12, seed=1)
LABELS, WEIGHTS = np.array([0, 0, 1, 1, 2, 2]), np.linspace(0.5, 1.5, 6)
EDGES = np.array([[0, 1], [0, 5], [1, 2], [2, 3], [3, 4], [4, 5]])
PLANES = np.vstack([numbers(10, 2, seed=k) @ numbers(2, 8, seed=10 + k) for k in range(2)])
BLOBS = 0.2 * numbers(12, 2) + np.repeat([[0, 0], [4, 0], [0, 4]], 4, axis=0)
NEIGHBOURS = sparse.csr_array(np.eye(12, k=1) + np.eye(12, k=-1))
ON_MATRICES = ("Nuclear", "NuclearBall", "PSDCone", "RankBall", "RowL2", "RowLinf", "SingularValues")
ON_MATRICES += ("Spectral", "AlongAxis")


def half_square(x):
    return 0.5 * float(x @ x)


def identity(x):
    return x


def operators():
    bare = """Entropy Isotonic L1 L1Affine L1Ball L2 L2Ball LHalf LInf LogBarrier Max Nuclear NuclearBall
        PSDCone RowL2 RowLinf SecondOrderCone Simplex Spectral TotalVariation1D ClusteredLasso FusedLasso"""
    weighted = "CappedL1 ElasticNet Hinge Huber L0 LogSum MCP NonnegativeL1 Quantile SCAD SquaredL2"
    grouped = "ExclusiveLasso GroupBall GroupL0 GroupL2 SparseGroup"
    found = {name: getattr(prox, name)() for name in bare.split()}
    found |= {name: getattr(prox, name)(weights=WEIGHTS) for name in weighted.split()}
    found |= {name: getattr(prox, name)(LABELS) for name in grouped.split()}
    others = [
        prox.AddQuadratic(prox.L1(), 0.5, center=WEIGHTS),
        prox.AffineSet(A[:2], b[:2]),
        prox.AlongAxis(prox.L2(), 1),
        prox.Box(-0.5, WEIGHTS),
        prox.CappedSimplex(2.0),
        prox.Conjugate(prox.L2()),
        prox.HalfSpace(WEIGHTS, -1.0),
        prox.Hyperplane(WEIGHTS, 1.0),
        prox.L0Ball(2),
        prox.L0BallAffine(2, zero=1),
        prox.MoreauEnvelope(prox.L1(), 0.5),
        prox.Orthogonal(prox.L1(), np.eye(6)[::-1]),
        prox.RankBall(1),
        prox.SLOPE(WEIGHTS[::-1]),
        prox.Scale(prox.L1(), 2.0, argument=0.5),
        prox.SeparableSum([prox.L1(), prox.L2()], [2, 4]),
        prox.SingularValues(prox.L1()),
        prox.SparseSimplex(2),
        prox.SumToOne(prox.SquaredL2()),
        prox.Tilt(prox.L1(), 0.3 * WEIGHTS),
        prox.Translate(prox.L1(), WEIGHTS),
    ]
    found |= {type(part).__name__: part for part in others}
    return found | {
        "L1-options": prox.L1(weights=WEIGHTS, ridge=0.1, zero=2),
        "restricted": prox.GroupL2(LABELS).restrict(np.arange(6), (6,)),
        "embedded": NonnegativeL1().restrict(np.arange(6), (8,)),
        "user": NonnegativeL1(),
    }


def terms():
    signs, counts = np.sign(b), np.arange(12) % 3
    plain = [
        smooth.Function(half_square, identity, shape=(6,), lipschitz=1.0),
        smooth.Huber(A, b, delta=0.5),
        smooth.LeastSquares(A, b),
        smooth.LogSumExp(np.vstack([A, -A])),
        smooth.Logistic(A, signs),
        smooth.Multinomial(A, counts),
        smooth.Poisson(A / 3, counts),
        smooth.Quadratic(A.T @ A, WEIGHTS),
        smooth.SquaredDistance(b[:6], weights=WEIGHTS),
        smooth.SquaredHinge(A, signs),
    ]
    return {type(term).__name__: term for term in plain} | {
        "weighted-sparse": smooth.LeastSquares(sparse.csr_array(A), b, weights=1.0 + counts),
        "matrix-free": smooth.LeastSquares(aslinearoperator(A), b),
        "multiple": 2.0 * smooth.Logistic(A, signs),
        "sum": smooth.LeastSquares(A, b) + smooth.Logistic(A, signs),
        "composed": smooth.Quadratic(A.T @ A, WEIGHTS).compose(A[:6]),
    }


def maps():
    def as_map(matrix):
        return pk.Problem(smooth.SquaredDistance(b[:6]), prox.L1(), operator=matrix).operator

    return {
        "Difference": linops.Difference(6, order=2),
        "GraphIncidence": linops.GraphIncidence(EDGES, 6),
        "Stack": linops.Stack([None, linops.Difference(6), A]),
        "dense": as_map(A),
        "sparse": as_map(sparse.csr_array(A)),
        "matrix-free": as_map(aslinearoperator(A)),
        "adjoint": linops.Difference(7).T,
        "product": linops.Difference(12).compose(as_map(aslinearoperator(A))),
    }


def problems():
    fit, near = smooth.LeastSquares(A, b), smooth.SquaredDistance(b[:6])
    graph, steps = linops.GraphIncidence(EDGES, 6), linops.Difference(6)
    return {
        "lasso": pk.Problem(fit, prox.L1(), lam=0.5),
        "wide": pk.Problem(smooth.LeastSquares(A.T, b[:6]), prox.L1(), lam=0.5),
        "group": pk.Problem(smooth.Logistic(A, np.sign(b)), prox.GroupL2(LABELS), lam=0.5),
        "user": pk.Problem(fit, NonnegativeL1(), lam=0.5),
        "trend": pk.Problem(near, prox.L1(), operator=linops.Difference(6, order=2), lam=0.2),
        "graph": pk.Problem(near, prox.L1(), operator=graph, lam=0.2),
        "generalized": pk.Problem(fit, prox.L1(), operator=sparse.csr_array(A[:4]), lam=0.2),
        "several": pk.Problem(fit, [prox.L1(), prox.L1()], operator=[None, steps], lam=0.2),
        "two": pk.Problem(fit, [prox.L1(), prox.Box(-0.2, 0.2)], lam=0.2),
        "sparse": pk.Problem(smooth.LeastSquares(A, A[:, 1] - A[:, 4]), prox.L0Ball(2)),
        "clustering": pk.convex_clustering_problem(BLOBS, NEIGHBOURS, lam=0.5),
        "clustering-l1": pk.convex_clustering_problem(BLOBS, NEIGHBOURS, norm=1, lam=0.5),
    }


def methods():
    """Each solver and sieve, with the name of a problem that it suits."""
    pairs = [
        (solvers.ADMM(rho=2.0), "trend"),
        (solvers.AMA(), "trend"),
        (solvers.ActiveSet(), "lasso"),
        (solvers.CoordinateDescent(), "group"),
        (solvers.DavisYin(), "two"),
        (solvers.DouglasRachford(), "lasso"),
        (solvers.EdgeAscent(), "clustering"),
        (solvers.FISTA(restart=False), "lasso"),
        (solvers.FPGDSP(), "lasso"),
        (solvers.OMP(), "sparse"),
        (solvers.PGD(backtracking=True), "lasso"),
        (solvers.PrimalDual(), "several"),
        (solvers.SSNAL(), "clustering"),
        (sieves.AdaptiveSieve(batch=2), "generalized"),
        (sieves.EnhancedSieve(), "clustering-l1"),
    ]
    return {type(method).__name__: (method, problem) for method, problem in pairs}


def estimators(**options):
    return {
        "ssc": pk.SparseSubspaceClustering(2, random_state=0, **options),
        "ssc-affine": pk.SparseSubspaceClustering(2, affine=True, random_state=0, **options),
        "ssc-l0": pk.SparseSubspaceClustering(2, "l0", n_nonzero=2, random_state=0, **options),
        "ssc-parts": pk.SparseSubspaceClustering(
            2, prox.ElasticNet(0.1), solver=solvers.FISTA(), random_state=0, **options
        ),
        "srsg": pk.SupportRegularizedGraph(2, n_neighbors=3, random_state=0, **options),
        "convex": pk.ConvexClustering(3, n_neighbors=3, **options),
        "convex-lam": pk.ConvexClustering(lam=1.0, weights=NEIGHBOURS, norm=1, **options),
    }


def data_of(estimator):
    return BLOBS if isinstance(estimator, pk.ConvexClustering) else PLANES


def run(method, problem):
    return pk.solve(problem, **{"solver" if isinstance(method, pk.Solver) else "sieve": method}, tol=1e-8)


def objects():
    """Everything to pickle, by "kind/name". Using each of them fills its caches."""
    solved = problems()
    for method, name in methods().values():
        if not isinstance(method, solvers.AMA):  # in format 0, it left a problem that did not pickle
            run(method, solved[name])
    lasso, clustering = solved["lasso"], solved["clustering"]
    result = pk.solve(lasso, tol=1e-8)
    kinds = {
        "operator": operators(),
        "term": terms(),
        "map": maps(),
        "problem": solved,
        "method": {name: method for name, (method, _) in methods().items()},
        "estimator": {name: model.fit(data_of(model)) for name, model in estimators().items()},
        "unfitted": estimators(),
        "path": {
            "lasso": (lasso, pk.solve_path(lasso, [2.0, 1.0], tol=1e-8)),
            "clustering": (clustering, pk.solve_path(clustering, [0.1, 2.0], tol=1e-8)),
        },
        "result": {name: (problem, pk.solve(problem, tol=1e-8)) for name, problem in solved.items()},
        "certificate": {"lasso": pk.certify(lasso, result.x)},
        "state": {"lasso": pk.State(result.x, result.dual, certificate=pk.certify(lasso, result.x))},
        "codes": {
            "plain": pk.self_expression(PLANES),
            "outliers": pk.self_expression(PLANES, outlier_weight=2.0),
        },
        "interop": {"imported": _imported()},
    }
    return {f"{kind}/{name}": value for kind, group in kinds.items() for name, value in group.items()}


def _imported():
    import pyproximal

    return pk.interop.from_pyproximal(pyproximal.Box(-0.5, 0.5), convex=True)


def use(key, thing):
    """Put a sample to work, and return the numbers that come out."""
    kind, name = key.split("/")
    repr(thing)
    if kind in ("operator", "interop"):
        x = numbers(3, 3) if name in ON_MATRICES else numbers(6)
        out = [point := thing.prox(x + x.T, 0.3), thing(point)]
        if thing.convex:
            out.append(pk.solve(pk.Problem(smooth.SquaredDistance(x + x.T), thing), tol=1e-9).objective)
    elif kind == "term":
        x = numbers(*thing.shape)
        out = [thing(x), thing.gradient(x), pk.solve(pk.Problem(thing, prox.L1(), lam=0.5)).objective]
    elif kind == "map":
        problem = pk.Problem(smooth.SquaredDistance(b[:6]), prox.L1(), operator=thing, lam=0.1)
        out = [y := thing.apply(numbers(6)), thing.adjoint(y), pk.solve(problem).objective]
    elif kind == "problem":
        out = [pk.solve(thing).objective, [point.objective for point in pk.solve_path(thing, [0.4, 0.3])]]
    elif kind == "method":
        out = [run(thing, problems()[methods()[name][1]]).objective]
    elif kind in ("estimator", "unfitted"):
        out = _use_estimator(thing.fit(data_of(thing)) if kind == "unfitted" else thing)
    elif kind in ("result", "path"):
        problem, results = thing[0], thing[1] if kind == "path" else [thing[1]]
        assert all(
            point.converged and point.certificate and point.history[-1].n_iter >= 0 for point in results
        )
        out = [[problem.with_lam(point.lam).objective(point.x), point.objective] for point in results]
        out.append(pk.solve(problem.with_lam(0.3), x0=results[-1]).objective)
    elif kind == "certificate":
        out = [thing.objective, thing.gap, thing.error, thing.dual, thing.gradient]
    elif kind == "state":
        out = [thing.x, thing.dual, thing.certificate.objective]
    else:
        out = [thing.objective, thing.x.toarray(), len(thing.unconverged), thing.converged]
    return np.concatenate([np.ravel(part) for part in out]).astype(float).tolist()


def _use_estimator(model):
    from sklearn.base import clone

    def together(labels):
        return labels[:, None] == labels

    assert clone(model).get_params().keys() == model.get_params().keys()
    assert repr(model.result_) and model._repr_html_()
    out = [together(model.labels_), model.n_clusters_]
    if isinstance(model, pk.ConvexClustering):
        return [*out, model.linkage_.shape, model.path_[0].x, model.cluster_centers_.shape]
    return [*out, together(model.predict(1.5 * PLANES + 1e-3)), model.affinity_matrix_.shape]


def checkpointed_runs():
    """Calls that take a checkpoint folder and return their objectives, by name."""

    def path(name, **options):
        return lambda folder: [
            point.objective
            for point in pk.solve_path(problems()[name], [0.5, 0.3, 0.1], checkpoint=folder, **options)
        ]

    def codes(*penalty, **options):
        return lambda folder: [pk.self_expression(PLANES, *penalty, checkpoint=folder, **options).objective]

    def fit(name):
        def call(folder):
            model = estimators(checkpoint=folder)[name]
            return [model.fit(data_of(model)).n_clusters_]

        return call

    def batch(folder):
        return [pk.batch.solve_batch(A, prox.L1(), targets=numbers(3, 6), checkpoint=folder).objective]

    runs = {f"path-{name}": path(name) for name in ("lasso", "group", "user", "several", "clustering")}
    runs |= {f"fit-{name}": fit(name) for name in estimators()}
    return runs | {
        "path-methods": path("trend", solver=solvers.ADMM(), sieve=sieves.AdaptiveSieve()),
        "codes": codes(),
        "codes-user": codes(NonnegativeL1(), fit_weight=5.0),
        "codes-outliers": codes(outlier_weight=2.0),
        "batch": batch,
    }


def parts():
    """All that a checkpoint may have to recognise, by "kind/name"."""
    kinds = {"operator": operators(), "term": terms(), "map": maps()}
    kinds["method"] = {name: method for name, (method, _) in methods().items()}
    return {f"{kind}/{name}": part for kind, group in kinds.items() for name, part in group.items()}


def write(target, fingerprint):
    files, expected = {}, {}
    for key, thing in objects().items():
        if not key.startswith(("unfitted", "estimator/convex-lam")):  # these are saved with work left to do
            use(key, thing)
        files[f"pickles/{key}"] = pickle.dumps(thing, protocol=4)
        expected[key] = use(key, pickle.loads(files[f"pickles/{key}"]))
    for name, call in checkpointed_runs().items():
        with tempfile.TemporaryDirectory() as folder:
            expected[f"checkpoint/{name}"] = call(folder)
            for path in sorted(Path(folder).rglob("proxkit-*.*")):
                files[f"checkpoints/{name}/{path.relative_to(folder).as_posix()}"] = path.read_bytes()
    files["expected.json"] = json.dumps(expected).encode()
    files["fingerprints.json"] = json.dumps(
        {k: fingerprint({"part": v}) for k, v in parts().items()}
    ).encode()
    with tarfile.open(target, "w:xz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


if __name__ == "__main__":
    import stored_samples  # so that the pickles name this module, and not __main__

    from proxkit.storage._fingerprint import fingerprint

    stored_samples.write(sys.argv[1], fingerprint)
