"""Many problems that share one dictionary: blocks, threads, Dask and checkpoints."""

from proxkit.batch._coherence import least_coherence
from proxkit.batch._solve import BatchResult, solve_batch
from proxkit.batch._support_sweep import SupportSweep
from proxkit.batch._sweeps import SweepResult, block_coordinate

__all__ = ["BatchResult", "SupportSweep", "SweepResult", "block_coordinate", "least_coherence", "solve_batch"]
