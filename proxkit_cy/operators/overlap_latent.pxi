# Part of overlap.pyx: the latent group norm.
#
# Its prox and its value both minimize  sum_j x_j^2 / t_j + sum_g c_g^2 mu_g  over mu >= 0, where
# t_j = base + sum_{g holds j} mu_g. The prox has base 1 and is x_j (1 - 1 / t_j); the value has base 0 and is
# half the minimum. Sweeps over the groups find which mu_g are positive, and Newton steps settle those.


cdef double latent_sweep(System* s, double base, double* totals) noexcept nogil:
    """Minimize over each mu_g in turn. Returns the largest relative miss of optimality that it met."""
    cdef Py_ssize_t g, e, j, turn
    cdef double worst = 0, old, mu, first, second, inverse, part, miss, least, cost
    for g in range(s.count):
        old = mu = s.unknowns[g]
        cost = s.costs[g]
        for turn in range(30):
            first = second = 0.0
            for e in range(s.starts[g], s.starts[g + 1]):
                j = s.members[e]
                inverse = 1 / (max(totals[j] - old, base) + mu)
                part = s.squares[j] * inverse * inverse
                first += part
                second += part * inverse
            miss = sqrt(first) / cost - 1
            if mu == 0 and miss <= 0:
                break
            if turn == 0:
                worst = max(worst, fabs(miss))
            # One over the norm is concave in mu, so Newton's method rises to the root from below it.
            mu += miss * first / second
            if miss < -1e-3 or not mu > 0:
                least = 0.0
                for e in range(s.starts[g], s.starts[g + 1]):
                    j = s.members[e]
                    least = max(least, sqrt(s.squares[j]) / cost - max(totals[j] - old, base))
                mu = mu if mu > least else least
            elif miss < 1e-3:
                break
        if mu != old:
            s.unknowns[g] = mu
            for e in range(s.starts[g], s.starts[g + 1]):
                totals[s.members[e]] = max(totals[s.members[e]] - old, base) + mu
    return worst


cdef void latent_direction(System* s, const double* totals, double worst, double* change,
                           double* work) noexcept nogil:
    """Lower the quadratic model over the positive mu_g by conjugate gradients, which start anew whenever one
    reaches zero. The Hessian is singular where groups add up to others, and that is how such groups leave.
    """
    cdef Py_ssize_t m = s.count, g, j, blocking, _
    cdef double* bends = take(&work, s.size)
    cdef double* scales = take(&work, m)
    cdef double* residual = take(&work, m)
    cdef double* direction = take(&work, m)
    cdef double* image = take(&work, m)
    cdef double energy, before = INFINITY, miss, length, goal = max(worst * min(1e-2, worst), 0.1 * SETTLED)
    for j in range(s.size):
        s.spare[j] = s.squares[j] / (totals[j] * totals[j])
        bends[j] = 2 * s.spare[j] / totals[j]
    for g in range(m):
        change[g] = direction[g] = scales[g] = residual[g] = image[g] = 0.0
        if s.unknowns[g] > 0:
            scales[g], residual[g] = 1 / gather(s, g, bends), gather(s, g, s.spare) - s.costs[g] * s.costs[g]
    for _ in range(30 + 4 * m):
        energy = miss = 0.0
        for g in range(m):
            if scales[g] != 0:
                energy += scales[g] * residual[g] * residual[g]
                miss = max(miss, fabs(residual[g]) / (s.costs[g] * s.costs[g]))
        if not miss > goal:
            break
        for g in range(m):
            direction[g] = scales[g] * residual[g] + energy / before * direction[g]
        spread(s, direction, 0.0, s.spare)
        for j in range(s.size):
            s.spare[j] *= bends[j]
        for g in range(m):
            image[g] = gather(s, g, s.spare) if scales[g] != 0 else 0.0
        length, blocking, before = energy / max(dot(direction, image, m), 1e-30 * energy), -1, energy
        for g in range(m):
            if direction[g] < 0 and s.unknowns[g] + change[g] < -length * direction[g]:
                length, blocking = (s.unknowns[g] + change[g]) / -direction[g], g
        if not length < INFINITY:
            break
        axpy(length, direction, change, m)
        axpy(-length, image, residual, m)
        if blocking >= 0:
            change[blocking], scales[blocking], before = -s.unknowns[blocking], 0.0, INFINITY


