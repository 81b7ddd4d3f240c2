"""Choosing among graphs on the same samples, without labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxkit.cluster._count import lowest_spectrum
from proxkit.cluster._spectral import MIN_CLUSTER, components, normalized
from proxkit.core._pickling import Stored
from proxkit.core._types import Array

# A graph is refused if its balance or its evenness is below these shares of the first candidate's.
_BALANCE, _EVENNESS = 0.9, 0.5
# Graphs that score this much have all but fallen into their clusters, and the first of them is kept.
_FLAWLESS = 1e4


@dataclass(frozen=True)
class Candidate(Stored):
    """How clearly one graph shows its ``k`` clusters. ``e`` is its normalized Laplacian's spectrum.

    Attributes
    ----------
    eigengap : float
        ``e[k+1] / mean(e[1..k]) - 1``, the score of Fan et al. It favours sparse graphs.
    cut_ratio : float
        ``e[k+1]`` over the mean share of a cluster's weight that leaves it. It favours dense graphs.
    balance : float
        The exponential of the entropy of the clusters' sizes, over ``k``. Equal sizes give one.
    evenness : float
        The squared mean of the degrees over their mean square. Equal degrees give one.
    """

    name: str
    eigengap: float
    cut_ratio: float
    balance: float
    evenness: float

    @property
    def score(self) -> float:
        return self.eigengap * self.cut_ratio

    def fault(self, reference: "Candidate") -> str | None:
        """Why the score is not to be trusted: cutting off a chip, or a graph of stars, earns a high one."""
        if self.balance < _BALANCE * reference.balance:
            return "its clusters are lopsided"
        return "a few hubs hold its edges" if self.evenness < _EVENNESS * reference.evenness else None


class Selection(Stored):
    """``chosen`` names the best of the ``candidates``, of which the first is the reference.

    Printing it gives the reason.
    """

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        self.candidates = tuple(candidates)
        sound = [candidate for candidate in candidates if candidate.fault(candidates[0]) is None]
        self.chosen = max(sound, key=lambda candidate: min(candidate.score, _FLAWLESS)).name

    def __repr__(self) -> str:
        lines = [f"Chose {self.chosen} codes, whose graph separates its clusters most clearly."]
        if sum(c.score >= _FLAWLESS for c in self.candidates) > 1:
            lines[0] += f" Scores above {_FLAWLESS:g} count as equal, and the first of those is taken."
        for c in self.candidates:
            figures = f"score {c.score:.3g} = eigengap {c.eigengap:.3g} x cut ratio {c.cut_ratio:.3g}"
            fault = c.fault(self.candidates[0])
            lines.append(f"  {c.name}: {figures}" + (f"; refused, since {fault}" if fault else ""))
        return "\n".join(lines)


def judge(name: str, affinity: Any, labels: Array) -> Candidate:
    """The figures of a graph and its clustering. With more components than clusters, it scores zero."""
    W, k, links = normalized(affinity), int(labels.max()) + 1, sp.coo_array(affinity)
    shares, degrees = np.unique(labels, return_counts=True)[1] / len(labels), links.sum(axis=1)
    balance = float(np.exp(-shares @ np.log(shares)) / k)
    evenness = float(degrees.mean() ** 2 / np.mean(degrees**2)) if degrees.any() else 0.0
    # As in the spectral step, tiny components take no cluster if the others can supply them all.
    members = components(W)[1]
    large = [nodes for nodes in members if len(nodes) >= MIN_CLUSTER]
    members = large if sum(map(len, large)) > max(k, len(labels) / 2) else members
    if len(members) > k:
        return Candidate(name, 0.0, 0.0, balance, evenness)
    values, own = lowest_spectrum(W, members, k + 1)[0], labels[links.row]
    volumes = np.bincount(own, links.data, k)
    leaving = np.bincount(own, links.data * (own != labels[links.col]), k) / np.where(volumes > 0, volumes, 1)
    inner, outer = float(values[:k].mean()), float(values[-1])
    eigengap, cut_ratio = (outer - inner) / (inner + 1e-6), outer / (float(leaving.mean()) + 1e-6)
    return Candidate(name, eigengap, cut_ratio, balance, evenness)
