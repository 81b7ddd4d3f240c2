"""Runs laws that take a part and one point: those of smooth terms and of linear maps."""

import inspect
import textwrap
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from proxkit.core._types import Array
from proxkit.core._validation import as_choice
from proxkit.testing._trial import Violation

#: Gets the part, the point and a generator that depends on the point alone.
Law = Callable[[Any, Array, np.random.Generator], None]


def chosen(laws: Sequence[Callable[..., None]], names: str | Iterable[str] | None) -> list[Any]:
    """The laws that the ``laws`` argument names, in their own order."""
    known = tuple(law.__name__ for law in laws)
    names = known if names is None else [names] if isinstance(names, str) else names
    wanted = {as_choice(name, "laws", known) for name in names}
    if not wanted:
        raise ValueError("laws must name at least one law")
    return [law for law in laws if law.__name__ in wanted]


def attempt(law: Callable[..., None], *arguments: Any) -> Exception | None:
    """What a law raised, if anything. Laws leave the domain on purpose, so warnings are silenced."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            law(*arguments)
    except Exception as error:
        return error
    return None


def failure(label: str, law: Callable[..., None], error: Exception, *paste: str) -> AssertionError:
    """The error that names the law, says what was seen and gives lines to paste."""
    statement = (inspect.getdoc(law) or "").replace("``", "")
    seen = str(error) if isinstance(error, Violation) else f"it raised {type(error).__name__}: {error}"
    lines = [f"{label} breaks the law '{law.__name__}': {statement}", textwrap.indent(seen, "  ")]
    failed = AssertionError("\n".join([*lines, "To reproduce:", *(f"    {line}" for line in paste)]))
    failed.__cause__ = None if isinstance(error, Violation) else error
    return failed


def run_laws(part: Any, label: str, call: str, laws: Sequence[Law], points: Iterable[Array]) -> None:
    """Raise for the first law that a point breaks. ``call`` opens the call that reproduces it."""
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
            paste = f"x = np.array({x.tolist()})", f"pk.testing.{call}, at=x, laws={law.__name__!r})"
            raise failure(label, law, error, *paste)


def _simplifications(size: int) -> list[Callable[[Array], Array]]:
    def rounded(digits: int) -> Callable[[Array], Array]:
        return np.vectorize(lambda value: float(f"{value:.{digits}g}"))

    def cleared(entries: Array) -> Callable[[Array], Array]:
        return lambda x: np.where(np.isin(np.arange(size), entries).reshape(x.shape), 0.0, x)

    parts = [np.arange(size), *np.array_split(np.arange(size), min(size, 32))]
    return [*map(cleared, parts), rounded(6), rounded(3), rounded(1), np.sign]
