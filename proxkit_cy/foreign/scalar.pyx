"""A weighted sum of one function phi of each entry, where phi is a user's: compiled by Numba, or in Python.

Without a prox, phi is even and the prox at x >= 0 is searched for. Its local minima are 0, the edge of the
domain, and the points where h(u) = u + step phi'(u) rises through x. A table of phi' brackets all of those: a
binary tree holds its range over each run of cells, which bounds h there for any step.
"""

cimport cython
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite

from proxkit_cy.kernel cimport Kernel

import threading

import numpy as np

ctypedef double (*Unary)(double) noexcept nogil
ctypedef double (*Binary)(double, double) noexcept nogil


# The points from low to high, and the least and the largest slope at them.
cdef struct Span:
    double low, high, least, largest


# The best local minimum so far.
cdef struct Search:
    double x, step, best, cost


@cython.final
@cython.auto_pickle(False)
cdef class Function:
    """A Python function of floats, or with ``compiled`` a Numba ``cfunc``.

    A Python function that raises gives NaN from then on, until ``check`` raises its error in the same thread.
    """

    cdef object function, failures
    cdef void* address

    def __cinit__(self, function not None, bint compiled):
        self.function, self.failures = function, {}
        self.address = <void*> <size_t> function.address if compiled else NULL

    cdef double interpret(self, double t, double step, bint binary) noexcept with gil:
        if self.failures and threading.get_ident() in self.failures:
            return NAN
        try:
            return self.function(t, step) if binary else self.function(t)
        except BaseException as error:
            self.failures[threading.get_ident()] = error
            return NAN

    cdef inline double at(self, double t) noexcept nogil:
        return (<Unary> self.address)(t) if self.address != NULL else self.interpret(t, 0.0, False)

    cdef inline double prox_at(self, double t, double step) noexcept nogil:
        return (<Binary> self.address)(t, step) if self.address != NULL else self.interpret(t, step, True)

    def each(self, const double[::1] points not None):
        """The function at each point; NaN where it meets an arithmetic or a domain error."""
        cdef double[::1] out = np.empty(points.shape[0])
        cdef Py_ssize_t i
        for i in range(points.shape[0]):
            out[i] = self.at(points[i])
            try:
                self.check()
            except (ArithmeticError, ValueError):
                pass
        return np.asarray(out)

    cdef int check(self) except -1:
        if self.failures and threading.get_ident() in self.failures:
            raise self.failures.pop(threading.get_ident())
        return 0


