"""The reduced problem and the dual recovery where the penalty sums norms of bundles of differences."""

from functools import cached_property

import numpy as np

from proxkit.core import Problem
from proxkit.core._types import Array
from proxkit.linops._bundles import Bundles, GroundedContraction
from proxkit.prox import L1, GroupL2
from proxkit.sieves._recovery import Recovery
from proxkit.sieves._reduced import Reduced
from proxkit.smooth import SquaredDistance
from proxkit.solvers._bundle_ascent import BundleSweeps

_SWEEPS = 1000


class BundleReduced(Reduced):
    """Fused entries become one, and so do bundles that then have the same edges, with their total weight."""

    space: GroundedContraction

    def __init__(self, problem: Problem, form: Bundles, zero: Array) -> None:
        self._full, self._form, self.zero = problem, form, self._whole(form, zero)
        self.space = GroundedContraction(form.graph, self.zero)
        self.held = self._whole(form, self.space.vanishing)
        self.keep = np.flatnonzero(~self.held)
        self._row = np.arange(len(self.keep))
        self._share = self._sign = np.ones(len(self.keep))

    @staticmethod
    def _whole(form: Bundles, rows: Array) -> Array:
        return form.by_edge(np.logical_and.reduceat(rows, form.starts[:-1]))

    @cached_property
    def _problem(self) -> Problem:
        form, space = self._form, self.space
        if len(self.keep) == len(self.held):
            return self._full
        # With no entry left, the sieve has nothing to solve and reads only the shape.
        mass = space.basis.adjoint(form.mass)
        centre = space.basis.adjoint(form.mass * form.centre) / np.where(mass > 0, mass, 1.0)
        smooth = (
            SquaredDistance(centre, weights=mass) if space.size else self._full.smooth.compose(space.basis)
        )
        if not len(self.keep):
            return Problem(smooth, L1())

        edges = np.flatnonzero(~space.vanishing)
        bundle = form.by_edge(np.arange(len(form.weights)))
        firsts = np.flatnonzero(np.diff(bundle[edges], prepend=-1))
        kept, sizes = bundle[edges[firsts]], np.diff(firsts, append=len(edges))
        place = np.arange(len(edges)) - np.repeat(firsts, sizes)
        models, twin, signs = self._twins(edges, firsts, place)
        totals, offsets = np.bincount(twin, form.weights[kept]), np.cumsum(sizes[models]) - sizes[models]

        # An edge of a kept bundle may vanish. It follows its bundle's first row, and carries no flow.
        owner, live = np.searchsorted(kept, bundle[self.keep]), ~space.vanishing[self.keep]
        self._row = offsets[twin][owner]
        self._row[live] += place
        self._sign = signs[owner] * live
        self._share = self._sign * (form.weights[kept] / np.where(totals > 0, totals, 1.0)[twin])[owner]
        labels = np.repeat(np.arange(len(models)), sizes[models])
        rows = edges[(firsts[models] - offsets)[labels] + np.arange(len(labels))]
        return Problem(smooth, GroupL2(labels, weights=totals), operator=space.operator(rows))

    def _twins(self, edges: Array, firsts: Array, place: Array) -> tuple[Array, Array, Array]:
        """One bundle of each kind, the kind of each bundle, and -1 where its edges are turned round.

        Bundles are told apart by a 64-bit hash. A collision could only cost a round: the certificate is the
        full problem's.
        """
        draw = np.random.default_rng(0).bit_generator.random_raw
        marks = np.asarray(draw(self.space.size + 1))[self.space.labels]
        heads, tails = (marks[ends[edges]] for ends in self._form.graph.ends())
        keys = np.add.reduceat((heads - tails) * (np.asarray(draw(place.max() + 1)) | 1)[place], firsts)
        _, models, twin = np.unique(np.minimum(keys, -keys), return_index=True, return_inverse=True)
        return models, twin, np.where(keys == keys[models][twin], 1.0, -1.0)

    def widen(self, fused: Array) -> "BundleReduced":
        zero = self.held.copy()
        zero[self.keep] = fused[self._row]
        return BundleReduced(self._full, self._form, zero)


def recover_bundles(
    problem: Problem, form: Bundles, part: Reduced, gradient: Array, dual: Array, budget: float, effort: int
) -> Recovery:
    """``recover`` by sweeps over the held bundles. Where they stall, the pieces that they show come apart."""
    if len(part.keep) == len(part.held):
        return Recovery(dual, True, part.held)
    held, care = part.held[form.starts[:-1]], 0.4**effort
    sweeps = BundleSweeps(form, problem.lam, np.ones(len(gradient)), -gradient, dual, held)
    sweeps.shift(-part.space.unbalanced(sweeps.x))
    energy, done, stalled = float(sweeps.x @ sweeps.x) / 2, 0, np.inf
    while energy > budget and done < _SWEEPS << min(effort, 4):
        energy = sweeps.run(count := 10 + done // 5, 1)
        done += count
        if energy > max(stalled, budget):
            between = float(np.sum(sweeps.averaged() ** 2)) / 2
            if between > 0.9 * budget and energy - between <= care * max(budget / 2, between / 50):
                break
        stalled = (1 - 0.2 * care) * energy
    if energy <= budget:
        return Recovery(sweeps.flow.copy(), True, np.zeros_like(part.held))
    apart = form.norms(problem.apply(sweeps.averaged())) > 0
    return Recovery(sweeps.flow.copy(), False, form.by_edge(apart & held))
