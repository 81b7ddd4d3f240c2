"""A dictionary of atoms, and the scan for those most correlated with a residual.

A scan screens in float32 with a bound on the error, and recomputes in float64 every atom that the bound
cannot rule out. Its outcome is that of a float64 scan, whatever the tiling.
"""

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport sgemm

from proxkit_cy.quadratic cimport Scratch
from proxkit_cy.selection cimport quickselect
from proxkit_cy.vector cimport axpy, dot

import numpy as np


cdef extern from "scan.h" nogil:
    Py_ssize_t pk_outside_float(const float* scores, Py_ssize_t n, float low, float high, int* found)
    void pk_to_float(const double* x, double scale, float* out, Py_ssize_t n)
    void pk_axpy_float(float alpha, const float* x, float* y, Py_ssize_t n)
    void pk_combine_rows(const float* gram, Py_ssize_t stride, Py_ssize_t own, const ptrdiff_t* index,
                         const double* x, Py_ssize_t k, float* out, Py_ssize_t n)

cdef enum:
    TILE = 256          # atoms in a tile: with its scores it stays in the level-2 cache
    STRIP = 2048        # columns of the Gram matrix that are combined at once

cdef double EPSILON = 6e-8  # float32's unit roundoff


cdef inline bint is_excluded(const Point* point, Py_ssize_t atom) noexcept nogil:
    cdef Py_ssize_t low = 0, size = point.count, half
    while size > 1:
        half = size // 2
        low += half if point.support[low + half] <= atom else 0
        size -= half
    return atom == point.own or (point.count > 0 and point.support[low] == atom)


cdef void keep_from(Side* side, double least) noexcept nogil:
    cdef Py_ssize_t i, kept = 0, exact = 0
    for i in range(side.count):
        side.keys[kept], side.atoms[kept] = side.keys[i], side.atoms[i]
        exact += i < side.n_exact and side.keys[i] >= least
        kept += side.keys[i] >= least
    side.count, side.n_exact = kept, exact


cdef inline double last_wanted(Side* side) noexcept nogil:
    memcpy(side.keys + side.capacity, side.keys, side.count * sizeof(double))
    return quickselect(side.keys + side.capacity, side.count, side.wanted)


cdef void prune(Dictionary dictionary, Point* point, Side* side, bint final) noexcept nogil:
    """Drop the atoms that cannot be among the wanted. Exact keys decide at the end and among near ties."""
    cdef Py_ssize_t i, last
    if side.count > side.wanted:
        side.floor = max(side.floor, last_wanted(side) - point.error)
        keep_from(side, side.floor - point.error)
    if not final and side.count <= (side.wanted + side.capacity) // 2:
        return
    dictionary.correlate(point, side.atoms + side.n_exact, side.count - side.n_exact, side.keys + side.n_exact)
    for i in range(side.n_exact, side.count):
        side.keys[i] = side.sign * (side.keys[i] + (point.shift if side.atoms[i] >= dictionary.n_main else 0))
    side.n_exact = side.count
    if side.count > side.wanted:
        side.floor = max(side.floor, last_wanted(side))
    keep_from(side, side.floor)
    # Of tied atoms the first ones stay.
    while side.count > side.wanted:
        last = -1
        for i in range(side.count):
            if not side.keys[i] > side.floor and (last < 0 or side.atoms[i] > side.atoms[last]):
                last = i
        side.count = side.n_exact = side.count - 1
        if last >= 0:
            side.keys[last], side.atoms[last] = side.keys[side.count], side.atoms[side.count]


cdef void offer(Dictionary dictionary, Point* point, float* scores, Py_ssize_t start, Py_ssize_t width,
                int* found) noexcept nogil:
    """Show a point the screened scores of the atoms from start on."""
    cdef Py_ssize_t i, s, atom
    cdef double key
    cdef Side* side
    if point.shift != 0:
        for i in range(max(dictionary.n_main - start, 0), width):
            scores[i] += point.shift / point.unit
    cdef float high = (point.sides[0].floor - point.error) / point.unit
    cdef float low = (point.error - point.sides[1].floor) / point.unit
    for i in range(pk_outside_float(scores, width, low, high, found)):
        atom = start + found[i]
        for s in range(2):
            side = &point.sides[s]
            key = side.sign * point.unit * scores[found[i]]
            if key >= side.floor - point.error and not is_excluded(point, atom):
                side.keys[side.count], side.atoms[side.count] = key, atom
                side.count += 1
                if side.count == side.capacity:
                    prune(dictionary, point, side, False)


