"""Accelerated ascent on the dual, a bundle of edges at a time."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit.core import Problem, State
from proxkit.core._types import Array
from proxkit.linops._bundles import Bundles
from proxkit_cy.graph.bundles import curvatures, sweep

# With momentum, a full step overshoots.
_DAMPING = 0.8
# Sweeps between two moves of the anchors, and about the most edge updates between two states.
_INNER, _WORK = 10, 50_000_000


class BundleSweeps:
    """Sweeps over the bundles ``active``, with ``x = start - B' flow / mass`` and feasible flows."""

    def __init__(
        self, form: Bundles, lam: float, mass: Array, start: Array, flow: Array, active: Array
    ) -> None:
        self._form, self._capacity, self._active = form, lam * form.weights, np.flatnonzero(active)
        self._mass, self._mobility = np.append(mass, 0.0), np.append(1 / mass, 0.0)
        self._steps = _DAMPING / curvatures(form.graph, form.starts, self._mobility)
        sizes = form.norms(flow)
        outside = sizes > self._capacity
        flow = flow * form.by_edge(np.where(outside, self._capacity / np.where(outside, sizes, 1.0), 1.0))
        x = np.append(start, 0.0) - self._mobility * form.graph.divergence(flow[:, None])[:, 0]
        self._x, self._flow, self._streak = np.array([x, x]), np.array([flow, flow]), 0

    @property
    def x(self) -> Array:
        return self._x[0, :-1]

    @property
    def flow(self) -> Array:
        return self._flow[0]

    def shift(self, change: Array, nodes: Array | slice = slice(-1)) -> None:
        """Add ``change`` to the start, at these nodes."""
        self._x[:, nodes] += change

    def run(self, count: int, delay: float) -> float:
        """Sweep ``count`` times, and return the energy ``sum(mass x^2) / 2``."""
        self._streak, energy = sweep(
            *(self._form.graph, self._form.starts, self._active, self._capacity, self._steps, self._mobility),
            *(self._x, self._flow, count, self._streak, delay),
        )
        return energy

    def averaged(self) -> Array:
        """``x``, averaged over each piece that the active bundles with room to spare join."""
        room = np.zeros(len(self._capacity), bool)
        room[self._active] = (self._form.norms(self.flow) < self._capacity * (1 - 1e-11))[self._active]
        return piece_means(self._form, self._form.by_edge(room), self.x, self._mass[:-1])


def piece_means(form: Bundles, joined: Array, x: Array, mass: Array) -> Array:
    """The weighted mean of ``x`` over each component of the edges ``joined``; zero in the ground's."""
    count, labels = form.graph.components(joined)
    totals = np.bincount(labels[:-1], mass, count)
    means = np.bincount(labels[:-1], mass * x, count) / np.where(totals > 0, totals, 1.0)
    means[labels[-1]] = 0.0
    return means[labels[:-1]]


def bundle_ascent(problem: Problem, form: Bundles, start: State) -> Iterator[State]:
    """The states of ``EdgeAscent`` on a problem in this form.

    An entry without mass is tied to an anchor that follows it: the accelerated proximal point method.
    """
    # Differences ignore an offset of each component, and the restart test is sharper without one.
    offset = piece_means(form, np.ones(form.graph.m, bool), form.centre, form.mass)
    missing = form.mass == 0
    if not problem.lam:
        yield State(np.where(missing, offset, form.centre), np.zeros(problem.dual_shape))
        return
    centre = np.where(missing, start.x if start.x.any() else offset, form.centre) - offset
    mass = np.where(missing, _tie(problem, form, centre), form.mass) if missing.any() else form.mass
    flow = np.zeros(form.graph.m) if start.dual is None else start.dual
    sweeps = BundleSweeps(form, problem.lam, mass, centre, flow, np.ones(len(form.weights), bool))
    loose = np.flatnonzero(missing)
    anchors = last = centre[loose]
    done, streak, most = 0, 0, max(_INNER, _WORK // form.graph.m)
    while done < start.max_iter:
        count = min(2 * _INNER + done // 5, most, start.max_iter - done)
        for inner in np.diff(np.r_[0:count:_INNER, count]) if len(loose) else [count]:
            sweeps.run(inner, 6)
            reached = sweeps.x[loose]
            streak = streak + 1 if (mass[loose] * (reached - anchors)) @ (reached - last) > 0 else 0
            ahead = reached + streak / (streak + 3) * (reached - last)
            sweeps.shift(ahead - anchors, loose)
            anchors, last = ahead, reached
        done += count
        x = sweeps.averaged() + offset
        yield State(x, sweeps.flow.copy(), problem.apply(x), n_iter=count)


def _tie(problem: Problem, form: Bundles, centre: Array) -> Array:
    """For each entry, a mass near the penalty's own curvature there, and at most a typical entry's."""
    lengths, typical = form.norms(problem.apply(centre)), float(np.median(form.mass[form.mass > 0]))
    spread = float(np.median(lengths[lengths > 0])) if lengths.any() else math.inf
    bend = form.by_edge(problem.lam * form.weights / np.maximum(lengths, spread))
    total = np.bincount(np.concatenate(form.graph.ends()), np.tile(bend, 2), form.graph.n)[:-1]
    return np.where(total > 0, np.minimum(total, typical), typical)
