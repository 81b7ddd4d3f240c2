"""Gauss-Seidel sweeps of FPGD-SP over codes whose supports are tied together by a graph.

Row ``i`` minimizes ``|x_i - X.T z|^2 + gamma * sum(c_k for z_k != 0 and c_k > 0)`` with ``z_i = 0``. The
iteration runs on a working set. A coordinate outside it leaves zero only if ``s g_k^2 > 2 gamma c_k``.
Every step rules that out by ``|g_k| <= 2 |x_k| |r|``, or else by computing ``g_k``. If one would move, it
joins the set and the row starts again, so the iterates are those of the full-length method.
"""

import numpy as np
import scipy.sparse as sp

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, fmax, fmin, sqrt
from libc.stdint cimport int64_t, uint64_t

from proxkit_cy.common.vector cimport axpy, dot


cdef enum Outcome:
    FINISHED
    ENLARGED
    DIVERGED

cdef enum:
    WORK_BETWEEN_SIGNALS = 20000000


cdef tuple csr_parts(matrix, name, shape):
    """Checked copies of a CSR matrix's arrays."""
    if not sp.issparse(matrix) or matrix.format != "csr" or matrix.shape != shape:
        raise ValueError(f"{name} must be a CSR matrix of shape {shape}")
    indptr, indices = np.array(matrix.indptr, dtype=np.int64), np.array(matrix.indices, dtype=np.int64)
    data = np.array(matrix.data, dtype=np.float64)
    if (
        indptr.shape != (shape[0] + 1,) or data.ndim != 1 or indices.shape != data.shape
        or indptr[0] != 0 or indptr[shape[0]] != len(data) or (np.diff(indptr) < 0).any()
        or (indices < 0).any() or (indices >= shape[1]).any()
    ):
        raise ValueError(f"{name} has indices out of range")
    rows = np.repeat(np.arange(shape[0]), np.diff(indptr))
    if ((np.diff(indices) <= 0) & (np.diff(rows) == 0)).any():
        raise ValueError(f"{name} must have sorted indices without duplicates")
    if not np.isfinite(data).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return indptr, indices, data


cdef class Gram:
    """Inner products of the rows of a dense or CSR matrix, with a direct-mapped cache of bounded size."""

    cdef readonly Py_ssize_t n
    cdef Py_ssize_t p
    cdef bint sparse
    cdef const double[:, ::1] rows
    cdef const int64_t[::1] indptr, indices
    cdef const double[::1] data
    cdef int64_t[::1] keys
    cdef double[::1] values
    cdef int shift
    cdef double largest  # squared row length

    def __cinit__(self, X, Py_ssize_t cache_entries):
        if len(np.shape(X)) != 2 or 0 in np.shape(X):
            raise ValueError("X must be a matrix with at least one row and column")
        self.n, self.p = np.shape(X)
        self.sparse = sp.issparse(X)
        if self.sparse:
            self.indptr, self.indices, self.data = csr_parts(X, "X", X.shape)
        else:
            self.rows = np.ascontiguousarray(X, dtype=np.float64)
        bits = max(1, int(max(cache_entries, 1)).bit_length() - 1)
        self.shift = 64 - bits
        self.keys, self.values = np.full(1 << bits, -1, dtype=np.int64), np.empty(1 << bits)
        cdef Py_ssize_t i
        for i in range(self.n):
            PyErr_CheckSignals()
            if not self.entry(i, i) < 1e300:
                raise ValueError("X contains NaN, infinity or values too large to square")
            self.largest = fmax(self.largest, self.entry(i, i))

    cdef double entry(self, int64_t j, int64_t k) noexcept nogil:
        cdef int64_t key = min(j, k) * self.n + max(j, k), a, b
        cdef uint64_t slot = (<uint64_t>key * 0x9E3779B97F4A7C15ULL) >> self.shift
        cdef double total = 0
        if self.keys[slot] == key:
            return self.values[slot]
        if self.sparse:
            a, b = self.indptr[j], self.indptr[k]
            while a < self.indptr[j + 1] and b < self.indptr[k + 1]:
                if self.indices[a] == self.indices[b]:
                    total += self.data[a] * self.data[b]
                a, b = a + (self.indices[a] <= self.indices[b]), b + (self.indices[b] <= self.indices[a])
        else:
            total = dot(&self.rows[j, 0], &self.rows[k, 0], self.p)
        self.keys[slot], self.values[slot] = key, total
        return total

    cdef void add_row(self, double alpha, int64_t j, double *vector) noexcept nogil:
        cdef int64_t a
        if not self.sparse:
            axpy(alpha, &self.rows[j, 0], vector, self.p)
            return
        for a in range(self.indptr[j], self.indptr[j + 1]):
            vector[self.indices[a]] += alpha * self.data[a]

    cdef double times_row(self, int64_t j, const double *vector) noexcept nogil:
        cdef int64_t a
        cdef double total = 0
        if not self.sparse:
            return dot(&self.rows[j, 0], vector, self.p)
        for a in range(self.indptr[j], self.indptr[j + 1]):
            total += vector[self.indices[a]] * self.data[a]
        return total