@cython.auto_pickle(False)
cdef class Dictionary:
    """Atoms 0 to n - 1 in R^p. Those from n_main on are free of ridge and constraint."""

    def __init__(self, Py_ssize_t n, Py_ssize_t p, const double[::1] squares not None, Py_ssize_t n_main):
        if n < 1 or not 1 <= p < 2**31 or squares.shape[0] != n or not 1 <= n_main <= n:
            raise ValueError("the dictionary is empty, or squares or n_main does not fit it")
        if type(self) is Dictionary or self.n:
            raise TypeError("make a Dense, a Sparse or a Gram, and only once")
        self.p, self.squares, self.n_main, self.needs_residuals = p, squares, n_main, True
        self.longest = sqrt(np.max(squares)) or 1.0

    cdef Py_ssize_t spare_per_atom(self) noexcept nogil:
        return 0

    cdef double product(self, Py_ssize_t j, const double* vector) noexcept nogil:
        return 0.0

    cdef void add(self, Py_ssize_t j, double factor, double* vector) noexcept nogil:
        pass

    cdef void update_residual(self, Point* point) noexcept nogil:
        cdef Py_ssize_t j
        if self.needs_residuals:
            memcpy(point.residual, point.target, self.p * sizeof(double))
            for j in range(point.count):
                self.add(point.support[j], -point.x[j], point.residual)
            point.fit = dot(point.residual, point.residual, self.p)

    cdef void gram_row(self, Py_ssize_t j, const Py_ssize_t* atoms, Py_ssize_t count, double* out,
                       double* zeros) noexcept nogil:
        """Products of atom j with others. zeros holds p zeros, before and after."""
        cdef Py_ssize_t i
        self.add(j, 1.0, zeros)
        for i in range(count):
            out[i] = self.product(atoms[i], zeros)
        self.add(j, -1.0, zeros)

    cdef void correlate(self, const Point* point, const Py_ssize_t* atoms, Py_ssize_t count,
                        double* out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = self.product(atoms[i], point.residual)

    cdef void pack(self, const Point* point, Py_ssize_t position, Py_ssize_t count,
                   float* residuals) noexcept nogil:
        """Store a residual, at unit length, as screen_tile wants it."""
        pk_to_float(point.residual, self.longest / point.unit, residuals + position * self.p, self.p)

    cdef void screen_tile(self, Py_ssize_t start, Py_ssize_t width, const float* residuals, Py_ssize_t count,
                          float* spare, float* scores) noexcept nogil:
        """A row of TILE scores for each residual, with atoms divided by the longest's norm."""
        pass

    cdef int scan(self, Point** points, Py_ssize_t count, Scratch memory,
                  const unsigned char* stop) except -1 nogil:
        cdef Py_ssize_t i, live = 0, start, tile = 0, tiles = (self.n + TILE - 1) // TILE
        cdef Point* point
        cdef Py_ssize_t spare = max(TILE * self.spare_per_atom(), count)
        cdef float* scores = <float*> memory.reserve((count * (TILE + self.p) + spare + TILE + 1) * sizeof(float))
        cdef float* residuals = scores + count * TILE
        cdef int* found = <int*> (residuals + count * self.p + spare)
        for i in range(count):
            point = points[i]
            self.update_residual(point)
            point.unit = self.longest * (sqrt(point.fit) or self.longest)
            point.error = EPSILON * ((self.p + 4) * point.unit + 2 * fabs(point.shift)) if point.fit else 0.0
            self.pack(point, i, count, residuals)

        # Data is often sorted. Visiting tiles in a scattered order raises the floors early.
        cdef Py_ssize_t stride = max(<Py_ssize_t> (0.618 * tiles), 1)
        while gcd(stride, tiles) != 1:
            stride += 1
        for _ in range(tiles):
            if stop[0]:
                return 0
            start, tile = tile * TILE, (tile + stride) % tiles
            live = min(<Py_ssize_t> TILE, self.n - start)
            self.screen_tile(start, live, residuals, count, residuals + count * self.p, scores)
            for i in range(count):
                offer(self, points[i], scores + i * TILE, start, live, found)
        for i in range(count):
            prune(self, points[i], &points[i].sides[0], True)
            prune(self, points[i], &points[i].sides[1], True)
        return 0


cdef Py_ssize_t gcd(Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    while b:
        a, b = b, a % b
    return a


cdef class Dense(Dictionary):
    cdef const double[:, ::1] atoms

    def __init__(self, const double[:, ::1] atoms not None, squares, Py_ssize_t n_main):
        Dictionary.__init__(self, atoms.shape[0], atoms.shape[1], squares, n_main)
        self.atoms, self.n = atoms, atoms.shape[0]

    cdef Py_ssize_t spare_per_atom(self) noexcept nogil:
        return self.p

    cdef double product(self, Py_ssize_t j, const double* vector) noexcept nogil:
        return dot(&self.atoms[j, 0], vector, self.p)

    cdef void add(self, Py_ssize_t j, double factor, double* vector) noexcept nogil:
        axpy(factor, &self.atoms[j, 0], vector, self.p)

    cdef void screen_tile(self, Py_ssize_t start, Py_ssize_t width, const float* residuals, Py_ssize_t count,
                          float* spare, float* scores) noexcept nogil:
        cdef int m = width, n = count, p = self.p, stride = TILE
        cdef float one = 1.0, zero = 0.0
        pk_to_float(&self.atoms[start, 0], 1 / self.longest, spare, width * self.p)
        sgemm("T", "N", &m, &n, &p, &one, spare, &p, <float*> residuals, &p, &zero, scores, &stride)


cdef class Sparse(Dictionary):
    """Atoms are the rows of a CSR matrix without duplicate entries."""

    cdef const double[::1] data
    cdef const Py_ssize_t[::1] columns, starts

    def __init__(self, const double[::1] data not None, columns, starts, Py_ssize_t p, squares,
                 Py_ssize_t n_main):
        columns, starts = np.array(columns, np.intp), np.array(starts, np.intp)
        if (starts.ndim != 1 or len(starts) < 2 or columns.shape != (data.shape[0],) or starts[0] < 0
                or (np.diff(starts) < 0).any() or starts.max() > len(columns)
                or (columns < 0).any() or (columns >= p).any()):
            raise ValueError("the sparse matrix has indices out of range")
        Dictionary.__init__(self, len(starts) - 1, p, squares, n_main)
        self.data, self.columns, self.starts, self.n = data, columns, starts, len(starts) - 1

    cdef double product(self, Py_ssize_t j, const double* vector) noexcept nogil:
        cdef double total = 0.0
        cdef Py_ssize_t i
        for i in range(self.starts[j], self.starts[j + 1]):
            total += self.data[i] * vector[self.columns[i]]
        return total

    cdef void add(self, Py_ssize_t j, double factor, double* vector) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.starts[j], self.starts[j + 1]):
            vector[self.columns[i]] += factor * self.data[i]

    cdef void pack(self, const Point* point, Py_ssize_t position, Py_ssize_t count,
                   float* residuals) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.p):
            residuals[i * count + position] = point.residual[i] * (self.longest / point.unit)

    cdef void screen_tile(self, Py_ssize_t start, Py_ssize_t width, const float* residuals, Py_ssize_t count,
                          float* spare, float* scores) noexcept nogil:
        cdef Py_ssize_t i, j
        for j in range(width):
            memset(spare, 0, count * sizeof(float))
            for i in range(self.starts[start + j], self.starts[start + j + 1]):
                pk_axpy_float(self.data[i] / self.longest, residuals + self.columns[i] * count, spare, count)
            for i in range(count):
                scores[i * TILE + j] = spare[i]


