"""Passes over the rows of a matrix that are sorted into groups by a label."""

cimport cython
from libc.math cimport fabs

from proxkit_cy.common.level cimport excess, find_level, top_key

import numpy as np


@cython.final
cdef class Partition:
    """Row ``i`` is in group ``index[i]``, one of ``count``. The rows of a group need not be adjacent."""

    cdef const Py_ssize_t[::1] index
    cdef Py_ssize_t count

    def __cinit__(self, const Py_ssize_t[::1] index not None, Py_ssize_t count):
        cdef Py_ssize_t i
        self.index, self.count = np.array(index), count
        for i in range(self.index.shape[0]):
            if not 0 <= self.index[i] < count:
                raise ValueError(f"index contains {self.index[i]}, but there are {count} groups")

    def __reduce__(self):
        return Partition, (np.array(self.index), self.count)

    cdef int check(self, const double[:, ::1] x) except -1:
        if x.shape[0] != self.index.shape[0]:
            raise ValueError(f"labels has {self.index.shape[0]} entries, but x has {x.shape[0]} rows")
        return 0

    def inner(self, const double[:, ::1] x not None, const double[:, ::1] y not None):
        """The sum of ``x * y`` over each group."""
        self.check(x)
        if x.shape[0] != y.shape[0] or x.shape[1] != y.shape[1]:
            raise ValueError("x and y must have the same shape")
        result = np.zeros(self.count)
        cdef double[::1] sums = result
        cdef Py_ssize_t i, j, width = x.shape[1]
        with nogil:
            if width == 1:
                for i in range(x.shape[0]):
                    sums[self.index[i]] += x[i, 0] * y[i, 0]
            else:
                for i in range(x.shape[0]):
                    for j in range(width):
                        sums[self.index[i]] += x[i, j] * y[i, j]
        return result

    def peaks(self, const double[:, ::1] x not None):
        """The largest magnitude in each group."""
        self.check(x)
        result = np.zeros(self.count)
        cdef double[::1] peaks = result
        cdef Py_ssize_t i, j
        with nogil:
            for i in range(x.shape[0]):
                for j in range(x.shape[1]):
                    peaks[self.index[i]] = max(peaks[self.index[i]], fabs(x[i, j]))
        return result

    def scale(self, const double[:, ::1] x not None, const double[::1] factors not None):
        """``x`` with each group multiplied by its factor."""
        self.check(x)
        if factors.shape[0] != self.count:
            raise ValueError(f"factors has {factors.shape[0]} entries for {self.count} groups")
        result = np.empty((x.shape[0], x.shape[1]))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i, j, width = x.shape[1]
        with nogil:
            if width == 1:
                for i in range(x.shape[0]):
                    out[i, 0] = factors[self.index[i]] * x[i, 0]
            else:
                for i in range(x.shape[0]):
                    for j in range(width):
                        out[i, j] = factors[self.index[i]] * x[i, j]
        return result

    def exclusive(self, const double[:, ::1] x not None, double step):
        """The prox of half the sum of the groups' squared l1 norms."""
        self.check(x)
        result = np.array(x)
        if result.size == 0 or not step > 1e-300:
            return result
        cdef double[:, ::1] out = result
        cdef double[:, ::1] buffers = np.empty((2, result.size))
        cdef Py_ssize_t[::1] ends = np.zeros(self.count + 1, np.intp)
        cdef Py_ssize_t i, j, group, size, start = 0, width = x.shape[1]
        cdef double* packed = &buffers[0, 0]
        cdef double* cut = &buffers[1, 0]
        cdef double top, mass, level
        with nogil:
            # A counting sort makes each group contiguous.
            for i in range(x.shape[0]):
                ends[self.index[i] + 1] += width
            for group in range(self.count):
                ends[group + 1] += ends[group]
            for i in range(x.shape[0]):
                for j in range(width):
                    packed[ends[self.index[i]] + j] = x[i, j]
                ends[self.index[i]] += width
            for group in range(self.count):
                size = ends[group] - start
                top = top_key(packed + start, size, 0, &mass)
                level = find_level(packed + start, size, 0, top, mass, top / step, 1 / step, cut + start)
                excess(packed + start, cut + start, size, 0, top, max(level, -top))
                start += size
            for i in range(x.shape[0] - 1, -1, -1):
                ends[self.index[i]] -= width
                for j in range(width):
                    out[i, j] = cut[ends[self.index[i]] + j]
        return result
