cdef class DualNewton:
    cdef const double[:, ::1] atoms, transposed, targets
    cdef const double[::1] spread
    cdef Py_ssize_t n, q, stiff
    cdef double weight, ridge
    cdef bint affine
    cdef double[:, ::1] long_vectors, short_vectors, hessian, factor
    cdef const double* solve(self, Py_ssize_t target, Py_ssize_t own, double tol) noexcept nogil
    cdef void find_direction(self, const double* gradient, double* direction) noexcept nogil
    cdef double search(self, double slope, double bend) noexcept nogil
