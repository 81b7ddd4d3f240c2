from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.cluster import hierarchy

import proxkit as pk

rng = np.random.default_rng(0)
A = rng.standard_normal((40, 300))
LASSO = pk.Problem(pk.smooth.LeastSquares(A, A[:, :3] @ [3.0, -2.0, 1.0]), pk.prox.L1(), lam=2.0)
LAMS = [30.0, 1.0, 100.0, 5.0]


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.fixture(scope="module")
def path():
    return pk.solve_path(LASSO, LAMS, sieve="adaptive")


def test_convergence(ax):
    runs = {name: pk.solve(LASSO, solver=name, sieve=None) for name in ["fista", "admm"]}
    assert pk.plot.convergence(runs, ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["fista", "admm"] and ax.get_yscale() == "log"
    expected = [(record.n_iter, record.gap) for record in runs["fista"].history]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected, atol=1e-15)


def test_convergence_without_a_gap_or_an_axes():
    result = pk.solve(pk.Problem(pk.smooth.SquaredDistance([3.0, 1.0]), pk.prox.L0Ball(1)))
    axes = pk.plot.convergence(result, against="seconds")
    assert axes.get_ylabel() == "KKT residual" and (axes.lines[0].get_ydata() > 0).all()
    plt.close(axes.figure)
    with pytest.raises(ValueError, match="dual bound"):
        pk.plot.convergence(result, measure="gap")


def test_convergence_of_a_path_is_named_by_lam(ax, path):
    pk.plot.convergence(path * 5, ax=ax)
    assert ax.lines[0].get_label().endswith("lam = 30") and len(ax.get_legend().get_texts()) == 5


def test_a_path_from_zero_keeps_a_log_scale(ax):
    problem = pk.Problem(pk.smooth.SquaredDistance([3.0, 1.0]), pk.prox.L1())
    pk.plot.coefficient_path(pk.solve_path(problem, [0.0, 0.02, 5.0]), ax=ax)
    low, high = ax.get_xlim()
    assert ax.get_xscale() == "symlog" and -0.01 < low <= 0 and high >= 5


def test_coefficient_path(ax, path):
    assert pk.plot.coefficient_path(path, ax=ax) is ax
    assert len(ax.lines) == np.any([point.x for point in path], axis=0).sum()
    assert ax.lines[0].get_xydata().tolist() == sorted([point.lam, point.x[0]] for point in path)


def test_sieve_sizes(ax, path):
    assert pk.plot.sieve_sizes(path[1], ax=ax) is ax
    assert list(ax.lines[0].get_ydata()) == path[1].reduced_sizes
    pk.plot.sieve_sizes(path, ax=ax)
    assert len(ax.collections[0].get_offsets()) == sum(point.n_rounds for point in path)


def test_a_second_sieve_fits_the_axes(ax, path):
    for result in [path[2], path[1]]:
        pk.plot.sieve_sizes(result, ax=ax)
    assert ax.get_ylim()[1] > max(path[1].reduced_sizes) > max(path[2].reduced_sizes)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_cluster_path(ax, d):
    X = rng.standard_normal((6, d))
    problem = pk.Problem(pk.smooth.SquaredDistance(X), pk.prox.L1(), operator=np.diff(np.eye(6), axis=0))
    assert (
        pk.plot.cluster_path(pk.solve_path(problem, [50.0, 0.1], tol=1e-10), X, labels=list("aaabbb"), ax=ax)
        is ax
    )
    tracks = np.array(ax.collections[0].get_segments())
    assert tracks.shape == (6, 3, 2)
    np.testing.assert_allclose(tracks[:, -1, 0], tracks[:, 0, 0].mean(), atol=1e-4)  # all meet at the mean


def test_dendrogram(ax):
    linkage = hierarchy.linkage(rng.standard_normal((5000, 1)) ** 3)
    assert pk.plot.dendrogram(linkage, max_leaves=7, ax=ax) is ax
    heights = sorted(link[1, 1] for link in ax.collections[0].get_segments())
    np.testing.assert_allclose(heights, linkage[-6:, 2])


def test_the_heights_of_a_dendrogram_can_be_read():
    ax = Figure(figsize=(4, 3)).subplots()
    pk.plot.dendrogram([[0, 1, 0.5, 2], [2, 3, 3000.0, 3]], ax=ax).figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) > 3 and not any(low.overlaps(high) for low, high in pairwise(boxes))


def test_affinity_is_sorted_by_cluster(ax):
    labels = np.array([1, 0, 1, 0, 0])
    assert pk.plot.affinity(labels[:, None] == labels, labels, ax=ax) is ax
    assert np.array_equal(ax.images[0].get_array(), np.sort(labels)[:, None] == np.sort(labels))


def test_a_large_affinity_is_pooled(ax):
    pk.plot.affinity(sparse.eye_array(300_000), np.arange(300_000) % 3, ax=ax)
    assert np.array_equal(ax.images[0].get_array(), 1000 * np.eye(300))


def test_bad_input():
    direct = pk.solve(LASSO, sieve=None)
    for call, message in [
        (lambda: pk.plot.convergence([]), "results"),
        (lambda: pk.plot.convergence(direct, measure="error"), "measure"),
        (lambda: pk.plot.convergence(direct, against="time"), "against"),
        (lambda: pk.plot.coefficient_path([np.ones(3)]), "path"),
        (lambda: pk.plot.cluster_path([direct]), "shape"),
        (lambda: pk.plot.sieve_sizes(direct), "without a sieve"),
        (lambda: pk.plot.affinity(np.ones((2, 3))), "square"),
        (lambda: pk.plot.affinity(np.eye(3), [0, 1]), "labels"),
        (lambda: pk.plot.dendrogram(np.ones((2, 3))), "linkage"),
        (lambda: pk.plot.dendrogram(pk.ConvexClustering()), "linkage_"),
        (lambda: pk.plot.dendrogram([[0, 1, 1, 2]], max_leaves=0), "max_leaves"),
        (lambda: pk.plot.affinity(np.eye(3), max_pixels=0), "max_pixels"),
        (lambda: pk.plot.affinity(np.full((2, 2), np.nan)), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_coefficient_path_names_its_largest_lines(ax, path):
    names = [f"x{j}" for j in range(A.shape[1])]
    legend = pk.plot.coefficient_path(path, names=names, ax=ax).get_legend()
    assert [text.get_text() for text in legend.get_texts()][:3] == ["x0", "x1", "x2"]
    with pytest.raises(ValueError, match="names has 2 entries"):
        pk.plot.coefficient_path(path, names=["a", "b"], ax=ax)


@pytest.mark.parametrize("ends", [(0.2, 7.0), (110.0, 9000.0), (1e-3, 50.0)])
def test_the_labels_of_lam_do_not_collide(ax, ends):
    pk.plot.coefficient_path(pk.solve_path(LASSO, np.geomspace(*ends, 4)), ax=ax)
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    labels = [
        t for t in ax.get_xticklabels(which="both") if t.get_text() and low < t.get_position()[0] < high
    ]
    boxes = sorted((label.get_window_extent() for label in labels), key=lambda box: box.x0)
    assert len(boxes) >= 3 and all(left.x1 < right.x0 for left, right in pairwise(boxes))
