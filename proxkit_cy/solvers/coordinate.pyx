"""Block coordinate descent on a quadratic plus any compiled operator, with Anderson acceleration."""

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

from proxkit_cy.kernel cimport Kernel
from proxkit_cy.common.vector cimport axpy, dot

import numpy as np

include "anderson.pxi"
include "columns.pxi"

cdef enum:
    REPEATS = 6  # steps within a block, for each visit
    LARGEST = 256  # rows in a block

LARGEST_BLOCK = LARGEST


cdef double top_eigenvalue(const double* matrix, Py_ssize_t size, double* spare) noexcept nogil:
    """An upper bound for a semidefinite matrix: the lesser of Gershgorin's and sqrt(|matrix^2|_F)."""
    cdef Py_ssize_t i, j
    cdef double row, bound = 0, total = 0
    for i in range(size):
        row = 0
        for j in range(size):
            row += fabs(matrix[i * size + j])
        bound = max(bound, row)
    if size == 1 or bound == 0:
        return bound
    for i in range(size):
        for j in range(size):
            spare[j] = matrix[i * size + j] / bound
        for j in range(size):
            total += (dot(spare, matrix + j * size, size) / bound) ** 2
    return bound * min(1.0, sqrt(sqrt(total)))


@cython.internal
@cython.final
cdef class Descent:
    """One call's data. x is in block order. state is the residual, or with a Gram matrix the gradient."""

    cdef Columns columns
    cdef Kernel kernel
    cdef bint gram, separable
    cdef double lam
    cdef Py_ssize_t n_blocks, width, size, state_size, repeats
    cdef const Py_ssize_t* order
    cdef const Py_ssize_t* starts
    cdef const double* weights
    cdef double* x
    cdef double* state
    cdef double* curvature  # of each block
    cdef double* hessians  # of each block, one after another
    cdef double* scratch  # four blocks, then the kernel's work
    cdef Py_ssize_t largest
    cdef History history
    cdef double* leap
    cdef double* state_leap
    cdef list arrays

    cdef double* zeros(self, Py_ssize_t count) except NULL:
        cdef double[::1] array = np.zeros(count + 1)
        self.arrays.append(array)
        return &array[0]

    cdef double measure_blocks(self) noexcept nogil:
        """Fill in each block's Hessian and curvature, and return the largest."""
        cdef Py_ssize_t b, i, j, rows
        cdef const Py_ssize_t* which
        cdef double* hessian = self.hessians
        cdef double largest = 0
        for b in range(self.n_blocks):
            rows, which = self.starts[b + 1] - self.starts[b], self.order + self.starts[b]
            if self.gram:
                for i in range(rows):
                    for j in range(rows):
                        hessian[i * rows + j] = self.columns.data[which[i] * self.columns.length + which[j]]
            else:
                self.columns.gram(which, rows, hessian, self.state_leap)
            self.curvature[b] = top_eigenvalue(hessian, rows, self.scratch)
            largest = max(largest, self.curvature[b])
            hessian += rows * rows
        largest = largest or 1.0
        for b in range(self.n_blocks):
            self.curvature[b] = self.curvature[b] or 1e-6 * largest
        return largest

    cdef inline void push(self, Py_ssize_t row, Py_ssize_t t, double change, double* state) noexcept nogil:
        self.columns.add(self.order[row], change, state + t * self.columns.length)

    cdef double sweep(self, bint everything, double* moves) noexcept nogil:
        """Minimize over each block, or each nonzero one. Returns an estimate of the duality gap."""
        cdef Py_ssize_t b, i, j, t, first, rows, n, d = self.width, length = self.columns.length
        cdef double* hessian = self.hessians
        cdef double* gradient = self.scratch
        cdef double* shifted = gradient + self.largest
        cdef double* new = shifted + self.largest
        cdef double* change = new + self.largest
        cdef double* x
        cdef double step, moved, norm, root, worst = 0, mass = 0
        for b in range(self.n_blocks):
            first = self.starts[b]
            rows = self.starts[b + 1] - first
            n, x = rows * d, self.x + first * d
            hessian += rows * rows
            if not everything and is_zero(x, n):
                continue
            for i in range(rows):
                for t in range(d):
                    j = self.order[first + i]
                    gradient[i * d + t] = (self.state[t * length + j] if self.gram
                                           else self.columns.product(j, self.state + t * length))
            step = 1 / self.curvature[b]
            for i in range(n):
                shifted[i] = x[i] - step * gradient[i]
            # Further steps within a block use its own small Hessian, and cost far less than the first.
            for j in range(self.repeats if rows > 1 else 1):
                if j:
                    if is_zero(change, n):
                        break
                    for i in range(n):
                        shifted[i] = new[i] - step * gradient[i]
                    subtract_product(hessian - rows * rows, change, step, rows, d, shifted)
                self.kernel.prox(shifted, self.weights + first * d if self.weights != NULL else NULL, new, n,
                                 step * self.lam, change + self.largest)
                for i in range(n):
                    change[i] = new[i] - x[i]

            moved = norm = 0
            root = sqrt(self.curvature[b])
            for i in range(rows):
                for t in range(d):
                    j = i * d + t
                    if change[j] != 0:
                        self.push(first + i, t, change[j], self.state)
                        x[j] = new[j]
                        moves[first * d + j] = root * change[j]
                        moved += change[j] * change[j]
                    norm += x[j] * x[j]
            worst = max(worst, self.curvature[b] * sqrt(moved))
            mass += sqrt(norm or moved)
        return worst * mass

    cdef double penalty(self, const double* x) noexcept nogil:
        cdef Py_ssize_t b, first
        cdef double total = 0
        cdef double* work = self.scratch + 4 * self.largest
        if self.separable:
            return self.kernel.value(x, self.weights, self.size, work)
        for b in range(self.n_blocks):
            first = self.starts[b] * self.width
            total += self.kernel.value(x + first, self.weights + first if self.weights != NULL else NULL,
                                       self.starts[b + 1] * self.width - first, work)
        return total

    cdef void extrapolate(self) noexcept nogil:
        """Move to Anderson's combination of the last sweeps, if that lowers the objective."""
        cdef Py_ssize_t i, k, row, t, length = self.columns.length
        cdef double before, rise = 0
        cdef double* leap = self.leap
        cdef double* x = self.x
        if not self.history.propose(x, self.state, leap, self.state_leap):
            return
        for row in range(self.columns.count):
            for t in range(self.width):
                i = row * self.width + t
                # Stop at zero: the penalty has a kink there, which the combination knows nothing of.
                before = leap[i] if self.history.end_states != NULL else 0.0
                if x[i] == 0 or (self.separable and x[i] * (x[i] + leap[i]) < 0):
                    leap[i] = -x[i]
                if leap[i] != before:
                    self.push(row, t, leap[i] - before, self.state_leap)
        if self.gram:
            for row in range(self.columns.count):
                for t in range(self.width):
                    k = t * length + self.order[row]
                    rise += leap[row * self.width + t] * (self.state[k] + 0.5 * self.state_leap[k])
        else:
            rise = (dot(self.state, self.state_leap, self.state_size)
                    + 0.5 * dot(self.state_leap, self.state_leap, self.state_size))
        axpy(1.0, x, leap, self.size)
        before = self.penalty(x)
        if rise + self.lam * (self.penalty(leap) - before) <= 1e-15 * self.lam * fabs(before):
            memcpy(x, leap, self.size * sizeof(double))
            axpy(1.0, self.state_leap, self.state, self.state_size)

    cdef Py_ssize_t run(self, double goal, double reduction, Py_ssize_t most) noexcept nogil:
        cdef Py_ssize_t count = 0
        cdef bint everything = True, close
        cdef double estimate
        while True:
            estimate = self.sweep(everything, self.history.next_move())
            count += 1
            if count == 1:
                goal = max(goal, reduction * estimate)
            close = not estimate > goal
            if (close and everything) or count >= most:
                return count
            self.history.remember(self.x, self.state)
            if count % 2 == 0 and not close:
                self.extrapolate()
            everything = close or count % 2 == 0 or count == 1