def residuals(Gram gram not None, codes):
    """``|x_i - X.T z_i|^2`` for each row ``z_i`` of ``codes``."""
    cdef const int64_t[::1] indptr, indices
    cdef const double[::1] z
    indptr, indices, z = csr_parts(codes, "codes", (gram.n, gram.n))
    cdef double[::1] out = np.empty(gram.n)
    cdef int64_t i, a, b
    cdef double total
    for i in range(gram.n):
        total = gram.entry(i, i)
        for a in range(indptr[i], indptr[i + 1]):
            PyErr_CheckSignals()
            total += z[a] * (z[a] * gram.entry(indices[a], indices[a]) - 2 * gram.entry(i, indices[a]))
            for b in range(indptr[i], a):
                total += 2 * z[a] * z[b] * gram.entry(indices[a], indices[b])
        out[i] = fmax(total, 0)
    return np.asarray(out)


def sweep(Gram gram not None, graph, codes, order, double gamma, double step, bint cap, Py_ssize_t max_iter,
          double tol):
    """Update the rows of ``codes`` in ``order``, each by at most ``max_iter`` steps.

    With ``cap``, a row's step is at most one over twice the trace of its working set's Gram matrix. A row
    stops once no entry of its gradient mapping exceeds ``tol``.

    Returns the new codes, and how many rows had to halve a step that diverged.
    """
    cdef Py_ssize_t n = gram.n, turn
    cdef const int64_t[::1] rows = np.array(order, dtype=np.int64)
    if not np.array_equal(np.sort(rows), np.arange(n)):
        raise ValueError(f"order must be a permutation of range({n})")
    if not (0 < gamma < np.inf and 0 < step < np.inf):
        raise ValueError("gamma and step must be positive and finite")
    cdef Sweep state = Sweep.__new__(Sweep, gram, graph, codes)
    state.gamma, state.max_iter, state.tol, state.cap = gamma, max_iter, tol, cap
    with nogil:
        for turn in range(n):
            state.update(rows[turn], turn, step)
    size = state.new_indptr[n]
    parts = np.array(state.new_data)[:size], np.array(state.new_indices)[:size], np.array(state.new_indptr)
    result = sp.csr_array(parts, shape=(n, n))[np.asarray(state.turns)]
    result.sort_indices()
    return result, state.n_halved


