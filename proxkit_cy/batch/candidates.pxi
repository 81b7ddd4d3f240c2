# Part of dictionary.pyx: each point's best atoms so far, kept exact while rough scores stream past.

from libc.math cimport fabs
from libc.string cimport memcpy

from proxkit_cy.common.selection cimport quickselect


cdef extern from "scan.h" nogil:
    Py_ssize_t pk_outside_float(const float* scores, Py_ssize_t n, float low, float high, int* found)

cdef enum:
    STRIP = 2048  # the most scores in one offer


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
    dictionary.correlate(point, side.atoms + side.n_exact, side.count - side.n_exact,
                         side.keys + side.n_exact)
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


cdef bint offer(Dictionary dictionary, Point* point, float* scores, Py_ssize_t start, Py_ssize_t width,
                const Py_ssize_t* order) noexcept nogil:
    """Show a point the screened scores of atoms order[start], ..., or start, ... True if a floor rose."""
    cdef int found[STRIP + 1]
    cdef Py_ssize_t i, s, atom
    cdef double key
    cdef Side* side
    cdef bint pruned = False
    for i in range(width if point.shift != 0 else 0):
        if (order[start + i] if order != NULL else start + i) >= dictionary.n_main:
            scores[i] += point.shift / point.unit
    cdef float high = (point.sides[0].floor - point.error) / point.unit
    cdef float low = (point.error - point.sides[1].floor) / point.unit
    for i in range(pk_outside_float(scores, width, low, high, found)):
        atom = order[start + found[i]] if order != NULL else start + found[i]
        for s in range(2):
            side = &point.sides[s]
            key = side.sign * point.unit * scores[found[i]]
            if key >= side.floor - point.error and not is_excluded(point, atom):
                side.keys[side.count], side.atoms[side.count] = key, atom
                side.count += 1
                if side.count == side.capacity:
                    prune(dictionary, point, side, False)
                    pruned = True
    return pruned


cdef inline void set_limits(const Point* point, float* limits) noexcept nogil:
    """A score matters to the point above limits[0] or below limits[1]."""
    cdef double margin = 2 * point.error + fabs(point.shift)
    limits[0] = (point.sides[0].floor - margin) / point.unit
    limits[1] = (margin - point.sides[1].floor) / point.unit
