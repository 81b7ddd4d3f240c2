"""Recognize a file's format from its content, and read it."""

import os
import sys
from contextlib import nullcontext

from proxkit.cli._arrays import is_libsvm, read_libsvm, read_mat, read_npy, read_npz
from proxkit.cli._data import MAX_BYTES, Data, Request
from proxkit.cli._table import read_table
from proxkit.cli._text import Text

_REFUSED = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "it is compressed; unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "it is a pickle, which is never loaded",
    (b"\xd0\xcf\x11\xe0",): "it is a workbook; save it as CSV",
    (b"\x89HDF", b"PAR1"): "HDF5 and Parquet files are not read; save it as CSV or .npy",
    (b"%%MatrixMarket",): "Matrix Market files are not read; save it with scipy.sparse.save_npz",
    (b"[[", b"[{", b'{"', b"[\n", b"{\n", b"[\r", b"{\r"): "JSON is not read; save it as CSV or .npy",
}


def read(path: str, request: Request) -> Data:
    """Read the file at ``path``, or standard input for "-". Any fault is a ValueError that names the file."""
    try:
        return _parse(_load(path), os.path.splitext(path)[1].lower(), request)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _load(path: str) -> bytes:
    too_large = f"it is larger than the limit of {MAX_BYTES // 10**6} MB; use the Python API"
    if path == "-" and sys.stdin is None:
        raise ValueError("standard input is closed")
    if path != "-" and os.path.getsize(path) > MAX_BYTES:
        raise ValueError(too_large)
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)  # a pipe has no size to ask for
    if len(content) > MAX_BYTES:
        raise ValueError(too_large)
    if not content:
        raise ValueError("it is empty")
    return content


def _parse(content: bytes, extension: str, request: Request) -> Data:
    for starts, reason in _REFUSED.items():
        if content.startswith(starts):
            raise ValueError(reason)
    if content.startswith(b"\x93NUMPY"):
        return read_npy(content, request)
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(content, request)
    if extension == ".mat" or (content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")):
        return read_mat(content, request)
    if extension in (".npy", ".npz"):
        raise ValueError(f"it is not a readable {extension} file")
    notes: list[str] = []
    text = Text(content, request, notes)
    reader = read_libsvm if request.delimiter is None and is_libsvm(text.sample()) else read_table
    return reader(text, request, notes)
