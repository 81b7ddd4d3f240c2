"""Cox's partial likelihood."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, xlogy

from proxkit.core._linear import MatrixMap
from proxkit.core._numeric import inner
from proxkit.core._smooth import SmoothTerm
from proxkit.core._types import Array
from proxkit.core._validation import as_array, as_choice
from proxkit.smooth._linear_model import LinearModel, centred
from proxkit.smooth._loss import design_and_targets, row_weights


class Cox(LinearModel):
    """The negative log partial likelihood of Cox's proportional hazards model.

    Without ties it is ``sum_i w_i (log sum_j w_j exp(u_j) - u_i)`` with ``u = A x + offset``, where ``i``
    runs over the events and ``j`` over the rows whose time is at least that of ``i``. Adding a number to
    ``u`` changes nothing, so there is no intercept.

    Parameters
    ----------
    A, weights, offset
        As for ``LeastSquares``.
    time : array of shape (m,) or (m, 2)
        When each row had its event, or was last seen without it. A second column is taken as ``event``.
    event : array of shape (m,), optional
        True or 1 for an event, and false or 0 for a censored row. By default every row has its event.
    ties : {"efron", "breslow"}
        The approximation for events at one time. Breslow's keeps them all at risk. Efron's, which is closer
        to the exact likelihood, removes them gradually.

    Examples
    --------
    >>> import numpy as np, proxkit as pk
    >>> A = np.array([[2.0], [0.0], [1.0], [-1.0]])
    >>> fit = pk.smooth.Cox(A, time=[1, 2, 2, 5], event=[1, 1, 1, 0])
    >>> bool(pk.solve(pk.Problem(fit, pk.prox.L1(), lam=0.5)).x[0] > 0)
    True
    """

    def __init__(
        self,
        A: Any,
        time: Any,
        event: Any = None,
        *,
        ties: str = "efron",
        weights: Any = None,
        offset: Any = None,
    ) -> None:
        if event is None and np.shape(time)[1:] == (2,):
            time, event = as_array(time, "time").T
        design, time = design_and_targets(A, as_array(time, "time", ndim=(1,)), "time")
        event = np.ones(len(time)) if event is None else as_array(event, "event")
        if event.shape != time.shape or not np.isin(event, (0, 1)).all():
            raise ValueError(f"event must hold 0 or 1 for each of the {len(time)} times")
        weights = row_weights(1.0 if weights is None else weights, len(time))
        if not (weights * event).any():
            raise ValueError("event has no event: every row is censored or has weight zero")
        efron = as_choice(ties, "ties", ("efron", "breslow")) == "efron"
        if (matrix := design.matrix()) is not None:
            # Centring changes nothing but the conditioning.
            design = MatrixMap(centred(matrix, weights / weights.sum())[0])
        super().__init__(design, _PartialLikelihood(time, weights * event > 0, weights, efron), offset=offset)


class _Risks(NamedTuple):
    """The model at one point, in the order of time."""

    value: float
    logs: Array  # of each row's weighted risk
    log_totals: Array  # of the risks from each row on, and of none
    shares: Array  # of each event's denominator that its whole risk set makes up
    masses: Array  # of the events whose risk set starts at each row, and at none
    expected: Array  # each row's events


class _PartialLikelihood(SmoothTerm):
    """In the order of time, each risk set is the rows from some place on.

    Efron's denominator for the ``l``-th of ``d`` tied events mixes two of them: ``1 - l / d`` of the set with
    those events and ``l / d`` of the set without. Breslow's has only the first.
    """

    finite = True
    lower_bound = -math.inf

    def __init__(self, time: Array, event: Array, weights: Array, efron: bool) -> None:
        self.shape = time.shape
        order = np.lexsort((~event, time))
        # Rows that leave before the first event are never at risk.
        self._order = order = order[(weights[order] > 0) & (time[order] >= time[event].min())]
        self._log_weights, self._observed = np.log(weights[order]), (weights * event)[order]
        places = np.flatnonzero(event[order])
        _, firsts, tie, counts = np.unique(time[order][places], True, True, True)
        totals = np.bincount(tie, self._observed[places])
        self._with, self._without = places[firsts][tie], (places[firsts] + counts)[tie]
        self._masses = (totals / counts)[tie]
        gone = efron * (places - self._with) / counts[tie]
        with np.errstate(divide="ignore"):
            self._log_stay, self._log_gone = np.log1p(-gone), np.log(gone)
        self.lower_bound = float(xlogy(totals, totals).sum() + self._masses @ self._log_stay)

    def _risks(self, x: Array) -> _Risks:
        u = x[self._order]
        u = u - u.max()
        logs = u + self._log_weights
        log_totals = np.append(np.logaddexp.accumulate(logs[::-1])[::-1], -math.inf)
        whole, later = self._log_stay + log_totals[self._with], self._log_gone + log_totals[self._without]
        shares = expit(whole - later)
        masses = self._by_start(self._masses * shares, self._masses * expit(later - whole))
        with np.errstate(divide="ignore"):
            log_hazards = np.logaddexp.accumulate(np.log(masses[:-1]) - log_totals[:-1])
        value = float(self._masses @ np.logaddexp(whole, later) - self._observed @ u)
        return _Risks(value, logs, log_totals, shares, masses, np.exp(logs + log_hazards))

    def _by_start(self, whole: Array, later: Array) -> Array:
        """Two amounts for each event, summed by the place at which their risk sets start."""
        size = len(self._order) + 1
        return np.bincount(self._with, whole, size) + np.bincount(self._without, later, size)

    def _unsorted(self, values: Array, like: Array) -> Array:
        out = np.zeros(len(like))
        out[self._order] = values
        return out

    def __call__(self, x: Array) -> float:
        return self._risks(x).value

    def gradient(self, x: Array) -> Array:
        return self.value_and_gradient(x)[1]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        at = self._risks(x)
        return at.value, self._unsorted(at.expected - self._observed, x)

    @property
    def lipschitz(self) -> float:
        return 0.5 * float(self._masses.sum())

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        at = self._risks(x)
        # Runs of rows whose totals are within a safe range of one another share a scale.
        levels = np.floor((at.log_totals[0] - at.log_totals[:-1]) / 300)
        cuts = [0, *(np.flatnonzero(np.diff(levels)) + 1), len(levels)]
        runs = [slice(start, stop) for start, stop in pairwise(cuts)]
        scales = at.log_totals[0] - 300 * levels
        risks, totals = np.exp(at.logs - scales), np.exp(at.log_totals[:-1] - scales)

        def apply(direction: Array) -> Array:
            d = direction[self._order]
            means, pulls = np.zeros(len(d) + 1), np.zeros(len(d) + 1)
            for run in reversed(runs):
                carried = means[run.stop] * math.exp(at.log_totals[run.stop] - scales[run.start])
                means[run] = (np.cumsum((risks[run] * d[run])[::-1])[::-1] + carried) / totals[run]
            amounts = self._masses * (at.shares * means[self._with] + (1 - at.shares) * means[self._without])
            sources = self._by_start(amounts * at.shares, amounts * (1 - at.shares))
            for run in runs:
                carried = pulls[run.start - 1] * math.exp(min(scales[run.start] - scales[run.start - 1], 0))
                pulls[run] = np.cumsum(sources[run] / totals[run]) + carried
            return self._unsorted(at.expected * d - risks * pulls[:-1], direction)

        return apply

    def conjugate_gap(self, x: Array, v: Array) -> float | None:
        """Exact for Breslow's form. Efron's lies above a sum over nested sets that touches it at ``x``."""
        at, dual = self._risks(x), v[self._order]
        expected, slack = dual + self._observed, 1e-12 * self._masses.sum()
        # The conjugate is the entropy of handing each set's mass out to its rows, in the amounts `expected`.
        waiting = np.cumsum(at.masses[:-1] - expected)
        misses = -expected.min(), -waiting.min(), abs(waiting[-1]), np.abs(v).sum() - np.abs(dual).sum()
        if not max(misses) <= slack:
            return None
        expected, waiting = np.maximum(expected, 0.0), np.maximum(waiting, 0.0)
        entropy = xlogy(expected, expected) + xlogy(waiting, waiting)
        entropy -= xlogy(waiting + expected, waiting + expected)
        value = inner(at.masses[:-1], at.log_totals[:-1]) - inner(expected, at.logs)
        return max(value + float(entropy.sum()), 0.0)
