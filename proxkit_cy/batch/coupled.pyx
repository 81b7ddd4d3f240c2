"""A small quadratic, plus the two kinds of curvature by which penalties most often couple their entries.

One lies along the signs of a point, the centre: that of any function of the l1 norm, or of a bound on it. The
other lies across its ties, the entries of equal size, which a sorted norm holds together.
"""

cimport cython
from libc.math cimport fabs
from libc.string cimport memset

from proxkit_cy.solvers.quadratic cimport Quadratic, Scratch


@cython.final
@cython.auto_pickle(False)
cdef class Coupled(Quadratic):
    """Between enter and leave it shares the vectors of base, whose descent then includes the coupling."""

    def __cinit__(self, Quadratic base not None):
        self.base, self.memory = base, Scratch()

    cdef bint find_ties(self, const double* centre) except -1 nogil:
        """Take a new centre. True if it has a tie."""
        cdef Py_ssize_t i, j, size = self.base.size
        cdef bint tied = False
        self.sign = <double*> self.memory.reserve((size + 6) * size * sizeof(double))
        self.share, self.sums, self.diagonal = self.sign + size, self.sign + 2 * size, self.sign + 3 * size
        self.leader, self.done = <Py_ssize_t*> (self.sign + 4 * size), <Py_ssize_t*> (self.sign + 5 * size)
        self.rows, self.size, self.centre = self.sign + 6 * size, size, centre
        memset(self.sums, 0, size * sizeof(double))
        for j in range(size):
            self.sign[j], self.leader[j], self.done[j] = (centre[j] > 0) - (centre[j] < 0), j, False
            for i in range(j if centre[j] != 0 else 0):
                if fabs(fabs(centre[i]) - fabs(centre[j])) <= 1e-14 * fabs(centre[j]):
                    self.leader[j], tied = self.leader[i], True
                    break
            self.sums[self.leader[j]] += 1
        for j in range(size):
            self.share[j] = 1 / self.sums[self.leader[j]]
        return tied

    cdef void average(self, double* vector) noexcept nogil:
        """Project onto the moves that keep the zeros and the ties."""
        cdef Py_ssize_t j
        memset(self.sums, 0, self.size * sizeof(double))
        for j in range(self.size):
            self.sums[self.leader[j]] += self.sign[j] * vector[j]
        for j in range(self.size):
            vector[j] = self.sign[j] * self.share[j] * self.sums[self.leader[j]]

    cdef void enter(self, double along, double across) noexcept nogil:
        cdef Py_ssize_t j
        self.along, self.across, self.lam, self.stop = along, across, self.base.lam, self.base.stop
        self.x, self.descent, self.multiplier = self.base.x, self.base.descent, self.base.multiplier
        self.weights, self.ridge, self.affine = self.base.weights, self.base.ridge, self.base.affine
        for j in range(self.size):
            self.diagonal[j] = self.base.diagonal[j] + along * fabs(self.sign[j])
            self.diagonal[j] += across * (1 - self.share[j])
        self.pull(-1.0)

    cdef void leave(self) noexcept nogil:
        self.pull(1.0)
        self.base.multiplier = self.multiplier

    cdef void pull(self, double factor) noexcept nogil:
        """Add so many times the coupling's gradient to the descent."""
        cdef Py_ssize_t j
        cdef double move, total = 0.0
        memset(self.sums, 0, self.size * sizeof(double))
        for j in range(self.size):
            move = self.sign[j] * (self.x[j] - self.centre[j])
            self.sums[self.leader[j]] += move
            total += move
        for j in range(self.size):
            move = self.sign[j] * (self.x[j] - self.centre[j]) - self.share[j] * self.sums[self.leader[j]]
            self.descent[j] += factor * self.sign[j] * (self.along * total + self.across * move)

    cdef const double* row(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* plain = self.base.row(j)
        cdef double* row = self.rows + j * self.size
        cdef double tie = self.across * self.share[j]
        if not self.done[j]:
            for i in range(self.size):
                row[i] = self.along - (tie if self.leader[i] == self.leader[j] else 0.0)
                row[i] = plain[i] + self.sign[i] * self.sign[j] * row[i]
            row[j] += self.across * fabs(self.sign[j])
            self.done[j] = True
        return row
