"""The penalty on one group of a group lasso."""

from libc.math cimport INFINITY, fabs, sqrt

from proxkit_cy.kernel cimport Kernel
from proxkit_cy.common.vector cimport DUAL_SLACK, soft


cdef inline double square(const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n):
        total += x[i] * x[i]
    return total


cdef class GroupNorm(Kernel):
    """``l1 |x|_1 + w |x|_2``, where ``w`` is the first entry's weight."""

    cdef double l1

    def __init__(self, double l1=0.0):
        self.l1 = l1

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        cdef Py_ssize_t i
        cdef double squared = 0, radius = step * (weights[0] if weights != NULL else 1.0), factor
        if square(x, n) < radius * radius:
            for i in range(n):
                out[i] = 0.0
            return
        for i in range(n):
            out[i] = soft(x[i], step * self.l1)
            squared += out[i] * out[i]
        if radius > 0:
            factor = 0.0 if squared <= radius * radius else 1 - radius / sqrt(squared)
            for i in range(n):
                out[i] *= factor

    cdef double value(self, const double* x, const double* weights, Py_ssize_t n,
                      double* work) noexcept nogil:
        cdef Py_ssize_t i
        cdef double squared = 0, total = 0
        for i in range(n):
            squared += x[i] * x[i]
            total += fabs(x[i])
        return self.l1 * total + (weights[0] if weights != NULL else 1.0) * sqrt(squared)

    cdef double dual_scale(self, const double* z, const double* weights, Py_ssize_t n,
                           double* work) noexcept nogil:
        # |soft(scale z, l1)| is convex in the scale, so Newton's method descends to where it equals w.
        cdef Py_ssize_t i, _
        cdef double scale = 1, radius = weights[0] if weights != NULL else 1.0, squared, total, along, part
        if self.l1 == 0:
            squared = square(z, n)
            return radius / sqrt(squared) if squared > radius * radius else 1.0
        for _ in range(100):
            squared = total = along = 0
            for i in range(n):
                part = max(scale * fabs(z[i]) - self.l1, 0.0)
                squared += part * part
                total += part
                along += part * fabs(z[i])
            if not squared > radius * radius:
                break
            part = (radius * sqrt(squared) + self.l1 * total) / along
            if not part < scale:
                break
            scale = part
        return scale

    cdef double conjugate(self, const double* z, const double* weights, Py_ssize_t n,
                          double* work) noexcept nogil:
        return 0.0 if self.dual_scale(z, weights, n, work) >= 1 - DUAL_SLACK else INFINITY
