"""The verifier accepts correct operators as people write them, and rejects faulty ones by the right law."""

import re

import numpy as np
import pyproximal
import pytest
from planted import block_soft, hard, in_box, in_simplex, l1, make, onto_simplex, soft

import proxkit as pk
from proxkit.interop import from_pyproximal
from proxkit.testing import check_prox, parametrize_with_laws

rng = np.random.default_rng(0)
A, B, C = rng.standard_normal((3, 8)), rng.standard_normal(3), rng.standard_normal(8)
inf, norm = np.inf, np.linalg.norm


def top(x, keys, k):
    out, kept = np.zeros_like(x), np.argsort(keys)[-k:]
    out[kept] = x[kept]
    return out


def on_values(x, change):
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    return (u * change(s)) @ vt


def onto_psd(x, t):
    w, v = np.linalg.eigh((x + x.T) / 2)
    return (v * np.maximum(w, 0)) @ v.T


def mcp(x):
    return np.where(np.abs(x) <= 3, np.abs(x) - x**2 / 6, 1.5).sum()


def firm(x, t):
    return np.where(np.abs(x) <= 3, soft(x, t) / (1 - t / 3), x)


def by_bisection(x, t):
    low, high = x.min() - 1, x.max()
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (middle, high) if np.maximum(x - middle, 0).sum() > 1 else (low, middle)
    return np.maximum(x - high, 0)


CORRECT = {
    "nonnegative l1": make(
        lambda x: float(x.sum()) if (x >= 0).all() else inf, lambda x, t: np.maximum(x - t, 0.0)
    ),
    "float64 only": make(l1, lambda x, t: soft(x.astype(float), t), separable=True, symmetric=True),
    "l1 by Moreau, with exact conjugate": make(
        l1, lambda x, t: x - t * np.clip(x / t, -1, 1), conjugate=in_box
    ),
    "l2, returning its input": make(norm, block_soft, conjugate=lambda z: 0.0 if norm(z) <= 1 else inf),
    "ball, exact test": make(lambda x: 0 if norm(x) <= 1.3 else inf, lambda x, t: x / max(1, norm(x) / 1.3)),
    "simplex, loose test": make(in_simplex, onto_simplex, symmetric=True),
    "simplex, exact test": make(lambda x: 0 if x.min() >= 0 and x.sum() == 1 else inf, onto_simplex),
    "simplex, by bisection": make(in_simplex, by_bisection),
    "half-space, exact test": make(
        lambda x: 0 if C @ x <= 1 else inf, lambda x, t: x - max(C @ x - 1, 0) * C / (C @ C)
    ),
    "affine set, absolute test": make(
        lambda x: 0 if norm(A @ x - B) < 1e-12 else inf,
        lambda x, t: x - A.T @ np.linalg.solve(A @ A.T, A @ x - B),
    ),
    "barrier that cancels": make(lambda x: -np.log(x).sum(), lambda x, t: (x + np.sqrt(x * x + 4 * t)) / 2),
    "quadratic": make(
        lambda x: x @ A.T @ A @ x / 2 + C @ x,
        lambda x, t: np.linalg.solve(np.eye(8) + t * A.T @ A, x - t * C),
    ),
    "cubic that cancels": make(
        lambda x: l1(x**3), lambda x, t: np.sign(x) * (np.sqrt(1 + 12 * t * np.abs(x)) - 1) / (6 * t)
    ),
    "value that cancels": make(
        lambda x: (np.abs(x) - np.log(1 + np.abs(x))).sum(),
        lambda x, t: np.sign(x) * (np.abs(x) - t - 1 + np.sqrt((np.abs(x) - t - 1) ** 2 + 4 * np.abs(x))) / 2,
    ),
    "shifted l1": make(lambda x: 1e3 * l1(x - 100 * C), lambda x, t: 100 * C + soft(x - 100 * C, 1e3 * t)),
    "l0": make(np.count_nonzero, lambda x, t: hard(x, np.sqrt(2 * t)), convex=False, separable=True),
    "l0, with a tolerance": make(
        lambda x: (abs(x) > 1e-9).sum(), lambda x, t: hard(x, np.sqrt(2 * t)), convex=False
    ),
    "mcp": make(mcp, lambda x, t: firm(x, t) if t < 3 else hard(x, np.sqrt(3 * t)), convex=False),
    "top three": make(
        lambda x: 0 if np.count_nonzero(x) <= 3 else inf,
        lambda x, t: top(x, abs(x), 3),
        convex=False,
        symmetric=True,
    ),
    "signs": make(
        lambda x: 0 if (abs(x) == 1).all() else inf, lambda x, t: np.where(x < 0, -1, 1), convex=False
    ),
    "sphere": make(
        lambda x: 0 if np.isclose(norm(x), 1) else inf,
        lambda x, t: x / norm(x) if x.any() else np.eye(8)[0],
        convex=False,
    ),
}
CORRECT_ON_MATRICES = {
    "nuclear": make(lambda x: norm(x, "nuc"), lambda x, t: on_values(x, lambda s: soft(s, t))),
    "rank": make(
        np.linalg.matrix_rank, lambda x, t: on_values(x, lambda s: hard(s, np.sqrt(2 * t))), convex=False
    ),
    "rank one": make(
        lambda x: 0 if np.linalg.matrix_rank(x) <= 1 else inf,
        lambda x, t: on_values(x, lambda s: s * [1, 0, 0]),
        convex=False,
    ),
    "psd": make(lambda x: 0 if np.allclose(x, x.T) and np.linalg.eigvalsh(x)[0] >= 0 else inf, onto_psd),
}


