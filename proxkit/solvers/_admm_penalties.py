"""ADMM's penalty parameters, one for each block: their first values, and the rules that change them."""

import math
from abc import ABC, abstractmethod

import numpy as np

from proxkit.core import Problem
from proxkit.core._numeric import inner, norm, ratio
from proxkit.core._types import Array
from proxkit.solvers._admm_steps import SmoothStep
from proxkit.solvers._splitting import mean_gains, typical_curvature
from proxkit.solvers._steps import first_rho

# Where y stays zero or a constraint is slack, a residual vanishes, and rho would run away.
_RANGE = 1e7
_SPREAD, _IRREGULAR = 1e3, 1e2
# After this iteration, rho rises no higher than this many times the ratio of the dual to y.
_LATE, _CEILING = 120, 10


def first_rhos(problem: Problem, update: SmoothStep, x: Array) -> Array:
    """Parameters in the data's units, at which the blocks together curve as much as the objective does."""
    maps = update.split.maps
    if not problem.convex:
        return np.full(len(maps), first_rho(problem))
    return typical_curvature(problem, x) / mean_gains(maps, problem.shape) / len(maps)


class Rule(ABC):
    """Changes the parameters ever more rarely, which keeps the convergence proof of fixed ones."""

    def __init__(self, rows: list[slice], rhos: Array, natural: Array, costly: bool) -> None:
        self._rows, self._natural, self._due, self._costly = rows, natural, 5, costly
        self._limits = np.minimum(rhos, natural / _RANGE), np.maximum(rhos, natural * _RANGE)
        self._last: tuple[Array, ...] | None = None

    @abstractmethod
    def propose(
        self, k: int, rhos: Array, image: Array, last_y: Array, y: Array, dual: Array
    ) -> Array | None:
        """New parameters after iteration ``k``, or None to keep these."""

    def _worthwhile(self, rhos: Array, proposal: Array, factor: float) -> Array | None:
        proposal = np.clip(proposal, *self._limits)
        far = np.abs(np.log(proposal / rhos)).max() > math.log(2.0 if self._costly else factor)
        return proposal if far else None


class Balance(Rule):
    """Moves each ``rho`` towards the ratio of how far its block's dual and ``y`` have lately gone.

    Those moves sum the primal and the dual residuals, which that ratio makes equal in ADMM's metric.
    """

    def propose(
        self, k: int, rhos: Array, image: Array, last_y: Array, y: Array, dual: Array
    ) -> Array | None:
        if k < self._due:
            return None
        self._due = k + 5 + k // 5
        (old_y, old_dual), self._last = self._last or (0 * y, 0 * dual), (y, dual)
        # Leaning to a larger rho pays early on. Later, a dual that is not unique drifts and would feed it.
        factors, lean = np.ones(len(rhos)), 1 + 1 / (1 + (k / 100) ** 2)
        for block, (rows, rho) in enumerate(zip(self._rows, rhos, strict=True)):
            pushed, moved = norm(dual[rows] - old_dual[rows]) / rho, norm(y[rows] - old_y[rows])
            if 1e-14 * (norm(y[rows]) + norm(dual[rows]) / rho) < pushed + moved < math.inf:
                factors[block] = math.sqrt(ratio(lean * pushed, moved))
            if k > _LATE and 1 < factors[block] < _IRREGULAR:
                ceiling = ratio(_CEILING * norm(dual[rows]), rho * norm(y[rows]))
                factors[block] = min(factors[block], max(ceiling, 1.0))
        proposal = rhos * factors.clip(0.2, 5.0)
        # An equation wants an infinite rho and a linear term none at all, so they keep near the other blocks.
        if (regular := (factors > 1 / _IRREGULAR) & (factors < _IRREGULAR)).any():
            levels = (proposal / self._natural)[regular]
            bounds = levels.min() / _SPREAD * self._natural, levels.max() * _SPREAD * self._natural
            proposal = proposal.clip(*bounds)
        return self._worthwhile(rhos, proposal, 1.3)


class SpectralRule(Rule):
    """Estimates the curvature of each term from successive points and subgradients."""

    _dual: Array | None = None

    def propose(
        self, k: int, rhos: Array, image: Array, last_y: Array, y: Array, dual: Array
    ) -> Array | None:
        last_dual, self._dual = self._dual, dual
        if k < self._due or last_dual is None:
            return None
        self._due = k + 2 + k // 50
        early = np.concatenate(
            [last_dual[r] + rho * (image - last_y)[r] for r, rho in zip(self._rows, rhos, strict=True)]
        )
        last, self._last = self._last, (image, early, y, dual)
        if last is None:
            return None
        proposal = rhos.copy()
        for block, rows in enumerate(self._rows):
            smooth = _secant_curvature((last[0] - image)[rows], (early - last[1])[rows])
            penalty = _secant_curvature((y - last[2])[rows], (dual - last[3])[rows])
            proposal[block] = (
                math.sqrt(smooth * penalty) if smooth and penalty else smooth or penalty or rhos[block]
            )
        return self._worthwhile(rhos, proposal.clip(rhos / 100, rhos * 100), 1.0)


def _secant_curvature(move: Array, slope_change: Array) -> float:
    """The hybrid Barzilai-Borwein estimate, or zero where the two changes barely correlate."""
    cross, moved, changed = inner(move, slope_change), inner(move, move), inner(slope_change, slope_change)
    if cross <= 0.2 * math.sqrt(moved * changed) or not moved * changed > 0:
        return 0.0
    steepest, least = changed / cross, cross / moved
    return least if 2 * least > steepest else steepest - least / 2
