cdef class DualNewton:
    cdef double[:, ::1] atoms, transposed, targets
    cdef double[::1] spread
    cdef Py_ssize_t n, q, stiff
    cdef double weight, ridge
    cdef bint affine
    cdef bint warm              # whether the dual and the Hessian are those of a solved target
    cdef Py_ssize_t[::1] tour   # the order in which to solve the targets
    cdef double[:, ::1] long_vectors, short_vectors, hessian, factor
    cdef const double* solve(self, Py_ssize_t target, Py_ssize_t own, double tol) noexcept nogil
    cdef void reset(self) noexcept nogil
    cdef void make_tour(self) noexcept nogil
    cdef void find_direction(self, const double* gradient, double* direction) noexcept nogil
    cdef double search(self, double slope, double bend) noexcept nogil