cdef inline bint is_zero(const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if x[i] != 0:
            return False
    return True


cdef inline void subtract_product(const double* matrix, const double* v, double factor, Py_ssize_t rows,
                                  Py_ssize_t width, double* out) noexcept nogil:
    """out -= factor * matrix @ v, for a symmetric matrix."""
    cdef Py_ssize_t i, j, t
    cdef double scaled
    for j in range(rows):
        for t in range(width):
            scaled = factor * v[j * width + t]
            if width == 1:
                for i in range(rows):
                    out[i] -= scaled * matrix[j * rows + i]
            else:
                for i in range(rows):
                    out[i * width + t] -= scaled * matrix[j * rows + i]


def descend(matrix not None, bint gram, const double[:, :] start not None, const double[:, :] state not None,
            Kernel kernel not None, const double[:, :] weights, const Py_ssize_t[:] labels, double lam,
            double goal, double reduction, Py_ssize_t most):
    """Lower ``|state + matrix @ (x - start)|^2 / 2 + lam * g(x)``, starting from ``start``.

    With ``gram``, ``matrix`` is the quadratic's Hessian and ``state`` its gradient at ``start``. ``g`` is the
    sum of the kernel over the groups of rows with equal ``labels``, or without them over all entries.
    It stops after ``most`` sweeps, or when its estimate of the duality gap is below ``goal`` or has fallen
    by the factor ``reduction``. Returns ``x``, the number of sweeps and the largest curvature of a block.
    """
    cdef Py_ssize_t n = start.shape[0], d = start.shape[1], m = state.shape[0], b, rows, squares = 0, count
    cdef Descent run = Descent()
    cdef double largest
    if n == 0 or d == 0 or m == 0 or state.shape[1] != d or (gram and m != n):
        raise ValueError("start and state must be nonempty, and fit each other")
    if weights is not None and (weights.shape[0] != n or weights.shape[1] != d):
        raise ValueError("weights must have the shape of start")
    if labels is not None and labels.shape[0] != n:
        raise ValueError("labels must hold a label for each row of start")
    run.arrays = []
    run.columns = as_columns(matrix, n, m, run.arrays)
    if gram and run.columns.indices != NULL:
        raise ValueError("a Gram matrix must be dense")

    permutation = np.arange(n) if labels is None else np.argsort(labels, kind="stable")
    cdef const Py_ssize_t[::1] order = permutation
    cdef Py_ssize_t[::1] starts = np.arange(n + 1)
    run.n_blocks = n if labels is None else 1
    if labels is not None:
        for b in range(1, n):
            if labels[order[b]] != labels[order[b - 1]]:
                starts[run.n_blocks] = b
                run.n_blocks += 1
        starts[run.n_blocks] = n
    for b in range(run.n_blocks):
        rows = starts[b + 1] - starts[b]
        if rows > LARGEST or not kernel.accepts(rows * d):
            raise ValueError(f"a block of {rows} rows is too large, or does not suit the operator")
        squares += rows * rows
        run.largest = max(run.largest, rows * d)
    if labels is None and not kernel.accepts(n * d):
        raise ValueError(f"the operator cannot take {n * d} entries")

    cdef double[:, ::1] x = np.asarray(start).take(permutation, 0)
    cdef double[:, ::1] current = np.array(np.asarray(state).T, order="C")
    cdef const double[:, ::1] parameters
    if weights is not None:
        parameters = np.asarray(weights).take(permutation, 0)
        run.weights = &parameters[0, 0]
    run.kernel, run.gram, run.separable, run.lam = kernel, gram, labels is None, lam
    run.width, run.size, run.state_size = d, n * d, m * d
    run.order, run.starts, run.x, run.state = &order[0], &starts[0], &x[0, 0], &current[0, 0]
    run.repeats = max(1, min(REPEATS, run.columns.stored // (2 * squares)))
    run.curvature, run.hessians = run.zeros(run.n_blocks), run.zeros(squares)
    run.scratch = run.zeros(4 * run.largest + max(kernel.work_size(run.largest), kernel.work_size(n * d)))
    run.leap, run.state_leap, run.history = run.zeros(n * d), run.zeros(m * d), History()
    run.history.size, run.history.state_size = n * d, m * d
    run.history.ends, run.history.moves = run.zeros(MEMORY * n * d), run.zeros(MEMORY * n * d)
    if run.columns.stored > MEMORY * m:  # otherwise multiplying by the matrix is cheaper
        run.history.end_states = run.zeros(MEMORY * m * d)
    with nogil:
        largest = run.measure_blocks()
        count = run.run(goal, reduction, most)
    out = np.empty((n, d))
    out[permutation] = x
    return out, count, largest
