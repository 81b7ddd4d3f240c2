"""Gauss-Seidel sweeps of a compiled solver over codes whose supports are tied together by a graph.

Row ``i`` minimizes ``|x_i - X.T z|^2 + gamma * sum_k max(c_k, 0) phi(z_k)`` with ``z_i = 0``, for a separable
kernel ``phi``. The solver runs on a working set. That no coordinate outside it would leave zero is shown
by ``|g_k| <= 2 |x_k| |r|``, or else by computing ``g_k``. If one would, it joins the set and the solve
resumes. If that is checked at every step, the row starts again, so its iterates are the full method's.
"""

import numpy as np
import scipy.sparse as sp

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, fmax, fmin, sqrt
from libc.stdint cimport int64_t, uint64_t

from proxkit_cy.common.vector cimport axpy, dot
from proxkit_cy.kernel cimport Kernel
from proxkit_cy.solvers.quadratic cimport Quadratic, Scratch, SmallSolver


cdef enum Outcome:
    FINISHED
    ENLARGED
    DIVERGED

cdef enum:
    WORK_BETWEEN_SIGNALS = 20000000

cdef unsigned char NEVER = 0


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


def sweep(Gram gram not None, graph, codes, order, SmallSolver solver not None, Kernel kernel not None,
          double weight, double gamma, double step, bint cap, bint watch, Py_ssize_t max_iter, double tol):
    """Update the rows of ``codes`` in ``order``, each by at most ``max_iter`` steps of ``solver``.

    ``phi`` is ``weight`` times ``kernel``. With ``cap``, a row's step is at most one over twice the trace of
    its working set's Gram matrix. With ``watch``, the other coordinates are checked at every step that the
    solver shows, and otherwise at its last.

    Returns the new codes, and how many rows had to halve a step that diverged.
    """
    cdef Py_ssize_t n = gram.n, turn
    cdef const int64_t[::1] rows = np.array(order, dtype=np.int64)
    if not np.array_equal(np.sort(rows), np.arange(n)):
        raise ValueError(f"order must be a permutation of range({n})")
    if not (0 < gamma < np.inf and 0 < step < np.inf and kernel.accepts(2)):
        raise ValueError("gamma and step must be positive and finite, and the kernel separable")
    cdef Sweep state = Sweep.__new__(Sweep, gram, graph, codes)
    state.lam, state.max_iter, state.tol, state.cap, state.watch = gamma, max_iter, tol, cap, watch
    state.kernel, state.factor = kernel, weight
    state.work_space = <double*> state.scratch.reserve((kernel.work_size(2) + 1) * sizeof(double))
    solver.bind(state)
    with nogil:
        for turn in range(n):
            state.update(solver, rows[turn], turn, step)
    size = state.new_indptr[n]
    parts = np.array(state.new_data)[:size], np.array(state.new_indices)[:size], np.array(state.new_indptr)
    result = sp.csr_array(parts, shape=(n, n))[np.asarray(state.turns)]
    result.sort_indices()
    return result, state.n_halved


