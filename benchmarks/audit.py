"""Run the verifier over every operator of pyproximal and every penalty of skglm, and confirm what it finds.

The verifier gets each operator's own value and prox, and no hint. A finding is confirmed without it: by CVXPY
where there is a model of the operator, and otherwise by a brute-force search on the operator's own value.
"""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import skglm.penalties
from _common import options, table
from numpy import ndarray as Array
from scipy.optimize import minimize

import proxkit as pk

# The audit leaves out extreme scales, and conventions such as writing to the input.
SCALES = (1e-2, 1e2)
LAWS = ["output", "finite", "optimal", "resolvent", "envelope"]
A, b = np.array([[1.0, 2.0, 0.0, -1.0], [0.0, 1.0, 1.0, 3.0]]), np.array([1.0, -2.0])
w = np.array([2.0, 1.0, 0.5, 0.25])
GROUPS = np.array([0, 2, 4], np.int32), np.arange(4, dtype=np.int32)
DATA = {"A": pylops.MatrixMult(A), "b": b, "w": w, "groups": GROUPS, "np": np, "pylops": pylops}


class Entry(NamedTuple):
    """``model`` maps a CVXPY variable to an expression or to a list of constraints."""

    call: str
    model: Callable[[Any], Any] | None = None
    shape: tuple[int, ...] = (4,)


def square(u: Any) -> Any:
    return cp.reshape(u, (2, 2), order="C")


PYPROXIMAL = [
    Entry("AffineSet(A, b, niter=50)", lambda u: [A @ u == b]),
    Entry("Box(-0.5, 2.0)", lambda u: [u >= -0.5, u <= 2]),
    Entry("ETP(1.0)"),
    Entry("Euclidean(1.0)", cp.norm),
    Entry("EuclideanBall(w, 1.5)", lambda u: [cp.norm(u - w) <= 1.5]),
    Entry("Geman(1.0)"),
    Entry(
        "GenericIntersectionProx([projection.BoxProj(0, 1), projection.EuclideanBallProj(0, 1.2)])",
        lambda u: [u >= 0, u <= 1, cp.norm(u) <= 1.2],
    ),
    Entry("HalfSpace(w, 0.5)", lambda u: [w @ u <= 0.5]),
    Entry("Hankel((2, 2))", lambda u: [u[1] == u[2]]),
    Entry("Huber(1.0)", lambda u: cp.sum(cp.huber(u)) / 2),
    Entry("HuberCircular(1.0)", lambda u: cp.huber(cp.norm(u)) / 2),
    Entry("Intersection(4, 1, 1.0)", lambda u: [cp.max(u) - cp.min(u) <= 1]),
    Entry("L0(1.0)"),
    Entry("L0Ball(2)"),
    Entry("L0Ball(0)", lambda u: [u == 0]),
    Entry("L01Ball(2, 1)"),
    Entry("L10Ball(2, 1)"),
    Entry("L1(1.0)", cp.norm1),
    Entry("L1Ball(4, 1.0)", lambda u: [cp.norm1(u) <= 1]),
    Entry("L2(b=w)", lambda u: cp.sum_squares(u - w) / 2),
    Entry("L2(Op=A, b=b)", lambda u: cp.sum_squares(A @ u - b) / 2),
    Entry("L21(2)", lambda u: cp.sum(cp.norm(square(u), axis=0))),
    Entry("L21_plus_L1()", lambda u: 0.8 * cp.norm1(u) + 0.2 * cp.norm(u)),
    Entry("L2Convolve(b, w, nfft=4)"),
    Entry("Log(1.0)"),
    Entry("Log1(1.0, 0.1)"),
    Entry("Nuclear((2, 2))", lambda u: cp.normNuc(square(u))),
    Entry("NuclearBall((2, 2), 1.0)", lambda u: [cp.normNuc(square(u)) <= 1]),
    Entry("Orthogonal(L1(), pylops.Flip(4))", cp.norm1),
    Entry("Quadratic(pylops.MatrixMult(np.diag(w)), w)", lambda u: w @ cp.square(u) / 2 + w @ u),
    Entry("QuadraticEnvelopeCard(1.0)"),
    Entry("QuadraticEnvelopeCardIndicator(2)"),
    Entry("QuadraticEnvelopeRankL2((2, 2), 1, np.eye(2))"),
    Entry("RelaxedMumfordShah()"),
    Entry("SCAD(1.0)"),
    Entry("Simplex(4, 1.0)", lambda u: [u >= 0, cp.sum(u) == 1]),
    Entry("SingularValuePenalty((2, 2), L1())", lambda u: cp.normNuc(square(u))),
    Entry("Sum([L1(), Euclidean()])", lambda u: cp.norm1(u) + cp.norm(u)),
    Entry("TV((4,))", cp.tv),
    Entry("VStack([L1(), Euclidean()], nn=[2, 2])", lambda u: cp.norm1(u[:2]) + cp.norm(u[2:])),
]
SKGLM = [
    Entry("BlockMCPenalty(1.0, 3.0)", shape=(2, 2)),
    Entry("BlockSCAD(1.0, 3.7)", shape=(2, 2)),
    Entry("IndicatorBox(1.0)", lambda u: [u >= 0, u <= 1]),
    Entry("L0_5(1.0)"),
    Entry("L1(1.0)", cp.norm1),
    Entry("L1(1.0, positive=True)"),
    Entry("L1_plus_L2(1.0, 0.5)", lambda u: cp.norm1(u) / 2 + cp.sum_squares(u) / 4),
    Entry("L2_05(1.0)", shape=(2, 2)),
    Entry("L2_1(1.0)", lambda u: cp.sum(cp.norm(u, axis=1)), (2, 2)),
    Entry("L2_3(1.0)"),
    Entry("LogSumPenalty(1.0, 0.3)"),
    Entry("MCPenalty(1.0, 3.0)"),
    Entry("PositiveConstraint()", lambda u: [u >= 0]),
    Entry("SCAD(1.0, 3.7)"),
    Entry("SLOPE(w)", lambda u: cp.dotsort(cp.abs(u), w)),
    Entry("WeightedGroupL2(1.0, w[:2], *groups)", lambda u: 2 * cp.norm(u[:2]) + cp.norm(u[2:])),
    Entry("WeightedL1(1.0, w)", lambda u: w @ cp.abs(u)),
    Entry(
        "WeightedL1GroupL2(1.0, w[:2], w, *groups)",
        lambda u: w @ cp.abs(u) + 2 * cp.norm(u[:2]) + cp.norm(u[2:]),
    ),
    Entry("WeightedMCPenalty(1.0, 3.0, w)"),
]
LEFT_OUT = {
    "pyproximal": {
        "ProxOperator": "the base class",
        "Nonlinear": "a base class for a user's own solver",
        "RED": "its function depends on a user's denoiser",
        "Report": "no operator",
    },
    "skglm": {"BasePenalty": "the base class", "L2": "it has no prox"},
}