cdef class Sweep:
    """The state of one sweep. The new codes are stored in the order of their turns."""

    cdef Gram gram
    cdef const int64_t[::1] graph_indptr, graph_indices, old_indptr, old_indices
    cdef const double[::1] graph_data, old_data
    cdef int64_t[::1] turns, new_indptr, new_indices
    cdef double[::1] new_data
    cdef double gamma, tol
    cdef bint cap
    cdef Py_ssize_t max_iter, n_halved, work
    # c_k = degree - discount[k]. `listed` holds the coordinates with a discount or in the working set.
    cdef double degree
    cdef double[::1] discount, residual
    cdef int64_t[::1] listed, members, listed_for, member_for
    cdef Py_ssize_t n_listed, size
    cdef double[::1] Q
    cdef double[:, ::1] vectors

    def __cinit__(self, Gram gram not None, graph, codes):
        n = gram.n
        self.gram = gram
        self.graph_indptr, self.graph_indices, self.graph_data = csr_parts(graph, "graph", (n, n))
        self.old_indptr, self.old_indices, self.old_data = csr_parts(codes, "codes", (n, n))
        if codes.diagonal().any() or not np.all(self.old_data):
            raise ValueError("codes must have a zero diagonal and no stored zeros")
        if graph.diagonal().any() or not np.greater(self.graph_data, 0).all():
            raise ValueError("graph must have positive weights and no loops")
        self.turns = np.full(n, -1, dtype=np.int64)
        self.new_indptr = np.zeros(n + 1, dtype=np.int64)
        self.new_indices, self.new_data = np.empty(n, dtype=np.int64), np.empty(n)
        self.discount, self.residual, self.Q = np.zeros(n), np.zeros(gram.p), np.empty(1024)
        self.listed, self.members, self.listed_for, self.member_for = np.full((4, n), -1, dtype=np.int64)
        self.vectors = np.empty((6, n))

    cdef int spend(self, Py_ssize_t work) except -1 nogil:
        self.work += work
        if self.work > WORK_BETWEEN_SIGNALS:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef inline void note(self, int64_t i, int64_t k, double discount) noexcept nogil:
        if self.listed_for[k] != i:
            self.listed_for[k], self.discount[k], self.listed[self.n_listed] = i, 0, k
            self.n_listed += 1
        self.discount[k] += discount

    cdef inline double weight(self, int64_t i, int64_t k) noexcept nogil:
        return self.degree - self.discount[k] if self.listed_for[k] == i else self.degree

    cdef inline void admit(self, int64_t i, int64_t k) noexcept nogil:
        if self.member_for[k] != i:
            self.member_for[k], self.members[self.size] = i, k
            self.size += 1

    cdef void gather(self, int64_t i) noexcept nogil:
        """Count the neighbours' votes, and start the working set: the support, then where c <= 0."""
        cdef int64_t e, a, j
        cdef double w
        self.degree, self.n_listed, self.size = 0, 0, 0
        for e in range(self.graph_indptr[i], self.graph_indptr[i + 1]):
            j, w = self.graph_indices[e], self.graph_data[e]
            self.degree += w
            self.note(i, j, w)  # the distance between rows i and j leaves out coordinate j
            if self.turns[j] >= 0:
                for a in range(self.new_indptr[self.turns[j]], self.new_indptr[self.turns[j] + 1]):
                    self.note(i, self.new_indices[a], 2 * w)
            else:
                for a in range(self.old_indptr[j], self.old_indptr[j + 1]):
                    self.note(i, self.old_indices[a], 2 * w)
        self.member_for[i] = i  # never admitted
        for a in range(self.old_indptr[i], self.old_indptr[i + 1]):
            self.admit(i, self.old_indices[a])
        for a in range(self.n_listed):
            if self.weight(i, self.listed[a]) <= 0:
                self.admit(i, self.listed[a])

    cdef int update(self, int64_t i, int64_t turn, double step) except -1 nogil:
        """Solve row ``i`` and store it."""
        cdef Py_ssize_t a, b, m, end = self.new_indptr[turn]
        cdef double trace
        cdef bint halved = False
        cdef int outcome = ENLARGED
        self.gather(i)
        while outcome != FINISHED:
            m, trace = self.size, 0
            if m * m > self.Q.shape[0]:
                with gil:
                    self.Q = np.empty(m * m)
            for a in range(m):
                self.spend(m * self.gram.p)
                for b in range(a + 1):
                    self.Q[a * m + b] = self.Q[b * m + a] = self.gram.entry(self.members[a], self.members[b])
                trace += self.Q[a * m + a]
                self.vectors[1, a] = self.gram.entry(i, self.members[a])
            if self.cap and trace > 0:
                step = fmin(step, 0.5 / trace)
            outcome = self.iterate(i, step)
            if outcome == DIVERGED:
                step, halved = step / 2, True
                if step == 0:
                    raise ValueError("codes are too large to square")
        self.n_halved += halved

        if end + m > self.new_data.shape[0]:
            with gil:
                self.new_data = np.resize(self.new_data, 2 * (end + m))
                self.new_indices = np.resize(self.new_indices, 2 * (end + m))
        cdef double *z = &self.vectors[0, 0]
        for a in range(m):
            if z[a] != 0:
                self.new_indices[end], self.new_data[end] = self.members[a], z[a]
                end += 1
        self.turns[i], self.new_indptr[turn + 1] = turn, end
        return 0

    cdef int iterate(self, int64_t i, double step) except -1 nogil:
        """FPGD-SP on the working set, from the old code. The result is ``vectors[0]``."""
        cdef Py_ssize_t a, b, k, m = self.size, first = self.old_indptr[i]
        cdef double *z = &self.vectors[0, 0]
        cdef double *target = &self.vectors[1, 0]
        cdef double *v = &self.vectors[2, 0]
        cdef double *middle = &self.vectors[3, 0]
        cdef double *half = &self.vectors[4, 0]  # half the gradient
        cdef double *threshold = &self.vectors[5, 0]
        cdef double *Q = &self.Q[0]
        cdef double alpha, u, squared, moved, limit = 0, least = self.degree, own = self.gram.entry(i, i)
        cdef bint same
        for a in range(m):
            z[a] = v[a] = self.old_data[first + a] if first + a < self.old_indptr[i + 1] else 0
            u = self.weight(i, self.members[a])
            threshold[a] = sqrt(2 * step * self.gamma * u) if u > 0 else -1
        for a in range(self.n_listed):
            if self.member_for[self.listed[a]] != i:
                least = fmin(least, self.weight(i, self.listed[a]))

        for k in range(1, self.max_iter + 1):
            self.spend(m * m + 20)
            alpha, squared = 2.0 / (k + 1), own
            for a in range(m):
                middle[a] = (1 - alpha) * z[a] + alpha * v[a]
            for a in range(m):
                if m < 12:  # too short for vector code to pay
                    u = 0
                    for b in range(m):
                        u += Q[a * m + b] * middle[b]
                else:
                    u = dot(Q + a * m, middle, m)
                half[a] = u - target[a]
                squared += middle[a] * (half[a] - target[a])
            if k == 1:
                limit = 10 * fmax(squared, self.gram.largest)
            if not squared <= limit:
                return DIVERGED
            if 2 * step * self.gram.largest * squared > self.gamma * least and self.enlarge(i, step, squared):
                return ENLARGED

            same, moved = True, 0
            for a in range(m):
                u = middle[a] - 2 * step * half[a]
                if fabs(u) <= threshold[a]:
                    u = 0
                if threshold[a] >= 0 and (u == 0) != (z[a] == 0):
                    same = False
                moved = max(moved, fabs(u - middle[a]))
                z[a] = u
            for a in range(m):
                if not same:
                    v[a] = z[a]
                elif threshold[a] >= 0 and z[a] == 0:
                    v[a] = 0
                else:
                    v[a] -= step * k * half[a]
            if moved <= self.tol * step:
                break
        return FINISHED

    cdef int enlarge(self, int64_t i, double step, double squared) except -1 nogil:
        """Admit the outside coordinate that passes its threshold by most at this step, if there is one."""
        cdef double reach = 2 * step * self.gram.largest * squared, excess, most = 0
        cdef bint everywhere = reach > self.gamma * self.degree
        cdef Py_ssize_t a, k, worst = -1
        cdef double *residual = &self.residual[0]
        for a in range(self.gram.p):
            residual[a] = 0
        self.gram.add_row(1, i, residual)
        for a in range(self.size):
            self.gram.add_row(-self.vectors[3, a], self.members[a], residual)
        for a in range(self.gram.n if everywhere else self.n_listed):
            k = a if everywhere else self.listed[a]
            if self.member_for[k] != i and reach > self.gamma * self.weight(i, k):
                self.spend(self.gram.p)
                excess = 2 * step * self.gram.times_row(k, residual) ** 2 - self.gamma * self.weight(i, k)
                if excess > most:
                    most, worst = excess, k
        if worst >= 0:
            self.admit(i, worst)
        return worst >= 0
