# Part of lockstep.pyx: one target's round, as a machine that stops at each question about the penalty.


@cython.internal
@cython.final
cdef class Seat:
    cdef Rules rules
    cdef Dictionary dictionary
    cdef Reduced reduced
    cdef Secant solver
    cdef Scratch memory
    cdef Task* task
    cdef Question question
    cdef Phase phase
    cdef bint goes_on           # the task that was here last needs another round
    cdef bint uniform, giving_up, rough
    # The vectors of the certificate: on the reduced problem's atoms, or in a survey on all.
    cdef Py_ssize_t size, n_tests
    cdef const Py_ssize_t* atoms
    cdef double* x
    cdef double* z              # minus the gradient, less the multiplier
    cdef double* point
    cdef double* landed
    cdef double* spare
    cdef double lam, step, fit, penalty, landed_penalty, theta, edge, scale

    def __cinit__(self, Dictionary dictionary not None, double lam, bint convex, bint separable):
        self.dictionary, self.lam, self.memory, self.reduced = dictionary, lam, Scratch(), Reduced()
        self.reduced.dictionary, self.reduced.memory, self.reduced.lam = dictionary, Scratch(), lam
        self.solver = Secant(self.reduced, convex, separable)

    cdef void prepare(self, Rules rules, Reduced model, Py_ssize_t number) noexcept nogil:
        self.rules, self.uniform = rules, rules.symmetric and self.solver.separable
        self.reduced.zeros, self.reduced.stop = model.zeros, model.stop
        self.question.seat, self.phase, self.goes_on = number, FREE, False

    cdef inline void ask(self, Phase phase, Kind kind, const double* x, double* out) noexcept nogil:
        self.phase, self.question.kind, self.question.x, self.question.out = phase, kind, x, out
        self.question.size, self.question.atoms = self.size, self.atoms
        self.question.step = self.step * self.lam

    cdef void ask_value(self, Phase phase, const double* x) noexcept nogil:
        cdef Py_ssize_t j, count = 0
        self.ask(phase, VALUE, x, NULL)
        if self.rules.symmetric:  # its value ignores zeros
            for j in range(self.size):
                self.spare[count] = x[j]
                count += x[j] != 0
            self.question.x, self.question.size, self.question.atoms = self.spare, max(count, 1), NULL

    cdef int take(self, Task* task, Py_ssize_t serial) except -1 nogil:
        """Begin the round of a task that was just scanned, or is due a survey."""
        cdef Point* point = &task.point
        cdef Py_ssize_t j
        self.task, self.question.serial, self.giving_up = task, serial, False
        task.step = task.step or self.rules.step
        if task.surveyed:
            point.sides[0].count = point.sides[1].count = 0
            self.dictionary.update_residual(point)
        self.load()
        self.size = self.dictionary.n if task.surveyed else self.reduced.size
        self.atoms = NULL if task.surveyed else self.reduced.atoms
        self.x = <double*> self.memory.reserve(5 * self.size * sizeof(double))
        self.z, self.point = self.x + self.size, self.x + 2 * self.size
        self.landed, self.spare = self.x + 3 * self.size, self.x + 4 * self.size
        if task.surveyed:
            memset(self.x, 0, self.size * sizeof(double))
            for j in range(point.count):
                self.x[point.support[j]] = point.x[j]
            self.dictionary.correlate(point, self.rules.everyone, self.size, self.z)
            if point.own >= 0 and self.rules.symmetric:
                self.size -= 1  # the last atom takes the place of the target's own
                self.x[point.own], self.z[point.own] = self.x[self.size], self.z[self.size]
            elif point.own >= 0:
                self.z[point.own] = task.multiplier
        else:
            memcpy(self.x, self.reduced.x, self.size * sizeof(double))
            memcpy(self.z, self.reduced.descent, self.size * sizeof(double))
        self.fit = self.reduced.fit(point)
        self.measure()
        for j in range(self.size):
            self.z[j] -= task.multiplier

        if self.reduced.affine != NULL and point.count == 0:
            task.figures[OBJECTIVE] = task.figures[KKT] = task.figures[ERROR] = INFINITY
            return self.make_feasible()
        if not (self.uniform or task.surveyed):
            return self.solve(False)
        if self.size == 0:
            task.figures[OBJECTIVE], task.figures[KKT], task.figures[ERROR] = 0.5 * self.fit, 0.0, 0.0
            task.figures[GAP] = 0.0 if self.solver.convex else NAN
            return 0
        self.step = task.step
        if self.solver.convex and point.count:
            # The step of certify, lowered to one of a few values that many targets share.
            self.step = sqrt(dot(point.x, point.x, point.count)) / task.scale / self.rules.step
            self.step = ldexp(self.rules.step, 2 * <int> floor(min(max(log2(self.step), -99), 99) / 2))
        for j in range(self.size):
            self.point[j] = self.x[j] + self.step * self.z[j]
        self.ask(TEST_STEP, PROX, self.point, self.landed)
        return 0

    cdef inline Py_ssize_t atom(self, Py_ssize_t j) noexcept nogil:
        """That of entry j of the certificate's vectors."""
        if self.atoms != NULL:
            return self.atoms[j]
        return self.size if j == self.task.point.own and self.size < self.dictionary.n else j

    cdef int load(self) except -1 nogil:
        self.reduced.load(&self.task.point, 1.0, 0.0, self.rules.affine)
        self.reduced.multiplier = self.task.multiplier
        return 0

    cdef void measure(self) noexcept nogil:
        """The size of gradients: that at zero, which shrinks with the root of the fit as in certify."""
        cdef Py_ssize_t j
        cdef double at_zero
        if self.task.scale == 0:
            memcpy(self.reduced.spare, self.reduced.descent, self.reduced.size * sizeof(double))
            for j in range(self.reduced.size):
                if self.reduced.x[j] != 0:
                    axpy(self.reduced.x[j], self.reduced.row(j), self.reduced.spare, self.reduced.size)
            at_zero = dot(self.reduced.spare, self.reduced.spare, self.reduced.size)
            self.task.scale = sqrt(max(at_zero, dot(self.z, self.z, self.size)))
            self.task.scale = self.task.scale or self.dictionary.longest * self.dictionary.longest
        self.scale = self.task.scale * self.reduced.shrinkage(&self.task.point, 0.5 * self.fit)

    cdef int make_feasible(self) except -1 nogil:
        """Put all the weight on the nearest atom, and go on from there."""
        cdef Py_ssize_t j, atom, best = -1
        cdef double cost, least = INFINITY
        cdef Point* point = &self.task.point
        for j in range(self.size):
            atom = self.atom(j)
            cost = 0.5 * self.dictionary.squares[atom] - self.z[j]
            if cost < least and atom != point.own:
                least, best = cost, atom
        if best >= 0:
            grow(<void**> &point.support, 1)
            grow(<void**> &point.x, 1)
            point.support[0], point.x[0], point.count = best, 1.0, 1
            self.task.multiplier = -least - 0.5 * self.dictionary.squares[best]
            if self.task.surveyed:
                self.goes_on = True
                return 0
            for j in range(self.size):
                self.x[j] = self.atoms[j] == best
            self.reduced.move_to(self.x)
            self.reduced.multiplier = self.task.multiplier
            return self.solve(False)
        return 0

    cdef int proceed(self) except -1 nogil:
        """Use the answer to the last question."""
        cdef Phase phase = self.phase
        cdef double shrink = self.question.scale
        cdef Py_ssize_t j
        self.phase = FREE
        if phase == SOLVING:
            return self.iterate()
        if phase == TEST_STEP:
            self.ask_value(PENALTY, self.x)
        elif phase == PENALTY:
            self.penalty = self.lam * self.question.value
            self.judge()
        elif phase == LANDED_PENALTY:
            self.landed_penalty, self.n_tests = self.lam * self.question.value, 0
            self.test_ball()
        elif phase == BALL_TEST:
            for j in range(self.size):
                if self.spare[j] != 0:
                    self.theta *= 4
                    return self.test_ball()
            self.conclude(self.gap_from_prox())
        elif shrink > 0:
            self.conclude(self.gap_at(shrink, self.lam * self.question.value))
        else:
            self.conclude(NAN)
        return 0

    cdef int judge(self) except -1 nogil:
        """Find the KKT residual, and begin on the gap if this round may be the last."""
        cdef Task* task = self.task
        cdef Py_ssize_t j
        cdef double move, moved = 0.0, rise = 0.0, fall = 0.0, tol = self.rules.tol
        cdef double low = -task.point.sides[1].floor - task.multiplier
        cdef double high = task.point.sides[0].floor - task.multiplier
        cdef const double* bounds = self.rules.bounds
        self.edge = 0.0
        for j in range(self.size):
            move = (self.landed[j] - self.x[j]) / self.step
            moved, rise, fall = moved + move * move, max(rise, move), max(fall, -move)
            if self.uniform and self.x[j] == 0 and low <= self.z[j] <= high:
                self.edge = max(self.edge, fabs(move))  # no unseen atom moves more than the last ones seen
        moved += (self.dictionary.n - (task.point.own >= 0) - self.size) * self.edge * self.edge
        task.figures[OBJECTIVE] = 0.5 * self.fit + self.penalty
        task.figures[KKT] = sqrt(moved) / self.scale
        self.giving_up = gives_up(task, task.figures[KKT], self.rules.max_iter) or moved != moved

        if not isfinite(self.penalty) or not (self.giving_up or task.figures[KKT] <= 10 * tol):
            self.conclude(NAN)
        elif self.rules.by_prox:
            self.theta = max(rise / bounds[0], fall / bounds[1])
            self.ask_value(LANDED_PENALTY, self.landed)
        elif self.rules.by_conjugate and self.edge == 0:
            for j in range(self.size):
                self.spare[j] = self.z[j] / self.lam
            self.ask(DUAL_VALUE, CONJUGATE, self.spare, NULL)
        else:
            self.conclude(NAN)
        return 0

    cdef int test_ball(self) except -1 nogil:
        """Ask whether the prox sends the residual over theta to zero, unless the bounds have shown it."""
        cdef Py_ssize_t j
        if self.uniform or self.theta == 0:
            return self.conclude(self.gap_from_prox())
        if self.n_tests == BALL_TESTS:
            return self.conclude(NAN)
        self.n_tests += 1
        for j in range(self.size):
            self.point[j] = (self.landed[j] - self.x[j]) / self.theta
        self.ask(BALL_TEST, PROX, self.point, self.spare)
        return 0

    cdef double gap_from_prox(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double shrink = 1 / (1 + self.theta), conjugate = -self.landed_penalty
        for j in range(self.size):
            conjugate += (self.z[j] - (self.landed[j] - self.x[j]) / self.step) * self.landed[j]
        return self.gap_at(shrink, shrink * conjugate - (1 - shrink) * self.lam * self.rules.at_zero)

    cdef double gap_at(self, double shrink, double conjugate) noexcept nogil:
        """The gap where the dual point is shrink times the residual, and the conjugate at most this."""
        cdef Py_ssize_t j
        cdef double total = 0.0
        for j in range(self.task.point.count):
            total += self.task.point.x[j]
        return (0.5 * (1 - shrink) * (1 - shrink) * self.fit + self.penalty + conjugate
                - shrink * dot(self.z, self.x, self.size) + fabs(self.task.multiplier * (1 - total)))

    cdef int conclude(self, double gap) except -1 nogil:
        """Finish the certificate, and improve the point if it fails."""
        cdef Task* task = self.task
        cdef Py_ssize_t j
        cdef double objective = task.figures[OBJECTIVE], error = task.figures[KKT], total = 0.0, mass = 0.0
        cdef double tol = self.rules.tol
        if isfinite(gap):
            gap = max(gap, 0.0)
            error = gap / max(fabs(objective), fabs(objective - gap)) if gap else 0.0
            mass = 1e-14 * task.scale * sqrt(dot(self.x, self.x, self.size))
            if (objective - gap <= mass and objective >= -mass) or (gap <= mass and objective < 1e8 * mass):
                # The optimum may be zero, or so near it that rounding keeps a relative gap open.
                error = min(error, max(gap / (1 + fabs(objective)), task.figures[KKT]))
        mass = 0.0
        for j in range(task.point.count):
            total, mass = total + task.point.x[j], mass + fabs(task.point.x[j])
        if not isfinite(objective) or (self.reduced.affine != NULL and not fabs(1 - total) <= 1e-7 * mass):
            error, gap = INFINITY, NAN
        task.figures[GAP], task.figures[ERROR] = gap if isfinite(gap) else NAN, error
        if error <= tol or self.giving_up:
            return 0
        task.digits += task.figures[KKT] <= 10 * tol
        if not self.solver.convex and task.idle > 1:
            task.step /= 4
        if task.surveyed:
            self.enlist()
        return self.solve(self.uniform)

    cdef int enlist(self) except -1 nogil:
        """After a survey, add the atoms that its step moved most; groups count as a whole."""
        cdef Side* side = &self.task.point.sides[0]
        cdef Py_ssize_t j, count = 0, wanted = max(self.task.surveyed, self.task.point.count)
        cdef double* scores = self.point
        memset(self.spare, 0, self.size * sizeof(double))
        for j in range(self.size):
            scores[j] = self.landed[j] ** 2 * (self.x[j] == 0 and self.atom(j) != self.task.point.own)
            if self.rules.labels != NULL:
                self.spare[self.rules.labels[j]] += scores[j]
        for j in range(self.size):
            if scores[j] > 0 and self.rules.labels != NULL:
                scores[j] = self.spare[self.rules.labels[j]]
            count += scores[j] > 0
        cdef double least = kth_largest(scores, self.size, wanted, 1, self.spare) if count > wanted else 0.0
        side.sign, side.count, side.capacity = 1, 0, count
        grow(<void**> &side.keys, count)
        grow(<void**> &side.atoms, count)
        for j in range(self.size):
            if scores[j] > least or (scores[j] == least > 0 and (side.count < wanted or self.rules.labels)):
                side.keys[side.count], side.atoms[side.count] = self.z[j] + self.task.multiplier, self.atom(j)
                side.count += 1
        return self.load()

    cdef int solve(self, bint stepped) except -1 nogil:
        """Begin on the reduced problem. If stepped, the certificate's step serves as the first."""
        cdef Task* task = self.task
        cdef const double* bounds = self.rules.bounds
        cdef double unit = self.scale / sqrt(<double> max(self.reduced.size, 1))
        if self.reduced.size == 0:
            self.goes_on = not task.surveyed
            task.surveyed = 2 * self.rules.wanted
            return 0
        if self.rules.by_prox:
            unit = min(unit, bounds[0], bounds[1])
        self.solver.start(task.step, 0.3 * self.rules.tol * unit * pow(0.1, task.digits))
        self.solver.bend, self.solver.stretch, self.rough = task.bend, task.stretch, False
        task.figures[ROUNDS] += 1
        task.figures[SIZE] += self.reduced.size
        if stepped:
            self.solver.aim(self.step)
            memcpy(self.solver.landed, self.landed, self.size * sizeof(double))
            return self.iterate()
        self.size, self.atoms, self.step = self.reduced.size, self.reduced.atoms, self.solver.step
        self.ask(SOLVING, PROX, self.solver.point, self.solver.landed)
        return 0

    cdef int iterate(self) except -1 nogil:
        cdef Task* task = self.task
        cdef Py_ssize_t j, budget = self.rules.max_iter - <Py_ssize_t> task.figures[ITERATIONS]
        cdef double* landed = self.solver.landed
        cdef double entering = 0.0, total = 0.0
        for j in range(self.size if self.solver.n_iter == 0 and not self.solver.separable else 0):
            if self.reduced.x[j] == 0:
                entering = max(entering, fabs(landed[j]) / self.step)
        entering *= ROUGH * pow(0.25, max(task.figures[ROUNDS] - 4, 0) + 2 * task.idle)
        if entering > self.solver.goal and task.figures[ROUNDS] < ROUGH_ROUNDS:
            self.solver.goal, self.rough = entering, True
        if self.solver.advance(budget):
            self.step = self.solver.step
            self.ask(SOLVING, PROX, self.solver.point, landed)
            return 0

        if self.solver.n_iter == 0 and task.surveyed:
            task.surveyed = min(2 * task.surveyed, self.dictionary.n)  # atoms may move only in company
        task.figures[ITERATIONS] += max(self.solver.n_iter, 1)
        if not (self.uniform or task.surveyed or (self.rough and max(self.solver.n_iter, 1) < budget)):
            task.surveyed = 2 * self.rules.wanted
        task.step, task.bend, task.stretch = self.solver.usual_step, self.solver.bend, self.solver.stretch
        task.multiplier = self.reduced.multiplier
        for j in range(self.size):
            total += landed[j]
        if self.rough and not self.solver.splitting and self.solver.n_iter and self.solver.n_iter < budget:
            pass  # short of the solution, the model's minimum is far better than a long step from it
        elif self.reduced.affine == NULL:
            memcpy(self.reduced.x, landed, self.size * sizeof(double))
        elif 0.5 < total < 2:
            # Scaling keeps zeros and signs. A tiny miss is left, lest an entry be pushed over a bound.
            for j in range(self.size):
                self.reduced.x[j] = landed[j] / (total if fabs(total - 1) > 1e-13 else 1.0)
        if fabs(total - 1) < 0.5 and task.figures[OBJECTIVE] == INFINITY and self.solver.best_at >= 0:
            task.figures[OBJECTIVE] = NAN  # feasible now, so the next scan may trust the multiplier
        self.reduced.store(&task.point)
        self.goes_on = True
        return 0