@pytest.mark.parametrize("name", [*CORRECT, *CORRECT_ON_MATRICES])
def test_accepts_correct_operators(name):
    check_prox({**CORRECT, **CORRECT_ON_MATRICES}[name], (8,) if name in CORRECT else (3, 3), examples=30)


def in_place(x, t):
    x -= np.clip(x, -t, t)
    return x


def sorts_its_input(x):
    x.sort()
    return l1(x)


class SharedBuffer(pk.prox.L1):
    buffer = np.zeros(8)

    def prox(self, x, step):
        self.buffer[:] = soft(x, step)
        return self.buffer


class Drifting(pk.prox.L1):
    calls = 0

    def prox(self, x, step):
        self.calls += 1
        return soft(x, step * (1 + 1e-5 * self.calls))


class KeepsFirstStep(pk.prox.L1):
    def prox(self, x, step):
        return soft(x, vars(self).setdefault("first", step))


class ForgetsWeights(pk.prox.L1):
    def restrict(self, keep, shape):
        return pk.prox.L1()


def by_memory(x, t):
    return soft(x[::-1] if x.strides[0] < 0 else x, t)


def needs_writing(x, t):
    x[:0] = 0
    return soft(x, t)


def largest_magnitude_first(x, t):
    return np.eye(8)[np.argmax(np.abs(x))]


def local_log_sum(x, t):
    m = np.abs(x)
    root = (m - 0.1 + np.sqrt(np.maximum((m + 0.1) ** 2 - 4 * t, 0))) / 2
    return np.sign(x) * np.maximum(root, 0) * ((m + 0.1) ** 2 >= 4 * t)


def sparse(k):
    return lambda x: 0 if np.count_nonzero(x) <= k else inf


