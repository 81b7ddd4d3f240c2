"""What running blocks on threads and on Dask have in common."""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxkit.storage._checkpoint import Arrays

Work = Callable[[Any, range, np.ndarray], Arrays]
Deliver = Callable[[int, Arrays], None]

# How long an interrupted run waits for its blocks to notice the stop flag.
GRACE_SECONDS = 0.5
