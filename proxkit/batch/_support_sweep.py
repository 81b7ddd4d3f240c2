"""Codes that pay for differing in support from their neighbours' codes."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.batch._job import as_atoms, squared_norms
from proxkit.core._types import Array
from proxkit.core._validation import as_integer, as_matrix, as_number
from proxkit_cy.batch import support_sweep

_CACHED_PER_ROW = 512
_BYTES_PER_CACHED = 16


class SupportSweep:
    """One compiled sweep of FPGD-SP over the rows of ``Z``, for ``block_coordinate``. It lowers

    ``sum_i |x_i - X.T z_i|^2 + gamma / 2 * sum_ij S_ij d(z_i, z_j)``, with ``Z_ii = 0``,

    where ``d`` counts the positions, other than ``i`` and ``j``, at which exactly one of the codes is zero.
    Each row's iterates are those of ``solvers.FPGDSP`` with ``prox.L0``, but only the entries that can move
    are touched. Rows take their turns from the best fitted to the worst in the first codes that are swept,
    so the order of the samples does not matter.

    Parameters
    ----------
    X : array or sparse matrix of shape (n, p)
        A sample in each row.
    graph : sparse matrix of shape (n, n)
        ``S``, nonnegative. It may be directed: only ``S + S.T`` enters the objective.
    gamma : float
        The weight of the support distances.
    step : float, optional
        The step. By default it is the largest at which no penalized entry can enter a support,
        ``gamma * w / 2`` for rows of unit length, where ``w`` is the least weight in ``(S + S.T) / 2``; a row
        with ``m`` movable entries takes at most ``1 / (2 m)``. A given step that diverges on a row is halved
        for that row, with a warning.
    max_iter : int
        The most FPGD-SP iterations for a row in one sweep.
    tol : float
        A row stops once no entry moves by more than ``tol * step``.
    working_memory : float
        The most megabytes for cached inner products.
    """

    def __init__(
        self,
        X: Any,
        graph: Any,
        *,
        gamma: float = 0.1,
        step: float | None = None,
        max_iter: int = 500,
        tol: float = 1e-4,
        working_memory: float = 1024,
    ) -> None:
        self.gamma = as_number(gamma, "gamma", positive=True)
        self.max_iter, self.tol = as_integer(max_iter, "max_iter", low=1), as_number(tol, "tol")
        budget = 1e6 * as_number(working_memory, "working_memory", positive=True)
        X = as_atoms(X, "X", budget)
        self._n = X.shape[0]
        graph = self._square(graph, "graph")
        if (graph.data < 0).any():
            raise ValueError("graph has negative weights")
        self._graph = sparse.csr_array((graph + graph.T) / 2).sorted_indices()
        if not np.diff(self._graph.indptr).all():
            raise ValueError("graph must give every sample a neighbour, or nothing keeps its code sparse")

        self._cap = step is None
        if step is None:
            # The convergence theorem's 2 tau / G^2. tau is the least price of an entry, and no entry of
            # the gradient exceeds G = 2 max |x|^2 while a code fits no worse than the zero code.
            bound = 2 * (float(squared_norms(X).max()) or 1.0)
            step = 2 * self.gamma * self._graph.data.min() / bound**2
        self.step = as_number(step, "step", positive=True)
        self._gram = support_sweep.Gram(X, int(min(budget / _BYTES_PER_CACHED, _CACHED_PER_ROW * self._n)))
        self._order: Array | None = None
        self._warned = False

    def __call__(self, codes: Any) -> sparse.csr_array:
        """The codes after one sweep."""
        codes = self._square(codes, "codes")
        if self._order is None:
            self._order = np.argsort(support_sweep.residuals(self._gram, codes), kind="stable")
        codes, n_halved = support_sweep.sweep(
            self._gram,
            self._graph,
            codes,
            self._order,
            self.gamma,
            self.step,
            self._cap,
            self.max_iter,
            self.tol,
        )
        if n_halved and not self._warned:
            self._warned = True
            message = f"step={self.step:g} diverged on {n_halved} codes, and was reduced for them."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return codes

    def objective(self, codes: Any) -> float:
        """The objective at ``codes``."""
        codes = self._square(codes, "codes")
        S, support = self._graph, abs(codes.sign())
        # Half of sum_ij S_ij (|z_i|_0 + |z_j|_0 - 2 shared - [Z_ij != 0] - [Z_ji != 0]), for a symmetric S.
        distance = (S @ support.sum(axis=1)).sum() - ((S @ support + S) * support).sum()
        return float(support_sweep.residuals(self._gram, codes).sum() + self.gamma * distance)

    def _square(self, matrix: Any, name: str) -> sparse.csr_array:
        matrix = sparse.csr_array(as_matrix(matrix, name), copy=True)
        if matrix.shape != (self._n, self._n) or matrix.diagonal().any():
            raise ValueError(f"{name} must have shape {(self._n, self._n)} and a zero diagonal")
        matrix.eliminate_zeros()
        return matrix