def from_skglm(penalty: Any) -> pk.ProxOperator:
    """The penalty's value, with its prox put together from that of a vector, a group or a coordinate."""

    def prox(x: Array, step: float) -> Array:
        x = np.array(x, float)
        if hasattr(penalty, "prox_vec"):
            return penalty.prox_vec(x, step)
        if hasattr(penalty, "prox_1group"):
            return np.concatenate(
                [penalty.prox_1group(part, step, g) for g, part in enumerate(x.reshape(2, 2))]
            )
        one = penalty.prox_1feat if x.ndim == 2 else penalty.prox_1d
        return np.array([one(entry, step, j) for j, entry in enumerate(x)])

    return pk.prox.Function(lambda x: penalty.value(np.array(x, float)), prox, convex=False)


def by_cvxpy(model: Callable[[Any], Any], x: Array, step: float) -> Array:
    u = cp.Variable(x.shape)
    value, constraints = (0, found) if isinstance(found := model(u), list) else (found, [])
    problem = cp.Problem(cp.Minimize(step * value + cp.sum_squares(u - x) / 2), constraints)
    # At a degenerate solution, an interior-point method has only half as many digits.
    problem.solve(cp.SCS, eps=1e-12, max_iters=200_000)
    assert problem.status == cp.OPTIMAL
    return u.value


