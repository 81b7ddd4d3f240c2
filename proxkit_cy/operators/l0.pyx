"""Projections onto vectors with at most k nonzeros, free or on the hyperplane sum(x) = 1."""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from proxkit_cy.kernel cimport Kernel
from proxkit_cy.common.selection cimport keep_from, kth_largest, quickselect
from proxkit_cy.common.vector cimport shrunk_sum, sums_to_one


cdef class L0Ball(Kernel):
    cdef readonly Py_ssize_t k

    def __init__(self, Py_ssize_t k):
        if k < 0:
            raise ValueError(f"k must not be negative, got {k}")
        self.k = k

    cdef Py_ssize_t work_size(self, Py_ssize_t n) noexcept nogil:
        return n

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        cdef Py_ssize_t i, surplus
        cdef double threshold
        if self.k >= n:
            memcpy(out, x, n * sizeof(double))
        elif self.k == 0:
            memset(out, 0, n * sizeof(double))
        else:
            threshold = kth_largest(x, n, self.k, 0, work)
            surplus = keep_from(x, out, n, threshold) - self.k
            # Of tied entries the first ones stay.
            for i in range(n - 1, -1, -1):
                if surplus <= 0:
                    break
                if fabs(x[i]) == threshold:
                    out[i] = 0.0
                    surplus -= 1

    cdef double value(self, const double* x, const double* weights, Py_ssize_t n,
                      double* work) noexcept nogil:
        cdef Py_ssize_t above, below
        shrunk_sum(x, NULL, n, 0.0, 0.0, &above, &below)
        return 0.0 if above + below <= self.k else INFINITY


cdef int descending(const void* a, const void* b) noexcept nogil:
    cdef double left = (<const double*> a)[0], right = (<const double*> b)[0]
    return (left < right) - (left > right)


cdef void sorted_extremes(const double* x, Py_ssize_t n, Py_ssize_t k, double sign,
                          double* work) noexcept nogil:
    """Leave the k largest of sign * x at the start of work, in descending order."""
    cdef Py_ssize_t i
    for i in range(n):
        work[i] = sign * x[i] if x[i] == x[i] else 0.0
    quickselect(work, n, k)
    qsort(work, k, sizeof(double), descending)


cdef class L0BallAffine(L0Ball):
    """The greedy selector and hyperplane projector (GSHP), started from the largest signed entry.

    Each greedy choice is the largest or the least entry that is left, so only k of each matter.
    """

    cdef Py_ssize_t work_size(self, Py_ssize_t n) noexcept nogil:
        return 2 * n

    cdef bint accepts(self, Py_ssize_t n) noexcept nogil:
        return n >= 1 and self.k >= 1

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        cdef Py_ssize_t k = min(self.k, n), n_high = 1, n_low = 0, high_ties = 0, low_ties = 0, i
        cdef double* high = work
        cdef double* low = work + k
        sorted_extremes(x, n, k, 1.0, high)
        sorted_extremes(x, n, k, -1.0, low)
        # Sums are taken from the largest entry, so that a large common offset does not swamp the 1.
        cdef double origin = high[0], total = 0.0, shift = -1.0
        for i in range(1, k):
            if fabs(high[n_high] - origin - shift) >= fabs(-low[n_low] - origin - shift):
                total += high[n_high] - origin
                n_high += 1
            else:
                total += -low[n_low] - origin
                n_low += 1
            shift = (total - 1) / (i + 1)

        cdef double high_edge = high[n_high - 1], low_edge = -low[n_low - 1] if n_low else -INFINITY
        for i in range(n_high):
            high_ties += high[i] == high_edge
        for i in range(n_low):
            low_ties += -low[i] == low_edge
        for i in range(n):
            out[i] = x[i] - origin - shift
            if x[i] == high_edge and high_ties:
                high_ties -= 1
            elif x[i] == low_edge and low_ties:
                low_ties -= 1
            elif low_edge <= x[i] <= high_edge:
                out[i] = 0.0

    cdef double value(self, const double* x, const double* weights, Py_ssize_t n,
                      double* work) noexcept nogil:
        return L0Ball.value(self, x, weights, n, work) if sums_to_one(x, n) else INFINITY
