"""The penalty on one group of a group lasso."""

from libc.math cimport fabs, sqrt

from proxkit_cy.kernel cimport Kernel
from proxkit_cy.common.vector cimport soft


cdef class GroupNorm(Kernel):
    """``l1 |x|_1 + w |x|_2``, where ``w`` is the first entry's weight."""

    cdef double l1

    def __init__(self, double l1=0.0):
        self.l1 = l1

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        cdef Py_ssize_t i
        cdef double squared = 0, radius = step * (weights[0] if weights != NULL else 1.0), factor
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
