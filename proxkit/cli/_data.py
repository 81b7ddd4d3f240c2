"""What a reader is asked for and what it returns, with the rules that all formats share."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MAX_BYTES = 500_000_000
MAX_VALUES = 100_000_000

_KEY_NAME = re.compile(
    r"(.*[ _.-])?(no|nr|num|number|code|key|serial|zip|index)\.?"
    r"|(user|item|customer|client|patient|subject|participant|respondent|sample|case|record|person|obs)(id)?"
    r"|[psu]id|(zip|post)code"
)


@dataclass
class Request:
    """The command's options on reading. Columns are given as the user typed them."""

    labels: str | None = None
    id: str | None = None
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()
    variable: str | None = None
    header: bool | None = None
    skip_line: Sequence[int] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def refuse(self, kind: str, *options: str) -> None:
        """Raise ValueError if one of the options, which mean nothing for this kind of file, was given."""
        for option in options:
            if getattr(self, option) not in (None, (), []):
                raise ValueError(f"--{option.replace('_', '-')} does not apply to {kind}")


@dataclass
class Data:
    """A row of ``X`` for each point; ``notes`` tells of everything left out or assumed."""

    X: Any
    classes: np.ndarray | None = None
    ids: list[str] | None = None
    notes: list[str] = field(default_factory=list)


def check_size(n_values: int) -> None:
    if n_values > MAX_VALUES:
        raise ValueError(f"it holds more than the limit of {MAX_VALUES:,} values; use the Python API")


def quote(text: str) -> str:
    """Text from a file, made short and safe to show on a terminal."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


class Columns:
    """The columns of a table, and the roles that the user gave them. A column's name may be empty."""

    def __init__(self, names: Sequence[str], request: Request) -> None:
        self.names = list(names)
        self.labels = None if request.labels is None else self._find(request.labels, "--labels")
        self.id = None if request.id is None else self._find(request.id, "--id")
        self.kept = self._find_all(request.keep, "--keep")
        self.excluded = self._find_all(request.ignore, "--ignore")
        self.excluded |= {index for index in (self.labels, self.id) if index is not None}

    def title(self, index: int) -> str:
        return f"column {index + 1}" + (f" ({quote(self.names[index])})" if self.names[index] else "")

    def suspicions(self, X: np.ndarray, features: Sequence[int]) -> list[str]:
        """A note on each feature that looks like an id or like the known classes."""
        notes = []
        whole = [j for j in range(len(features)) if not X[0, j] % 1 and not (X[:, j] % 1).any()]
        keys = _keys(X, whole)
        keys |= {j for j in whole if _KEY_NAME.fullmatch(fold(self.names[features[j]]))}
        for position, index in enumerate(features):
            if index in self.kept:
                continue
            if re.fullmatch(r"class(es)?|labels?|target|cluster|gnd", fold(self.names[index])):
                looks, option = "the known classes", "--labels"
            elif re.fullmatch(r"(.*[ _])?(date|datetime|timestamp)", fold(self.names[index])):
                looks, option = "a date", "--ignore"
            elif position in keys:
                looks, option = "an id", "--ignore"
            else:
                continue
            notes.append(
                f"{self.title(index)} looks like {looks} but is used as a feature; see {option} {index + 1}"
            )
        return notes

    def _find_all(self, specs: Sequence[str], option: str) -> set[int]:
        known = set(map(fold, self.names))
        parts = (part for spec in specs for part in ([spec] if fold(spec) in known else spec.split(",")))
        return {self._find(part, option) for part in parts}

    def _find(self, spec: str, option: str) -> int:
        width = len(self.names)
        matches = [index for index, name in enumerate(self.names) if name and name == spec]
        matches = matches or [
            index for index, name in enumerate(self.names) if name and fold(name) == fold(spec)
        ]
        if len(matches) > 1:
            numbers = ", ".join(str(index + 1) for index in matches[:8])
            raise ValueError(f"{option} {quote(spec)} could be any of columns {numbers}; give its number")
        if matches:
            return matches[0]
        number = {"first": "1", "last": "-1"}.get(fold(spec), spec.strip())
        if re.fullmatch(r"-?[0-9]+", number) and 1 <= abs(int(number)) <= width:
            return int(number) - 1 if int(number) > 0 else width + int(number)
        named = [quote(name) for name in self.names if name]
        choices = f", or a name ({', '.join(named[:8])}{', ...' * (len(named) > 8)})" if named else ""
        raise ValueError(
            f"{option}: no column {quote(spec)}; give a number from 1 to {width}, 'last'{choices}"
        )


def _keys(X: np.ndarray, whole: list[int]) -> set[int]:
    """Those of the columns of whole numbers that rise from row to row, or hardly ever repeat."""
    n, p = X.shape
    rising = {j for j in whole if n >= 5 and (np.diff(X[:, j]) > 0).all()}
    varied = {j for j in whole if n >= 10 and len(np.unique(X[:1000, j])) >= 0.9 * min(n, 1000)}
    found = rising | varied
    # Many such columns are counts. Then only those that stand where ids do are suspect.
    return found if len(found) <= 3 else found & {0, p - 1}
