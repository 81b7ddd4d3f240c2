"""Graphs on the samples, from their codes."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxkit.cluster._rows import divide_rows, peak_scaled, row_blocks
from proxkit.core._validation import as_flag, as_table


def affinity_from_codes(C: Any, *, keep_mass: float = 1.0, rescale: bool = True) -> sp.csr_array:
    """The affinity ``|C| + |C|.T`` of self-expressive codes, after trimming and scaling each row.

    Parameters
    ----------
    C : sparse matrix or array of shape (n, n)
        A code in each row.
    keep_mass : float in (0, 1]
        Each row keeps its largest entries, up to and including the one at which they reach this share of its
        l1 norm.
    rescale : bool
        Divide each row by its largest magnitude. ``False`` gives the plain ``|C| + |C|.T``.

    Returns
    -------
    csr_array of shape (n, n)
    """
    check_keep_mass(keep_mass)
    rescale = as_flag(rescale, "rescale")
    C = sp.csr_array(as_table(C, "C"), dtype=np.float64, copy=True)
    if C.shape[0] != C.shape[1]:
        raise ValueError(f"C must be square; its shape is {C.shape}")
    np.abs(C.data, out=C.data)
    for block in row_blocks(C):
        entries = C.data[C.indptr[block.start] : C.indptr[block.stop]]
        scaled = peak_scaled(C[block])
        if rescale:
            entries[:] = scaled.data
        if keep_mass < 1:
            entries[_beyond(scaled, keep_mass)] = 0
    C.eliminate_zeros()
    return sp.csr_array(C + C.T)


def shrunk_affinity(C: sp.csr_array) -> sp.csr_array:
    """The affinity of codes that were cut to their largest entries: each counts by its excess over the least.

    An entry that barely made the cut then weighs as little as one that barely missed it. Rows sum to one
    before the transpose is added.
    """
    C, counts = abs(C), np.diff(C.indptr)
    starts, used = C.indptr[:-1][counts > 0], counts[counts > 0]
    if C.nnz:
        least, most = np.minimum.reduceat(C.data, starts), np.maximum.reduceat(C.data, starts)
        C.data -= np.repeat(np.where((used > 2) & (least < 0.999 * most), least, 0), used)
    C = divide_rows(C, C.sum(axis=1))
    return sp.csr_array(C + C.T)


def check_keep_mass(keep_mass: Any) -> None:
    """Refuse a share outside (0, 1]."""
    if not isinstance(keep_mass, Real) or not 0 < float(keep_mass) <= 1:
        raise ValueError(f"keep_mass must be a number in (0, 1], not {keep_mass!r}")


def _beyond(C: sp.csr_array, share: float) -> np.ndarray:
    """Positions of the entries that come after the larger ones of their row have reached ``share``."""
    rows = np.repeat(np.arange(C.shape[0]), np.diff(C.indptr))
    order = np.lexsort((-C.data, rows))
    running = np.concatenate([[0], np.cumsum(C.data[order])])
    before = running[:-1] - running[C.indptr[rows]]
    return order[before >= share * (1 - 1e-9) * C.sum(axis=1)[rows]]