cdef class Gram(Dictionary):
    """A dictionary known by its Gram matrix, for targets that are atoms.

    The matrix, divided by its largest entry, is the sum of two float32 planes. A scan streams only the
    first, which halves the memory traffic that bounds it.
    """

    cdef const float[:, ::1] coarse, fine

    def __init__(self, const float[:, ::1] coarse not None, const float[:, ::1] fine not None, squares,
                 Py_ssize_t n_main):
        if not coarse.shape[0] == coarse.shape[1] == fine.shape[0] == fine.shape[1]:
            raise ValueError("the planes must be square and of one size")
        Dictionary.__init__(self, coarse.shape[0], 1, squares, n_main)
        self.coarse, self.fine, self.needs_residuals, self.n = coarse, fine, False, coarse.shape[0]

    cdef void gram_row(self, Py_ssize_t j, const Py_ssize_t* atoms, Py_ssize_t count, double* out,
                       double* zeros) noexcept nogil:
        memset(out, 0, count * sizeof(double))
        self.add_entries(j, 1.0, atoms, count, out)

    cdef inline void add_entries(self, Py_ssize_t j, double factor, const Py_ssize_t* atoms, Py_ssize_t count,
                                 double* out) noexcept nogil:
        cdef const float* coarse = &self.coarse[j, 0]
        cdef const float* fine = &self.fine[j, 0]
        cdef Py_ssize_t i
        factor *= self.longest * self.longest
        for i in range(count):
            out[i] += factor * (<double> coarse[atoms[i]] + fine[atoms[i]])

    cdef void correlate(self, const Point* point, const Py_ssize_t* atoms, Py_ssize_t count,
                        double* out) noexcept nogil:
        cdef Py_ssize_t i
        self.gram_row(point.own, atoms, count, out, NULL)
        for i in range(point.count):
            self.add_entries(point.support[i], -point.x[i], atoms, count, out)

    cdef int scan(self, Point** points, Py_ssize_t count, Scratch memory,
                  const unsigned char* stop) except -1 nogil:
        cdef Py_ssize_t i, j, strip, start, width
        cdef Point* point
        cdef float* scores = <float*> memory.reserve(2 * (STRIP + 1) * sizeof(float))
        cdef double mass
        for i in range(count):
            point = points[i]
            mass = sqrt(self.squares[point.own])
            for j in range(point.count):
                mass += fabs(point.x[j]) * sqrt(self.squares[point.support[j]])
            point.unit = self.longest * self.longest
            point.error = EPSILON * ((point.count // 4 + 10) * mass * self.longest + 2 * fabs(point.shift))
            for strip in range((self.n + STRIP - 1) // STRIP):
                start = strip * STRIP
                width = min(<Py_ssize_t> STRIP, self.n - start)
                pk_combine_rows(&self.coarse[0, start], self.n, point.own, <const ptrdiff_t*> point.support,
                                point.x, point.count, scores, width)
                offer(self, point, scores, start, width, <int*> (scores + STRIP))
            prune(self, point, &point.sides[0], True)
            prune(self, point, &point.sides[1], True)
        return 0
