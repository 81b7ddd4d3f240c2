"""A sparse basis of a sparse matrix's null space."""

import heapq
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from proxkit.core._types import Array, Matrix

# What cancels to this share of its row counts as zero.
_CANCELLED = 1e-11
# Sparse elimination gives up after this many operations for each entry.
_FILL = 100
_LARGEST_DENSE = 4_000_000

Row = dict[int, float]


def null_space(rows: Matrix) -> tuple[Matrix, Array, Array]:
    """A CSR basis, the columns that were eliminated, and a mask of the rows that the basis honours.

    Each column that is not eliminated keeps its own variable. Rows whose elimination would fill in beyond
    reason are left out.
    """
    ties = _ties(rows)
    merge, kept = _contract(rows[np.flatnonzero(ties)])
    rest = rows[np.flatnonzero(~ties)] @ merge
    rest.eliminate_zeros()
    honoured = np.ones(len(ties), bool)
    if rest.nnz:
        solved = _eliminate(rest) if rest.nnz < 0.2 * rest.shape[0] * rest.shape[1] else None
        if solved is None and max(rest.shape) * rest.shape[1] <= _LARGEST_DENSE:
            solved = _eliminate_dense(rest.toarray())
        if solved is None:
            honoured = ties
        else:
            merge, kept = merge @ solved[0], kept[solved[1]]
    return sparse.csr_array(merge), np.setdiff1d(np.arange(rows.shape[1]), kept), honoured


def _ties(rows: Matrix) -> Array:
    """A mask of the rows that only say ``x_i = x_j`` or ``x_i = 0``."""
    counts = np.diff(rows.indptr)
    return (counts <= 1) | ((counts == 2) & (rows @ np.ones(rows.shape[1]) == 0))


def _contract(ties: Matrix) -> tuple[Matrix, Array]:
    """A column for each set of tied variables that is not tied to zero, and the first member of each."""
    n, counts = ties.shape[1], np.diff(ties.indptr)
    starts = ties.indptr[:-1][counts > 0]
    pairs = counts[counts > 0] == 2
    # An extra node, number n, stands for zero.
    ends = ties.indices[starts], np.where(pairs, ties.indices[starts + pairs], n)
    links = sparse.csr_array((np.ones(len(starts)), ends), shape=(n + 1, n + 1))
    labels = connected_components(links, directed=False)[1]
    alive = np.flatnonzero(labels[:n] != labels[n])
    _, first, column = np.unique(labels[alive], return_index=True, return_inverse=True)
    return sparse.csr_array((np.ones(len(alive)), (alive, column)), shape=(n, len(first))), alive[first]


def _eliminate(rows: Matrix) -> tuple[Matrix, Array] | None:
    """Gaussian elimination on each row's largest entry, which gives hat functions for second differences."""
    n, allowance = rows.shape[1], _FILL * rows.nnz + 100_000
    columns, values, starts = rows.indices.tolist(), rows.data.tolist(), rows.indptr.tolist()
    turn: dict[int, int] = {}
    formulas: list[tuple[int, Row]] = []
    for start, stop in pairwise(starts):
        row = dict(zip(columns[start:stop], values[start:stop], strict=True))
        floor = _CANCELLED * max(map(abs, row.values()), default=0.0)
        waiting = sorted(turn[column] for column in row if column in turn)
        while waiting:
            pivot, formula = formulas[heapq.heappop(waiting)]
            factor = row.pop(pivot)
            allowance -= len(formula)
            for column, value in formula.items():
                if column not in row and column in turn:
                    heapq.heappush(waiting, turn[column])
                row[column] = row.get(column, 0.0) + factor * value
        if allowance < 0:
            return None
        if row and max(map(abs, row.values())) > floor:
            pivot = max(row, key=lambda column: abs(row[column]))
            lead = row.pop(pivot)
            turn[pivot] = len(formulas)
            formulas.append((pivot, {column: -value / lead for column, value in row.items() if value}))

    kept = [column for column in range(n) if column not in turn]
    basis: dict[int, Row] = {column: {place: 1.0} for place, column in enumerate(kept)}
    for pivot, formula in reversed(formulas):
        total: Row = {}
        for column, factor in formula.items():
            allowance -= len(basis[column])
            for place, value in basis[column].items():
                total[place] = total.get(place, 0.0) + factor * value
        basis[pivot] = {place: value for place, value in total.items() if abs(value) > 1e-17}
        if allowance < 0:
            return None
    ordered = [basis[column] for column in range(n)]
    entries = (
        np.array([value for row in ordered for value in row.values()], float),
        np.array([place for row in ordered for place in row], np.intp),
        np.cumsum([0, *map(len, ordered)]),
    )
    return sparse.csr_array(entries, shape=(n, len(kept))), np.array(kept, np.intp)


def _eliminate_dense(rows: Array) -> tuple[Matrix, Array]:
    """The same from a pivoted QR factorization."""
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    upper, order = linalg.qr(rows / np.where(peaks > 0, peaks, 1.0), mode="r", pivoting=True)
    diagonal = np.abs(upper.diagonal())
    rank = int((diagonal > _CANCELLED * diagonal[0]).sum())
    basis = np.zeros((len(order), len(order) - rank))
    basis[order[rank:]] = np.eye(len(order) - rank)
    if basis.size:
        basis[order[:rank]] = -linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    return sparse.csr_array(basis), order[rank:]
