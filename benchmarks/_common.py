"""What every benchmark shares: options, data, timing, memory and tables."""

import argparse
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def options(description: str | None) -> argparse.ArgumentParser:
    """A parser with the ``--data`` folder option."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="folder of NAME.npz files; real data is skipped without it")
    return parser


def load(folder: Path, name: str, *, unit_rows: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Samples and labels of one data set."""
    with np.load(folder / f"{name}.npz") as file:
        X, y = file["X"].astype(float), file["y"].ravel()
    return (X / np.linalg.norm(X, axis=1, keepdims=True) if unit_rows else X), y


def timed(run: Callable[[], T], repeat: int = 1) -> tuple[float, T]:
    """The least wall time of ``repeat`` calls, and the last result."""
    best = np.inf
    for _ in range(repeat):
        start = time.perf_counter()
        result = run()
        best = min(best, time.perf_counter() - start)
    return best, result


def raced(runs: Sequence[Callable[[], Any]], repeat: int) -> list[tuple[float, Any]]:
    """``timed`` for each of ``runs``. They take turns, so that all meet the same spells of a busy host."""
    outcomes: list[tuple[float, Any]] = [(np.inf, None)] * len(runs)
    for _ in range(repeat):
        for index, run in enumerate(runs):
            seconds, result = timed(run)
            outcomes[index] = min(seconds, outcomes[index][0]), result
    return outcomes


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
