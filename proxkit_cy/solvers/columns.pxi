# Part of coordinate.pyx: the quadratic on a working set, as the design's columns or their Gram matrix.

cimport cython
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk

from proxkit_cy.common.vector cimport axpy, dot

import numpy as np


cdef struct Columns:
    # Column j is data[begin[j]:end[j]].
    Py_ssize_t length
    const double* data
    const int* indices  # NULL if it is dense
    const Py_ssize_t* begin
    const Py_ssize_t* end


cdef inline double column_product(const Columns* a, Py_ssize_t j, const double* v) noexcept nogil:
    cdef Py_ssize_t i = a.begin[j], end = a.end[j]
    cdef double first = 0, second = 0, third = 0, fourth = 0
    cdef const double* data = a.data
    cdef const int* indices = a.indices
    if indices == NULL:
        return dot(data + i, v, a.length)
    while i + 3 < end:
        first += data[i] * v[indices[i]]
        second += data[i + 1] * v[indices[i + 1]]
        third += data[i + 2] * v[indices[i + 2]]
        fourth += data[i + 3] * v[indices[i + 3]]
        i += 4
    while i < end:
        first += data[i] * v[indices[i]]
        i += 1
    return (first + second) + (third + fourth)


cdef inline void add_column(const Columns* a, Py_ssize_t j, double factor, double* v) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* data = a.data
    cdef const int* indices = a.indices
    if indices == NULL:
        axpy(factor, data + a.begin[j], v, a.length)
    else:
        for i in range(a.begin[j], a.end[j]):
            v[indices[i]] += factor * data[i]


cdef void all_products(const Columns* a, int count, double* v, double* out, int stride) noexcept nogil:
    """Of a whole matrix, whose columns lie one after another."""
    cdef int j, length = a.length, one = 1
    cdef double unit = 1, zero = 0
    if a.indices == NULL:
        dgemv("T", &length, &count, &unit, <double*> a.data, &length, v, &one, &zero, out, &stride)
    else:
        for j in range(count):
            out[<Py_ssize_t> j * stride] = column_product(a, j, v)


cdef Columns as_columns(matrix, list keep_alive) except *:
    cdef Columns columns
    cdef const double[:, ::1] dense
    cdef const double[::1] data
    cdef const int[::1] indices
    cdef const Py_ssize_t[::1] pointers
    length, count = matrix.shape
    if not (0 < length < 2 ** 31 and 0 < count < 2 ** 31):
        raise ValueError(f"matrix must have from 1 to 2**31 rows and columns, not {matrix.shape}")
    columns.length, columns.indices = length, NULL
    if isinstance(matrix, np.ndarray):
        dense, pointers = np.ascontiguousarray(matrix.T, np.float64), np.arange(count + 1) * length
        columns.data = &dense[0, 0]
        keep_alive.append(dense)
    elif getattr(matrix, "format", None) == "csc":
        starts, rows = np.array(matrix.indptr, np.intp), np.asarray(matrix.indices)
        if (starts.shape != (count + 1,) or starts[0] != 0 or (starts[1:] < starts[:count]).any()
                or starts[count] > min(len(rows), len(matrix.data))
                or (rows.size and not 0 <= rows.min() <= rows.max() < length)):
            raise ValueError("matrix has indices out of range")
        pointers = starts
        data = np.ascontiguousarray(matrix.data, np.float64) if starts[count] else np.zeros(1)
        indices = np.ascontiguousarray(rows, np.intc) if starts[count] else np.zeros(1, np.intc)
        columns.data, columns.indices = &data[0], &indices[0]
        keep_alive += [data, indices]
    else:
        raise ValueError("matrix must be dense, or in CSC form")
    columns.begin, columns.end = &pointers[0], &pointers[1]
    keep_alive.append(pointers)
    return columns


