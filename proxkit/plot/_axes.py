"""What the plots share: their axes, and the checks of their arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from proxkit.core import Result
from proxkit.core._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_of(ax: Axes | None) -> Axes:
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def as_results(results: Any, name: str) -> list[Result]:
    found = list(results) if isinstance(results, Sequence) else [results]
    if not found or not all(isinstance(result, Result) for result in found):
        raise ValueError(f"{name} must be a Result or a nonempty sequence of them")
    return found


def lam_axis(ax: Axes, axis: Literal["x", "y"], lams: np.ndarray) -> None:
    """Name the axis, and make it logarithmic if ``lams`` range widely. Zero then gets a linear stretch."""
    ax.set(**{f"{axis}label": "lam"})
    set_scale = ax.set_xscale if axis == "x" else ax.set_yscale
    positive = lams[lams > 0]
    if not positive.size or positive.max() < 20 * positive.min():
        return
    if lams.all():
        set_scale("log")
        if positive.max() < 100 * positive.min():
            # Over so short a range, Matplotlib would label minor ticks too, and the labels would collide.
            ticker, line = require("matplotlib.ticker", "plot"), ax.xaxis if axis == "x" else ax.yaxis
            line.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            line.set_major_formatter("{x:g}")
            line.set_minor_formatter(ticker.NullFormatter())
    else:
        # The stretch ends on a tick, and is long enough to keep that tick's label clear of zero's.
        low = np.floor(np.log10(positive.min()))
        set_scale("symlog", linthresh=10**low, linscale=0.1 * (np.log10(positive.max()) - low))
        ax.set(**{f"{axis}lim": (-0.2 * 10**low, 1.5 * positive.max())})
