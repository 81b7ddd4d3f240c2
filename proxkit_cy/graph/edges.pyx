"""A graph's incidence map, its components and its contraction."""

import numpy as np

from libc.limits cimport INT_MAX
from libc.stdint cimport uint64_t


cdef extern from "edges.h" nogil:
    void pk_differences(Py_ssize_t m, Py_ssize_t d, const int *heads, const int *tails, const double *x,
                        double *out)
    void pk_divergence(Py_ssize_t m, Py_ssize_t d, const int *heads, const int *tails, const double *z,
                       double *out)
    void pk_group_sums(Py_ssize_t n, Py_ssize_t d, const int *labels, const double *weights,
                       const double *values, double *out)
    void pk_extrapolate(Py_ssize_t size, const double *old, const double *new, double reach, double *out)


# The nodes of a patch, whose rows fit the fastest cache.
cdef Py_ssize_t PATCH = 256


cdef int[::1] checked_indices(object values, Py_ssize_t size, Py_ssize_t bound, str name):
    """A private int32 copy of ``size`` indices below ``bound``."""
    values = np.asarray(values)
    if values.shape != (size,) or (size and values.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a vector of {size} integers")
    cdef bint fits = 0 <= bound < INT_MAX
    if size and values.dtype != np.intc:
        fits = fits and values.min() >= 0 and values.max() < bound
    cdef int[::1] copy = values.astype(np.intc)
    cdef Py_ssize_t i
    cdef unsigned int largest = 0
    for i in range(size):
        largest = max(largest, <unsigned int>copy[i])
    if not fits or (size and largest >= bound):
        raise ValueError(f"{name} must lie between 0 and {bound - 1}")
    return copy


cdef class Graph:
    """Edges ``(heads[e], tails[e])`` between ``n`` nodes, checked once. No edge is a loop."""

    def __cinit__(self, heads, tails, Py_ssize_t n):
        if np.size(heads) >= INT_MAX or n >= INT_MAX:
            raise ValueError("a graph must have fewer than 2**31 - 1 nodes and edges")
        self.heads = checked_indices(heads, np.size(heads), n, "edges")
        self.tails = checked_indices(tails, self.heads.shape[0], n, "edges")
        if np.equal(self.heads, self.tails).any():
            raise ValueError("edges must join two different nodes")
        self.n, self.m = n, self.heads.shape[0]

    def __reduce__(self):
        return Graph, (*self.ends(), self.n)

    cdef object run_bounds(self):
        """Where each run of edges with one head begins, and where the last one ends."""
        if self.runs is None:
            self.runs = np.flatnonzero(np.diff(self.heads, prepend=-1, append=-1)).astype(np.intc)
        return self.runs

    def ends(self):
        """Copies of the heads and the tails."""
        return np.array(self.heads), np.array(self.tails)

    def differences(self, const double[:, ::1] x not None):
        """``B x``: the head's row minus the tail's, for each edge."""
        check_rows(x, self.n, "x")
        cdef double[:, ::1] out = np.empty((self.m, x.shape[1]))
        if self.m and x.shape[1]:
            with nogil:
                pk_differences(self.m, x.shape[1], &self.heads[0], &self.tails[0], &x[0, 0], &out[0, 0])
        return np.asarray(out)

    def divergence(self, const double[:, ::1] z not None):
        """``B' z``: what leaves each node."""
        check_rows(z, self.m, "z")
        cdef double[:, ::1] out = np.zeros((self.n, z.shape[1]))
        if self.m and z.shape[1]:
            with nogil:
                pk_divergence(self.m, z.shape[1], &self.heads[0], &self.tails[0], &z[0, 0], &out[0, 0])
        return np.asarray(out)

    def components(self, joined):
        """The count and the labels of the components that the edges marked in ``joined`` form."""
        cdef const unsigned char[::1] marks = np.ascontiguousarray(joined, bool).view(np.uint8)
        if marks.shape[0] != self.m:
            raise ValueError(f"joined must have {self.m} entries")
        labels = np.arange(self.n, dtype=np.intc)
        cdef int[::1] parent = labels
        cdef Py_ssize_t e, count = 0
        if self.n:
            with nogil:
                for e in range(self.m):
                    if marks[e]:
                        unite(&parent[0], self.heads[e], self.tails[e])
                count = number_sets(&parent[0], self.n)
        return count, labels

    def within(self, labels):
        """A mask of the edges whose ends have the same label."""
        cdef int[::1] label = checked_indices(labels, self.n, self.n, "labels")
        result = np.empty(self.m, np.uint8)
        cdef unsigned char[::1] same = result
        cdef Py_ssize_t e
        with nogil:
            for e in range(self.m):
                same[e] = label[self.heads[e]] == label[self.tails[e]]
        return result.view(bool)

    def around(self, chosen):
        """The graph of the edges that touch a node marked in ``chosen``, and its nodes and edges."""
        cdef const unsigned char[::1] marks = np.ascontiguousarray(chosen, bool).view(np.uint8)
        if marks.shape[0] != self.n:
            raise ValueError(f"chosen must have {self.n} entries")
        cdef int[::1] found = np.empty(self.m + 1, np.intc)
        cdef Py_ssize_t e, count = 0
        with nogil:
            for e in range(self.m):
                found[count] = e
                count += (marks[self.heads[e]] | marks[self.tails[e]]) != 0
        edges, used = np.asarray(found)[:count].astype(np.intp), np.zeros(self.n, bool)
        heads, tails = np.take(self.heads, edges), np.take(self.tails, edges)
        used[heads] = used[tails] = True
        nodes, place = np.flatnonzero(used), np.cumsum(used, dtype=np.intc) - 1
        return Graph(place.take(heads), place.take(tails), len(nodes)), nodes, edges

    def renumbered(self):
        """This graph with neighbours close together in memory, and the old number of each node and edge.

        The nodes are numbered patch by patch. A patch grows breadth first, from the rim of an earlier one.
        """
        cdef Py_ssize_t e, i, k, at = 0, count = 0, size, rim_start = 0, rim_end = 0, unseen = 0
        cdef Py_ssize_t[::1] starts = np.zeros(self.n + 2, np.intp)
        cdef int[::1] neighbours = np.empty(2 * self.m + 1, np.intc), place = np.full(self.n, -1, np.intc)
        cdef int[::1] nodes = np.empty(self.n, np.intc), rim = np.empty(self.n, np.intc)
        cdef int node
        with nogil:
            for e in range(self.m):
                starts[self.heads[e] + 2] += 1
                starts[self.tails[e] + 2] += 1
            for i in range(2, self.n + 2):
                starts[i] += starts[i - 1]
            for e in range(self.m):
                neighbours[starts[self.heads[e] + 1]] = self.tails[e]
                neighbours[starts[self.tails[e] + 1]] = self.heads[e]
                starts[self.heads[e] + 1] += 1
                starts[self.tails[e] + 1] += 1
            # A place of -1 means unseen, and -2 on the rim.
            while count < self.n:
                if rim_start < rim_end:
                    node, rim_start = rim[rim_start], rim_start + 1
                else:
                    node, unseen = unseen, unseen + 1
                if place[node] >= 0:
                    continue
                nodes[count], place[node], count, size = node, count, count + 1, count + PATCH
                while at < count:
                    for k in range(starts[nodes[at]], starts[nodes[at] + 1]):
                        node = neighbours[k]
                        if place[node] < 0 and count < size:
                            nodes[count], place[node], count = node, count, count + 1
                        elif place[node] == -1:
                            rim[rim_end], place[node], rim_end = node, -2, rim_end + 1
                    at += 1
        heads = np.take(place, self.heads)
        edges = np.argsort(heads, kind="stable")
        return Graph(heads[edges], np.take(place, self.tails)[edges], self.n), np.asarray(nodes), edges

    def contract(self, labels, Py_ssize_t count, kept):
        """The graph on ``count`` labels that the edges ``kept`` form, with parallel edges merged.

        Also returns the merged edge of each kept one, and a sign that is -1 where it was turned round.
        """
        cdef int[::1] label = checked_indices(labels, self.n, min(count, self.n), "labels")
        cdef int[::1] edge = checked_indices(kept, np.size(kept), self.m, "kept")
        if not 0 <= count <= self.n:
            raise ValueError(f"count must lie between 0 and {self.n}")
        cdef Py_ssize_t size = edge.shape[0]
        cdef int[::1] first = np.full(count, -1, np.intc), latest = np.full(count, -1, np.intc)
        cdef int[:, ::1] table = np.empty((5, size), np.intc)
        cdef int[::1] following = table[0], high = table[1], merged = table[2]
        cdef int[::1] heads = table[3], tails = table[4]
        cdef double[::1] sign = np.empty(size)
        cdef int t, a, b, found = 0
        with nogil:
            # Chain the edges by their lower label. Along one chain, equal higher labels are parallel.
            for t in range(size):
                a, b = label[self.heads[edge[t]]], label[self.tails[edge[t]]]
                sign[t], high[t] = 1.0 if a < b else -1.0, max(a, b)
                following[t] = first[min(a, b)]
                first[min(a, b)] = t
            for a in range(count):
                t = first[a]
                while t >= 0:
                    b = high[t]
                    if latest[b] < 0 or heads[latest[b]] != a:
                        heads[found], tails[found], latest[b] = a, b, found
                        found += 1
                    merged[t] = latest[b]
                    t = following[t]
        rows = np.asarray(table)
        return Graph(rows[3, :found], rows[4, :found], count), rows[2].copy(), np.asarray(sign)


def group_sums(labels, Py_ssize_t count, const double[:, ::1] values not None,
               const double[::1] weights=None):
    """The sum of the rows of ``values``, times their ``weights`` if given, for each of ``count`` labels."""
    cdef bint weighted = weights is not None
    if weighted:
        check_rows(values, weights.shape[0], "values")
    cdef int[::1] label = checked_indices(labels, values.shape[0], count, "labels")
    result = np.zeros((count, values.shape[1]))
    cdef double[:, ::1] out = result
    if result.size and values.shape[0]:
        with nogil:
            pk_group_sums(values.shape[0], values.shape[1], &label[0], &weights[0] if weighted else NULL,
                          &values[0, 0], &out[0, 0])
    return result


def distinct_rows(const double[:, ::1] x not None):
    """Where each distinct row first occurs, and each row's place among those. Rows are compared by bits."""
    return find_distinct(x)


cdef tuple find_distinct(const double[:, ::1] x):
    cdef Py_ssize_t i, k, slot, found = 0, n = x.shape[0], d = x.shape[1]
    if d == 0 or n >= INT_MAX:
        raise ValueError("x must have a column, and fewer than 2**31 - 1 rows")
    cdef Py_ssize_t mask = (1 << (2 * int(n)).bit_length()) - 1
    cdef int[::1] table = np.zeros(mask + 1, np.intc)
    cdef int[::1] first = np.empty(n, np.intc), label = np.empty(n, np.intc)
    cdef const uint64_t *rows = <const uint64_t *>&x[0, 0] if n else NULL
    cdef const uint64_t *row
    cdef uint64_t key
    with nogil:
        for i in range(n):
            row, key = rows + i * d, 0
            for k in range(d):
                key = (key ^ row[k] ^ row[k] >> 32) * 0x9E3779B97F4A7C15ULL
            slot = (key ^ key >> 32) & mask
            while table[slot] and differ(rows + first[table[slot] - 1] * d, row, d):
                slot = (slot + 1) & mask
            if not table[slot]:
                first[found] = i
                found += 1
                table[slot] = found
            label[i] = table[slot] - 1
    return np.asarray(first)[:found], np.asarray(label)


cdef inline bint differ(const uint64_t *a, const uint64_t *b, Py_ssize_t d) noexcept nogil:
    cdef uint64_t bits = 0
    cdef Py_ssize_t k
    for k in range(d):
        bits |= a[k] ^ b[k]
    return bits != 0


def extrapolate(const double[:, ::1] old not None, const double[:, ::1] new not None, double reach):
    """``new + reach * (new - old)``, in one pass."""
    if old.shape[0] != new.shape[0] or old.shape[1] != new.shape[1]:
        raise ValueError("old and new must have one shape")
    result = np.empty((new.shape[0], new.shape[1]))
    cdef double[:, ::1] out = result
    if result.size:
        with nogil:
            pk_extrapolate(out.shape[0] * out.shape[1], &old[0, 0], &new[0, 0], reach, &out[0, 0])
    return result