@cython.internal
@cython.final
cdef class Model:
    """``|state + M @ move|^2 / 2``, where M is some columns of a design with its rows scaled by ``roots``.

    With an intercept, the direction ``roots`` is projected out: the Hessian is M'M - means @ means', and a
    state has one more entry, which counts negatively. In Gram form, the state is the gradient.
    """

    cdef Columns source, scaled, columns  # the design, M, and whichever of M and the Hessian is in use
    cdef bint given, gram, centred        # given: the source is itself the Hessian
    cdef Py_ssize_t count, stored, length  # M's columns and entries; the length of a state
    cdef const Py_ssize_t* rows           # of the variable, one for each column
    cdef const double* roots              # NULL for ones
    cdef double root_norm
    cdef double* means
    cdef double* spare                    # a column of zeros
    cdef Scratch memory, copies, even, odd  # Gram matrices go to the last two in turn
    cdef Scratch newcomers, places
    cdef bint turn
    cdef const double* last
    # The last Gram matrix, while the roots stay: its size, its rows and each row's place in it.
    cdef Py_ssize_t known
    cdef Py_ssize_t[::1] known_rows, place

    cdef inline double product(self, Py_ssize_t j, const double* state) noexcept nogil:
        """The gradient's entry j."""
        if self.gram:
            return state[j]
        if self.centred:
            return column_product(&self.columns, j, state) - self.means[j] * state[self.length - 1]
        return column_product(&self.columns, j, state)

    cdef inline void add(self, Py_ssize_t j, double change, double* state) noexcept nogil:
        add_column(&self.columns, j, change, state)
        if self.centred and not self.gram:
            state[self.length - 1] += change * self.means[j]

    cdef void inner_products(self, Py_ssize_t j, const Py_ssize_t* others, Py_ssize_t size,
                             double* out) noexcept nogil:
        """Entries of the Hessian's row j, from M. NULL stands for the first columns."""
        cdef Py_ssize_t i, other
        cdef double plain
        cdef const double* column = self.scaled.data + self.scaled.begin[j]
        if self.scaled.indices != NULL:
            add_column(&self.scaled, j, 1.0, self.spare)
            column = self.spare
        for i in range(size):
            other = others[i] if others != NULL else i
            plain = column_product(&self.scaled, other, column)
            out[i] = plain - self.means[j] * self.means[other]
            if other == j:
                out[i] = max(out[i], 1e-13 * plain)  # centring may leave nothing but rounding
        if self.scaled.indices != NULL:
            for i in range(self.scaled.begin[j], self.scaled.end[j]):
                self.spare[self.scaled.indices[i]] = 0.0

    cdef void submatrix(self, const Py_ssize_t* which, Py_ssize_t size, double* out) noexcept nogil:
        """The Hessian of some columns."""
        cdef Py_ssize_t i, j
        cdef const double* row
        for i in range(size):
            if self.gram:
                row = self.columns.data + self.columns.begin[which[i]]
                for j in range(size):
                    out[i * size + j] = row[which[j]]
            else:
                self.inner_products(which[i], which, i + 1, out + i * size)
                for j in range(i):
                    out[j * size + i] = out[i * size + j]

    cdef int build(self, const Py_ssize_t* rows, Py_ssize_t count, bint lasting) except -1 nogil:
        """Take these columns. A model that is ``lasting`` serves many runs, and so may cost more."""
        cdef Py_ssize_t j, m = self.source.length
        cdef Py_ssize_t* begin = <Py_ssize_t*> self.memory.reserve((5 * count + m + 1) * sizeof(double))
        cdef Py_ssize_t* end = begin + count
        cdef Py_ssize_t* strides = end + count
        self.means = <double*> (strides + 2 * count + 1)
        self.spare = self.means + count
        memset(self.means, 0, (count + m) * sizeof(double))
        self.rows, self.count, self.stored, self.scaled = rows, count, 0, self.source
        for j in range(count):
            begin[j], end[j] = self.source.begin[rows[j]], self.source.end[rows[j]]
            self.stored += end[j] - begin[j]
        self.scaled.begin, self.scaled.end = begin, end
        if self.given:
            self.gram = True
        elif self.source.indices != NULL:
            self.gram = lasting and count <= LARGEST_GRAM and count * count <= 8 * self.stored
        else:
            self.gram = count <= (min(LARGEST_GRAM, 2 * m) if lasting else min(300, 2 * m))
            self.gram = self.gram and 1e-10 * m * count * count < 2
        cdef bint at_once = self.gram and not self.given and self.source.indices == NULL and (
            self.roots != NULL or 2 * self.known < count)
        cdef Py_ssize_t fresh = 0
        if self.gram and not (self.given or at_once) and self.source.indices == NULL:
            for j in range(count):
                fresh += self.place[rows[j]] < 0
        fresh *= fresh >= 8  # fewer are not worth a matrix product
        if at_once or fresh or self.roots != NULL:
            self.copy(begin, end)
        if self.centred:
            for j in range(m):
                self.spare[j] = (self.roots[j] if self.roots != NULL else 1.0) / self.root_norm
            for j in range(count):
                self.means[j] = column_product(&self.scaled, j, self.spare)
            memset(self.spare, 0, m * sizeof(double))
        self.columns, self.length = self.scaled, m + self.centred
        if self.gram:
            self.turn = not self.turn
            for j in range(count + 1):
                strides[j] = j * count
            self.columns = Columns(count, self.form_gram(at_once, fresh), NULL, strides, strides + 1)
            self.length = count
        self.remember(count if self.gram else 0)
        return 0

    cdef int copy(self, Py_ssize_t* begin, Py_ssize_t* end) except -1 nogil:
        """Make M's columns a scaled copy of the source's."""
        cdef Py_ssize_t i, j, size, at = 0
        cdef bint sparse = self.source.indices != NULL
        cdef size_t room = self.stored * (sizeof(double) + sparse * sizeof(int))
        cdef double* data = <double*> self.copies.reserve(room)
        cdef int* indices = <int*> (data + self.stored)
        cdef const double* values
        cdef const double* roots = self.roots
        for j in range(self.count):
            size, values = end[j] - begin[j], self.source.data + begin[j]
            if sparse:
                memcpy(indices + at, self.source.indices + begin[j], size * sizeof(int))
                for i in range(size):
                    data[at + i] = values[i] * roots[indices[at + i]]
            elif roots == NULL:
                memcpy(data + at, values, size * sizeof(double))
            else:
                for i in range(size):
                    data[at + i] = values[i] * roots[i]
            begin[j], end[j] = at, at + size
            at += size
        self.scaled.data, self.scaled.indices = data, indices if sparse else NULL
        return 0

    cdef double* fresh_products(self, int fresh) except NULL nogil:
        """The rows of M'M that the last Gram matrix lacks, from a dense copy of M."""
        cdef int k = self.count, m = self.source.length
        cdef Py_ssize_t i, at = 0, height = m
        cdef double one = 1, zero = 0
        cdef double* block = <double*> self.newcomers.reserve(fresh * (height + k) * sizeof(double))
        for i in range(k):
            if self.place[self.rows[i]] < 0:
                memcpy(block + at, self.scaled.data + i * height, m * sizeof(double))
                at += m
        dgemm("T", "N", &k, &fresh, &m, &one, <double*> self.scaled.data, &m, block, &m, &zero,
              block + at, &k)
        return block + at

    cdef double* form_gram(self, bint at_once, int fresh) except NULL nogil:
        cdef int k = self.count, m = self.source.length
        cdef Py_ssize_t i, j, was, size = self.count, known = self.known
        cdef double one = 1, zero = 0
        cdef size_t room = size * size * sizeof(double)
        cdef double* out = <double*> (self.odd.reserve(room) if self.turn else self.even.reserve(room))
        cdef const double* old = self.last
        cdef const double* products = self.fresh_products(fresh) if fresh else NULL
        cdef Py_ssize_t* places = <Py_ssize_t*> self.places.reserve(size * sizeof(Py_ssize_t))
        self.last = out
        for i in range(size):
            places[i] = self.place[self.rows[i]]
        if at_once:
            dsyrk("U", "T", &k, &m, &one, <double*> self.scaled.data, &m, &zero, out, &k)
        for i in range(size):
            was = places[i]
            if self.given:
                for j in range(size):
                    out[i * size + j] = self.source.data[self.source.begin[self.rows[i]] + self.rows[j]]
            elif at_once:
                one = out[i * size + i]
                axpy(-self.means[i], self.means, out + i * size, i + 1)
                out[i * size + i] = max(out[i * size + i], 1e-13 * one)
                for j in range(i):
                    out[j * size + i] = out[i * size + j]
            elif was >= 0:
                for j in range(size):
                    if places[j] >= 0:
                        out[i * size + j] = old[was * known + places[j]]
            else:
                if fresh:
                    memcpy(out + i * size, products, size * sizeof(double))
                    axpy(-self.means[i], self.means, out + i * size, size)
                    out[i * size + i] = max(out[i * size + i], 1e-13 * products[i])
                    products += size
                else:
                    self.inner_products(i, NULL, size if self.known else i + 1, out + i * size)
                for j in range(size if self.known else i):
                    out[j * size + i] = out[i * size + j]
        return out

    cdef void remember(self, Py_ssize_t count) noexcept nogil:
        """Note that the Gram matrix in use is that of the first ``count`` rows: all, or none."""
        cdef Py_ssize_t j
        for j in range(self.known):
            self.place[self.known_rows[j]] = -1
        self.known = count
        for j in range(count):
            self.known_rows[j], self.place[self.rows[j]] = self.rows[j], j

    cdef double first_state(self, const double* slope, Py_ssize_t stride, double* state) noexcept nogil:
        """The state at which the loss has this gradient. Returns its entry for the intercept."""
        cdef Py_ssize_t i, m = self.source.length
        cdef double* residual = self.spare if self.gram else state
        cdef double level = 0
        if self.given:
            for i in range(self.count):
                state[i] = slope[self.rows[i] * stride]
            return 0.0
        for i in range(m):
            residual[i] = slope[i * stride]
            level += residual[i]
        if self.roots != NULL:
            for i in range(m):
                residual[i] = residual[i] / self.roots[i] if self.roots[i] > 0 else 0.0
        level = level / self.root_norm if self.centred else 0.0
        if self.gram:
            for i in range(self.count):
                state[i] = column_product(&self.scaled, i, residual) - self.means[i] * level
            memset(self.spare, 0, m * sizeof(double))
        elif self.centred:
            state[m] = level
        return level
