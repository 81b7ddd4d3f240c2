"""Norms over lists of groups, at sizes and thresholds that the catalogue's small cases do not reach."""

import numpy as np
import pytest

import proxkit as pk
from proxkit import prox as P


@pytest.mark.parametrize("kind", [P.OverlappingGroupL2, P.OverlappingGroupLinf, P.LatentGroupL2])
def test_the_prox_is_exact_on_both_sides_of_its_threshold(kind):
    """For a norm, u is the prox exactly if x - u is in the dual ball and attains the norm at u."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        groups = [np.flatnonzero(rng.random(30) < 0.2) for _ in range(25)] + [[j] for j in range(30)]
        op = kind(groups, 10 ** rng.uniform(-2, 1, 55) if seed % 2 else None)
        x = rng.integers(-2, 3, 30) * 10 ** rng.uniform(-6 * (seed % 3 == 0), 0, 30)
        top = 1e-6 / op.dual_scale(1e6 * x)
        for share in (1 + 1e-10, 1 - 1e-10, 0.5, 1e-3):
            u = op.prox(x, share * top)
            assert u.any() == (share < 1)
            assert share * top * op(u) == pytest.approx((x - u) @ u, abs=1e-13 * (x @ x))
            assert np.abs(op.prox(x - u, share * top)).max() <= 1e-12


@pytest.mark.parametrize(
    ("tree", "general"), [(P.TreeL2, P.OverlappingGroupL2), (P.TreeLinf, P.OverlappingGroupLinf)]
)
def test_a_tree_agrees_with_the_method_for_any_groups(tree, general):
    rng = np.random.default_rng(0)
    order = rng.permutation(128)
    groups = [part for depth in rng.permutation(8) for part in np.split(order, 2**depth)]
    x, direction = rng.standard_normal((2, 128, 2))
    ours, theirs = tree(groups), general(groups)
    np.testing.assert_allclose(ours.prox(x, 0.5), theirs.prox(x, 0.5), atol=1e-12)
    np.testing.assert_allclose(
        ours.jacobian(x, 0.5)(direction), theirs.jacobian(x, 0.5)(direction), atol=1e-9
    )


def test_the_latent_parts_name_the_selected_groups():
    op = P.LatentGroupL2({"a": [0, 1], "b": {1, 2}, "c": range(2, 4)})
    assert op.group_norms(np.array([3.0, 4.0, 0.0, 0.0])) == pytest.approx([5, 0, 0])
    assert op(np.array([0, 0, 0, 0, 1.0])) == np.inf


def test_a_sieve_frees_separate_chains_of_groups_as_wholes():
    groups = [[j, j + 1] for j in range(119) if j % 3 < 2]
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 120))
    problem = pk.Problem(
        pk.smooth.LeastSquares(A, A[:, :3].sum(axis=1)), P.OverlappingGroupL2(groups), lam=10
    )
    sieved = pk.solve(problem)
    assert sieved.objective == pytest.approx(pk.solve(problem, sieve=None).objective, rel=2e-6)
    assert max(sieved.reduced_sizes) < 120 and all(size % 3 == 0 for size in sieved.reduced_sizes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: P.TreeL2([[0, 1, 2, 3], [0, 1], [1, 2]]), "groups 1 and 2 overlap"),
        (lambda: P.OverlappingGroupL2([0, 0, 1]), "use GroupL2"),
        (lambda: P.OverlappingGroupL2([[True, False]]), "integer row numbers"),
        (lambda: P.OverlappingGroupL2([[-1]]), "start at 0"),
        (lambda: P.OverlappingGroupL2([]), "empty"),
        (lambda: P.LatentGroupL2([[0], [1]], [1, 2, 3]), "2 groups"),
        (lambda: P.LatentGroupL2([[0, 5]])(np.ones(3)), "row 5"),
    ],
)
def test_bad_groups_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
