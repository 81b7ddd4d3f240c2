cimport cython

from proxkit_cy.batch.coupled cimport Coupled
from proxkit_cy.solvers.quadratic cimport Quadratic, Scratch, SmallSolver


@cython.final
cdef class Mixer:
    cdef Py_ssize_t size, depth, count
    cdef double* memory
    cdef double last_length
    cdef void place(self, double* memory, Py_ssize_t size, Py_ssize_t depth) noexcept nogil
    cdef void mix(self, double* image, const double* residual, double reach) noexcept nogil


@cython.final
cdef class Secant:
    cdef Quadratic problem
    cdef Coupled coupled
    cdef SmallSolver exact, exact_coupled
    cdef Mixer mixer
    cdef Scratch memory
    cdef bint convex, separable
    cdef double* point          # where the prox is wanted next, with this step
    cdef double step
    cdef double* landed         # the answer
    cdef double* bends          # the curvature of lam g along each entry, if it is separable
    cdef double bend, stretch   # and otherwise along all, and along the signs
    cdef double usual_step, goal
    cdef Py_ssize_t n_iter
    cdef double* slope
    cdef double* last_landed
    cdef double* last_slope
    cdef double* origin
    cdef double* best
    cdef double* haven
    cdef double* residual
    cdef double least, length, haven_length
    cdef Py_ssize_t best_at, spell, spell_end, n_spells
    cdef bint splitting, probing, same_face, tied
    cdef int start(self, double step, double goal) except -1 nogil
    cdef bint aim(self, double step) noexcept nogil
    cdef int advance(self, Py_ssize_t max_iter) except -1 nogil
    cdef void keep(self, double* place) noexcept nogil
    cdef void restore(self, const double* place) noexcept nogil
    cdef bint is_solved(self) noexcept nogil
    cdef int change_method(self) except -1 nogil
    cdef bint probe(self) noexcept nogil
    cdef void remember(self) noexcept nogil
    cdef void learn_each(self) noexcept nogil
    cdef int learn_all(self) except -1 nogil
    cdef void hold_back(self) noexcept nogil
    cdef bint is_definite(self, double share) except -1 nogil
    cdef double bold_share(self) except -1 nogil
    cdef int newton_step(self) except -1 nogil
    cdef bint splitting_step(self) noexcept nogil
    cdef void accelerate(self, double share) noexcept nogil
