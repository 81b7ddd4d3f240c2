# Part of coordinate.pyx: sweeps over the blocks of a working set.


cdef inline bint is_zero(const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if x[i] != 0:
            return False
    return True


cdef double top_eigenvalue(const double* matrix, Py_ssize_t size) noexcept nogil:
    """An upper bound for a semidefinite matrix: the lesser of Gershgorin's and sqrt(|matrix^2|_F)."""
    cdef Py_ssize_t i, j
    cdef double row, bound = 0, total = 0
    for i in range(size):
        row = 0
        for j in range(size):
            row += fabs(matrix[i * size + j])
        bound = max(bound, row)
    if size == 1 or not 1e-100 < bound < 1e100:
        return bound
    for i in range(size):
        for j in range(i + 1):
            row = dot(matrix + i * size, matrix + j * size, size) / (bound * bound)
            total += (1 + (j < i)) * row * row
    return bound * min(1.0, sqrt(sqrt(total)))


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


@cython.internal
@cython.final
cdef class Sweeper:
    """A model plus the penalty. x holds the working set's rows, block after block."""

    cdef Model model
    cdef Kernel kernel
    cdef History history
    cdef Scratch memory, newton_memory
    cdef bint separable, convex
    cdef double lam, steepest  # the largest curvature of a block
    cdef double mass           # of x at the last sweep, in the units of the columns
    cdef double spent          # about how many nanoseconds the sweeps since the last Newton step took
    cdef Py_ssize_t n_blocks, width, size, state_size, repeats, largest
    cdef const Py_ssize_t* starts
    cdef const double* weights
    cdef double* x
    cdef double* state
    cdef double* curvature  # of each block
    cdef double* hessians   # of each block, one after another
    cdef double* scratch    # four blocks
    cdef double* work       # the kernel's
    cdef double** shelves   # NULL, or where each block's curvature and Hessian are kept for later models
    cdef double* leap
    cdef double* state_leap

    cdef int prepare(self) except -1 nogil:
        """Make room for the model, and find each block's Hessian and curvature."""
        cdef Py_ssize_t b, i, rows, squares = 0, d = self.width
        cdef Py_ssize_t[LARGEST] which
        self.size, self.state_size, self.largest = self.model.count * d, self.model.length * d, 0
        for b in range(self.n_blocks):
            rows = self.starts[b + 1] - self.starts[b]
            squares, self.largest = squares + rows * rows, max(self.largest, rows * d)
        cdef Py_ssize_t stored = self.size * self.model.count if self.model.gram else self.model.stored
        # Otherwise multiplying by the matrix is cheaper than keeping the states.
        cdef Py_ssize_t kept = MEMORY * self.state_size if stored > MEMORY * self.model.length else 0
        cdef Py_ssize_t work = max(self.kernel.work_size(self.largest), self.kernel.work_size(self.size))
        self.x = <double*> self.memory.reserve(sizeof(double) * (
            (2 + 2 * MEMORY) * self.size + 2 * self.state_size + kept + self.n_blocks + squares
            + 4 * self.largest + work))
        self.leap, self.state = self.x + self.size, self.x + 2 * self.size
        self.state_leap, self.curvature = self.state + self.state_size, self.state + 2 * self.state_size
        self.hessians = self.curvature + self.n_blocks
        self.scratch = self.hessians + squares
        self.work = self.scratch + 4 * self.largest
        self.history.size, self.history.state_size = self.size, self.state_size
        self.history.ends = self.work + work
        self.history.moves = self.history.ends + MEMORY * self.size
        self.history.end_states = self.history.moves + MEMORY * self.size if kept else NULL
        self.repeats = max(1, min(REPEATS, stored // (2 * squares)))

        cdef double* hessian = self.hessians
        self.steepest = 0.0
        for b in range(self.n_blocks):
            rows = self.starts[b + 1] - self.starts[b]
            if self.shelves != NULL and self.shelves[b][0] > 0:
                self.curvature[b] = self.shelves[b][0]
                memcpy(hessian, self.shelves[b] + 1, rows * rows * sizeof(double))
            else:
                for i in range(rows):
                    which[i] = self.starts[b] + i
                self.model.submatrix(which, rows, hessian)
                self.curvature[b] = top_eigenvalue(hessian, rows)
                if self.shelves != NULL:
                    self.shelves[b][0] = self.curvature[b]
                    memcpy(self.shelves[b] + 1, hessian, rows * rows * sizeof(double))
            self.steepest = max(self.steepest, self.curvature[b])
            hessian += rows * rows
        self.steepest = self.steepest or 1.0
        for b in range(self.n_blocks):
            self.curvature[b] = self.curvature[b] or (1e-30 if self.convex else 1e-6) * self.steepest
        return 0

    cdef inline void push(self, Py_ssize_t row, Py_ssize_t t, double change, double* state) noexcept nogil:
        self.model.add(row, change, state + t * self.model.length)

    cdef inline const double* weights_from(self, Py_ssize_t entry) noexcept nogil:
        return self.weights + entry if self.weights != NULL else NULL

    cdef double sweep(self, bint everything, double* moves) noexcept nogil:
        """Minimize over each block, or each nonzero one. Returns an estimate of the duality gap."""
        cdef Py_ssize_t b, i, j, t, first, rows, n, d = self.width, visited = 0
        cdef double* hessian = self.hessians
        cdef double* gradient = self.scratch
        cdef double* shifted = gradient + self.largest
        cdef double* new = shifted + self.largest
        cdef double* change = new + self.largest
        cdef double* x
        cdef double step, moved, further, last, norm, root, worst = 0, mass = 0
        for b in range(self.n_blocks):
            first = self.starts[b]
            rows = self.starts[b + 1] - first
            n, x = rows * d, self.x + first * d
            hessian += rows * rows
            if not everything and is_zero(x, n):
                continue
            visited += n
            for i in range(rows):
                for t in range(d):
                    gradient[i * d + t] = self.model.product(first + i, self.state + t * self.model.length)
            step = 1 / self.curvature[b]
            for i in range(n):
                shifted[i] = x[i] - step * gradient[i]
            # Further steps within a block use its own small Hessian, and cost far less than the first.
            for j in range(self.repeats if rows > 1 else 1):
                if j:
                    for i in range(n):
                        shifted[i] = new[i] - step * gradient[i]
                    subtract_product(hessian - rows * rows, change, step, rows, d, shifted)
                self.kernel.prox(shifted, self.weights_from(first * d), new, n, step * self.lam, self.work)
                moved = further = 0
                for i in range(n):
                    last, change[i] = change[i] if j else 0.0, new[i] - x[i]
                    moved += change[i] * change[i]
                    further += (change[i] - last) * (change[i] - last)
                if not further > SETTLED * moved:
                    break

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
            worst = max(worst, self.curvature[b] * moved)
            mass += root * sqrt(norm or moved)
        self.spent += visited * (35 + self.column_time() * (1 + (not self.model.gram)))
        self.mass = mass
        return sqrt(worst) * mass

    cdef inline double column_time(self) noexcept nogil:
        """About how many nanoseconds a pass over one column takes."""
        if self.model.columns.indices == NULL:
            return 5 + 0.12 * self.model.length
        return 5 + 0.7 * self.model.stored / self.model.count

    cdef double penalty(self, const double* x) noexcept nogil:
        cdef Py_ssize_t b, first
        cdef double total = 0
        if self.separable:
            return self.kernel.value(x, self.weights, self.size, self.work)
        for b in range(self.n_blocks):
            first = self.starts[b] * self.width
            total += self.kernel.value(x + first, self.weights_from(first),
                                       self.starts[b + 1] * self.width - first, self.work)
        return total

    cdef double rise(self, const double* state) noexcept nogil:
        """How much the model rises over the leap, from this state; from NULL, the quadratic part alone."""
        cdef Py_ssize_t row, t, k, length = self.model.length
        cdef const double* change = self.state_leap
        cdef double total = 0
        if self.model.gram:
            for t in range(self.width):
                for row in range(self.model.count):
                    k = t * length + row
                    total += self.leap[row * self.width + t] * (0.5 * change[k] + (state[k] if state else 0))
            return total
        total = 0.5 * dot(change, change, self.state_size)
        if state != NULL:
            total += dot(state, change, self.state_size)
        for t in range(self.width if self.model.centred else 0):
            k = (t + 1) * length - 1
            total -= change[k] * (change[k] + (2 * state[k] if state else 0))
        return total

    cdef void push_leap(self) noexcept nogil:
        """Find ``state_leap`` from ``leap``."""
        cdef Py_ssize_t row, t
        memset(self.state_leap, 0, self.state_size * sizeof(double))
        for row in range(self.model.count):
            for t in range(self.width):
                if self.leap[row * self.width + t] != 0:
                    self.push(row, t, self.leap[row * self.width + t], self.state_leap)

    cdef bint try_leap(self) noexcept nogil:
        """Add ``leap`` to x and ``state_leap`` to the state, if that lowers the objective."""
        cdef double rise = self.rise(self.state), before = self.penalty(self.x)
        axpy(1.0, self.x, self.leap, self.size)
        if not rise + self.lam * (self.penalty(self.leap) - before) <= 1e-15 * self.lam * fabs(before):
            return False
        memcpy(self.x, self.leap, self.size * sizeof(double))
        axpy(1.0, self.state_leap, self.state, self.state_size)
        return True

    cdef bint try_own_leap(self) noexcept nogil:
        self.push_leap()
        return self.try_leap()

    cdef void extrapolate(self) noexcept nogil:
        """Move to Anderson's combination of the last sweeps, if that lowers the objective."""
        cdef Py_ssize_t i, row, t
        cdef double before
        cdef double* leap = self.leap
        cdef double* x = self.x
        if not self.history.propose(x, self.state, leap, self.state_leap):
            return
        for row in range(self.model.count):
            for t in range(self.width):
                i = row * self.width + t
                # Stop at zero: the penalty has a kink there, which the combination knows nothing of.
                before = leap[i] if self.history.end_states != NULL else 0.0
                if x[i] == 0 or (self.separable and x[i] * (x[i] + leap[i]) < 0):
                    leap[i] = -x[i]
                if leap[i] != before:
                    self.push(row, t, leap[i] - before, self.state_leap)
        self.try_leap()

    cdef Py_ssize_t run(self, double goal, double reduction, Py_ssize_t most) except -1 nogil:
        cdef Py_ssize_t count = 0, since = 0
        cdef bint everything = True, close
        cdef double estimate, first = 0, price, ahead, patience = 1
        self.history.remembered, self.spent = 0, 0.0
        while True:
            estimate = self.sweep(everything, self.history.next_move())
            count += 1
            since += 1
            if count == 1:
                goal = max(goal, reduction * estimate)
            if since == 1:
                first = estimate
            goal = max(goal, 2e-16 * self.mass * self.mass / self.n_blocks)
            close = not estimate > goal
            if (close and everything) or count >= most:
                return count
            # A Newton step is due once the sweeps have cost as much, or at their present rate would.
            price = patience * newton_time(self) if self.convex and not close else INFINITY
            ahead = EAGERNESS
            if since > 1:
                ahead = log(estimate / goal) / log(first / estimate) if estimate < first else INFINITY
            if price > 1e5 and since < 5:
                ahead = 1.0  # a dear step should wait for the sweeps to find the nonzeros
            if price <= self.spent * min(max(ahead, 1.0), EAGERNESS):
                patience *= 1 if newton(self) else 2
                self.history.remembered, self.spent, since, everything = 0, 0.0, 0, True
                continue
            self.history.remember(self.x, self.state)
            if since % 2 == 0 and not close:
                self.extrapolate()
            everything = close or since % 2 == 0 or since == 1
