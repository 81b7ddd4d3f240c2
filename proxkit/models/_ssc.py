"""Sparse subspace clustering, as a scikit-learn estimator."""

import os
from typing import Any

from scipy import sparse

from proxkit.cluster import affinity_from_codes
from proxkit.cluster._graphs import check_keep_mass
from proxkit.core import ProxOperator, Sieve, Solver
from proxkit.core._validation import as_flag
from proxkit.models._base import GraphClustering
from proxkit.models._self_expression import ALPHA, self_expression


class SparseSubspaceClustering(GraphClustering):
    """Cluster points that lie near a union of linear or affine subspaces.

    Each point is coded by the others with ``self_expression``, and the graph of the codes is cut spectrally.

    Parameters
    ----------
    n_clusters : int or None
        None estimates it from the eigengap.
    ridge : float, optional
        A ridge links a point to more of its subspace. The default is 0.1 for linear ``"l1"``, and otherwise
        zero: with ``affine=True`` it would spread a code over every point that surrounds its own.
    penalty, affine, alpha, fit_weight, n_nonzero, outlier_weight, normalize
        As for ``self_expression``, but rows are scaled to unit length by default.
    keep_mass : float in (0, 1]
        The share of each code's l1 norm, from its largest entry down, that enters the affinity.
    solver, sieve, tol, max_iter, n_jobs, working_memory, checkpoint, client, verbose
        As for ``batch.solve_batch``.
    random_state : int, RandomState or None
        Seeds the spectral step.

    Attributes
    ----------
    labels_ : array of shape (n,)
    n_clusters_ : int
    representation_matrix_ : CSR array of shape (n, n)
        ``C``, with ``X ~ C @ X`` for the rows as they were coded.
    affinity_matrix_ : CSR array of shape (n, n)
    result_ : BatchResult
        The certificate of the codes of the distinct rows. None if all rows are equal.
    n_iter_ : int
    """

    def __init__(
        self,
        n_clusters: int | str | None = None,
        penalty: str | ProxOperator = "l1",
        *,
        affine: bool = False,
        alpha: float = ALPHA,
        fit_weight: float | None = None,
        ridge: float | None = None,
        n_nonzero: int | None = None,
        outlier_weight: float | None = None,
        normalize: bool = True,
        keep_mass: float = 0.7,
        solver: Solver | str = "auto",
        sieve: Sieve | str | None = "auto",
        tol: float = 1e-6,
        max_iter: int = 100_000,
        n_jobs: int | None = None,
        working_memory: float = 1024,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Any = None,
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.penalty = penalty
        self.affine = affine
        self.alpha = alpha
        self.fit_weight = fit_weight
        self.ridge = ridge
        self.n_nonzero = n_nonzero
        self.outlier_weight = outlier_weight
        self.normalize = normalize
        self.keep_mass = keep_mass
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.working_memory = working_memory
        self.checkpoint = checkpoint
        self.client = client
        self.verbose = verbose
        self.random_state = random_state

    def _check_parameters(self, n_points: int) -> None:
        check_keep_mass(self.keep_mass)

    def _codes(self, points: Any) -> sparse.csr_array:
        options = self.get_params(deep=False)
        for name in ("n_clusters", "normalize", "keep_mass", "random_state"):
            del options[name]
        if self.ridge is None:
            options["ridge"] = 0.1 if self.penalty == "l1" and not self.affine else 0.0
        self.result_ = self_expression(points, **options)
        self.n_iter_ = self.result_.n_iter
        return self.result_.x

    def _affinity(self, codes: sparse.csr_array) -> sparse.csr_array:
        return affinity_from_codes(codes, keep_mass=self.keep_mass)

    def _unit_rows(self) -> bool:
        return as_flag(self.normalize, "normalize")

    def _affine(self) -> bool:
        return as_flag(self.affine, "affine")
