"""Norms over groups that may overlap. Each kernel holds its groups, so it takes vectors of one length."""

cimport cython
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

from proxkit_cy.kernel cimport Kernel
from proxkit_cy.common.level cimport find_level, top_key
from proxkit_cy.common.vector cimport DUAL_SLACK, axpy, dot

import numpy as np

cdef enum:
    # What a maximum norm's prox did to an entry, where it did not clip it to a level that others share.
    UNTOUCHED = -1
    CLEARED = -2


cdef inline double* take(double** memory, Py_ssize_t count) noexcept nogil:
    """The next ``count`` cells of a work array. A cell holds a double or an index."""
    memory[0] += count
    return memory[0] - count


cdef inline double largest(const double* x, Py_ssize_t n) noexcept nogil:
    """The largest magnitude, or NaN if an entry is not finite."""
    cdef double total, top = top_key(x, n, 0, &total)
    return top if total == total and isfinite(top) else NAN


@cython.auto_pickle(False)
cdef class Cover(Kernel):
    """Group ``g`` of a vector of length ``n`` is ``members[starts[g]:starts[g + 1]]``, which increase.

    A subclass leaves a trace of its prox, from which the Jacobian follows, at the head of its work array.
    """

    cdef Py_ssize_t n, count, stored
    cdef const Py_ssize_t[::1] starts
    cdef const Py_ssize_t[::1] members
    cdef const double[::1] costs
    cdef bint maximum  # the groups' norm is the largest magnitude, and otherwise Euclidean

    def __cinit__(self, const Py_ssize_t[::1] starts not None, const Py_ssize_t[::1] members not None,
                  const double[::1] weights not None, Py_ssize_t n):
        cdef Py_ssize_t g, e
        self.starts, self.members, self.costs = np.array(starts), np.array(members), np.array(weights)
        self.count, self.stored = weights.shape[0], members.shape[0]
        if not 0 < n < 2 ** 31:
            raise ValueError(f"n must be a positive length, got {n}")
        if starts.shape[0] != self.count + 1 or starts[0] != 0 or starts[self.count] != self.stored:
            raise ValueError("starts must run from 0 to the number of members, in a step for each weight")
        for g in range(self.count):
            if not (starts[g] <= starts[g + 1] <= self.stored and 0 <= weights[g] < INFINITY):
                raise ValueError("starts must not decrease, and weights must be finite and nonnegative")
            for e in range(starts[g], starts[g + 1]):
                if not (members[e - 1] if e > starts[g] else -1) < members[e] < n:
                    raise ValueError(f"the members of group {g} must increase from 0 to less than {n}")
        self.n = n

    cdef bint accepts(self, Py_ssize_t n) noexcept nogil:
        return n == self.n

    cdef Py_ssize_t work_size(self, Py_ssize_t n) noexcept nogil:
        return 12 * self.n + 14 * self.count + 3 * self.stored + 4

    cdef double group_norm(self, const double* x, Py_ssize_t g) noexcept nogil:
        cdef Py_ssize_t e
        cdef double total = 0, size
        for e in range(self.starts[g], self.starts[g + 1]):
            size = fabs(x[self.members[e]])
            if not self.maximum:
                total += size * size
            elif size > total or size != size:
                total = size
        return total if self.maximum else sqrt(total)

    cdef double value(self, const double* x, const double* weights, Py_ssize_t n,
                      double* work) noexcept nogil:
        cdef Py_ssize_t g
        cdef double total = 0
        for g in range(self.count):
            total += self.costs[g] * self.group_norm(x, g)
        return total

    cdef bint reaches_free_entries(self, const double* z, double* work) noexcept nogil:
        cdef Py_ssize_t g, e
        memcpy(work, z, self.n * sizeof(double))
        for g in range(self.count):
            if self.costs[g] > 0:
                for e in range(self.starts[g], self.starts[g + 1]):
                    work[self.members[e]] = 0.0
        return largest(work, self.n) != 0

    cdef double dual_scale(self, const double* z, const double* weights, Py_ssize_t n,
                           double* work) noexcept nogil:
        # |prox(z, t)| is the distance from z to t times the dual ball. Newton's method rises to its root.
        cdef double* outside = take(&work, n)
        cdef double step = 1, longer, noise = 1e-14 * largest(z, n)
        cdef Py_ssize_t _
        if self.reaches_free_entries(z, work):
            return 0.0
        for _ in range(100):
            self.prox(z, NULL, outside, n, step, work)
            if not largest(outside, n) > noise:
                break
            longer = dot(z, outside, n) / self.value(outside, NULL, n, work)
            if not longer > step:
                break
            step = longer
        return 1 / step

    cdef double conjugate(self, const double* z, const double* weights, Py_ssize_t n,
                          double* work) noexcept nogil:
        cdef double* outside = take(&work, n)
        if self.reaches_free_entries(z, work):
            return INFINITY
        self.prox(z, NULL, outside, n, 1 + DUAL_SLACK, work)
        return 0.0 if largest(outside, n) <= 1e-14 * largest(z, n) else INFINITY

    cdef void fill_norms(self, const double* x, double* out, double* work) noexcept nogil:
        cdef Py_ssize_t g
        for g in range(self.count):
            out[g] = self.group_norm(x, g)

    cdef object room_for(self, const double[::1] x):
        if x.shape[0] != self.n:
            raise ValueError(f"x has {x.shape[0]} entries, but the groups are those of {self.n}")
        return np.empty(self.work_size(self.n))

    def norms(self, const double[::1] x not None):
        """The norm of each group."""
        cdef double[::1] work = self.room_for(x), out = np.zeros(self.count + 1)
        with nogil:
            self.fill_norms(&x[0], &out[0], &work[0])
        return np.asarray(out)[:self.count]

    def traced(self, const double[::1] x not None, double step):
        """The prox and its trace: a cluster for each entry if the norm is the maximum, and else a
        multiplier for each group.
        """
        cdef double[::1] work = self.room_for(x), out = np.empty(self.n)
        cdef Py_ssize_t size = self.n if self.maximum else self.count
        memset(&work[0], 0, size * sizeof(double))
        with nogil:
            self.prox(&x[0], NULL, &out[0], self.n, step, &work[0])
        trace = np.asarray(work)[:size].copy()
        return np.asarray(out), trace.astype(np.intp) if self.maximum else trace


include "overlap_tree.pxi"
include "overlap_system.pxi"
include "overlap_l2.pxi"
include "overlap_latent.pxi"
include "overlap_flow.pxi"