@cython.final
@cython.auto_pickle(False)
cdef class Sweep(Quadratic):
    """One sweep, and the problem of the row whose turn it is. New codes are stored in the order of turns."""

    cdef Gram gram
    cdef const int64_t[::1] graph_indptr, graph_indices, old_indptr, old_indices
    cdef const double[::1] graph_data, old_data
    cdef int64_t[::1] turns, new_indptr, new_indices
    cdef double[::1] new_data
    cdef Kernel kernel
    cdef Scratch scratch
    cdef double* work_space
    cdef double factor, tol
    cdef bint cap, watch
    cdef Py_ssize_t max_iter, n_halved, work
    # c_k = degree - discount[k]. `listed` holds the coordinates with a discount or in the working set.
    cdef double degree
    cdef double[::1] discount, residual
    cdef int64_t[::1] listed, members, listed_for, member_for
    cdef Py_ssize_t n_listed
    # The row: its squared residuals that count as divergence and that are known to move no other coordinate,
    # the least price outside its working set, and how its solve ended.
    cdef int64_t current
    cdef double own, limit, safe, cheapest
    cdef int outcome
    cdef Py_ssize_t n_checks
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
        self.vectors, self.scratch, self.stop = np.zeros((6, n)), Scratch(), &NEVER
        self.x, self.descent, self.diagonal = &self.vectors[0, 0], &self.vectors[2, 0], &self.vectors[3, 0]
        self.prices, self.ridge = &self.vectors[4, 0], &self.vectors[5, 0]
        self.weights = self.prices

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

    cdef int update(self, SmallSolver solver, int64_t i, int64_t turn, double step) except -1 nogil:
        """Solve row ``i`` and store it."""
        cdef Py_ssize_t a, kept = 0, end = self.new_indptr[turn]
        cdef double trace
        cdef bint halved = False
        self.gather(i)
        self.current, self.outcome = i, ENLARGED
        while self.outcome != FINISHED:
            trace = self.load(kept)
            self.step = step = fmin(step, 1 / trace) if self.cap and trace > 0 else step
            self.outcome, self.limit, self.safe, self.n_checks = FINISHED, -1, 0, 0
            if self.descent_at(self.x, self.descent) and self.size:
                solver.solve(self.tol, self.max_iter)
            if self.outcome == FINISHED and not (self.watch and self.n_checks > 1):
                self.safe = 0  # the solver may have changed the step
                self.check(self.x, self.evaluate(self.x, self.descent), True)
            kept = self.size - 1 if self.outcome == ENLARGED and not self.watch else 0
            if self.outcome == DIVERGED:
                step, halved = step / 2, True
                if step == 0:
                    raise ValueError("codes are too large to square")
        self.n_halved += halved

        if end + self.size > self.new_data.shape[0]:
            with gil:
                self.new_data = np.resize(self.new_data, 2 * (end + self.size))
                self.new_indices = np.resize(self.new_indices, 2 * (end + self.size))
        for a in range(self.size):
            if self.x[a] != 0:
                self.new_indices[end], self.new_data[end] = self.members[a], self.x[a]
                end += 1
        self.turns[i], self.new_indptr[turn + 1] = turn, end
        return 0

    cdef double load(self, Py_ssize_t kept) except -1 nogil:
        """Set up the row's problem, at the old code but for kept entries. Returns the Hessian's trace."""
        cdef Py_ssize_t a, b, m = self.size, i = self.current, first = self.old_indptr[i]
        cdef double trace = 0
        if m * m > self.Q.shape[0]:
            with gil:
                self.Q = np.empty(m * m)
        for a in range(m):
            self.spend(m * self.gram.p)
            for b in range(a + 1):
                self.Q[a * m + b] = self.Q[b * m + a] = 2 * self.gram.entry(self.members[a], self.members[b])
            self.diagonal[a], self.vectors[1, a] = self.Q[a * m + a], 2 * self.gram.entry(i, self.members[a])
            if a >= kept:
                self.x[a] = self.old_data[first + a] if first + a < self.old_indptr[i + 1] else 0
            self.prices[a] = fmax(self.weight(i, self.members[a]), 0)
            trace += self.diagonal[a]
        self.own, self.cheapest = self.gram.entry(i, i), self.degree
        for a in range(self.n_listed):
            if self.member_for[self.listed[a]] != i:
                self.cheapest = fmin(self.cheapest, self.weight(i, self.listed[a]))
        return trace

    cdef const double* row(self, Py_ssize_t j) noexcept nogil:
        return &self.Q[j * self.size]

    cdef bint descent_at(self, const double* point, double* out) except -1 nogil:
        self.spend(self.size * self.size + 20)
        self.n_checks += 1
        return self.check(point, self.evaluate(point, out), self.watch)

    cdef inline double evaluate(self, const double* point, double* descent) noexcept nogil:
        """Write minus the gradient, and return the squared residual."""
        cdef Py_ssize_t a, b, m = self.size
        cdef const double* target = &self.vectors[1, 0]
        cdef const double* Q = &self.Q[0]
        cdef double u, gain = 0
        for a in range(m):
            if m < 12:  # too short for vector code to pay
                u = 0
                for b in range(m):
                    u += Q[a * m + b] * point[b]
            else:
                u = dot(Q + a * m, point, m)
            descent[a] = target[a] - u
            gain += point[a] * (descent[a] + target[a])
        return self.own - 0.5 * gain

    cdef inline bint check(self, const double* point, double squared, bint outside) except -1 nogil:
        """Whether the row's solve may go on from a point with this squared residual."""
        if self.limit < 0:
            self.limit = 10 * fmax(squared, self.gram.largest)
        if not squared <= self.limit or not squared < 1e300:
            self.outcome = DIVERGED
        elif outside and squared > self.safe:
            if not self.move(2 * sqrt(self.gram.largest * squared), self.cheapest, True):
                self.safe = squared
            elif self.enlarge(point, 2 * sqrt(self.gram.largest * squared)):
                self.outcome = ENLARGED
        return self.outcome == FINISHED

    cdef double move(self, double descent, double price, bint either_sign) noexcept nogil:
        """How far a step takes a zero of this price."""
        cdef double x[2]
        cdef double weights[2]
        cdef double out[2]
        x[0], x[1] = self.step * descent, -self.step * descent if either_sign else 0
        weights[0] = weights[1] = self.factor * price
        self.kernel.prox(x, weights, out, 2, self.step * self.lam, self.work_space)
        return fmax(fabs(out[0]), fabs(out[1]))

    cdef int enlarge(self, const double* point, double bound) except -1 nogil:
        """Admit the outside coordinate that would move most, if any would. No gradient exceeds bound."""
        cdef bint everywhere = self.move(bound, self.degree, True) > 0
        cdef Py_ssize_t a, k, worst = -1, i = self.current
        cdef double* residual = &self.residual[0]
        cdef double moved, most = 0
        for a in range(self.gram.p):
            residual[a] = 0
        self.gram.add_row(1, i, residual)
        for a in range(self.size):
            self.gram.add_row(-point[a], self.members[a], residual)
        for a in range(self.gram.n if everywhere else self.n_listed):
            k = a if everywhere else self.listed[a]
            if self.member_for[k] != i and (everywhere or self.move(bound, self.weight(i, k), True)):
                self.spend(self.gram.p)
                moved = self.move(2 * self.gram.times_row(k, residual), self.weight(i, k), False)
                if moved > most:
                    most, worst = moved, k
        if worst >= 0:
            self.admit(i, worst)
        return worst >= 0
