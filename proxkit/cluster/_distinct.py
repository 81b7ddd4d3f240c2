"""Equal rows of a data matrix, so that each is coded once and none merely chooses its twin."""

import hashlib
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from proxkit.cluster._rows import Rows, peak_scaled, renumber, row_blocks
from proxkit.core._pickling import Stored


class DistinctRows(Stored):
    """The distinct rows of ``X``, numbered in order of first appearance.

    Attributes
    ----------
    first : int array
        Where each distinct row first occurs in ``X``.
    inverse : int array
        The number of each row of ``X``.
    """

    def __init__(self, X: Rows, normalize: bool) -> None:
        keys = fingerprints(X, normalize)
        self.inverse = renumber(keys)
        self.first = np.unique(self.inverse, return_index=True)[1]
        self._keys, self._normalize = keys[self.first], normalize

    def expand(self, codes: sp.csr_array) -> sp.csr_array:
        """Codes for all rows from those of the distinct ones. In a code, the first copy stands for all."""
        if len(self.first) == len(self.inverse):
            return codes
        codes, n = codes[self.inverse], len(self.inverse)
        return sp.csr_array((codes.data, self.first[codes.indices], codes.indptr), shape=(n, n))

    def find(self, X: Rows) -> np.ndarray:
        """The number of each row of another matrix, or -1 where it is new."""
        keys, order = fingerprints(X, self._normalize), np.argsort(self._keys)
        match = order[np.searchsorted(self._keys, keys, sorter=order).clip(max=len(order) - 1)]
        return np.where(self._keys[match] == keys, match, -1)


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
