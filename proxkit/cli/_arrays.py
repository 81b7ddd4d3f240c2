"""Read NumPy, MATLAB and libsvm files. Nothing here unpickles."""

import io
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.cli._data import MAX_VALUES, Columns, Data, Request, check_size, fold, quote
from proxkit.cli._text import Text

_DATA_NAMES = ("fea", "x", "data", "features")
_CLASS_NAMES = ("gnd", "y", "labels", "label", "target")
# A date and a time, as in "2024-05-01 12:30,1.5", must not pass for a label and a pair.
_LIBSVM_LINE = re.compile(r"\s*[-+.\w]+(\s+qid:\d+)?\s+\d+:[-+.\w]+(\s*$|\s+(#|\d+:))")
_TABLE_OPTIONS = ("header", "delimiter", "decimal")
_TEXT_OPTIONS = (*_TABLE_OPTIONS, "skip_line", "encoding")
_CONTAINERS = ("struct", "cell", "object")

Shapes = Mapping[str, tuple[int, ...]]


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged file surfaces as almost any error of the library that reads it
        if "pickle" in str(error):
            raise ValueError("it holds pickled Python objects, which are never loaded") from None
        raise ValueError(f"it is not a readable {kind} file ({error})") from None


def _npy_shape(file: Any) -> tuple[int, ...]:
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    return read_header(file)[0]


def read_npy(content: bytes, request: Request) -> Data:
    request.refuse("an .npy file", "variable", *_TEXT_OPTIONS)
    with _reading(".npy"):
        shape = _npy_shape(io.BytesIO(content))
    check_size(math.prod(shape))
    with _reading(".npy"):
        X = np.load(io.BytesIO(content), allow_pickle=False)
    return _from_matrix(X, None, request, [])