def by_brute_force(objective: Callable[[Array], float], x: Array, p: Array) -> Array:
    """The best of some starts, after a fine grid along each entry in turn, and then a simplex search."""
    grid, found = np.linspace(-1.5, 1.5, 601) * (np.abs(x).max() or 1.0), []
    for u in (x.copy(), p.copy(), 0 * x):
        for k in range(x.size):
            trials = np.tile(u.ravel(), (len(grid) + 2, 1))
            trials[2:, k], trials[1, k] = grid, x.flat[k]
            u = min(trials, key=objective).reshape(x.shape)
        polished = minimize(objective, u.ravel(), method="Nelder-Mead", tol=1e-12).x
        found += [u.ravel(), polished.round(6), polished.round(8)]
    return min(found, key=objective).reshape(x.shape)


def short(x: Array) -> str:
    return "(" + ", ".join(f"{entry:.7g}" for entry in np.round(x.ravel(), 8) + 0.0) + ")"


def confirmed(entry: Entry, op: pk.ProxOperator, x: Array, step: float) -> tuple[str, str, str]:
    """What the library returns, what is right, and who says so."""
    try:
        p = op.prox(x.copy(), step)
    except Exception as error:
        return type(error).__name__, "", "it raises"
    if not np.isfinite(p).all():
        return short(p), "", "it is not finite"
    try:
        op(p)
    except Exception as error:
        return short(p), "", f"the value there raises {type(error).__name__}"
    if entry.model is not None:
        right = by_cvxpy(entry.model, x, step)
        error = np.abs(right - p).max()
        return (
            short(p),
            short(right),
            f"CVXPY, off by {error:.1e}" if error > 1e-10 * (1 + np.abs(x).max()) else "NOT CONFIRMED",
        )

    def objective(u: Array) -> float:
        value = op(u := u.reshape(x.shape)) + ((u - x) ** 2).sum() / (2 * step)
        return np.inf if np.isnan(value) else value

    right = by_brute_force(objective, x, p)
    gain = objective(p) - objective(right)
    is_clear = gain > 1e-13 * abs(objective(right))
    return (
        short(p),
        short(right),
        f"brute force, objective lower by {gain:.2g}" if is_clear else "NOT CONFIRMED",
    )


def findings(
    entries: list[Entry], make: Callable[[str], Any], examples: int, passed: list[str]
) -> Iterator[list[str]]:
    for entry in entries:
        try:
            pk.testing.check_prox(make(entry.call), entry.shape, laws=LAWS, scales=SCALES, examples=examples)
            passed.append(entry.call)
        except AssertionError as failure:
            case: dict[str, Any] = {"np": np}
            exec(str(failure).splitlines()[-2].strip(), case)
            step, law = case["step"], re.findall(r"laws='(\w+)'", str(failure))[-1]
            # A law compares the proxes of nearby inputs, and the wrong one may be that of the neighbour.
            for x in (case["x"], 1.1 * case["x"]):
                if (verdict := confirmed(entry, make(entry.call), x, step))[-1] != "NOT CONFIRMED":
                    break
            yield [f"`{entry.call}`", law, short(x), f"{step:.7g}", *verdict]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", help="names of libraries or of operators")
    parser.add_argument("--examples", type=int, default=30)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    libraries = {
        "pyproximal": (pyproximal, PYPROXIMAL, lambda op: pk.interop.from_pyproximal(op, convex=False)),
        "skglm": (skglm.penalties, SKGLM, from_skglm),
    }
    for name, (module, entries, wrap) in libraries.items():
        offered = {n for n, item in vars(module).items() if n[0].isupper() and not inspect.ismodule(item)}
        unknown = offered - {entry.call.partition("(")[0] for entry in entries} - set(LEFT_OUT[name])
        chosen = [e for e in entries if not given.only or {name, e.call.partition("(")[0]} & set(given.only)]
        if not chosen:
            continue
        print(f"\n{name} {version(name)}, with NumPy {np.__version__} and CVXPY {cp.__version__}")
        passed: list[str] = []
        scope = vars(module) | DATA
        rows = findings(
            chosen, lambda call, wrap=wrap, scope=scope: wrap(eval(call, scope)), given.examples, passed
        )
        table(["operator", "law", "x", "step", "its prox", "the right prox", "confirmed by"], rows)
        print("\nPassed:", "; ".join(passed))
        print("Left out:", "; ".join(f"{n} ({why})" for n, why in LEFT_OUT[name].items()))
        if unknown:
            print("New in this version, and not audited:", ", ".join(sorted(unknown)))


if __name__ == "__main__":
    main()
