"""Plots of results and clusterings. They need the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the Axes.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from proxkit.core import Result
from proxkit.core._extras import require
from proxkit.core._validation import as_integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["affinity", "cluster_path", "coefficient_path", "convergence", "dendrogram", "sieve_sizes"]


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    measure: str = "auto",
    against: str = "n_iter",
    ax: Axes | None = None,
) -> Axes:
    """Plot the history of one run or of several.

    Parameters
    ----------
    results : Result, or a sequence or dict of them
        A dict's keys name the lines; otherwise each result's ``method`` does, or its ``lam`` where methods
        repeat. Of more than ten lines, the legend shows a few.
    measure : {"auto", "gap", "kkt", "objective"}
        ``"auto"`` is the duality gap if every run has one, and otherwise the KKT residual.
    against : {"n_iter", "seconds"}
    ax : Axes, optional
    """
    titles = {"gap": "relative duality gap", "kkt": "KKT residual", "objective": "objective"}
    if measure != "auto" and measure not in titles:
        raise ValueError(f"measure must be 'auto', 'gap', 'kkt' or 'objective', got {measure!r}")
    if against not in ("n_iter", "seconds"):
        raise ValueError(f"against must be 'n_iter' or 'seconds', got {against!r}")
    runs = _results(list(results.values()) if isinstance(results, Mapping) else results, "results")
    names = list(results) if isinstance(results, Mapping) else _names(runs)
    has_gap = all(run.gap is not None for run in runs)
    if measure == "gap" and not has_gap:
        raise ValueError("measure='gap' needs a dual bound, and a result has none; use 'kkt'")
    if measure == "auto":
        measure = "gap" if has_gap else "kkt"
    ax = _axes(ax)
    lines = []
    for name, run in zip(names, runs, strict=True):
        values = np.array([getattr(record, measure) for record in run.history], dtype=float)
        if measure != "objective":
            values = np.maximum(values, np.finfo(float).eps)  # an exact zero has no place on a log scale
        steps = [getattr(record, against) for record in run.history]
        lines += ax.plot(steps, values, marker="o" if len(steps) < 30 else "", markersize=3, label=name)
    ax.set(xlabel="iteration" if against == "n_iter" else "seconds", ylabel=titles[measure])
    ax.set_yscale("linear" if measure == "objective" else "log")
    if against == "n_iter":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    if len(lines) <= 10:
        ax.legend()
        return ax
    shades = require("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.9, len(lines)))
    for line, shade in zip(lines, shades, strict=True):
        line.set_color(shade)
    ax.legend(handles=[lines[index] for index in np.linspace(0, len(lines) - 1, 5, dtype=int)])
    return ax


def coefficient_path(path: Sequence[Result], *, ax: Axes | None = None) -> Axes:
    """Plot each entry of ``x`` that is ever nonzero against ``lam``.

    Parameters
    ----------
    path : sequence of Result
        As ``solve_path`` returns it.
    ax : Axes, optional
    """
    points = sorted(_results(path, "path"), key=lambda result: result.lam)
    lams = np.array([point.lam for point in points])
    values = sparse.vstack([sparse.csr_array(point.x.reshape(1, -1)) for point in points], format="csr")
    ax = _axes(ax)
    ax.plot(lams, values[:, np.unique(values.indices)].toarray(), "o" if len(lams) == 1 else "-", linewidth=1)
    _lam_axis(ax, "x", lams)
    ax.set_ylabel("coefficient")
    return ax


def cluster_path(path: Any, X: Any = None, *, labels: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the track of each point's centroid as ``lam`` grows.

    More than two features are shown on their first two principal axes, and a single one against ``lam``.

    Parameters
    ----------
    path : sequence of Result
        Solutions of a convex clustering problem, each with ``x`` of shape (n, d).
    X : array of shape (n, d), optional
        The data, where the tracks start. By default they start at the least ``lam``.
    labels : array of shape (n,), optional
        Colours the points.
    ax : Axes, optional
    """
    points = sorted(_results(path, "path"), key=lambda result: result.lam)
    start = points[0].x if X is None else np.asarray(X, dtype=float)
    if start.ndim != 2 or start.shape != points[0].x.shape:
        raise ValueError(f"X and each x of the path must have one shape (n, d), got {start.shape}")
    colours = _colours(np.zeros(len(start)) if labels is None else labels, len(start))
    project, titles = _plane(start)
    stops = [project(start), *(project(point.x) for point in points)]
    if start.shape[1] == 1:
        for stop, lam in zip(
            stops, [0.0 if X is not None else points[0].lam, *(p.lam for p in points)], strict=True
        ):
            stop[:, 1] = lam
    ax = _axes(ax)
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(np.stack(stops, axis=1)), colors="0.55", linewidths=0.5, zorder=1))
    ax.scatter(stops[0][:, 0], stops[0][:, 1], c=colours, s=_marker_size(len(start)), linewidths=0, zorder=2)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    if start.shape[1] == 1:
        _lam_axis(ax, "y", np.array([stop[0, 1] for stop in stops]))
    return ax


