"""Blocks that run in the compiled sieve."""

import math
import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from proxkit import solvers
from proxkit.batch._gram import gram_planes
from proxkit.batch._job import Job
from proxkit.batch._newton import NewtonStart
from proxkit.batch._tiles import make_tiles
from proxkit.core._types import Array
from proxkit.storage._checkpoint import Arrays
from proxkit_cy.batch import dictionary
from proxkit_cy.batch.coding import Coder
from proxkit_cy.solvers import small_solvers
from proxkit_cy.solvers.quadratic import SmallSolver

# From this dimension on, or up to this many atoms, combining Gram rows beats multiplying by the atoms.
_GRAM_DIMENSION, _GRAM_IN_CACHE = 100, 1500
# Atoms of each sign that a round adds.
_WANTED = 24


class CompiledBlocks:
    """Runs a job whose penalty has a kernel and whose solver has a compiled twin."""

    def __init__(self, job: Job, n_jobs: int | None) -> None:
        self.job, self._n_jobs = job, n_jobs
        penalty, form = job.penalty, job.penalty.kernel_form((1,))
        assert form is not None
        self._form, self._l1 = form, penalty.l1_form((1,))
        self._weight = math.nan if form.weights is None else float(form.weights[0])
        self._affine = False
        self._ridge = 0.0 if self._l1 is None else float(self._l1.ridge[0])
        self._wanted = getattr(job.sieve, "batch", 2 * _WANTED) // 2 or 1
        if self._l1 is not None:
            self._weight, self._affine = float(self._l1.weights[0]), self._l1.affine is not None
        elif (sparsity := penalty.sparsity_form((1,))) is not None:
            k, self._affine = sparsity.k, sparsity.affine
            self._wanted = 2 if isinstance(job.solver, solvers.OMP) else k + 1
        self._start = NewtonStart(job, self._weight, self._ridge if job.solver is None else 0.0, self._affine)
        self._lock = threading.Lock()
        self._dictionary: dictionary.Dictionary | None = None

    @classmethod
    def of(cls, job: Job, n_jobs: int | None) -> "CompiledBlocks | None":
        """The compiled way to run ``job``, if there is one."""
        penalty = job.penalty
        form = penalty.kernel_form((1,)) if penalty.symmetric and penalty.sparsifying else None
        if form is None or form.factor != 1:
            return None
        if job.sieve is None or (not isinstance(job.sieve, str) and job.sieve.working_set_form() is None):
            return None
        blocks = cls(job, n_jobs)
        has_outliers = job.n_main < job.atoms.shape[0]
        if blocks._weight == 0 or (has_outliers and not (blocks._exact and blocks._weight == 1)):
            return None
        return blocks if blocks._small_solver() is not None else None

    @property
    def _exact(self) -> bool:
        return self._l1 is not None and (
            self.job.solver is None or type(self.job.solver) is solvers.ActiveSet
        )

    @property
    def method(self) -> str:
        name = type(self._small_solver() if self.job.solver is None else self.job.solver).__name__
        return f"{name} under AdaptiveSieve, compiled"

    @property
    def _step(self) -> float:
        return (1.0 if self.job.penalty.convex else 0.99) / self.job.lipschitz

    def _small_solver(self) -> SmallSolver | None:
        if self._exact:
            return small_solvers.ActiveSet()
        penalty: Any = self.job.penalty
        solver: Any = self.job.solver
        if solver is None and penalty.sparsity_form((1,)) is not None:
            return small_solvers.Pursuit(self._form.kernel, self._weight, self._step)
        solver = solver or (solvers.FISTA() if penalty.convex else solvers.PGD())
        return solver.compiled_form(penalty, self._form, self._step)

    @cached_property
    def _uses_gram(self) -> bool:
        job, (n, p) = self.job, self.job.atoms.shape
        if job.targets is not None or 8 * n * n > job.budget or (p < _GRAM_DIMENSION and n > _GRAM_IN_CACHE):
            return False
        if self._start.applies:
            return False
        # Correlations from the Gram matrix are differences, too rough for a nearly exact fit.
        return not job.penalty.convex or job.lam > 1e-6 * job.squares.max()

    @property
    def block_size(self) -> int:
        n, p = self.job.atoms.shape
        if self._uses_gram:
            return 32
        return int(max(1, min(512, max(n // 16, 40), self.job.block_budget // (24 * p + 8192))))

    def prepare(self) -> dictionary.Dictionary:
        """The compiled dictionary, made once on each machine."""
        with self._lock:
            if self._dictionary is None:
                atoms, n_main, squares = self.job.atoms, self.job.n_main, self.job.squares
                if self._uses_gram:
                    planes = gram_planes(atoms, squares.max() or 1.0, self._n_jobs)
                    self._dictionary = dictionary.Gram(*planes, squares, n_main)
                elif sparse.issparse(atoms):
                    data = np.ascontiguousarray(atoms.data)
                    self._dictionary = dictionary.Sparse(
                        data, atoms.indices, atoms.indptr, atoms.shape[1], squares, n_main
                    )
                else:
                    on_disk = 4 * atoms.size > self.job.budget / 2
                    tiles = make_tiles(atoms, math.sqrt(squares.max()) or 1.0, on_disk=on_disk)
                    self._dictionary = dictionary.Dense(atoms, *tiles, squares, n_main)
            return self._dictionary

    def solve(self, block: range, stop: Array) -> Arrays:
        job, atoms, solver = self.job, self.prepare(), self._small_solver()
        assert solver is not None
        coder = Coder(
            atoms,
            solver,
            self._form.kernel,
            lam=job.lam,
            weight=self._weight,
            ridge=self._ridge,
            l1_form=self._l1 is not None,
            affine=self._affine,
            wanted=self._wanted,
            step=0.0 if job.penalty.convex else self._step,
            tol=job.tol,
            max_iter=job.max_iter,
        )
        targets = None if isinstance(atoms, dictionary.Gram) else job.dense_targets(block)
        data, indices, counts, figures = coder.code(
            targets, job.own_atoms(block), stop, self._start.for_block(block)
        )
        return {"data": data, "indices": indices.astype(np.int32), "counts": counts, "figures": figures}

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledBlocks, (self.job, self._n_jobs)
