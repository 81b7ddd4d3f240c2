"""One table in every container that people keep tables in."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from proxkit.cli import _unpack
from proxkit.cli._data import Request
from proxkit.cli._read import read as read_file

X = np.array([[1.234, 0, 3e-7], [0.1, 2, 0], [4, -5, 1200.5], [0.5, 2.125, 1]])
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(kind=["x", "x", "y", "y"])
ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]
CSV = FRAME.to_csv(index=False).encode()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(str(tmp_path / "file"), Request(**options))

    return read


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(**files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def parquet(frame):
    return written(frame.to_parquet)


def market(matrix):
    return written(lambda file: mmwrite(file, matrix))


TABLES = {
    "gzip": (lambda: gzip.compress(CSV), None),
    "bzip2": (lambda: bz2.compress(CSV, 1), None),
    "xz": (lambda: lzma.compress(CSV), None),
    "zip from a Mac": (lambda: zipped(**{"t.csv": CSV, "__MACOSX/._t.csv": b"x"}), None),
    "workbook": (lambda: workbook(t=ROWS), None),
    "offset": (
        lambda: workbook(t=[[], [None, "Survey"], [], *([None, *row] for row in ROWS)]),
        "skipped line 2",
    ),
    "cover sheet": (lambda: workbook(about=[["Version", 2]], t=ROWS), "read the sheet 't'"),
    "numbers as text": (lambda: workbook(t=[list(map(str, row)) for row in ROWS]), None),
    "dates": (
        lambda: workbook(t=[[*ROWS[0], "day"], *([*row, datetime.date(2024, 5, 1)] for row in ROWS[1:])]),
        "left out column 5 ('day')",
    ),
    "formulas": (
        lambda: workbook(t=[ROWS[0], *([*row, "=A2*2"] for row in ROWS[1:])]),
        "cell E2 has no saved value",
    ),
    "parquet": (lambda: parquet(FRAME.astype({"kind": "category"})), None),
    "parquet with an index": (lambda: parquet(FRAME.set_axis([7, 1, 3, 2])), "pandas' index"),
    "parquet with an id": (lambda: parquet(FRAME.assign(user_id=[7, 1, 3, 2])), "looks like an id"),
    "parquet with times": (lambda: parquet(FRAME.assign(t=pd.Timestamp("2024"))), "has type timestamp"),
    "parquet of embeddings": (lambda: parquet(pd.DataFrame({"v": list(X), "kind": FRAME["kind"]})), None),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_in_a_container(read, form):
    make, note = TABLES[form]
    data = read(make(), labels="kind")
    np.testing.assert_array_equal(data.X, X, strict=True)
    assert data.classes.tolist() == [0, 0, 1, 1]
    assert [note in line for line in data.notes] == ([] if note is None else [True])
    assert data.account[-1] == "left out: 'kind' (--labels)"


def test_a_sheet_by_name_or_number(read):
    book = workbook(first=[[1, 2], [3, 5]], second=ROWS)
    assert read(book, sheet="Second").X.shape == read(book, sheet="3").X.shape == (4, 3)


@pytest.mark.parametrize("matrix", [X, sparse.coo_array(X), sparse.coo_array(X.T @ X), np.eye(3, dtype=int)])
@pytest.mark.parametrize(
    "save", [bytes, gzip.compress, lambda content: content.decode().replace("\n", "\r\n").encode("utf-16")]
)
def test_matrix_market(read, matrix, save):
    np.testing.assert_allclose(read(save(market(matrix))).X, sparse.coo_array(matrix).toarray(), rtol=1e-14)


def test_tracked_points(read):
    x = np.concatenate([np.arange(24.0).reshape(2, 4, 3), np.ones((1, 4, 3))])
    variables = {"x": x, "y": 640 * x, "s": [[1], [1], [2], [2]], "K": np.eye(3), "frames": 3}
    data = read(written(lambda file: savemat(file, variables)))
    assert data.X[1].tolist() == [3, 15, 4, 16, 5, 17] and data.classes.tolist() == [0, 0, 1, 1]
    with pytest.raises(ValueError, match="not all ones"):
        read(written(lambda file: savemat(file, {"x": 2 * x})))


TURNED = FRAME.set_axis(["s0", "s1", "s2", "s3"]).T


@pytest.mark.parametrize(
    "make",
    [
        lambda: TURNED.to_csv(sep="\t", index_label="gene"),
        lambda: "A title\n" + TURNED.to_csv(),
        lambda: TURNED.to_csv(header=False),
        lambda: workbook(t=list(zip(*ROWS, strict=True))),
        lambda: written(lambda file: np.save(file, np.c_[X, [3, 3, 8, 8]].T)),
        lambda: market(sparse.coo_array(np.c_[X, [3, 3, 8, 8]].T)),
        lambda: parquet(pd.DataFrame(np.c_[X, [3, 3, 8, 8]].T, columns=list("pqrs"))),
    ],
)
def test_points_in_columns(read, make):
    data = read(make(), transpose=True, labels="last")
    np.testing.assert_allclose(data.X, X, rtol=1e-14)
    assert data.classes.tolist() == [0, 0, 1, 1]


def test_transposing_is_suggested(read):
    assert "give --transpose" in read(TURNED[:3].to_csv(index_label="gene")).notes[-1]
    assert "--transpose" not in str(read(FRAME.to_csv(index_label="sample")).notes)


HOLED = FRAME.replace(-5, np.nan)


@pytest.mark.parametrize(
    "make",
    [
        lambda: HOLED.to_csv(index=False, na_rep="?"),
        lambda: written(lambda file: HOLED.to_excel(file, index=False)),
        lambda: parquet(HOLED),
        lambda: written(lambda file: np.save(file, HOLED.to_numpy()[:, :3].astype(float))),
    ],
)
def test_missing_values(read, make):
    with pytest.raises(ValueError, match=r"row 3.*column 2.*missing.*--method convex.*--ignore 2"):
        read(make())
    data = read(make(), allow_missing=True)
    np.testing.assert_array_equal(data.X, np.where(X == -5, np.nan, X))
    assert any("1 missing value(s), the first in row 3" in note for note in data.notes)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: gzip.compress(CSV)[:-9], {}, "not a readable gzip"),
        (lambda: gzip.compress(b""), {}, "empty"),
        (lambda: zipped(a=CSV, b=CSV), {}, r"2 files \('a', 'b'\)"),
        (lambda: zipped(mimetype=b"x", content=b"y"), {}, "save it as .xlsx"),
        (lambda: workbook(t=ROWS)[:-30], {}, "not a readable zip"),
        (lambda: workbook(), {}, "no visible sheet"),
        (lambda: workbook(t=ROWS), {"sheet": "u"}, "no sheet 'u'; the workbook has 'Sheet', 't'"),
        (lambda: workbook(t=[*ROWS, [1, "#DIV/0!", 2, "y"]]), {}, r"line 6\), column 2 .*#DIV/0!"),
        (lambda: CSV, {"sheet": "t"}, "--sheet does not apply"),
        (lambda: b"PAR1" + CSV + b"PAR1", {}, "not a readable Parquet"),
        (lambda: parquet(FRAME), {"keep": ["kind"]}, "column 4 .* does not hold numbers"),
        (lambda: parquet(pd.DataFrame({"v": [[1, 2], [3]]})), {}, "row 2, .* 1 entries, not 2"),
        (lambda: market(sparse.coo_array(X)).rsplit(b"\n", 2)[0], {}, "not a readable Matrix Market"),
        (lambda: market(sparse.coo_array(X)).rstrip() + b" 7\n", {}, "is not an entry"),
        (lambda: market(X * 1j), {}, "real numbers"),
        (lambda: "a,b\n1,2\n?,?\n3,4\n", {"allow_missing": True}, "no value; give --skip-line 3"),
        (lambda: "a,b\n1,NA\n2,NA\n", {"allow_missing": True}, "column 2 is missing; give --ignore 2"),
        (lambda: "a,b\n1,inf\n?,2\n", {"allow_missing": True}, "not finite"),
        (lambda: "a,1,2\nb,3,?\n", {"transpose": True}, "transposed table, row 2, column 2 .*--ignore 2$"),
    ],
)
def test_refusals(read, make, options, message):
    with pytest.raises(ValueError, match=message):
        read(make(), **options)


def test_the_size_limit_holds_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(_unpack, "MAX_BYTES", 10_000)
    for content in (gzip.compress(CSV * 1000), zipped(a=CSV * 1000), workbook(t=ROWS * 20)):
        with pytest.raises(ValueError, match="unpacked, it is larger"):
            read(content)


def test_the_missing_extra_is_named(read, monkeypatch):
    for module, content in [("openpyxl", workbook(t=ROWS)), ("pyarrow.parquet", parquet(FRAME))]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match="'io' extra"):
            read(content)
