"""Many problems that share one dictionary: blocks, threads, Dask and checkpoints."""

from proxkit.batch._coherence import least_coherence
from proxkit.batch._solve import BatchResult, solve_batch

__all__ = ["BatchResult", "least_coherence", "solve_batch"]
