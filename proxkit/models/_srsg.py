"""The support regularized sparse graph of Sun and Yang, as a scikit-learn estimator."""

import os
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from proxkit.cluster import affinity_from_codes
from proxkit.core import Array, ProxOperator, Solver
from proxkit.core._validation import as_integer, as_number
from proxkit.models._base import GraphClustering
from proxkit.models._support_codes import support_regularized_codes


class SupportRegularizedGraph(GraphClustering):
    """Cluster by sparse codes in which nearby points choose the same neighbours.

    Rows are scaled to unit length. From the l1-graph, block-coordinate descent lowers

    ``sum_i |x_i - X.T z_i|^2 + gamma / 2 * sum_ij S_ij d(z_i, z_j)``, with ``Z_ii = 0``,

    where ``S`` is the nearest-neighbour graph and ``d`` counts the positions, other than ``i`` and ``j``, at
    which exactly one of two codes is zero. The graph of the codes is then cut spectrally.

    Parameters
    ----------
    n_clusters : int or None
        None estimates it from the eigengap.
    gamma : float
        The weight of the support distances.
    n_neighbors : int
        The neighbours of each point in ``S``.
    penalty : ProxOperator, optional
        What an entry of a code pays its neighbours' price for; by default ``prox.L0()``, for being nonzero.
    solver : Solver or str
        The method for each code's problem.
    step : float, optional
        The solver's step. It is part of the model: a larger step prunes more. The default is ``gamma / 4``,
        and at most ``1 / (2 m)`` for a code with ``m`` movable entries (see ``batch.SupportSweep``).
    fit_weight : float
        The l1-graph minimizes ``|z|_1 + fit_weight / 2 * |x_i - X.T z|^2``; 20 is the paper's weight of 0.1.
    tol : float
        Stop when a sweep changes the objective by no more than this.
    max_iter : int
        The most sweeps.
    max_inner_iter : int
        The solver's most iterations for one code in one sweep.
    n_jobs, checkpoint, client
        For the l1-graph, as for ``batch.solve_batch``. The sweeps are sequential.
    working_memory : float
        Megabytes for cached inner products and tiles.
    verbose : bool
        Show progress.
    random_state : int, RandomState or None
        Seeds the spectral step.

    Attributes
    ----------
    labels_ : array of shape (n,)
    n_clusters_ : int
    representation_matrix_ : CSR array of shape (n, n)
        ``Z``, with ``X ~ Z @ X`` for the unit rows.
    affinity_matrix_ : CSR array of shape (n, n)
        ``(|Z| + |Z|.T) / 2``.
    objective_history_ : array
        The objective, over the distinct rows, at the l1-graph and after each sweep.
    n_iter_ : int
        The number of sweeps.
    result_ : SweepResult
        Its ``status`` tells convergence from a cycle or the limit on sweeps. None if all rows are equal.

    Examples
    --------
    >>> import proxkit as pk
    >>> X, y = pk.datasets.make_subspaces(90, n_subspaces=3, dim=3, random_state=0)
    >>> pk.cluster.accuracy(y, pk.SupportRegularizedGraph(3).fit_predict(X))
    1.0
    """

    _weighted_kmeans = True
    penalty: ProxOperator | None = None
    solver: Solver | str = "fpgdsp"

    def __init__(
        self,
        n_clusters: int | str | None = None,
        *,
        gamma: float = 0.1,
        n_neighbors: int = 5,
        penalty: ProxOperator | None = None,
        solver: Solver | str = "fpgdsp",
        step: float | None = None,
        fit_weight: float = 20.0,
        tol: float = 1e-5,
        max_iter: int = 100,
        max_inner_iter: int = 500,
        n_jobs: int | None = None,
        working_memory: float = 1024,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Any = None,
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.gamma = gamma
        self.n_neighbors = n_neighbors
        self.penalty = penalty
        self.solver = solver
        self.step = step
        self.fit_weight = fit_weight
        self.tol = tol
        self.max_iter = max_iter
        self.max_inner_iter = max_inner_iter
        self.n_jobs = n_jobs
        self.working_memory = working_memory
        self.checkpoint = checkpoint
        self.client = client
        self.verbose = verbose
        self.random_state = random_state

    def _check_parameters(self, n_points: int) -> None:
        for name in ("gamma", "fit_weight", "working_memory"):
            as_number(getattr(self, name), name, positive=True)
        for name in ("n_neighbors", "max_iter", "max_inner_iter"):
            as_integer(getattr(self, name), name, low=1)
        as_number(self.tol, "tol")
        if self.step is not None:
            as_number(self.step, "step", positive=True)

    def _codes(self, points: Any) -> sparse.csr_array:
        options = self.get_params(deep=False)
        del options["n_clusters"], options["random_state"]
        self.result_ = support_regularized_codes(points, **options)
        self.n_iter_ = self.result_.n_iter
        return self.result_.x

    @property
    def objective_history_(self) -> Array:
        check_is_fitted(self, "labels_")
        return np.empty(0) if self.result_ is None else self.result_.objectives

    def _affinity(self, codes: sparse.csr_array) -> sparse.csr_array:
        return affinity_from_codes(codes, rescale=False) / 2
