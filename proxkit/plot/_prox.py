"""The plot of an operator on a single number."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from proxkit.core import Array, ProxOperator
from proxkit.core._validation import as_array, as_number
from proxkit.plot._axes import axes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE, _DOTS, _GRID = 601, 61, 4001


def prox(
    op: ProxOperator, *, step: float = 1.0, limits: tuple[float, float] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot an operator's value and prox on a single number, against a prox that is found by brute force.

    The brute force minimizes over a grid and uses only the value. Where its dots leave the line of the prox,
    the two do not belong together, and the dots are marked.

    Parameters
    ----------
    op : ProxOperator
        It must take a vector of length one.
    step : float
    limits : (float, float), optional
        The range of the input. By default it is ``4 * max(1, step)`` to each side of zero.
    ax : Axes, optional

    Examples
    --------
    >>> import proxkit as pk
    >>> ax = pk.plot.prox(pk.prox.SCAD(), step=1.0)
    """
    if not isinstance(op, ProxOperator):
        raise ValueError(f"op must be a ProxOperator instance, got {op!r}")
    step = as_number(step, "step", positive=True)
    ends = max(1.0, step) * np.array([-4.0, 4.0]) if limits is None else as_array(limits, "limits")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"limits must be two numbers in increasing order, got {limits!r}")
    x = np.linspace(ends[0], ends[1], _CURVE)
    x[np.abs(x) < 1e-12 * np.ptp(x)] = 0.0
    try:
        outputs = np.array([np.asarray(op.prox(np.array([t]), step)).item() for t in x])
    except (ValueError, IndexError) as error:
        raise ValueError(f"op must take a vector of length one, but {op!r} does not: {error}") from error
    every = (_CURVE - 1) // (_DOTS - 1)
    best, wrong = _brute_force(op, x[::every], outputs[::every], step)

    ax = axes_of(ax)
    ax.axline((0, 0), slope=1, color="0.85", linewidth=1, zorder=0)
    values = _values(op, x)
    places, heights = _broken(x, np.where(np.isfinite(values), values, np.nan))
    ax.plot(places, heights, "--", color="C2", label="value")
    gaps = np.pad(np.isnan(heights), 1, constant_values=True)
    alone = ~gaps[1:-1] & gaps[:-2] & gaps[2:]
    ax.plot(places[alone], heights[alone], "o", color="C2", markersize=6)
    ax.plot(*_broken(x, outputs), color="C0", label=f"prox, step {step:g}")
    dots = x[::every]
    ax.plot(
        dots[~wrong], best[~wrong], "o", color="0.2", markersize=3.5, fillstyle="none", label="brute force"
    )
    if wrong.any():
        ax.plot(dots[wrong], best[wrong], "x", color="C3", markersize=5, label="brute force is better")
    # A value may grow much faster than the prox, and would flatten it.
    shown = np.concatenate([outputs, best, ends])
    low, high = np.nanmin(shown), np.nanmax(shown)
    ax.set(xlabel="x", xlim=tuple(ends), ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    ax.set_title(repr(op) if len(repr(op)) <= 60 else type(op).__name__)
    ax.legend(loc="lower right")
    return ax


def _values(op: ProxOperator, points: Array) -> Array:
    with np.errstate(all="ignore"):
        values = np.array([op(np.array([t])) for t in points], float)
    return np.where(np.isnan(values), np.inf, values)


def _brute_force(op: ProxOperator, x: Array, outputs: Array, step: float) -> tuple[Array, Array]:
    """The best point of a grid for each ``x``, and whether it clearly beats the prox's output."""
    known = outputs[np.isfinite(outputs)]
    span = np.concatenate([x, known])
    grid = np.linspace(span.min() - np.ptp(span) / 2, span.max() + np.ptp(span) / 2, _GRID)
    # A count or a set may favour single points, which an even grid would miss.
    grid = np.concatenate([grid, [0.0], np.unique(np.round(grid))[:_GRID], known])
    objectives = _values(op, grid) + (grid - x[:, None]) ** 2 / (2 * step)
    least = objectives.min(axis=1)
    best = np.where(np.isfinite(least), grid[objectives.argmin(axis=1)], np.nan)
    at_output = _values(op, outputs) + (outputs - x) ** 2 / (2 * step)
    tied = at_output <= least + 1e-9 * (1 + np.abs(least))
    return np.where(tied, outputs, best), ~tied & ~(np.abs(best - outputs) <= np.ptp(x) / _GRID)


def _broken(x: Array, y: Array) -> tuple[Array, Array]:
    """The curve with a gap at each jump, where a line would suggest values that are never taken."""
    rises = np.pad(np.abs(np.diff(y)), 2, mode="edge")
    nearby = np.fmax(rises[:-4], rises[4:])
    jumps = np.flatnonzero(rises[2:-2] > 5 * nearby + 3 * (x[1] - x[0])) + 1
    return np.insert(x, jumps, np.nan), np.insert(y, jumps, np.nan)
