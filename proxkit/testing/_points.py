"""Runs laws that take a part and one point: those of smooth terms and of linear maps."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from proxkit.core._pairs import from_reals
from proxkit.core._types import Array, Shape
from proxkit.testing._complex import NOTE
from proxkit.testing._laws import attempt, failure, rounded

#: Gets the part, the point and a generator that depends on the point alone.
Law = Callable[[Any, Array, np.random.Generator], None]


def run_laws(
    part: Any,
    label: str,
    call: str,
    laws: Sequence[Law],
    points: Iterable[Array],
    *,
    flat: tuple[Shape, bool] | None = None,
) -> None:
    """Raise for the first law that a point breaks. ``call`` opens the call that reproduces it.

    If the points are flat, ``flat`` has the shape that they stand for, and whether that array is complex.
    """
    __tracebackhide__ = True

    def broken(law: Law, x: Array) -> Exception | None:
        return attempt(law, part, x.copy(), np.random.default_rng(zlib.crc32(x.tobytes())))

    points = list(points)
    for law in laws:
        for x in points:
            if (error := broken(law, x)) is None:
                continue
            for simplify in _simplifications(x.size):
                simpler = simplify(x) + 0.0
                if (found := broken(law, simpler)) is not None and type(found) is type(error):
                    x, error = simpler, found
            x, note = (x, None) if flat is None else (from_reals(x, *flat), NOTE if flat[1] else None)
            paste = f"x = np.array({x.tolist()})", f"pk.testing.{call}, at=x, laws={law.__name__!r})"
            raise failure(label, law, error, *paste, note=note)


def _simplifications(size: int) -> list[Callable[[Array], Array]]:
    def cleared(entries: Array) -> Callable[[Array], Array]:
        return lambda x: np.where(np.isin(np.arange(size), entries).reshape(x.shape), 0.0, x)

    parts = [np.arange(size), *np.array_split(np.arange(size), min(size, 32))]
    return [*map(cleared, parts), *(partial(rounded, digits=digits) for digits in (6, 3, 1)), np.sign]
