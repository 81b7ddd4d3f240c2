"""What running blocks on threads and on Dask have in common."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from proxkit.storage._checkpoint import Arrays

Work = Callable[[Any, range, np.ndarray], Arrays]
Deliver = Callable[[int, Arrays], None]

# How long an interrupted run waits for its blocks to notice the stop flag.
GRACE_SECONDS = 0.5


class _OneBlasThread:
    """Pins BLAS to one thread. The setting is process-wide, so the last of overlapping users restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                with _briefly_in_control():
                    self._limit = _blas_libraries().limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                with _briefly_in_control():
                    self._limit.restore_original_limits()


def _briefly_in_control() -> Any:
    # threadpoolctl ignores all other threads from when one sets a limit until that one leaves a limiter.
    # Any thread may lift our limit, so each change ends by leaving a limiter that holds no library.
    return _blas_libraries().select(user_api=[]).limit()


@cache
def _blas_libraries() -> Any:
    # The scan of loaded libraries takes milliseconds, so it is done once, with SciPy's own BLAS loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _OneBlasThread()