FAULTS = {
    "ignores the step": ("optimal", make(l1, lambda x, t: soft(x, 1.0))),
    "threshold 0.1% high": ("optimal|prox_inequality", make(l1, lambda x, t: soft(x, 1.001 * t))),
    "loses the sign": ("optimal", make(l1, lambda x, t: abs(soft(x, t)))),
    "skips the last entry": ("optimal", make(l1, lambda x, t: np.append(soft(x[:-1], t), x[-1]))),
    "value off by a factor": ("optimal", make(lambda x: x @ x, lambda x, t: x / (1 + t))),
    "wrong at the threshold": ("optimal", make(l1, lambda x, t: np.where(abs(x) == t, x, soft(x, t)))),
    "wrong for large steps": ("optimal", make(l1, lambda x, t: soft(x, min(t, 1e4)))),
    "wrong for small steps": ("optimal|prox_inequality", make(l1, lambda x, t: soft(x, max(t, 1e-5)))),
    "wrong for large input": ("optimal", make(l1, lambda x, t: np.clip(soft(x, t), -1e5, 1e5))),
    "guards a division": ("optimal|prox_ineq", make(norm, lambda x, t: x * max(1 - t / (norm(x) + 1e-8), 0))),
    "flushes small output": ("optimal|prox_inequality|firmly", make(l1, lambda x, t: hard(soft(x, t), 1e-6))),
    "divides by zero": ("output", make(norm, lambda x, t: x / norm(x) * max(norm(x) - t, 0))),
    "wrong shape": ("output", make(l1, lambda x, t: soft(x, t)[:, None])),
    "single precision": ("output", make(l1, lambda x, t: soft(x, t).astype(np.float32))),
    "indicator returns a bool": ("output", make(lambda x: (x >= 0).all(), lambda x, t: np.maximum(x, 0))),
    "prox in place": ("input_unchanged", make(l1, in_place)),
    "value sorts its input": ("input_unchanged", make(sorts_its_input, soft)),
    "shared buffer": ("stateless", SharedBuffer()),
    "counts its calls": ("stateless", Drifting()),
    "caches the step": ("optimal|prox_inequality", KeepsFirstStep()),
    "reads raw memory": ("layout", make(l1, by_memory)),
    "needs to write": ("layout", make(l1, needs_writing)),
    "wrong in float32": ("dtype", make(l1, lambda x, t: soft(x, t) if x.itemsize == 8 else x)),
    "leaves the set": ("finite", make(in_box, lambda x, t: np.clip(x, -1, 1 + 1e-7))),
    "stops inside the set": ("optimal|prox_inequality", make(in_box, lambda x, t: np.clip(x, -0.999, 0.999))),
    "feasible but not nearest": ("optimal", make(in_box, lambda x, t: x / max(1, abs(x).max()))),
    "always onto the boundary": (
        "optimal",
        make(lambda x: 0 if norm(x) <= 1 else inf, lambda x, t: x / (norm(x) or 1)),
    ),
    "simplex by normalizing": ("optimal", make(in_simplex, lambda x, t: (abs(x) + 1e-9) / l1(abs(x) + 1e-9))),
    "keeps all ties": (
        "finite",
        make(sparse(3), lambda x, t: x * (abs(x) >= np.sort(abs(x))[-3]), convex=False),
    ),
    "drops all ties": ("optimal", make(sparse(3), lambda x, t: hard(x, np.sort(abs(x))[-4]), convex=False)),
    "largest, not largest in size": ("optimal", make(sparse(3), lambda x, t: top(x, x, 3), convex=False)),
    "greedy from the wrong start": (
        "optimal",
        make(
            lambda x: sparse(1)(x) if np.isclose(x.sum(), 1) else inf, largest_magnitude_first, convex=False
        ),
    ),
    "hard threshold 0.1% low": (
        "optimal",
        make(np.count_nonzero, lambda x, t: hard(x, 0.999 * np.sqrt(2 * t)), convex=False),
    ),
    "mcp past its convex range": ("optimal|output", make(mcp, firm, convex=False)),
    "only a local minimum": (
        "optimal",
        make(lambda x: np.log1p(abs(x) / 0.1).sum(), local_log_sum, convex=False),
    ),
    "not convex": ("prox_inequality", make(np.count_nonzero, lambda x, t: hard(x, np.sqrt(2 * t)))),
    "not separable": ("separable", make(norm, block_soft, separable=True)),
    "depends on order": (
        "symmetric",
        make(lambda x: x[0], lambda x, t: x - t * np.eye(len(x))[0], symmetric=True),
    ),
    "depends on length": (
        "symmetric",
        make(lambda x: l1(x) / len(x), lambda x, t: soft(x, t / len(x)), symmetric=True),
    ),
    "flattens a matrix": ("shape", make(l1, lambda x, t: soft(x.ravel(), t), separable=True, symmetric=True)),
    "makes no zeros": ("sparsifying", make(lambda x: x @ x / 2, lambda x, t: x / (1 + t), sparsifying=True)),
    "false groups": ("groups", make(norm, block_soft, groups=lambda shape: np.arange(8) // 4)),
    "restrict drops weights": ("restrict", ForgetsWeights(weights=abs(C))),
    "conjugate too large": (
        "conjugate",
        make(lambda x: x @ x / 2, lambda x, t: x / (1 + t), conjugate=lambda z: z @ z),
    ),
    "conjugate's domain too wide": ("conjugate", make(l1, soft, conjugate=lambda z: in_box(z / 1.1))),
    "conjugate's domain too narrow": ("conjugate", make(l1, soft, conjugate=lambda z: in_box(z * 1.1))),
    "wrong dual norm": (
        "dual_scale",
        make(l1, soft, conjugate=in_box, dual_scale=lambda z: 1 / max(1, norm(z))),
    ),
    "wrong dual prox": ("moreau", make(l1, soft, prox_conjugate=lambda z, t: np.clip(z, -t, t))),
    "jacobian lacks a term": (
        "jacobian",
        make(norm, block_soft, jacobian=lambda x, t: lambda d: d * (1 - t / max(norm(x), t))),
    ),
    "not a subgradient": (
        "subdifferential",
        make(l1, soft, project_subdifferential=lambda x, z: np.clip(z, -1, 1)),
    ),
    "not the nearest subgradient": (
        "subdifferential",
        make(l1, soft, project_subdifferential=lambda x, z: np.sign(x)),
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_rejects_a_planted_fault(name):
    law, op = FAULTS[name]
    with pytest.raises(AssertionError, match=f"breaks the law '({law})"):
        check_prox(op)


def test_firm_nonexpansiveness_can_fail_alone():
    with pytest.raises(AssertionError, match="firmly_nonexpansive"):
        check_prox(FAULTS["not convex"][1], laws="firmly_nonexpansive")


def test_a_small_space_is_searched_everywhere():
    def two_wells(x):
        return 0.0 if not x.any() or norm(x - [0.5, -0.5]) < 0.2 else inf

    with pytest.raises(AssertionError, match="optimal"):
        check_prox(make(two_wells, lambda x, t: 0 * x, convex=False), 2)


@pytest.mark.parametrize("op", [pyproximal.Huber(1.0), pyproximal.L0(1.0), pyproximal.SCAD(1.0)], ids=type)
def test_rejects_pyproximals_wrong_operators_with_a_case_to_paste(op):
    op = from_pyproximal(op, convex=False)
    messages = []
    for _ in range(2):
        with pytest.raises(AssertionError, match="law 'optimal'") as failure:
            check_prox(op, laws="optimal")
        messages.append(str(failure.value))
    assert messages[0] == messages[1]
    scope, (case, call) = {"np": np, "pk": pk, "op": op}, map(str.strip, messages[0].splitlines()[-2:])
    exec(case, scope)
    assert np.count_nonzero(scope["x"]) == 1 and len(case) < 75
    with pytest.raises(AssertionError, match=re.escape(messages[0])):
        exec(call, scope)


def exact_pyproximal_operators():
    import pylops

    P, ours = pyproximal, pk.prox
    gram = A.T @ A
    return [
        (P.L1(0.7), ours.L1(weights=0.7)),
        (P.L2(b=C, sigma=2.0), ours.Translate(ours.SquaredL2(weights=2.0), C)),
        (P.Quadratic(pylops.MatrixMult(gram), b=C, niter=50), None),
        (P.Euclidean(0.7), ours.Scale(ours.L2(), 0.7)),
        (P.EuclideanBall(C, 1.5), ours.Translate(ours.L2Ball(1.5), C)),
        (P.Box(-0.5, 2.0), ours.Box(-0.5, 2.0)),
        (P.HalfSpace(C, 0.5), ours.HalfSpace(C, 0.5)),
        (P.AffineSet(pylops.MatrixMult(A), B, niter=50), ours.AffineSet(A, B)),
        (P.L21(2), ours.GroupL2(np.arange(8) % 4)),
        (P.HuberCircular(0.7), ours.MoreauEnvelope(ours.L2(), 0.7)),
        (P.Nuclear((4, 2)), ours.Nuclear()),
    ]


@pytest.mark.parametrize(("theirs", "ours"), exact_pyproximal_operators(), ids=lambda op: type(op).__name__)
def test_pyproximals_exact_operators_pass_and_match_ours(theirs, ours):
    shape = (4, 2) if isinstance(theirs, pyproximal.Nuclear) else (8,)
    theirs = from_pyproximal(theirs, convex=True)
    check_prox(theirs, shape, examples=14)
    for step in (0.1, 1.0, 5.0) if ours is not None else ():
        x = 2 * rng.standard_normal(shape)
        np.testing.assert_allclose(ours.prox(x, step), theirs.prox(x, step), atol=1e-9)


@parametrize_with_laws([(pk.prox.L2(), 3)], examples=10)
def test_one_test_for_each_law(op, check):
    check(op)


def test_a_parametrized_test_fails_for_its_own_law_only():
    failed = []
    for case in parametrize_with_laws([FAULTS["wrong dual prox"][1]], examples=10).args[1]:
        op, check = case.values
        try:
            check(op)
        except AssertionError:
            failed.append(case.id)
    assert failed == ["Made-moreau"]


def test_tol_and_scales_admit_a_limited_operator():
    check_prox(FAULTS["wrong for large steps"][1], scales=(1e-3, 1e3), examples=40)
    rounded = make(l1, lambda x, t: soft(x, t * (1 + 1e-3)))
    check_prox(rounded, tol=1e-2, examples=40)


@pytest.mark.parametrize(
    "options",
    [{"op": pk.prox.L1}, {"shape": (0,)}, {"shape": ()}, {"laws": "nice"}, {"laws": []}, {"examples": 0},
     {"scales": (1, 0.1)}, {"tol": 0}, {"seed": -1}, {"at": 1.0}],
)  # fmt: skip
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        check_prox(**{"op": pk.prox.L1(), **options})
