"""Where to cut a convex clustering path, when small groups do not count as clusters."""

import math
from typing import Any, NamedTuple

import numpy as np

from proxkit.cluster._rows import renumber
from proxkit.cluster._search import PathSearch
from proxkit.cluster._strays import Strays
from proxkit.core import Result
from proxkit.core._types import Array

# By default a cluster has this share of the mean cluster size, or without a count this share of the samples.
_SHARE_OF_MEAN, _SHARE_OF_ALL = 0.15, 0.02
# Merges of clusters closer together than this share of lam are not told apart.
_RESOLUTION = 1e-3


class Cut(NamedTuple):
    """A point of the path, its labels, a mask of the attached points, and the size that made a cluster."""

    result: Result
    labels: Array
    strays: Array
    least: int


class Cutter:
    """Chooses a clustering along ``search``. ``least`` is the least size of a cluster, or None to choose it.

    Under a size that is chosen here, a smaller group that is far from everything is a cluster too.
    """

    def __init__(self, search: PathSearch, X: Array, weights: Any, least: int | None) -> None:
        self._search, self._strays, self._n = search, Strays(X, weights), len(X)
        self._automatic, self._least = least is None, least or 1

    def at(self, result: Result, most: int | None = None) -> Cut:
        """The clustering at ``result``, with no more than the ``most`` largest of its clusters."""
        groups = self._search.groups(result)
        sizes, kept = np.bincount(groups), self._clusters(groups)
        kept[sizes.argmax()] = True
        if most is not None and self._least > 1:
            # A small cluster is one for being far from everything, so it is the last to be dissolved.
            rank = np.where(kept, np.where(sizes < self._least, np.inf, sizes), 0)
            rank[sizes.argmax()] = np.inf
            kept[np.lexsort((-sizes, -rank))[most:]] = False
        return Cut(result, renumber(self._strays.attach(groups, kept)), ~kept[groups], self._least)

    def with_count(self, wanted: int, **shown: Any) -> Cut:
        """The last clustering of the path that has ``wanted`` clusters."""
        search = self._search
        if self._automatic:
            self._least = math.ceil(_SHARE_OF_MEAN * self._n / wanted)
        path = search.climb(wanted, **shown)
        while self._least > 1 and (index := self._last_with(wanted)) is None:
            if not self._automatic:
                return self.at(max(reversed(path), key=self._count))
            self._least //= 2
        if self._least == 1:
            return self.at(search.nearest(wanted, **shown))
        assert index is not None
        count = self._count(path[index])
        while count > wanted and index + 1 < len(path):
            low, high = path[index].lam, path[index + 1].lam
            if high - low <= _RESOLUTION * high or high < 1e-12 * path[-1].lam:
                break
            if (found := self._count(search.refine(index + 1, 0.5))) >= wanted:
                index, count = index + 1, found
        if search.counts[index] == count == wanted:
            return self.at(search.middle(wanted), wanted)
        return self.at(path[index], wanted)

    def most_lasting(self, **shown: Any) -> Cut:
        """The clustering whose clusters last longest along the path, each weighted by its size."""
        search = self._search
        if self._automatic:
            self._least = max(2, math.ceil(_SHARE_OF_ALL * self._n))
        if self._least == 1:
            return self.at(search.most_stable(**shown))
        path = search.climb(**shown)
        if search.counts[-1] > 1:
            return self.at(path[-1])  # the components of a graph last for ever
        # A far point outlasts everything, so only the large clusters are followed.
        alive, lifetimes, covered = self._follow()
        scores = np.array([lifetimes[clusters].sum() * (len(clusters) > 1) for clusters in alive])
        if not scores.any():
            return self.at(next((point for point in reversed(path) if self._count(point) > 1), path[-1]))
        ranks = {i: (self._far(path[i]), covered[i]) for i in np.flatnonzero(scores == scores.max())}
        ties = [i for i, rank in ranks.items() if rank == max(ranks.values())]
        return self.at(search.pick([path[i] for i in ties]))

    def _follow(self) -> tuple[list[Array], Array, list[int]]:
        """The large clusters at each point, each one's size summed over the points, and the samples in them.

        A cluster stays the same while it takes in strays, and ends when it meets another.
        """
        alive, sizes, count = [], [], 0
        members = clusters = np.empty(0, np.intp)
        for groups in map(self._search.groups, self._search.path):
            _, first, size = np.unique(groups, return_index=True, return_counts=True)
            large, number = np.flatnonzero(size >= self._least), np.full(len(size), -1)
            number[groups[members]] = clusters
            new = large[np.bincount(groups[members], minlength=len(size))[large] != 1]
            number[new], count = count + np.arange(len(new)), count + len(new)
            members, clusters = first[large], number[large]
            alive.append(clusters)
            sizes.append(size[large])
        return alive, np.bincount(np.concatenate(alive), np.concatenate(sizes)), [s.sum() for s in sizes]

    def _far(self, result: Result) -> int:
        """The number of lone points and small groups that are clusters."""
        groups = self._search.groups(result)
        return int((self._clusters(groups) & (np.bincount(groups) < self._least)).sum())

    def _clusters(self, groups: Array) -> Array:
        return self._strays.clusters(groups, self._least, or_far=self._automatic)

    def _count(self, result: Result) -> int:
        return int(self._clusters(self._search.groups(result)).sum())

    def _last_with(self, wanted: int) -> int | None:
        """The last point with ``wanted`` clusters or more."""
        path, counts = self._search.path, self._search.counts
        enough = (i for i in reversed(range(len(path))) if counts[i] >= wanted)
        return next((i for i in enough if self._count(path[i]) >= wanted), None)
