# Part of coordinate.pyx: Anderson's extrapolation of a fixed-point iteration.

cimport cython
from libc.math cimport isfinite, sqrt
from libc.string cimport memcpy, memset

from proxkit_cy.common.vector cimport dot

cdef enum:
    MEMORY = 10  # sweeps that an extrapolation combines


cdef inline void add_difference(double factor, const double* a, const double* b, double* out,
                                Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += factor * (a[i] - b[i])


@cython.internal
@cython.final
cdef class History:
    """Where the last sweeps ended, and how far each moved. A state is an affine image of its point."""

    cdef Py_ssize_t size, state_size, remembered, newest
    cdef double* ends
    cdef double* moves
    cdef double* end_states  # NULL if they are not kept
    cdef double[MEMORY][MEMORY] overlaps  # the moves' inner products

    cdef inline Py_ssize_t slot(self, Py_ssize_t age) noexcept nogil:
        return (self.newest + MEMORY - age) % MEMORY

    cdef double* next_move(self) noexcept nogil:
        """Zeros in place of the oldest move, for the coming sweep to fill in."""
        self.newest = (self.newest + 1) % MEMORY
        return <double*> memset(self.moves + self.newest * self.size, 0, self.size * sizeof(double))

    cdef void remember(self, const double* x, const double* state) noexcept nogil:
        """Record the sweep that has just written the newest move."""
        cdef Py_ssize_t i, k, now = self.newest
        self.remembered = min(self.remembered + 1, MEMORY)
        memcpy(self.ends + now * self.size, x, self.size * sizeof(double))
        if self.end_states != NULL:
            memcpy(self.end_states + now * self.state_size, state, self.state_size * sizeof(double))
        for i in range(self.remembered):
            k = self.slot(i)
            self.overlaps[now][k] = self.overlaps[k][now] = dot(
                self.moves + now * self.size, self.moves + k * self.size, self.size)

    cdef bint mixture(self, double* shares) noexcept nogil:
        """The shares, newest first and summing to one, that make the combined move shortest."""
        cdef double[MEMORY][MEMORY] factor
        cdef Py_ssize_t i, j, k, count = self.remembered
        cdef double entry, total = 0
        for i in range(count):
            for j in range(i + 1):
                entry = self.overlaps[self.slot(i)][self.slot(j)]
                entry *= 1 + 1e-10 if i == j else 1
                for k in range(j):
                    entry -= factor[i][k] * factor[j][k]
                if i == j and not entry > 0:
                    return False
                factor[i][j] = sqrt(entry) if i == j else entry / factor[j][j]
            shares[i] = (1 - dot(factor[i], shares, i)) / factor[i][i]
        for i in range(count - 1, -1, -1):
            for k in range(i + 1, count):
                shares[i] -= factor[k][i] * shares[k]
            shares[i] /= factor[i][i]
            total += shares[i]
        for i in range(count):
            shares[i] /= total
        return isfinite(total) and total != 0

    cdef bint propose(self, const double* x, const double* state, double* leap,
                      double* state_leap) noexcept nogil:
        """The way from the newest end to the best combination, if there is one, and the state's if kept."""
        cdef double[MEMORY] shares
        cdef Py_ssize_t i, k
        if not self.mixture(shares):
            return False
        memset(leap, 0, self.size * sizeof(double))
        memset(state_leap, 0, self.state_size * sizeof(double))
        for i in range(1, self.remembered):
            k = self.slot(i)
            add_difference(shares[i], self.ends + k * self.size, x, leap, self.size)
            if self.end_states != NULL:
                add_difference(shares[i], self.end_states + k * self.state_size, state, state_leap,
                               self.state_size)
        return True
