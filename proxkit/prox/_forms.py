"""The conic forms that several operators are built from."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.core._conic import ConicForm, in_each_column
from proxkit.core._types import Array, Shape


def row_labels(labels: Array, shape: Shape) -> Array:
    """A label for each row, as one for each entry."""
    return np.broadcast_to(labels, shape[::-1]).T


def column_labels(shape: Shape) -> Array:
    """The number of each entry's column."""
    return np.broadcast_to(np.arange(math.prod(shape[1:])).reshape(shape[1:]), shape)


def box(shape: Shape, lower: Any, upper: Any) -> ConicForm:
    """``lower <= x <= upper``. Equal bounds are one equation, since two inequalities have no interior."""
    equal = np.equal(lower, upper)
    below = ConicForm.interval(shape, np.where(equal, -math.inf, 0.0), math.inf, offset=upper)
    return below + ConicForm.interval(shape, -math.inf, 0.0, offset=np.where(equal, -math.inf, lower))


def column_sums(shape: Shape, total: float, *, at_most: bool = False) -> ConicForm:
    """Each column sums to ``total``."""
    form = box(shape[1:], -math.inf if at_most else total, total)
    return form.after(in_each_column(np.ones((1, shape[0])), shape))


def of_differences(shape: Shape, lower: Any, upper: Any) -> ConicForm:
    """A kink with these slopes at each ``x[i + 1] - x[i]``."""
    n = shape[0]
    steps = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    return ConicForm.interval((n - 1, *shape[1:]), lower, upper).after(in_each_column(steps, shape))


def _below(labels: Array, count: int, signs: tuple[int, ...]) -> ConicForm:
    """``sign * x <= s[labels]``, on ``x`` followed by ``count`` levels ``s``."""
    size = labels.size
    levels = sparse.eye_array(count, format="csr")[labels.ravel()]
    rows = sparse.vstack([sparse.hstack([sign * sparse.eye_array(size), -levels]) for sign in signs])
    return ConicForm.interval((rows.shape[0],), 0.0, math.inf).after(rows)


def peaks(shape: Shape, labels: Array, weights: Any, *, signed: bool = False) -> ConicForm:
    """``sum_k weights[k] max |x[labels == k]|``, or if ``signed`` without the absolute value."""
    size, count = math.prod(shape), int(labels.max()) + 1
    cost = np.append(np.zeros(size), np.broadcast_to(weights, count))
    bounds = _below(labels, count, (1,) if signed else (1, -1))
    return (bounds + ConicForm.interval(cost.shape, cost, cost)).minimized(count)


def l1_ball(shape: Shape, radius: float) -> ConicForm:
    """``sum |x| <= radius`` in each column."""
    size = math.prod(shape)
    if not radius:
        return box(shape, 0.0, 0.0)
    budget = column_sums(shape, radius, at_most=True).after(sparse.eye_array(size, 2 * size, k=size))
    return (_below(np.arange(size), size, (1, -1)) + budget).minimized(size)