def dendrogram(linkage: Any, *, max_leaves: int = 40, ax: Axes | None = None) -> Axes:
    """Plot the merges of a convex clustering path, each at the height of its ``lam``.

    Parameters
    ----------
    linkage : array of shape (n - 1, 4)
        A SciPy linkage matrix.
    max_leaves : int
        Only the last merges are drawn; a leaf that stands for several points shows their number in brackets.
    ax : Axes, optional
    """
    from scipy.cluster import hierarchy

    max_leaves = as_integer(max_leaves, "max_leaves", low=2)
    if np.ndim(linkage) != 2:
        raise ValueError("linkage must be a linkage matrix, such as a fitted ConvexClustering's linkage_")
    linkage = np.asarray(linkage, dtype=float)
    hierarchy.is_valid_linkage(linkage, throw=True, name="linkage")
    ax = _axes(ax)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Attempting to set identical")  # equal points all merge at zero
        hierarchy.dendrogram(
            linkage,
            p=max_leaves,
            truncate_mode="lastp",
            link_color_func=lambda _: "C0",
            leaf_rotation=90,
            leaf_font_size=7,
            ax=ax,
        )
    heights = linkage[1 - max_leaves :, 2]
    _lam_axis(ax, "y", np.append(heights, 0.0))
    ax.set_ylim(bottom=0)
    ax.set_xlabel("point, or (number of points)" if len(linkage) >= max_leaves else "point")
    return ax


def affinity(matrix: Any, labels: Any = None, *, max_pixels: int = 300, ax: Axes | None = None) -> Axes:
    """Show an affinity matrix with its rows and columns sorted by cluster.

    Parameters
    ----------
    matrix : array or sparse matrix of shape (n, n), or a fitted estimator
        An estimator gives its ``affinity_matrix_``.
    labels : array of shape (n,), optional
        By default the estimator's ``labels_``.
    max_pixels : int
        A larger matrix is summed in square cells, so it is never made dense.
    ax : Axes, optional
    """
    if hasattr(matrix, "affinity_matrix_"):
        matrix, labels = matrix.affinity_matrix_, matrix.labels_ if labels is None else labels
    if np.ndim(matrix) != 2 or np.shape(matrix)[0] != np.shape(matrix)[1]:
        raise ValueError("matrix must be a square matrix, or a fitted estimator with affinity_matrix_")
    entries = sparse.coo_array(matrix)
    n = entries.shape[0]
    if n == 0 or not np.isfinite(entries.data).all():
        raise ValueError("matrix must be finite and not empty")
    codes = _codes(np.zeros(n) if labels is None else labels, n)
    size = min(n, as_integer(max_pixels, "max_pixels", low=1))
    pixel = np.empty(n, dtype=np.intp)
    pixel[np.argsort(codes, kind="stable")] = np.arange(n) * size // n
    image = sparse.coo_array(
        (abs(entries.data), (pixel[entries.row], pixel[entries.col])), shape=(size, size)
    )
    image = image.astype(float).toarray()
    ax = _axes(ax)
    # A few strong links would otherwise leave the rest too faint to see.
    darkest = np.quantile(image[image > 0], 0.8) if image.any() else 1.0
    ax.imshow(image, cmap="Blues", vmin=0, vmax=darkest, extent=(0, n, n, 0), interpolation="antialiased")
    from matplotlib.patches import Rectangle

    sizes = np.bincount(codes)
    for end, count in zip(np.cumsum(sizes).tolist(), sizes.tolist(), strict=True):
        ax.add_patch(
            Rectangle((end - count, end - count), count, count, fill=False, color="C1", linewidth=0.7)
        )
    ax.set(xlabel="points, sorted by cluster", ylabel="points, sorted by cluster")
    return ax


