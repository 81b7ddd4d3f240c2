cimport cython

from proxkit_cy.solvers.quadratic cimport Quadratic, Scratch


@cython.final
cdef class Coupled(Quadratic):
    cdef Quadratic base
    cdef Scratch memory
    cdef const double* centre
    cdef double along, across
    cdef double* sign
    cdef double* share          # one over the size of each entry's tie
    cdef double* sums
    cdef double* rows
    cdef Py_ssize_t* leader     # the first entry of its tie
    cdef Py_ssize_t* done       # whether its row is computed
    cdef bint find_ties(self, const double* centre) except -1 nogil
    cdef void average(self, double* vector) noexcept nogil
    cdef void enter(self, double along, double across) noexcept nogil
    cdef void leave(self) noexcept nogil
    cdef void pull(self, double factor) noexcept nogil
