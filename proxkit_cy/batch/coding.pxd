cimport cython

from proxkit_cy.batch.dictionary cimport Dictionary, Point
from proxkit_cy.kernel cimport Kernel
from proxkit_cy.solvers.quadratic cimport Quadratic, Scratch, SmallSolver

cdef enum:
    PATIENCE = 8    # rounds without any gain before a point is given up

# What is reported for each target.
cdef enum:
    OBJECTIVE, GAP, KKT, ERROR, ITERATIONS, ROUNDS, SIZE, N_FIGURES


# What a target keeps from round to round.
cdef struct Task:
    Point point
    double* figures
    double multiplier, step, scale, least_objective, least_error
    Py_ssize_t idle
    # For the lockstep sieve: the penalty's curvatures; by how many powers of ten its solves were too rough;
    # and the atoms that a survey adds, or 0 while scans do.
    double bend, stretch
    Py_ssize_t digits, surveyed


cdef int grow(void** memory, Py_ssize_t count) except -1 nogil
cdef bint gives_up(Task* task, double error, Py_ssize_t max_iter) noexcept nogil


@cython.final
cdef class Reduced(Quadratic):
    cdef Dictionary dictionary
    cdef Scratch memory
    cdef Py_ssize_t* atoms
    cdef double* rows
    cdef double* spare
    cdef double* zeros
    cdef Py_ssize_t* slots      # where each computed row is, or -1
    cdef Py_ssize_t n_rows
    cdef int load(self, Point* point, double weight, double ridge, bint affine) except -1 nogil
    cdef int store(self, Point* point) except -1 nogil
    cdef double shrinkage(self, Point* point, double objective) noexcept nogil
    cdef double fit(self, Point* point) noexcept nogil


cdef class Coder:
    cdef Dictionary dictionary
    cdef SmallSolver solver
    cdef Kernel kernel
    cdef Reduced reduced
    cdef Scratch scan_memory, kernel_memory
    cdef double lam, weight, ridge, step, tol
    cdef double bounds[2]       # a zero stays zero while its correlation of either sign is within these
    cdef bint l1_form, affine
    cdef bint in_step           # the targets of a block must go through their rounds together
    cdef Py_ssize_t wanted, max_iter
    cdef int begin(self, Task* task, const double* code) except -1 nogil
    cdef int resume(self, Task* task, const Py_ssize_t[::1] atoms, const double[::1] x) except -1
    cdef int settle(self, Task* task) except -1 nogil
    cdef int sieve(self, Point** live, Py_ssize_t count) except -1 nogil
    cdef int aim(self, Task* task) except -1 nogil
    cdef int improve(self, Task* task) except -1 nogil
    cdef double estimate_multiplier(self) noexcept nogil
    cdef void duality_gap(self, Task* task) noexcept nogil
    cdef int stationarity(self, Task* task) except -1 nogil
