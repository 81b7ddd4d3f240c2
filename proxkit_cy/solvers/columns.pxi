# Part of coordinate.pyx: one way to read the columns of a dense or a sparse matrix.

cimport cython

from proxkit_cy.common.vector cimport axpy, dot

import numpy as np


@cython.internal
@cython.final
cdef class Columns:
    """The matrix, dense or in compressed sparse columns."""

    cdef Py_ssize_t count, length, stored
    cdef const double* data
    cdef const int* indices  # NULL if it is dense
    cdef const Py_ssize_t* pointers

    cdef inline double product(self, Py_ssize_t j, const double* v) noexcept nogil:
        cdef Py_ssize_t i, end
        cdef double even = 0, odd = 0
        cdef const double* data = self.data
        cdef const int* indices = self.indices
        if indices == NULL:
            return dot(data + j * self.length, v, self.length)
        i, end = self.pointers[j], self.pointers[j + 1]
        while i + 1 < end:
            even += data[i] * v[indices[i]]
            odd += data[i + 1] * v[indices[i + 1]]
            i += 2
        return even + odd + (data[i] * v[indices[i]] if i < end else 0.0)

    cdef inline void add(self, Py_ssize_t j, double factor, double* v) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* data = self.data
        cdef const int* indices = self.indices
        if indices == NULL:
            axpy(factor, data + j * self.length, v, self.length)
        else:
            for i in range(self.pointers[j], self.pointers[j + 1]):
                v[indices[i]] += factor * data[i]

    cdef void gram(self, const Py_ssize_t* which, Py_ssize_t size, double* out,
                   double* zeros) noexcept nogil:
        """The Gram matrix of some columns. zeros is a spare column, and is left as it was."""
        cdef Py_ssize_t i, j, k
        cdef const double* column = zeros
        for i in range(size):
            if self.indices == NULL:
                column = self.data + which[i] * self.length
            else:
                self.add(which[i], 1.0, zeros)
            for j in range(i + 1):
                out[i * size + j] = out[j * size + i] = self.product(which[j], column)
            if self.indices != NULL:
                for k in range(self.pointers[which[i]], self.pointers[which[i] + 1]):
                    zeros[self.indices[k]] = 0.0


cdef Columns as_columns(matrix, Py_ssize_t count, Py_ssize_t length, list keep_alive):
    cdef Columns columns = Columns()
    cdef const double[:, ::1] dense
    cdef const double[::1] data
    cdef const int[::1] indices
    cdef const Py_ssize_t[::1] pointers
    columns.count, columns.length = count, length
    if tuple(matrix.shape) != (length, count):
        raise ValueError(f"matrix has shape {matrix.shape}, but the other arrays imply {(length, count)}")
    if isinstance(matrix, np.ndarray):
        dense = np.ascontiguousarray(matrix.T, np.float64)
        columns.data, columns.stored = &dense[0, 0], count * length
        keep_alive.append(dense)
        return columns
    if getattr(matrix, "format", None) != "csc" or length >= 2 ** 31:
        raise ValueError("matrix must be dense, or in CSC form with fewer than 2**31 rows")
    starts, rows = np.ascontiguousarray(matrix.indptr, np.intp), np.asarray(matrix.indices)
    if (starts.shape != (count + 1,) or starts[0] != 0 or (starts[1:] < starts[:count]).any()
            or starts[count] > min(len(rows), len(matrix.data))
            or (rows.size and not 0 <= rows.min() <= rows.max() < length)):
        raise ValueError("matrix has indices out of range")
    pointers, columns.stored = starts, starts[count]
    data = np.ascontiguousarray(matrix.data, np.float64) if columns.stored else np.zeros(1)
    indices = np.ascontiguousarray(rows, np.intc) if columns.stored else np.zeros(1, np.intc)
    columns.data, columns.indices, columns.pointers = &data[0], &indices[0], &pointers[0]
    keep_alive += [data, indices, pointers]
    return columns
