"""Makes a failing case small, and writes it as Python."""

from collections.abc import Callable, Iterator

import numpy as np

from proxkit.core._types import Array
from proxkit.testing._cases import long_vector
from proxkit.testing._laws import attempt, rounded
from proxkit.testing._trial import Trial

_ATTEMPTS = 400
# A vector beyond this length is printed as a formula, which changing its entries would spoil.
_PRINTABLE = 64


def _is_formula(x: Array) -> bool:
    return x.size > _PRINTABLE and np.array_equal(x, long_vector(x.size))


def source(x: Array) -> str:
    """An expression for ``x``."""
    if _is_formula(x):
        return f"np.random.default_rng(0).standard_normal({x.size})"
    return f"np.array({x.tolist()})"


def _simpler(x: Array, step: float, move: int) -> Iterator[tuple[Array, float]]:
    """Cases to try in place of this one: move 0 changes it as a whole, and each later one an entry."""
    if move == 0:
        top = np.abs(x).max() or 1.0
        yield from ((rounded(x / top, 2), 1.0), (rounded(x / step, 2), 1.0), (x, 1.0), (x, 2.0))
        for digits in (1, 2, 3, 6):
            yield from ((rounded(x, digits), step), (x, float(rounded(step, digits))))
        for part in np.array_split(np.flatnonzero(x), 4):
            y = x.copy()
            y.flat[part] = 0.0
            yield y, step
    elif entry := x.flat[move - 1]:
        for value in (
            0.0,
            1.0,
            -1.0,
            2.0,
            *(rounded(entry, digits) for digits in (1, 2, 3, 4, 6, 9)),
            -entry,
        ):
            y = x.copy()
            y.flat[move - 1] = value
            yield y, step


def _complexity(x: Array, step: float) -> int:
    return sum(len(repr(value)) + (value != 1) for value in [step, *x[x != 0].tolist()])


def _shortest(law: Callable[[Trial], None], trial: Trial, error: Exception) -> tuple[Trial, Exception]:
    """By bisection, a prefix of a long vector that fails while one entry less passes."""
    passes = 0
    while (length := (passes + trial.x.size) // 2) > passes:
        shorter = Trial(trial.subject.like(shape=(length,)), trial.x[:length], trial.step)
        if type(found := attempt(law, shorter)) is type(error) and found is not None:
            trial, error = shorter, found
        else:
            passes = length
    return trial, error


def shrink(law: Callable[[Trial], None], trial: Trial, error: Exception) -> tuple[Trial, Exception]:
    """A case that fails in the same way, with as many zeros and as few digits as a greedy search finds."""
    if _is_formula(trial.x):
        trial, error = _shortest(law, trial, error)
        if _is_formula(trial.x):
            return trial, error
    if trial.x.size > _ATTEMPTS:
        return trial, error
    attempts, before = 0, None
    while trial is not before:
        before = trial
        for move in [0] * 4 + list(range(1, trial.x.size + 1)):
            current = _complexity(trial.x, trial.step)
            for x, step in _simpler(trial.x, trial.step, move):
                if attempts < _ATTEMPTS and _complexity(x, step) < current:
                    attempts += 1
                    smaller = Trial(trial.subject, x, step)
                    if type(found := attempt(law, smaller)) is type(error) and found is not None:
                        trial, error = smaller, found
                        break
    return trial, error
