"""Recognize a file's format from its content, and read it."""

from proxkit.cli._arrays import read_mat, read_matrix_market, read_npy, read_npz
from proxkit.cli._data import Data, Request
from proxkit.cli._libsvm import is_libsvm, read_libsvm
from proxkit.cli._parquet import read_parquet
from proxkit.cli._table import read_table
from proxkit.cli._text import Text
from proxkit.cli._unpack import ZIP, is_workbook, load
from proxkit.cli._workbook import read_workbook

_REFUSED = {
    (
        b"\x1f\x8b",
        b"\xfd7zXZ",
        b"\x28\xb5\x2f\xfd",
        b"7z\xbc\xaf",
        b"Rar!\x1a",
    ): "it is compressed; unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "it is a pickle, which is never loaded",
    (b"\xd0\xcf\x11\xe0",): "it is an old or encrypted workbook; save it as .xlsx or CSV",
    (b"\x89HDF", b"ARROW1"): "HDF5 and Arrow files are not read; save it as Parquet, CSV or .npy",
    (b"[[", b"[{", b'{"', b"[\n", b"{\n", b"[\r", b"{\r"): "JSON is not read; save it as CSV or .npy",
}


def read(path: str, request: Request) -> Data:
    """Read the file at ``path``, or standard input for "-". Any fault is a ValueError that names the file."""
    try:
        return _parse(*load(path), request)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(content: bytes, extension: str, request: Request) -> Data:
    for starts, reason in _REFUSED.items():
        if content.startswith(starts):
            raise ValueError(reason)
    if is_workbook(content):
        return read_workbook(content, request)
    request.refuse("a file that is not a workbook", "sheet")
    if content.startswith(b"\x93NUMPY"):
        return read_npy(content, request)
    if content.startswith(ZIP):
        return read_npz(content, request)
    if content.startswith(b"PAR1") and (extension == ".parquet" or content.endswith(b"PAR1")):
        return read_parquet(content, request)
    if extension == ".mat" or (content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")):
        return read_mat(content, request)
    if extension in (".npy", ".npz", ".parquet"):
        raise ValueError(f"it is not a readable {extension} file")
    notes: list[str] = []
    text = Text(content, request, notes)
    sample = text.sample()
    # Without this test, the row and column numbers of a Matrix Market file would pass for features.
    if extension == ".mtx" or any("%matrixmarket" in line[:40].lower() for line in sample):
        return read_matrix_market(text, request, notes)
    reader = read_libsvm if request.delimiter is None and is_libsvm(sample) else read_table
    return reader(text, request, notes)
