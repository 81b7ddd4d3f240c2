"""Progress bars."""

import sys
from typing import Any


def progress_bar(iterable: Any = None, *, disable: bool = False, **options: Any) -> Any:
    """A ``tqdm`` bar on standard error. It is silent where there is none, as under pythonw."""
    from tqdm.auto import tqdm

    silent = sys.stderr is None or getattr(sys.stderr, "closed", False)
    return tqdm(iterable, disable=disable or silent, **options)
