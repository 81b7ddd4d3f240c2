# Part of overlap.pyx: the prox of sum_g c_g |u_g|_2 for any groups.
#
# With the norms eta_g = |u_g| as unknowns, u_j = x_j h_j and 1 / h_j = 1 + sum_{g holds j} c_g / eta_g. Any
# eta makes that u the exact prox for the weights c_g rho_g, where rho_g = |u_g| / eta_g. Newton's method
# brings each rho_g to one, and groups leave as soon as they are proved to be zero.


cdef struct Shrinkage:
    double* factors  # h
    double* kept     # u^2
    double* pulls    # c / eta
    double* ratios   # rho


cdef void screen(System* s) noexcept nogil:
    """Drop each group that is zero even without the others' help, and bound the norms of the rest."""
    cdef Py_ssize_t g, _
    cdef double norm
    cdef bint again = True
    for _ in range(8):
        again = False
        for g in range(s.count):
            if s.costs[g] > 0:
                norm = sqrt(gather(s, g, s.squares))
                s.unknowns[g] = norm - s.costs[g]
                if norm <= s.costs[g]:
                    clear(s, g)
                    s.costs[g], again = 0.0, True
        if not again:
            break
    compact(s)


cdef double measure(const System* s, Shrinkage* at) noexcept nogil:
    """Fill in ``at``, and return the largest miss of a ratio."""
    cdef Py_ssize_t j, g
    cdef double worst = 0
    for g in range(s.count):
        at.pulls[g] = s.costs[g] / s.unknowns[g]
    spread(s, at.pulls, 1.0, at.factors)
    for j in range(s.size):
        at.factors[j] = 1 / at.factors[j]
        at.kept[j] = s.squares[j] * at.factors[j] * at.factors[j]
    for g in range(s.count):
        at.ratios[g] = sqrt(gather(s, g, at.kept)) / s.unknowns[g]
        worst = max(worst, fabs(at.ratios[g] - 1))
    return worst


cdef bint peel(System* s, const Shrinkage* at, double* work) noexcept nogil:
    """Drop the largest set of groups that can absorb their entries between them, in shares ``c / eta``."""
    cdef double* shares = take(&work, s.count)
    cdef double* totals = s.spare
    cdef Py_ssize_t g, e, left = 0, before = -1
    cdef double burden, part
    for g in range(s.count):
        shares[g] = at.pulls[g] if at.ratios[g] <= 1 + SETTLED else 0.0
        left += shares[g] != 0
    while left and left != before:
        before = left
        spread(s, shares, 0.0, totals)
        for g in range(s.count):
            if shares[g] == 0:
                continue
            burden = 0.0
            for e in range(s.starts[g], s.starts[g + 1]):
                part = shares[g] / max(totals[s.members[e]], shares[g])
                burden += s.squares[s.members[e]] * part * part
            if not sqrt(burden) <= s.costs[g] * (1 + SETTLED):
                scatter(s, g, -shares[g], totals)
                shares[g] = 0.0
                left -= 1
    if left:
        for g in range(s.count):
            if shares[g] != 0:
                clear(s, g)
        compact(s)
    return left > 0


cdef void shrinkage_step(System* s, const Shrinkage* at, double worst, double* work) noexcept nogil:
    """A Newton step for the relative changes of eta, by conjugate gradients.

    Where rho < 1 the equation is eta = |u_g|, on which groups that vanish together converge quadratically.
    Elsewhere it is 1 / rho = 1, which is linear for a lone group. The matrix is then diagonally dominant.
    """
    cdef Py_ssize_t m = s.count, g, j, _
    cdef double* bends = take(&work, s.size)
    cdef double* diagonal = take(&work, m)
    cdef double* scales = take(&work, m)
    cdef double* change = take(&work, m)
    cdef double* residual = take(&work, m)
    cdef double* direction = take(&work, m)
    cdef double* image = take(&work, m)
    cdef double energy = 0, before, miss, length, goal = worst * min(1e-2, max(worst, 1e-5))
    for j in range(s.size):
        bends[j] = at.kept[j] * at.factors[j]
    for g in range(m):
        diagonal[g] = s.costs[g] * s.unknowns[g] * at.ratios[g] * max(at.ratios[g], 1.0) * (1 + 1e-15)
        scales[g] = diagonal[g] - at.pulls[g] * at.pulls[g] * gather(s, g, bends)
        scales[g] = 1 / max(scales[g], 1e-15 * diagonal[g], 1e-290)
        change[g], residual[g] = 0.0, diagonal[g] * (at.ratios[g] - 1)
        direction[g] = scales[g] * residual[g]
        energy += direction[g] * residual[g]
    for _ in range(20 + 3 * m):
        for g in range(m):
            image[g] = at.pulls[g] * direction[g]
        spread(s, image, 0.0, s.spare)
        for j in range(s.size):
            s.spare[j] *= bends[j]
        for g in range(m):
            image[g] = diagonal[g] * direction[g] - at.pulls[g] * gather(s, g, s.spare)
        length = energy / dot(direction, image, m)
        if not 0 < length < INFINITY:
            break
        axpy(length, direction, change, m)
        axpy(-length, image, residual, m)
        before, energy, miss = energy, 0.0, 0.0
        for g in range(m):
            energy += scales[g] * residual[g] * residual[g]
            miss = max(miss, fabs(residual[g]) / diagonal[g])
        if miss <= goal:
            break
        for g in range(m):
            direction[g] = scales[g] * residual[g] + energy / before * direction[g]
    for g in range(m):
        s.unknowns[g] = min(max(s.unknowns[g] * max(1 + change[g], 1e-3), 1e-90), <double> s.size)


@cython.auto_pickle(False)
cdef class OverlapL2(Cover):
    """``sum_g w_g |x_g|_2``. The trace is ``c / eta``, which is infinite for a group that is zero."""

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        cdef double* trace = take(&work, self.count)
        cdef double worst, top = largest(x, n)
        cdef Py_ssize_t j, g, turn
        cdef Shrinkage at
        for g in range(self.count):
            trace[g] = INFINITY if step * self.costs[g] > 0 else 0.0
        if not top > 0:
            memcpy(out, x, n * sizeof(double))
            return
        cdef System s = load(self, x, top, step / top, &work)
        at.factors, at.kept = take(&work, n), take(&work, n)
        at.pulls, at.ratios = take(&work, s.count), take(&work, s.count)
        screen(&s)
        for turn in range(300):
            worst = measure(&s, &at)
            if peel(&s, &at, work):
                worst = measure(&s, &at)
            if not worst > SETTLED:
                break
            if turn < 3:
                for g in range(s.count):
                    s.unknowns[g] = max(s.unknowns[g] * at.ratios[g], 1e-90)
            else:
                shrinkage_step(&s, &at, worst, work)
        memset(out, 0, n * sizeof(double))
        for j in range(s.size):
            out[s.entry[j]] = x[s.entry[j]] * at.factors[j]
        for g in range(s.count):
            trace[s.group[g]] = at.pulls[g]