@cython.auto_pickle(False)
cdef class Scalar(Kernel):
    """``second`` is the prox of ``phi``."""

    cdef Function phi, second

    def __cinit__(self, Function phi not None, Function second not None, *rest):
        self.phi, self.second = phi, second

    def check(self):
        """Raise what a Python function raised in this thread."""
        try:
            self.phi.check()
        finally:
            self.second.check()

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        if self.second.address != NULL:
            self.each_prox(x, weights, out, n, step)
        else:
            with gil:  # once for the vector, or threads would fight over it at each entry
                self.each_prox(x, weights, out, n, step)

    cdef void each_prox(self, const double* x, const double* weights, double* out, Py_ssize_t n,
                        double step) noexcept nogil:
        cdef Py_ssize_t i
        cdef double t
        for i in range(n):
            t = step if weights == NULL else step * weights[i]
            out[i] = self.second.prox_at(x[i], t) if t > 0 else x[i]

    cdef double value(self, const double* x, const double* weights, Py_ssize_t n,
                      double* work) noexcept nogil:
        if self.phi.address != NULL:
            return self.total(x, weights, n)
        with gil:
            return self.total(x, weights, n)

    cdef double total(self, const double* x, const double* weights, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0.0, at_zero = NAN, value
        for i in range(n):
            if weights != NULL and weights[i] == 0:
                continue
            if x[i] == 0 and at_zero != at_zero:
                at_zero = self.phi.at(0.0)
            value = at_zero if x[i] == 0 else self.entry(x[i])
            total += value if weights == NULL else weights[i] * value
        return total

    cdef double entry(self, double t) noexcept nogil:
        return self.phi.at(t)


@cython.final
@cython.auto_pickle(False)
cdef class Even(Scalar):
    """``second`` is the derivative of ``phi``, which has the ``slopes`` at the increasing ``points``.

    The first point is 0. If ``bounded``, the domain ends at the last.
    """

    cdef const double[:, ::1] spans
    cdef Py_ssize_t n_leaves
    cdef bint bounded
    cdef double at_zero, first_slope, last, last_slope

    def __cinit__(self, Function phi not None, Function second not None, points, slopes, bint bounded):
        points, slopes = np.array(points, np.float64), np.array(slopes, np.float64)
        if points.ndim != 1 or len(points) < 2 or slopes.shape != points.shape:
            raise ValueError("the table needs two points or more, and a slope for each")
        if points[0] != 0 or not (np.diff(points) > 0).all():
            raise ValueError("the points must increase from 0")
        cdef Py_ssize_t count = len(points) - 1
        self.n_leaves = 1 << int(count - 1).bit_length()
        # A leaf keeps the slopes at its ends, in their order. The leaves that are left over match nothing.
        level = np.tile([np.inf, -np.inf, np.inf, -np.inf], (self.n_leaves, 1))
        level[:count] = np.column_stack([points[:count], points[1:], slopes[:count], slopes[1:]])
        levels, level = [level], level.copy()
        level[:count, 2:].sort(axis=1)
        while len(level) > 1:
            pairs = level.reshape(-1, 2, 4)
            level = np.where([True, False, True, False], pairs.min(axis=1), pairs.max(axis=1))
            levels.insert(0, level)
        self.spans, self.bounded = np.vstack([levels[0], *levels]), bounded
        self.at_zero, self.last, self.last_slope = phi.at(0.0), points[count], slopes[count]
        self.first_slope = INFINITY if phi.at(1e-300) - self.at_zero > 1e-100 else slopes[0]
        phi.check()

    cdef double entry(self, double t) noexcept nogil:
        return self.phi.at(fabs(t))

    cdef void each_prox(self, const double* x, const double* weights, double* out, Py_ssize_t n,
                        double step) noexcept nogil:
        cdef Py_ssize_t i
        # A prox is monotone, so one zero settles every smaller entry with no smaller step.
        cdef double t, size, zero_size = -1.0, zero_step = INFINITY
        for i in range(n):
            t, size = step if weights == NULL else step * weights[i], fabs(x[i])
            if not (t > 0 and isfinite(size)):
                out[i] = x[i]
            elif size <= zero_size and t >= zero_step:
                out[i] = 0.0
            else:
                out[i] = self.search(size, t)
                if out[i] == 0:
                    zero_size, zero_step = size, t
                else:
                    out[i] = copysign(out[i], x[i])

    cdef double search(self, double x, double step) noexcept nogil:
        cdef Search search = Search(x, step, 0.0, self.at_zero + x * x / (2 * step))
        cdef const Span* spans = <const Span*> &self.spans[0, 0]
        cdef const Span* span
        cdef size_t node = 1
        cdef double below, above, low = self.last, high
        if step * self.first_slope < x:
            search.cost = INFINITY  # zero is no local minimum, however alike rounding makes the costs
        while node:
            span = spans + node
            below, above = span.low + step * span.least - x, span.high + step * span.largest - x
            if below < 0 <= above:
                if node < <size_t> self.n_leaves:
                    node *= 2
                    continue
                self.consider(&search, self.root(x, step, span.low, span.high, below, above))
            while node & 1:
                node >>= 1
            node += node != 0

        below = low + step * self.last_slope - x
        if below < 0 and self.bounded:
            self.consider(&search, low)
        while below < 0 and not self.bounded and low < INFINITY:
            high = 2 * low
            above = high + step * self.second.at(high) - x
            if not above < 0:
                self.consider(&search, self.root(x, step, low, high, below, above))
            low, below = high, above
        return search.best

    cdef inline void consider(self, Search* search, double u) noexcept nogil:
        cdef double cost = self.phi.at(u) + (u - search.x) * (u - search.x) / (2 * search.step)
        if not cost >= search.cost:
            search.best, search.cost = u, cost

    cdef double root(self, double x, double step, double low, double high, double below,
                     double above) noexcept nogil:
        """Where h - x rises through zero: by the Illinois rule, with bisection for a jump or a pole."""
        cdef double u, slope, miss
        cdef int count, side = 0
        for count in range(200):
            u = low + (high - low) * (below / (below - above))
            if count % 4 == 3 or not low < u <= high:
                u = 0.5 * (low + high)
            slope = step * self.second.at(u)
            miss = u + slope - x
            if not (fabs(miss) > 4e-16 * x and high - low > 4e-16 * high):
                return u if miss == miss else NAN
            if miss < 0:
                low, below, above, side = u, miss, above * (0.5 if side < 0 else 1.0), -1
            else:
                high, above, below, side = u, miss, below * (0.5 if side > 0 else 1.0), 1
        return u
