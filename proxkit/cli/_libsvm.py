"""Read libsvm files."""

import io
import re
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.cli._data import TABLE_OPTIONS, Data, Request, check_size
from proxkit.cli._matrix import CLASS_NAMES, array_codes, check_finite, dense_if_small
from proxkit.cli._text import Text

# A date and a time, as in "2024-05-01 12:30,1.5", must not pass for a label and a pair.
_LIBSVM_LINE = re.compile(r"\s*[-+.\w]+(\s+qid:\d+)?\s+\d+:[-+.\w]+(\s*$|\s+(#|\d+:))")


def is_libsvm(lines: list[str]) -> bool:
    matches = sum(_LIBSVM_LINE.match(line) is not None for line in lines)
    # A point with no nonzero feature is a bare label.
    return 2 * matches > sum(len(line.split()) > 1 for line in lines)


def read_libsvm(text: Text, request: Request, notes: list[str]) -> Data:
    from sklearn.datasets import load_svmlight_file

    def parse(lines: list[bytes]) -> Any:
        return load_svmlight_file(io.BytesIO(b"".join(lines)), zero_based=True)

    def fault(lines: list[bytes]) -> Exception | None:
        try:
            parse(lines)
        except (ValueError, OverflowError) as error:
            return error
        return None

    request.refuse("a libsvm file", "variable", *TABLE_OPTIONS)
    if request.transpose:
        raise ValueError("--transpose does not apply to a libsvm file")
    lines = [line.encode() for line in text.lines()]
    check_size(sum(line.count(b":") for line in lines))
    try:
        X, classes = parse(lines)
    except (ValueError, OverflowError):
        # The reader does not say where; bisection does, for the price of a second reading.
        low, high = 0, len(lines)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fault(lines[low:middle]) else (middle, high)
        raise ValueError(
            f"line {high} is not in libsvm format: {str(fault(lines[low:high]))[:120]}"
        ) from None
    if request.labels not in (None, "first", "1", "y", *CLASS_NAMES, "class") or request.id is not None:
        raise ValueError("a libsvm file has no named columns; its classes are scored without --labels")
    ignored = [part.strip() for spec in request.ignore for part in spec.split(",")]
    if not all(part.isdecimal() for part in ignored):
        raise ValueError("--ignore takes a feature's index in a libsvm file")
    # Only the indices in use become columns: hashed features can have indices in the billions.
    indices, positions = np.unique(X.indices, return_inverse=True)
    X = sparse.csr_array((X.data, positions, X.indptr), shape=(X.shape[0], len(indices)))
    kept = np.flatnonzero(~np.isin(indices, list(map(int, ignored))))
    if not kept.size:
        raise ValueError("no column is left to cluster on")
    notes += [f"--ignore {part}: no row has that index" for part in ignored if int(part) not in indices]
    X = X[:, kept]
    check_finite(X, indices[kept], request, notes)
    account = [
        f"columns used: the {len(kept)} indices in use, from {indices[kept[0]]} to {indices[kept[-1]]}"
    ]
    return Data(dense_if_small(X), array_codes(classes, request, notes), None, notes, account)
