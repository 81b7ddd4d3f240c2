"""The plot of a cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from proxkit.plot._axes import axes_of, lam_axis
from proxkit.selection._cross_validation import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cross_validation(found: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Plot the mean score against ``lam``, with a band of one standard error and the two usual choices.

    Parameters
    ----------
    found : CrossValidation
        What ``cross_validate`` returns, or a fitted estimator's ``cv_``.
    ax : Axes, optional
    """
    if not isinstance(found, CrossValidation):
        raise ValueError(f"found must come from cross_validate or be an estimator's cv_, got {found!r}")
    ax, mean, error = axes_of(ax), found.mean, found.standard_error
    [line] = ax.plot(found.lams, mean, marker="." if len(mean) < 30 else "", label="mean of the folds")
    ax.fill_between(found.lams, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
    for name, point, style in (("best", found.best, "--"), ("within one standard error", found.one_se, ":")):
        label = f"{name}: {np.count_nonzero(point.x)} nonzeros"
        ax.axvline(point.lam, color="0.3", linestyle=style, linewidth=1, label=label)
    lam_axis(ax, "x", found.lams)
    ax.set_ylabel(found.scoring)
    ax.legend()
    return ax
