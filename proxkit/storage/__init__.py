"""Checkpoints, the fingerprints that tie them to a run, and old pickles. Nothing here is public."""

import sys

from proxkit.storage._former import FormerModules

sys.meta_path.append(FormerModules())
