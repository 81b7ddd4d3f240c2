"""The distinct, scaled rows that a graph estimator codes."""

import hashlib
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from proxkit.cluster._rows import Rows, peak_scaled, renumber, row_blocks, unit_rows
from proxkit.core._memory import allocate, is_mapped
from proxkit.core._numeric import dense

_IN_MEMORY_BYTES = 1 << 29


def fingerprints(X: Rows, normalize: bool) -> np.ndarray:
    """A 128-bit hash of each row, the same in every storage format.

    With ``normalize``, exact positive multiples of a row share its hash.
    """
    digests = bytearray()
    for block in row_blocks(X):
        rows = peak_scaled(X[block]) if normalize else X[block].astype(np.float64)
        for content in _contents(rows):
            digests += hashlib.sha256(content.tobytes()).digest()[:16]
    return np.frombuffer(digests, dtype="S16")


def _contents(rows: Rows) -> Iterator[np.ndarray]:
    """Each row in full or, if it is mostly zero, as its positions followed by its values."""
    p = rows.shape[1]
    if not sp.issparse(rows):
        rows = rows + 0.0  # makes -0.0 equal to 0.0 bit for bit
        for row, count in zip(rows, np.count_nonzero(rows, axis=1), strict=True):
            yield row if 16 * count >= p else np.concatenate([row.nonzero()[0], row[row != 0]])
        return
    rows = rows.sorted_indices()
    rows.eliminate_zeros()
    for start, stop in pairwise(rows.indptr):
        positions, values = rows.indices[start:stop], rows.data[start:stop]
        yield (
            np.bincount(positions, values, p)
            if 16 * len(values) >= p
            else np.concatenate([positions, values])
        )


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position where each distinct key first occurs, in order, and each key's place among those."""
    inverse = renumber(keys)
    return np.unique(inverse, return_index=True)[1], inverse


def select(X: Rows, rows: np.ndarray, normalize: bool) -> Rows:
    """``X[rows]`` as floats, of unit length if ``normalize``.

    ``X`` itself is returned when nothing changes. Otherwise a memory-mapped or very large array is written
    block by block to a temporary file, so that it is never held in memory.
    """
    dtype = np.dtype(np.float32 if X.dtype == np.float32 else np.float64)
    if len(rows) == X.shape[0] and X.dtype == dtype and not normalize:
        return X
    if sp.issparse(X):
        return (unit_rows(X[rows]) if normalize else X[rows]).astype(dtype)
    shape = (len(rows), X.shape[1])
    large = shape[0] * shape[1] * dtype.itemsize > _IN_MEMORY_BYTES
    out = allocate(shape, dtype, on_disk=large or is_mapped(X))
    for block in row_blocks(out):
        out[block] = unit_rows(X[rows[block]]) if normalize else X[rows[block]]
    return out


class Lifted:
    """Rows ``(x - center, radius)``, made on demand: affine subspaces of ``X`` become linear ones."""

    def __init__(self, X: Rows, like: Rows) -> None:
        sample = like[:: max(1, like.shape[0] // 1000)].astype(np.float64)
        self.X = X
        self.shape = (X.shape[0], X.shape[1] + 1)
        # Centring would fill in sparse rows.
        self.center = None if sp.issparse(like) else sample.mean(axis=0)
        sample = sample if self.center is None else sample - self.center
        self.radius = float(np.sqrt((sample * sample).sum() / sample.shape[0])) or 1.0

    def __getitem__(self, rows: np.ndarray) -> Rows:
        last = np.full((len(rows), 1), self.radius)
        if self.center is None:
            return sp.hstack([sp.csr_array(self.X[rows]), sp.csr_array(last)], format="csr")
        return np.hstack([dense(self.X[rows]) - self.center, last])
