"""The threads of BLAS, of which the wheels of NumPy and of SciPy each bring a pool."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any


class _OneThread:
    """Pins libraries to one thread. That is process-wide, so the last of overlapping users restores it."""

    def __init__(self, *, of_scipy: bool) -> None:
        self._of_scipy, self._lock, self._users = of_scipy, threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                with _briefly_in_control():
                    self._limit = _libraries(self._of_scipy).limit(limits=1)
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


@cache
def _libraries(of_scipy: bool) -> Any:
    """The copy of BLAS that SciPy's wheel holds, or all the others."""
    paths = [library["filepath"] for library in _blas_libraries().info()]
    own = {path for path in paths if {"scipy", "scipy.libs"} & set(Path(path).parts[-3:-1])}
    return _blas_libraries().select(filepath=[path for path in paths if (path in own) == of_scipy])


#: Leaves the cores to NumPy's pool. An idle pool spins, so alternating between two is slower than one thread.
one_pool = _OneThread(of_scipy=True)
_other_pools = _OneThread(of_scipy=False)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Pins every BLAS to one thread."""
    with one_pool, _other_pools:
        yield
