"""Many problems that share one dictionary: blocks, threads, Dask and checkpoints."""
