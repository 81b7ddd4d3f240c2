"""Adaptive sieving for a block of targets: min |target - sum_j x_j atom_j|^2 / 2 + lam g(x) for each.

g treats all atoms alike. So the atoms that violate optimality most are those of largest and least
correlation with the residual, and a certificate needs only these and a bound on the rest.
"""

cimport cython
from libc.math cimport INFINITY, NAN, copysign, fabs, isnan, sqrt
from libc.stdlib cimport calloc, free, qsort, realloc

from proxkit_cy.batch.dictionary cimport Dictionary, Point, Side
from proxkit_cy.batch.dual_newton cimport DualNewton
from proxkit_cy.kernel cimport Kernel
from proxkit_cy.solvers.quadratic cimport Quadratic, Scratch, SmallSolver
from proxkit_cy.common.vector cimport dot, soft

import numpy as np

FIGURES = ("objective", "gap", "kkt", "error", "n_iter", "n_rounds", "size")


cdef struct Entry:
    Py_ssize_t atom
    double x, descent


cdef int by_atom(const void* a, const void* b) noexcept nogil:
    cdef Py_ssize_t left = (<const Entry*> a).atom, right = (<const Entry*> b).atom
    return (left > right) - (left < right)


cdef int grow(void** memory, Py_ssize_t count) except -1 nogil:
    cdef void* larger = realloc(memory[0], (count + 1) * sizeof(double))
    if larger == NULL:
        with gil:
            raise MemoryError()
    memory[0] = larger
    return 0


cdef bint gives_up(Task* task, double error, Py_ssize_t max_iter) noexcept nogil:
    """Note a round's outcome. True if the iterations are spent, or many rounds have gained nothing."""
    cdef double objective = task.figures[OBJECTIVE]
    task.idle = 0 if objective < task.least_objective or error < task.least_error else task.idle + 1
    task.least_objective = min(task.least_objective, objective)
    task.least_error = min(task.least_error, error)
    return task.figures[ITERATIONS] >= max_iter or task.idle >= PATIENCE


@cython.final
@cython.auto_pickle(False)
cdef class Reduced(Quadratic):
    """One target's problem on its support and the atoms that the last scan found."""

    cdef const double* row(self, Py_ssize_t j) noexcept nogil:
        if self.slots[j] < 0:
            self.slots[j] = self.n_rows
            self.n_rows += 1
            self.dictionary.gram_row(self.atoms[j], self.atoms, self.size,
                                     self.rows + self.slots[j] * self.size, self.zeros)
        return self.rows + self.slots[j] * self.size

    cdef int load(self, Point* point, double weight, double ridge, bint affine) except -1 nogil:
        cdef Py_ssize_t most = point.count + point.sides[0].count + point.sides[1].count, i, s, size = 0
        cdef Side* side
        cdef bint main
        self.x = <double*> self.memory.reserve((most + 12) * most * sizeof(double))
        self.descent, self.diagonal, self.weights = self.x + most, self.x + 2 * most, self.x + 3 * most
        self.ridge, self.affine = self.x + 4 * most, self.x + 5 * most if affine else NULL
        self.atoms, self.slots = <Py_ssize_t*> (self.x + 6 * most), <Py_ssize_t*> (self.x + 7 * most)
        self.spare, self.rows = self.x + 8 * most, self.x + 12 * most

        cdef Entry* entries = <Entry*> self.spare
        self.dictionary.correlate(point, point.support, point.count, self.descent)
        for i in range(point.count):
            entries[i] = Entry(point.support[i], point.x[i], self.descent[i])
        size = point.count
        for s in range(2):
            side = &point.sides[s]
            for i in range(side.count):
                entries[size] = Entry(side.atoms[i], 0.0, side.sign * side.keys[i])
                if side.atoms[i] >= self.dictionary.n_main:
                    entries[size].descent -= point.shift
                size += 1
        qsort(entries, size, sizeof(Entry), by_atom)

        self.size = self.n_rows = 0
        for i in range(size):
            if i and entries[i].atom == entries[i - 1].atom:
                continue
            s, main = self.size, entries[i].atom < self.dictionary.n_main
            self.atoms[s], self.x[s], self.descent[s] = entries[i].atom, entries[i].x, entries[i].descent
            self.diagonal[s], self.slots[s] = self.dictionary.squares[entries[i].atom], -1
            self.weights[s], self.ridge[s] = weight, ridge if main else 0.0
            if affine:
                self.affine[s] = main
            self.size += 1
        return 0

    cdef int store(self, Point* point) except -1 nogil:
        cdef Py_ssize_t j
        grow(<void**> &point.support, self.size)
        grow(<void**> &point.x, self.size)
        point.count = 0
        for j in range(self.size):
            if self.x[j] != 0:
                point.support[point.count], point.x[point.count] = self.atoms[j], self.x[j]
                point.count += 1
        return 0

    cdef double shrinkage(self, Point* point, double objective) noexcept nogil:
        """How far the size of gradients has shrunk since the zero code: with the root of the objective."""
        cdef double at_zero
        if self.dictionary.needs_residuals:
            at_zero = dot(point.target, point.target, self.dictionary.p)
        else:
            at_zero = self.dictionary.squares[point.own]
        return sqrt(min(max(2 * objective / at_zero, 1e-8), 1.0)) if at_zero > 0 else 1.0

    cdef double fit(self, Point* point) noexcept nogil:
        """The squared residual."""
        if self.dictionary.needs_residuals:
            return point.fit
        self.dictionary.gram_row(point.own, self.atoms, self.size, self.spare, NULL)
        return max(0.0, self.dictionary.squares[point.own] - dot(self.x, self.spare, self.size)
                   - dot(self.x, self.descent, self.size))