def read_npz(content: bytes, request: Request) -> Data:
    request.refuse("an .npz file", *_TEXT_OPTIONS)
    with _reading(".npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        shapes = {member.filename[:-4]: _npy_shape(archive.open(member)) for member in members}
    if not shapes:
        raise ValueError("it is a zip archive or a workbook, not an .npz file; unpack it or save it as CSV")
    # Sizes come from the headers, so that a small file that unpacks to a huge one is refused unread.
    check_size(sum(member.file_size for member in members) // 16)
    for shape in shapes.values():
        check_size(math.prod(shape))
    if {"format", "shape", "data"} <= shapes.keys():
        with _reading("sparse .npz"):
            X = sparse.load_npz(io.BytesIO(content))
        return _from_matrix(X, None, request, [])
    names = _choose_variables(shapes, request)
    with _reading(".npz"), np.load(io.BytesIO(content), allow_pickle=False) as file:
        variables = {name: file[name] for name in names}
    return _from_variables(variables, request, [])


def read_mat(content: bytes, request: Request) -> Data:
    from scipy.io import loadmat, whosmat

    request.refuse("a .mat file", *_TEXT_OPTIONS)
    if content.startswith(b"MATLAB 7.3"):
        raise ValueError("it is a MATLAB 7.3 (HDF5) file; save it again with the option -v7")
    with _reading(".mat"):
        listing = {name: (shape, kind) for name, shape, kind in whosmat(io.BytesIO(content))}
    names = _choose_variables({name: shape for name, (shape, _) in listing.items()}, request)
    notes = []
    # A container declares no size for what it holds, so it could not be refused unread.
    for name in [name for name in names if listing[name][1] in _CONTAINERS]:
        problem = f"{quote(name)} is a MATLAB {listing[name][1]}; save its content as a numeric array"
        if name == names[0] or request.labels is not None:
            raise ValueError(problem)
        names.remove(name)
        notes.append(f"nothing is scored: {problem}")
    for name in names:
        shape, kind = listing[name]
        check_size(max(shape) if kind == "sparse" else math.prod(shape))
    with _reading(".mat"):
        variables = loadmat(io.BytesIO(content), variable_names=names)
        variables = {name: variables[name] for name in names}
    return _from_variables(variables, request, notes)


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

    request.refuse("a libsvm file", "variable", *_TABLE_OPTIONS)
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
    if request.labels not in (None, "first", "1", "y", *_CLASS_NAMES, "class") or request.id is not None:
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
    _check_finite(X, indices[kept])
    return Data(_dense_if_small(X), _class_codes(classes), None, notes)


def _choose_variables(shapes: Shapes, request: Request) -> list[str]:
    """The name of the data, followed by the name of the classes if there is one."""

    def first(names: tuple[str, ...], among: Iterable[str] = shapes) -> str | None:
        return next((name for known in names for name in among if name.lower() == known), None)

    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    arrays = [name for name, shape in shapes.items() if math.prod(shape) != 1]
    named = first(_DATA_NAMES, matrices) or first(_DATA_NAMES, arrays)
    data = request.variable or named or (matrices[0] if len(matrices) == 1 else first(_DATA_NAMES))
    found = "the file holds " + (", ".join(map(quote, list(shapes)[:8])) or "no array")
    if data not in shapes:
        problem = "choose the data with --variable" if data is None else f"--variable: no array {quote(data)}"
        raise ValueError(f"{problem}; {found}")
    classes = request.labels or first(_CLASS_NAMES)
    if classes not in shapes and classes is not None:
        asked, classes = classes, first((classes.lower(),))
        if classes is None and not re.fullmatch(r"first|last|-?[0-9]+", fold(asked)):
            raise ValueError(f"--labels: no array {quote(asked)}, and it is not a column's number; {found}")
    return [str(data), classes] if classes is not None and classes != data else [str(data)]


def _from_variables(variables: dict[str, Any], request: Request, notes: list[str]) -> Data:
    (name, X), *rest = variables.items()
    if not rest:
        return _from_matrix(X, None, request, notes)
    [(class_name, classes)] = rest
    if (
        sparse.issparse(classes)
        or classes.size != max(classes.shape, default=0)
        or classes.size not in X.shape[:2]
    ):
        problem = (
            f"{quote(class_name)} {classes.shape} is not a class for each row of {quote(name)} {X.shape}"
        )
        if request.labels is not None:
            raise ValueError(problem)
        return _from_matrix(X, None, request, [f"nothing is scored: {problem}"])
    codes, request = _class_codes(classes.ravel()), replace(request, labels=None)
    if classes.size == X.shape[0]:
        return _from_matrix(X, codes, request, notes)
    notes.append(
        f"the columns of {quote(name)} are the points, since {quote(class_name)} has one class for each"
    )
    try:
        return _from_matrix(X.T, codes, request, notes)
    except ValueError as error:
        raise ValueError(f"in the transpose of {quote(name)}, {error}") from None


def _from_matrix(X: Any, classes: np.ndarray | None, request: Request, notes: list[str]) -> Data:
    if X.dtype.kind not in "biuf":
        raise ValueError(f"the data must be real numbers, and has type {X.dtype}")
    if X.ndim not in (1, 2) or 0 in X.shape:
        raise ValueError(f"the data must have a row for each point, and has shape {X.shape}")
    check_size(max(X.shape))
    if sparse.issparse(X):
        if hasattr(X, "check_format"):
            with _reading("sparse matrix"):
                X.check_format(full_check=True)
        X = _dense_if_small(sparse.csr_array(X.reshape(X.shape[0], -1), dtype=np.float64))
    else:
        X = X.reshape(len(X), -1)
    columns = Columns([""] * X.shape[1], request)

    def column(index: int) -> np.ndarray:
        values = X[:, [index]]
        return (values.toarray() if sparse.issparse(X) else values).ravel()

    if columns.labels is not None:
        classes = _class_codes(column(columns.labels))
    ids = None if columns.id is None else [str(value).removesuffix(".0") for value in column(columns.id)]
    features = np.delete(np.arange(X.shape[1]), list(columns.excluded))
    if not features.size:
        raise ValueError("no column is left to cluster on")
    X = (X[:, features] if columns.excluded else X).astype(np.float64, copy=False)
    _check_finite(X, features + 1)
    if not sparse.issparse(X):
        notes += columns.suspicions(X, features.tolist())
    return Data(X, classes, ids, notes)


def _dense_if_small(X: Any) -> Any:
    return X.toarray() if math.prod(X.shape) <= MAX_VALUES // 10 else X


def _check_finite(X: Any, column_numbers: np.ndarray) -> None:
    if np.isfinite(X.data if sparse.issparse(X) else X).all():
        return
    if sparse.issparse(X):
        entries = X.tocoo()
        bad = np.argmin(np.isfinite(entries.data))
        row, column = entries.row[bad], entries.col[bad]
    else:
        row, column = np.unravel_index(np.argmin(np.isfinite(X)), X.shape)
    fault = "is missing (NaN)" if np.isnan(X[row, column]) else "is not finite"
    raise ValueError(f"row {row + 1}, column {column_numbers[column]}: the value {fault}")


def _class_codes(classes: np.ndarray) -> np.ndarray:
    if classes.dtype.kind == "f" and np.isnan(classes).any():
        raise ValueError(f"row {np.argmax(np.isnan(classes)) + 1}: the class is missing (NaN)")
    return np.unique(classes, return_inverse=True)[1]
