"""From an array of numbers, however it was read, to the data."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.cli._data import Columns, Data, Request, check_size, reading, ways_around_missing
from proxkit.cli._limits import MAX_VALUES
from proxkit.cli._numbers import class_codes

CLASS_NAMES = ("gnd", "y", "labels", "label", "target")


def from_matrix(X: Any, classes: np.ndarray | None, request: Request, notes: list[str]) -> Data:
    if X.dtype.kind not in "biuf":
        raise ValueError(f"the data must be real numbers, and has type {X.dtype}")
    if X.ndim not in (1, 2) or 0 in X.shape:
        raise ValueError(f"the data must have a row for each point, and has shape {X.shape}")
    check_size(max(X.shape))
    if sparse.issparse(X):
        if hasattr(X, "check_format"):
            with reading("sparse matrix"):
                X.check_format(full_check=True)
        X = dense_if_small(sparse.csr_array(X.reshape(X.shape[0], -1), dtype=np.float64))
    else:
        X = X.reshape(len(X), -1)
    if request.transpose:
        X = sparse.csr_array(X.T) if sparse.issparse(X) else X.T
    columns = Columns([""] * X.shape[1], request)

    def column(index: int) -> np.ndarray:
        values = X[:, [index]]
        return (values.toarray() if sparse.issparse(X) else values).ravel()

    if columns.labels is not None:
        classes = array_codes(column(columns.labels), request, notes)
    ids = None if columns.id is None else [str(value).removesuffix(".0") for value in column(columns.id)]
    features = np.delete(np.arange(X.shape[1]), list(columns.excluded))
    if not features.size:
        raise ValueError("no column is left to cluster on")
    X = (X[:, features] if columns.excluded else X).astype(np.float64, copy=False)
    check_finite(X, features + 1, request, notes)
    if not sparse.issparse(X):
        notes += columns.suspicions(X, features.tolist())
    return Data(X, classes, ids, notes, columns.account(features.tolist()))


def dense_if_small(X: Any) -> Any:
    return X.toarray() if math.prod(X.shape) <= MAX_VALUES // 10 else X


def check_finite(X: Any, column_numbers: np.ndarray, request: Request, notes: list[str]) -> None:
    """Refuse an infinite value, and a missing one unless the model takes it."""
    values = X.data if sparse.issparse(X) else X
    bad = np.isinf(values) if request.allow_missing else ~np.isfinite(values)
    if not bad.any():
        if request.allow_missing:
            note_missing(X, column_numbers, notes)
        return
    if sparse.issparse(X):
        entries = X.tocoo()
        row, column = entries.row[bad.argmax()], entries.col[bad.argmax()]
    else:
        row, column = np.unravel_index(bad.argmax(), X.shape)
    ways = ways_around_missing(f"--ignore {column_numbers[column]}")
    fault = f"is missing (NaN){ways}" if np.isnan(X[row, column]) else "is not finite"
    raise ValueError(f"row {row + 1}, column {column_numbers[column]}: the value {fault}")


def note_missing(X: Any, column_numbers: np.ndarray, notes: list[str]) -> None:
    """Tell of the missing values, and refuse a row or a column that has nothing else."""
    missing = np.isnan(X.data if sparse.issparse(X) else X)
    rows = X.tocoo().row[missing] if sparse.issparse(X) else np.nonzero(missing)[0]
    if missing.ndim == 2 and (empty := column_numbers[missing.all(axis=0)]).size:
        raise ValueError(f"every value of column {empty[0]} is missing; give --ignore {empty[0]}")
    if missing.ndim == 2 and missing.all(axis=1).any():
        raise ValueError(f"every value of row {missing.all(axis=1).argmax() + 1} is missing")
    if rows.size:
        notes.append(f"the fit goes around {rows.size} missing value(s), the first in row {rows[0] + 1}")


def array_codes(classes: np.ndarray, request: Request, notes: list[str]) -> np.ndarray:
    """A number for each class of an array."""
    if classes.dtype.kind == "U":
        return class_codes(classes.tolist(), ".", request, notes)
    if classes.dtype.kind == "f" and np.isnan(classes).any():
        raise ValueError(f"row {np.argmax(np.isnan(classes)) + 1}: the class is missing (NaN)")
    return np.unique(classes, return_inverse=True)[1]
