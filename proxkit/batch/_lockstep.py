"""Blocks for a penalty that is known only by its value and its prox, in NumPy or compiled."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.batch._compiled import SievedBlocks, TwinBlocks
from proxkit.batch._job import Job
from proxkit.batch._traits import find_traits
from proxkit.core._structure import KernelForm
from proxkit.core._types import Array
from proxkit.prox import L1, L1Affine
from proxkit.prox._sum_to_one import without_sum
from proxkit_cy.batch import oracle
from proxkit_cy.batch.coding import Coder
from proxkit_cy.batch.dictionary import Dictionary
from proxkit_cy.batch.lockstep import Lockstep

# So many targets share each call of a separable prox in Python. Any other is called for each target, and a
# few of those are enough to make a turn with the GIL worth its price.
_SHARING, _TAKING_TURNS = 128, 12


class LockstepBlocks(SievedBlocks):
    """The targets of a block take their steps together, and share the calls of a separable prox."""

    def __init__(self, job: Job, n_jobs: int | None) -> None:
        super().__init__(job, n_jobs)
        # The constraint sum(x) = 1 joins the quadratic, which spares the prox its search for a multiplier.
        inner = without_sum(job.penalty)
        self._penalty, self._affine = inner or job.penalty, inner is not None
        self._traits = find_traits(self._penalty, job.n_main, job.lam, 1 / (job.squares.max() or 1.0))

    @classmethod
    def of(cls, job: Job, n_jobs: int | None) -> "LockstepBlocks | None":
        """This way to run ``job``, if it is open."""
        if job.solver is not None or job.n_main < job.atoms.shape[0] or job.n_main < 2:
            return None
        blocks = cls(job, n_jobs)
        return None if blocks._traits is None else blocks

    @cached_property
    def _kernel(self) -> KernelForm | None:
        """The penalty's kernel, if that takes any subset of the atoms."""
        assert self._traits is not None
        takes_subsets = self._traits.symmetric or self._traits.separable
        return self._penalty.kernel_form((self.job.n_main,)) if takes_subsets else None

    @property
    def method(self) -> str:  # type: ignore[override]
        return f"secant steps under AdaptiveSieve, {'in lockstep' if self._kernel is None else 'compiled'}"

    @property
    def block_size(self) -> int:
        if self._kernel is not None:
            return super().block_size
        return int(max(1, min(_SHARING, self.job.block_budget // (24 * self.job.atoms.shape[1] + 100_000))))

    def prepare(self) -> Dictionary:
        self._kernel  # noqa: B018  (any compiling is done before the threads start)
        return super().prepare()

    def _first_codes(self, block: range, stop: Array) -> Any:
        assert self._traits is not None
        if self.job.x0 is not None or self._traits.l1_start is None:
            return self.job.first_codes(block)
        penalty = (L1Affine if self._affine else L1)(weights=self._traits.l1_start)
        start = TwinBlocks(replace(self.job, penalty=penalty, tol=1e-3), 1).code(self.prepare(), block, stop)
        starts = np.concatenate([[0], np.cumsum(start["counts"])])
        return sparse.csr_array((start["data"], start["indices"], starts), (len(block), self.job.n_main))

    def _coder(self, atoms: Dictionary) -> Coder:
        job, traits, form = self.job, self._traits, self._kernel
        assert traits is not None
        shared = traits.symmetric and traits.separable
        source: oracle.Oracle
        if form is None:
            source = oracle.Interpreted(self._penalty, job.n_main, traits.symmetric, traits.separable)
        else:
            weights = None if form.weights is None else np.ascontiguousarray(form.weights, np.float64)
            source = oracle.Compiled(form.kernel, weights, form.factor)
        return Lockstep(
            atoms,
            source,
            lam=job.lam,
            convex=self._penalty.convex,
            affine=self._affine,
            labels=None if traits.symmetric else self._penalty.groups((job.n_main,)),
            wanted=self._wanted,
            width=1 if form is not None else min(self.block_size, _SHARING if shared else _TAKING_TURNS),
            budget=job.block_budget,
            tol=job.tol,
            max_iter=job.max_iter,
            symmetric=traits.symmetric,
            separable=traits.separable,
            bounds=traits.bounds,
            dual=traits.dual,
            at_zero=traits.at_zero,
        )