cdef void latent_step(System* s, const double* totals, double worst, double* work) noexcept nogil:
    """Go along that direction while the objective falls. Its change is summed, since its values cancel."""
    cdef double* change = take(&work, s.count)
    cdef double length = 1, linear = 0, noise = 0, rise, new
    cdef Py_ssize_t g, j
    latent_direction(s, totals, worst, change, work)
    spread(s, change, 0.0, s.spare)
    for g in range(s.count):
        linear += s.costs[g] * s.costs[g] * change[g]
        noise += s.costs[g] * s.costs[g] * fabs(change[g]) * 1e-15
    while length > 1e-6:
        rise = linear
        for j in range(s.size):
            if s.spare[j] != 0:
                new = totals[j] + length * s.spare[j]
                rise -= s.squares[j] * s.spare[j] / (totals[j] * new) if new > 1e-9 * totals[j] else -INFINITY
        if rise <= noise:
            for g in range(s.count):
                s.unknowns[g] = max(s.unknowns[g] + length * change[g], 0.0)
            return
        length *= 0.5


cdef void latent_solve(System* s, double base, double* totals, double* work) noexcept nogil:
    cdef Py_ssize_t turn
    cdef double worst
    spread(s, s.unknowns, base, totals)
    for turn in range(1000):
        worst = latent_sweep(s, base, totals)
        spread(s, s.unknowns, base, totals)
        if turn and not worst > SETTLED:
            break
        if turn >= 2:
            latent_step(s, totals, worst, work)
            spread(s, s.unknowns, base, totals)


@cython.auto_pickle(False)
cdef class Latent(Cover):
    """The least ``sum_g w_g |v_g|_2`` over parts ``v_g``, each within its group, that add up to ``x``.

    The trace is ``mu``, which is infinite for a group that costs nothing.
    """

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        cdef double* trace = take(&work, self.count)
        cdef double* totals = take(&work, n)
        cdef double top = largest(x, n)
        cdef Py_ssize_t j, g, e
        if not top >= 0:
            memcpy(out, x, n * sizeof(double))
            return
        cdef System s = load(self, x, top or 1.0, step / (top or 1.0), &work)
        memset(out, 0, n * sizeof(double))
        for g in range(s.count):
            trace[g] = 0.0
            if s.costs[g] < 1e-40:
                clear(&s, g)
                trace[g] = INFINITY
                for e in range(s.starts[g], s.starts[g + 1]):
                    out[s.members[e]] = x[s.members[e]]
        for g in range(s.count):
            if sqrt(gather(&s, g, s.squares)) <= s.costs[g]:
                s.costs[g] = 0.0
        compact(&s)
        latent_solve(&s, 1.0, totals, work)
        spread(&s, s.unknowns, 0.0, totals)
        for j in range(s.size):
            out[s.entry[j]] = x[s.entry[j]] * (totals[j] / (1 + totals[j]))
        for g in range(s.count):
            trace[s.group[g]] = s.unknowns[g]

    cdef double decompose(self, const double* x, double* norms, double* work) noexcept nogil:
        """The value. ``norms`` gets those of the parts; a group that costs nothing takes all that it can."""
        cdef double* totals = take(&work, self.n)
        cdef double top = largest(x, self.n), unit = 0, total = 0
        cdef Py_ssize_t j, g
        memset(norms, 0, self.count * sizeof(double))
        if not top > 0:
            return top
        for g in range(self.count):
            unit = max(unit, self.costs[g])
        cdef System s = load(self, x, top, 1 / (unit or 1.0), &work)
        memset(totals, 0, self.n * sizeof(double))
        for g in range(s.count):
            scatter(&s, g, 1.0, totals)
            if s.costs[g] < 1e-40:
                norms[g] = top * sqrt(gather(&s, g, s.squares))
                clear(&s, g)
        for j in range(self.n):
            if totals[j] == 0 and x[j] != 0:
                return INFINITY
        compact(&s)
        for g in range(s.count):
            s.unknowns[g] = sqrt(gather(&s, g, s.squares)) / s.costs[g]
        latent_solve(&s, 0.0, totals, work)
        for j in range(s.size):
            total += s.squares[j] / totals[j]
        for g in range(s.count):
            total += s.costs[g] * s.costs[g] * s.unknowns[g]
            norms[s.group[g]] = top * s.costs[g] * s.unknowns[g]
        return 0.5 * total * top * unit

    cdef double value(self, const double* x, const double* weights, Py_ssize_t n,
                      double* work) noexcept nogil:
        return self.decompose(x, work, work + self.count)

    cdef void fill_norms(self, const double* x, double* out, double* work) noexcept nogil:
        self.decompose(x, out, work)

    cdef double dual_scale(self, const double* z, const double* weights, Py_ssize_t n,
                           double* work) noexcept nogil:
        cdef Py_ssize_t g
        cdef double scale = 1, norm
        for g in range(self.count):
            norm = self.group_norm(z, g)
            if scale * norm > self.costs[g]:
                scale = self.costs[g] / norm
        return scale

    cdef double conjugate(self, const double* z, const double* weights, Py_ssize_t n,
                          double* work) noexcept nogil:
        return 0.0 if self.dual_scale(z, weights, n, work) >= 1 - DUAL_SLACK else INFINITY