@cython.auto_pickle(False)
cdef class Coder:
    """Codes blocks of targets. An instance serves one thread.

    The penalty is a kernel with its weight (NaN for none). If l1_form is true it is weight |x|_1 +
    ridge |x|^2 / 2, and gets a duality gap. affine says that it asks for sum(x) = 1. wanted is how many atoms
    of each sign a round adds. step is that of a nonconvex penalty's stationarity test, and zero if convex.
    """

    def __init__(self, Dictionary dictionary not None, SmallSolver solver not None, Kernel kernel not None,
                 double lam, double weight, double ridge, bint l1_form, bint affine, Py_ssize_t wanted,
                 double step, double tol, Py_ssize_t max_iter):
        if dictionary.n < 1 or wanted < 1:
            raise ValueError("the dictionary is empty, or wanted is not positive")
        if not tol >= 0:
            raise ValueError("tol must not be negative")
        self.dictionary, self.solver, self.kernel = dictionary, solver, kernel
        self.lam, self.weight, self.ridge, self.l1_form, self.affine = lam, weight, ridge, l1_form, affine
        self.wanted, self.step, self.tol, self.max_iter = min(wanted, dictionary.n), step, tol, max_iter
        self.bounds[0] = self.bounds[1] = lam * weight if l1_form else -INFINITY
        self.scan_memory, self.kernel_memory, self.reduced = Scratch(), Scratch(), Reduced()
        self.reduced.dictionary, self.reduced.memory, self.reduced.lam = dictionary, Scratch(), lam

    def code(self, const double[:, ::1] targets, const Py_ssize_t[::1] own not None,
             const unsigned char[::1] stop not None, DualNewton start=None, first=None):
        """The codes in CSR form (data, indices, counts), and a row of FIGURES for each target.

        own is the atom that each target may not use, or -1. A Gram dictionary takes that atom as the target.
        start, made for the same targets, proposes a first code for each. So does first, a CSR matrix.
        """
        cdef Py_ssize_t count = own.shape[0], i, j, filled = 0
        if self.dictionary is None or count == 0 or stop.shape[0] == 0:
            raise ValueError("there is no dictionary, no target or no stop flag")
        cdef bint explicit = self.dictionary.needs_residuals
        if np.min(own) < -explicit or np.max(own) >= self.dictionary.n:
            raise ValueError("own names an atom that does not exist")
        if explicit and (targets is None or targets.shape[0] != count
                         or targets.shape[1] != self.dictionary.p):
            raise ValueError(f"targets must have shape ({count}, {self.dictionary.p})")
        if first is not None and (start is not None or first.shape != (count, self.dictionary.n)):
            raise ValueError("first must have a code for each target, and excludes start")
        if start is not None and (start.n != self.dictionary.n or start.targets.shape[0] != count):
            raise ValueError("start was made for another dictionary or other targets")
        cdef double[:, ::1] residuals = np.zeros((count + 1, self.dictionary.p))
        cdef double[:, ::1] figures = np.zeros((count, N_FIGURES))
        cdef double[::1] data
        cdef Py_ssize_t[::1] indices, counts = np.zeros(count, np.intp)
        self.reduced.zeros, self.reduced.stop = &residuals[count, 0], &stop[0]
        self.solver.bind(self.reduced)

        cdef Task* tasks = <Task*> calloc(count, sizeof(Task))
        cdef Point** live = <Point**> calloc(count, sizeof(Point*))
        try:
            if tasks == NULL or live == NULL:
                raise MemoryError()
            for i in range(count):
                live[i] = &tasks[i].point
                live[i].own, live[i].residual = own[i], &residuals[i, 0]
                live[i].target = &targets[i, 0] if explicit else NULL
                tasks[i].figures = &figures[i, 0]
                tasks[i].least_objective = tasks[i].least_error = INFINITY
                if first is not None:
                    self.resume(&tasks[i], first.indices[first.indptr[i]:first.indptr[i + 1]].astype(np.intp),
                                first.data[first.indptr[i]:first.indptr[i + 1]].astype(np.float64))
            with nogil:
                for i in range(count if start is not None else 0):
                    j = start.tour[i]
                    self.begin(&tasks[j], start.solve(j, own[j], self.tol))
                if explicit or self.in_step:
                    self.sieve(live, count)
                else:
                    # One at a time: the rows of a point's support are then still in cache in the next round.
                    for i in range(count):
                        self.sieve(live + i, 1)
            for i in range(count):
                counts[i] = tasks[i].point.count
            data, indices = np.empty(np.sum(counts)), np.empty(np.sum(counts), np.intp)
            for i in range(count):
                for j in range(counts[i]):
                    data[filled], indices[filled] = tasks[i].point.x[j], tasks[i].point.support[j]
                    filled += 1
        finally:
            for i in range(count if tasks != NULL else 0):
                free(tasks[i].point.support)
                free(tasks[i].point.x)
                for j in range(2):
                    free(tasks[i].point.sides[j].keys)
                    free(tasks[i].point.sides[j].atoms)
            free(tasks)
            free(live)
        return np.asarray(data), np.asarray(indices), np.asarray(counts), np.asarray(figures)

    cdef int begin(self, Task* task, const double* code) except -1 nogil:
        """Start from a dense code, unless it is NULL."""
        cdef Point* point = &task.point
        cdef Py_ssize_t j
        if code == NULL:
            return 0
        grow(<void**> &point.support, self.dictionary.n)
        grow(<void**> &point.x, self.dictionary.n)
        for j in range(self.dictionary.n):
            point.support[point.count], point.x[point.count] = j, code[j]
            point.count += code[j] != 0
        task.figures[ITERATIONS] = 1
        return self.settle(task)

    cdef int resume(self, Task* task, const Py_ssize_t[::1] atoms, const double[::1] x) except -1:
        """Start from a sparse code, without its entry on the target's own atom."""
        cdef Point* point = &task.point
        cdef Py_ssize_t j
        grow(<void**> &point.support, atoms.shape[0])
        grow(<void**> &point.x, atoms.shape[0])
        for j in range(min(atoms.shape[0], x.shape[0])):
            if not (atoms[j - 1] if j else -1) < atoms[j] < self.dictionary.n:
                raise ValueError("first must have sorted indices of atoms, without duplicates")
            point.support[point.count], point.x[point.count] = atoms[j], x[j]
            point.count += x[j] != 0 and atoms[j] != point.own
        return self.settle(task)

    cdef int settle(self, Task* task) except -1 nogil:
        """Estimate the multiplier of a first code."""
        cdef Point* point = &task.point
        if self.affine and point.count:
            self.dictionary.update_residual(point)
            self.reduced.load(point, self.weight, self.ridge, True)
            task.multiplier = self.estimate_multiplier()
        return 0

    cdef int sieve(self, Point** live, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t i, kept
        while count and not self.reduced.stop[0]:
            for i in range(count):
                self.aim(<Task*> live[i])
            self.dictionary.scan(live, count, self.scan_memory, self.reduced.stop)
            kept = 0
            for i in range(count):
                if not self.reduced.stop[0] and self.improve(<Task*> live[i]):
                    live[kept] = live[i]
                    kept += 1
            count = kept
        return 0

    cdef int aim(self, Task* task) except -1 nogil:
        """Say what the next scan looks for. Where the penalty has bounds, that is only atoms beyond them."""
        cdef Py_ssize_t s
        cdef Side* side
        # Until a code is feasible, its multiplier says nothing of the atoms that it needs.
        cdef bint infeasible = task.point.count == 0 or task.figures[OBJECTIVE] == INFINITY
        cdef bint bounded = not (self.affine and infeasible)
        task.point.shift = task.multiplier if self.dictionary.n_main < self.dictionary.n else 0.0
        for s in range(2):
            side = &task.point.sides[s]
            side.sign, side.count, side.n_exact = 1 - 2 * s, 0, 0
            side.floor = side.sign * task.multiplier + self.bounds[s] if bounded else -INFINITY
            side.wanted = max(self.wanted, task.point.count // 3)
            if side.capacity < 3 * side.wanted + 8:
                side.capacity = 3 * side.wanted + 8
                grow(<void**> &side.keys, 2 * side.capacity)
                grow(<void**> &side.atoms, side.capacity)
        return 0

    cdef int improve(self, Task* task) except -1 nogil:
        """Certify a point that was just scanned. If it fails, solve its reduced problem and return true."""
        cdef double* figures = task.figures
        cdef Py_ssize_t spent = <Py_ssize_t> figures[ITERATIONS], budget = self.max_iter - spent
        self.reduced.load(&task.point, self.weight if self.l1_form else 1.0, self.ridge, self.affine)
        if task.scale == 0:
            task.scale = sqrt(dot(self.reduced.descent, self.reduced.descent, self.reduced.size))
            task.scale = task.scale or self.dictionary.longest * self.dictionary.longest
        if self.l1_form:
            self.duality_gap(task)
        else:
            self.stationarity(task)

        cdef bint finished = not figures[ERROR] > self.tol or self.reduced.size == 0
        if finished or gives_up(task, figures[ERROR], self.max_iter):
            return False
        if self.step > 0:
            # Without convexity the path decides the answer. The first steps see every atom, as PGD's would.
            budget = min(budget, max(spent, 1))
        self.reduced.step = task.step
        figures[ITERATIONS] += max(self.solver.solve(self.tol, budget), 1)
        figures[ROUNDS] += 1
        figures[SIZE] += self.reduced.size
        task.step = self.reduced.step
        self.reduced.store(&task.point)
        if self.l1_form and self.affine:
            task.multiplier = self.estimate_multiplier()
        return True

    cdef double estimate_multiplier(self) noexcept nogil:
        """The constraint's multiplier that best explains the support. Any value gives a valid gap."""
        cdef double total = 0.0, mass = 0.0, x, slope
        cdef Py_ssize_t j
        for j in range(self.reduced.size):
            x = self.reduced.x[j] * self.reduced.affine[j]
            slope = self.lam * (copysign(self.weight, x) + self.ridge * x)
            total += fabs(x) * (self.reduced.descent[j] - slope)
            mass += fabs(x)
        return total / mass if mass > 0 else 0.0

    cdef void duality_gap(self, Task* task) noexcept nogil:
        """The dual point is the residual, shrunk until no unseen or ridgeless atom is in violation."""
        cdef Py_ssize_t j, s, size = self.reduced.size
        cdef double bound = self.lam * self.weight, steepest = bound, fit = self.reduced.fit(&task.point)
        cdef double x, ridge, excess, penalty = 0.0, gap = 0.0, residual = 0.0, total = 0.0
        cdef double* slope = self.reduced.spare
        cdef Side* side
        for s in range(2):
            side = &task.point.sides[s]
            steepest = max(steepest, side.floor - side.sign * task.multiplier)
        for j in range(size):
            slope[j] = self.reduced.descent[j]
            if self.affine:
                slope[j] -= task.multiplier * self.reduced.affine[j]
                total += self.reduced.x[j] * self.reduced.affine[j]
            if self.reduced.ridge[j] == 0:
                steepest = max(steepest, fabs(slope[j]))
        cdef double shrink = bound / steepest if steepest > 0 else 1.0
        for j in range(size):
            x, ridge = self.reduced.x[j], self.lam * self.reduced.ridge[j]
            penalty += bound * fabs(x) + 0.5 * ridge * x * x
            excess = soft(shrink * slope[j], bound)
            gap += (excess * excess / (2 * ridge) if ridge > 0 else 0.0) - shrink * slope[j] * x
            excess = slope[j] - copysign(bound, x) - ridge * x if x != 0 else soft(slope[j], bound)
            residual += excess * excess
        gap += penalty + 0.5 * (1 - shrink) * (1 - shrink) * fit
        if self.affine:
            gap += fabs(task.multiplier * (1 - total)) if fabs(1 - total) < 1e-6 else INFINITY
        task.figures[OBJECTIVE] = 0.5 * fit + penalty if gap < INFINITY else INFINITY
        task.figures[GAP] = max(gap, 0.0)
        task.figures[KKT] = sqrt(residual) / task.scale
        task.figures[ERROR] = 0.0 if gap <= 0 else gap / (0.5 * fit + penalty)

    cdef int stationarity(self, Task* task) except -1 nogil:
        """The length of a prox-gradient step. No unseen atom moves more than the last ones seen."""
        cdef Py_ssize_t j, size = self.reduced.size
        cdef double* x = self.reduced.x
        cdef double step, moved = 0.0, edge = 0.0, penalty = 0.0
        cdef double low = -task.point.sides[1].floor, high = task.point.sides[0].floor
        if not self.kernel.accepts(size):
            with gil:
                raise ValueError(f"the penalty cannot take a vector with {size} entries")
        cdef double* shifted = <double*> self.kernel_memory.reserve(
            (3 * size + self.kernel.work_size(size)) * sizeof(double))
        cdef double* landed = shifted + size
        cdef double* weights = NULL if isnan(self.weight) else shifted + 2 * size
        if self.step > 0:
            step = task.step or self.step
        else:
            step = (sqrt(dot(x, x, size)) or 1.0) / task.scale
        for j in range(size):
            shifted[j], shifted[2 * size + j] = x[j] + step * self.reduced.descent[j], self.weight
        if size:
            self.kernel.prox(shifted, weights, landed, size, step * self.lam, shifted + 3 * size)
            penalty = self.lam * self.kernel.value(x, weights, size, shifted + 3 * size)
        for j in range(size):
            moved += (landed[j] - x[j]) * (landed[j] - x[j])
            if x[j] == 0 and low <= self.reduced.descent[j] <= high:
                edge = max(edge, fabs(landed[j]))
        moved += (self.dictionary.n - (task.point.own >= 0) - size) * edge * edge
        task.figures[OBJECTIVE] = 0.5 * self.reduced.fit(&task.point) + penalty
        task.figures[GAP] = NAN
        task.figures[KKT] = sqrt(moved) / (step * task.scale)
        task.figures[KKT] /= self.reduced.shrinkage(&task.point, task.figures[OBJECTIVE])
        task.figures[ERROR] = task.figures[KKT] if penalty < INFINITY else INFINITY
        return 0
