"""Checkpoints on disk, and the fingerprints that tie them to a run. Nothing here is public."""