def sieve_sizes(results: Result | Sequence[Result], *, ax: Axes | None = None) -> Axes:
    """Plot the sizes of the reduced problems that a sieve solved.

    Parameters
    ----------
    results : Result or sequence of Result
        One result is plotted against the round. A path is plotted against ``lam``, with a dot for each
        round and a line through the last ones.
    ax : Axes, optional
    """
    sieved = [result for result in _results(results, "results") if result.reduced_sizes]
    if not sieved:
        raise ValueError("results has no reduced sizes: it was solved without a sieve")
    ax = _axes(ax)
    if isinstance(results, Result):
        ax.plot(range(1, len(results.reduced_sizes) + 1), results.reduced_sizes, marker="o")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.set_xlabel("round")
    else:
        sieved.sort(key=lambda result: result.lam)
        lams = np.array([result.lam for result in sieved])
        [line] = ax.plot(lams, [result.reduced_sizes[-1] for result in sieved], label="last round")
        rounds = np.array([(result.lam, size) for result in sieved for size in result.reduced_sizes])
        ax.scatter(
            rounds[:, 0],
            rounds[:, 1],
            s=8,
            color=line.get_color(),
            alpha=0.5,
            linewidths=0,
            label="every round",
        )
        _lam_axis(ax, "x", lams)
        ax.legend()
    ax.set(ylabel="size of the reduced problem", ylim=(0, 1.05 * max(ax.dataLim.y1, 1)))
    return ax


def _points(X: Any, labels: Any, ax: Axes) -> None:
    """The rows of ``X`` in the plane, coloured by cluster. A single feature is drawn against the row."""
    project, titles = _plane(X)
    n = X.shape[0]
    x, y = project(X).T
    if X.shape[1] == 1:
        y, titles = np.arange(1, n + 1), (titles[0], "row")
    colours = _colours(labels, n)
    ax.scatter(x, y, c=colours, s=_marker_size(n), linewidths=0, rasterized=n > 5000)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    names, members = np.unique(labels, return_index=True)
    if len(names) <= 10:
        for name, member in zip(names, members, strict=True):
            ax.plot([], [], "o", color=colours[member], label=str(name))
        ax.legend(title="cluster", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _axes(ax: Axes | None) -> Axes:
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def _results(results: Any, name: str) -> list[Result]:
    found = list(results) if isinstance(results, Sequence) else [results]
    if not found or not all(isinstance(result, Result) for result in found):
        raise ValueError(f"{name} must be a Result or a nonempty sequence of them")
    return found


def _names(runs: list[Result]) -> list[str]:
    """What tells the runs apart: the method, ``lam``, or both."""
    methods = [run.method for run in runs]
    if len(set(methods)) == len(runs) or len({run.lam for run in runs}) == 1:
        return methods
    return [f"{run.method}, " * (len(set(methods)) > 1) + f"lam = {run.lam:.3g}" for run in runs]


def _lam_axis(ax: Axes, axis: Literal["x", "y"], lams: np.ndarray) -> None:
    """Name the axis, and make it logarithmic if ``lams`` range widely. Zero then gets a linear stretch."""
    ax.set(**{f"{axis}label": "lam"})
    set_scale = ax.set_xscale if axis == "x" else ax.set_yscale
    positive = lams[lams > 0]
    if not positive.size or positive.max() < 20 * positive.min():
        return
    if lams.all():
        set_scale("log")
    else:
        # The stretch ends on a tick, and is long enough to keep that tick's label clear of zero's.
        low = np.floor(np.log10(positive.min()))
        set_scale("symlog", linthresh=10**low, linscale=0.1 * (np.log10(positive.max()) - low))
        ax.set(**{f"{axis}lim": (-0.2 * 10**low, 1.5 * positive.max())})


def _plane(X: Any) -> tuple[Any, tuple[str, str]]:
    """A map from rows like those of ``X`` to the plane, and the names of its axes."""
    n, d = X.shape
    if min(n, d) > 2:
        from sklearn.decomposition import PCA

        with np.errstate(invalid="ignore"):  # identical rows have no variance to share out
            return PCA(2, random_state=0).fit(X).transform, ("principal axis 1", "principal axis 2")
    return lambda rows: rows @ np.eye(d, 2), ("feature 1", "feature 2" if d > 1 else "")


def _codes(labels: Any, n: int) -> np.ndarray:
    if np.shape(labels) != (n,):
        raise ValueError(
            f"labels must have one entry for each of the {n} points, got shape {np.shape(labels)}"
        )
    return np.unique(np.asarray(labels), return_inverse=True)[1]


def _colours(labels: Any, n: int) -> np.ndarray:
    codes = _codes(labels, n)
    palette = require("matplotlib", "plot").colormaps["tab10" if codes.max() < 10 else "tab20"]
    return palette(codes % palette.N)


def _marker_size(n: int) -> float:
    return float(np.clip(6000 / n, 2, 20))
