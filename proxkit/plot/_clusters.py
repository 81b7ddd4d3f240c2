"""Plots of clusterings."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from proxkit.core._extras import require
from proxkit.core._validation import as_integer
from proxkit.plot._axes import as_results, axes_of, lam_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ABOVE_THE_CUT = "0.35"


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
    points = sorted(as_results(path, "path"), key=lambda result: result.lam)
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
    ax = axes_of(ax)
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(np.stack(stops, axis=1)), colors="0.55", linewidths=0.5, zorder=1))
    ax.scatter(stops[0][:, 0], stops[0][:, 1], c=colours, s=_marker_size(len(start)), linewidths=0, zorder=2)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    if start.shape[1] == 1:
        lam_axis(ax, "y", np.array([stop[0, 1] for stop in stops]))
    return ax


def dendrogram(linkage: Any, *, max_leaves: int = 40, ax: Axes | None = None) -> Axes:
    """Plot the merges of a convex clustering path, each at the height of its ``lam``.

    Parameters
    ----------
    linkage : array of shape (n - 1, 4), or a fitted ConvexClustering
        A SciPy linkage matrix. With an estimator, a dashed line shows the cut at ``lam_``, each cluster has
        the colour that it has in ``cluster_path``, and the strays are left out.
    max_leaves : int
        Only the last merges are drawn; a leaf that stands for several points shows their number in brackets.
    ax : Axes, optional
    """
    from scipy.cluster import hierarchy

    max_leaves, model = as_integer(max_leaves, "max_leaves", low=2), None
    if hasattr(linkage, "lam_"):
        model, linkage = linkage, linkage.linkage_
    if np.ndim(linkage) != 2:
        raise ValueError(
            "linkage must be a fitted ConvexClustering, or a linkage matrix such as its linkage_"
        )
    linkage = np.asarray(linkage, dtype=float)
    hierarchy.is_valid_linkage(linkage, throw=True, name="linkage")
    n = len(linkage) + 1
    shown = np.flatnonzero(~getattr(model, "strays_", np.zeros(n, bool)))
    shown = shown if len(shown) > 1 else np.arange(n)
    linkage = _pruned(linkage, shown)
    if model is None:
        colours = ["C0"] * (2 * n - 1)
    else:
        _, first, codes = np.unique(model.labels_, return_index=True, return_inverse=True)
        palette = [
            require("matplotlib.colors", "plot").to_hex(colour)
            for colour in _colours(model.labels_, n)[first]
        ]
        colours = [palette[code] for code in codes[shown]]
        for left, right, height, _ in linkage:
            within = colours[int(left)] == colours[int(right)] and height <= model.lam_
            colours.append(colours[int(left)] if within else _ABOVE_THE_CUT)
    ax = axes_of(ax)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Attempting to set identical")  # equal points all merge at zero
        tree = hierarchy.dendrogram(
            linkage,
            p=max_leaves,
            truncate_mode="lastp",
            labels=shown,
            link_color_func=colours.__getitem__,
            leaf_rotation=90,
            leaf_font_size=7,
            ax=ax,
        )
    if model is not None:
        ax.axhline(model.lam_, color="k", linestyle="--", linewidth=0.8)
        for tick, leaf in zip(ax.get_xticklabels(), tree["leaves"], strict=True):
            tick.set_color(colours[leaf])
    lam_axis(ax, "y", np.append(linkage[1 - max_leaves :, 2], [0.0] if model is None else [0.0, model.lam_]))
    ax.set_ylim(0, None if model is None else max(ax.get_ylim()[1], 1.05 * model.lam_))
    title = "point, or (number of points)" if len(linkage) >= max_leaves else "point"
    ax.set_xlabel(title + (f"; {n - len(shown)} strays are left out" if len(shown) < n else ""))
    return ax


def _pruned(linkage: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """The tree of these leaves alone."""
    n = len(linkage) + 1
    if len(leaves) == n:
        return linkage
    number, sizes, merges = np.full(2 * n - 1, -1), [1] * len(leaves), []
    number[leaves] = np.arange(len(leaves))
    for node, (left, right, height, _) in enumerate(linkage, n):
        low, high = sorted((number[int(left)], number[int(right)]))
        number[node] = high if low < 0 else len(sizes)
        if low >= 0:
            sizes.append(sizes[low] + sizes[high])
            merges.append([low, high, height, sizes[-1]])
    return np.array(merges, dtype=float)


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
    ax = axes_of(ax)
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


def biclusters(X: Any, model: Any, *, smoothed: bool = False, ax: Axes | None = None) -> Axes:
    """Show a matrix as a heat map, with its rows and columns sorted by cluster and lines between them.

    Parameters
    ----------
    X : array or DataFrame of shape (n, d)
        The matrix that was fitted. Missing entries are grey.
    model : fitted ConvexBiclustering
        Or any estimator with ``row_labels_`` and ``column_labels_``.
    smoothed : bool
        Show the model's solution, a checkerboard, in the colours of ``X``.
    ax : Axes, optional
    """
    if not hasattr(model, "column_labels_"):
        raise ValueError("model must be a fitted ConvexBiclustering, with row_labels_ and column_labels_")
    X, labels = np.asarray(X, dtype=float), (model.row_labels_, model.column_labels_)
    if X.shape != (shape := tuple(map(len, labels))):
        raise ValueError(f"X must have the shape {shape} that was fitted, got {X.shape}")
    centre = np.nanmean(X)
    reach = np.nanquantile(np.abs(X - centre), 0.98) or 1.0
    orders, borders = zip(*map(_blocks, (X, X.T), labels), strict=True)
    ax = axes_of(ax)
    image = ax.imshow(
        (model.result_.x if smoothed else X)[np.ix_(*orders)],
        cmap=require("matplotlib", "plot").colormaps["RdBu_r"].with_extremes(bad="0.6"),
        vmin=centre - reach,
        vmax=centre + reach,
        aspect="auto",
    )
    for draw, places in zip((ax.axhline, ax.axvline), borders, strict=True):
        for place in places:
            draw(place - 0.5, color="k", linewidth=0.6)
    ax.figure.colorbar(image, ax=ax)
    ax.set(xlabel="columns, sorted by cluster", ylabel="rows, sorted by cluster")
    return ax


def _blocks(X: np.ndarray, labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """An order of the rows that puts like clusters together, and the borders of those with several rows."""
    from scipy.cluster import hierarchy

    codes, X = _codes(labels, len(X)), np.where(np.isnan(X), np.nanmean(X), X)
    if 2 <= codes.max() < 1000:
        means = [X[codes == code].mean(axis=0) for code in range(codes.max() + 1)]
        codes = np.argsort(hierarchy.leaves_list(hierarchy.linkage(means, "average")))[codes]
    sizes = np.bincount(codes)
    return np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1][np.maximum(sizes[:-1], sizes[1:]) > 1]


def scatter_labels(X: Any, labels: Any, ax: Axes) -> None:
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
