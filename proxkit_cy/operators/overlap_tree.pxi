# Part of overlap.pyx: nested groups. Their prox is that of each group in turn, from the leaves to the roots
# (Jenatton, Mairal, Obozinski and Bach, 2011).


@cython.auto_pickle(False)
cdef class Tree(Cover):
    """Any two groups are nested or disjoint."""

    cdef const Py_ssize_t[::1] order   # of the groups: each comes after those within it
    cdef const Py_ssize_t[::1] parent  # of each group; count stands for none
    cdef const Py_ssize_t[::1] owner   # the least group of each entry

    def __cinit__(self, *arguments):
        cdef Py_ssize_t i, g, e, other
        cdef Py_ssize_t[::1] owner = np.full(self.n, self.count), parent = np.full(self.count, self.count)
        sizes = np.diff(self.starts)
        self.order = np.argsort(sizes, kind="stable")
        for i in range(self.count - 1, -1, -1):
            g = self.order[i]
            for e in range(self.starts[g], self.starts[g + 1]):
                other = owner[self.members[e]]
                if e == self.starts[g]:
                    parent[g] = other
                elif other != parent[g]:
                    # Of two owners, the one that was placed later cannot hold the whole group.
                    other = [k for k in self.order if k == other or k == parent[g]][0]
                    raise ValueError(f"groups {min(g, other)} and {max(g, other)} overlap, "
                                     "but neither holds the other")
                owner[self.members[e]] = g
        self.owner, self.parent = owner, parent


@cython.auto_pickle(False)
cdef class TreeL2(Tree):
    """``sum_g w_g |x_g|_2``, in O(n). The trace is the factor by which each group's own prox shrinks it."""

    cdef void own_squares(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t j
        memset(out, 0, (self.count + 1) * sizeof(double))
        for j in range(self.n):
            out[self.owner[j]] += x[j] * x[j]

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        cdef double* factors = take(&work, self.count)
        cdef Py_ssize_t i, g, j
        cdef double norm, cost
        self.own_squares(x, work)
        for i in range(self.count):
            g = self.order[i]
            cost, norm = step * self.costs[g], sqrt(work[g])
            factors[g] = 1.0 if cost == 0 else 0.0 if norm <= cost else (norm - cost) / norm
            work[self.parent[g]] += factors[g] * factors[g] * work[g]
        work[self.count] = 1.0
        for i in range(self.count - 1, -1, -1):
            g = self.order[i]
            work[g] = factors[g] * work[self.parent[g]]
        for j in range(n):
            out[j] = x[j] * work[self.owner[j]]

    cdef double value(self, const double* x, const double* weights, Py_ssize_t n,
                      double* work) noexcept nogil:
        cdef Py_ssize_t i, g
        cdef double total = 0
        self.own_squares(x, work)
        for i in range(self.count):
            g = self.order[i]
            total += self.costs[g] * sqrt(work[g])
            work[self.parent[g]] += work[g]
        return total

    def derivative(self, const double[::1] x not None, const double[::1] factors not None,
                   const double[::1] direction not None):
        """The Jacobian of the prox at ``x``, where its trace is ``factors``, times ``direction``."""
        if not x.shape[0] == direction.shape[0] == self.n or factors.shape[0] != self.count:
            raise ValueError("x, factors and direction must fit the groups")
        cdef double[:, ::1] table = np.zeros((3, self.count + 1))
        cdef double[::1] out = np.empty(self.n)
        cdef double* squares = &table[0, 0]
        cdef double* rates = &table[1, 0]  # half the derivatives of the squares, later those of the products
        cdef double* changes = &table[2, 0]
        cdef Py_ssize_t i, j, g, up
        self.own_squares(&x[0], squares)
        for j in range(self.n):
            rates[self.owner[j]] += x[j] * direction[j]
        for i in range(self.count):
            g = self.order[i]
            if 0 < factors[g] < 1:
                changes[g] = (1 - factors[g]) * rates[g] / squares[g]
            squares[self.parent[g]] += factors[g] * factors[g] * squares[g]
            rates[self.parent[g]] += factors[g] * rates[g]
        squares[self.count], rates[self.count] = 1.0, 0.0
        for i in range(self.count - 1, -1, -1):
            g, up = self.order[i], self.parent[self.order[i]]
            squares[g], rates[g] = factors[g] * squares[up], factors[g] * rates[up] + changes[g] * squares[up]
        for j in range(self.n):
            out[j] = direction[j] * squares[self.owner[j]] + x[j] * rates[self.owner[j]]
        return np.asarray(out)


@cython.auto_pickle(False)
cdef class TreeLinf(Tree):
    """``sum_g w_g |x_g|_inf``, in time proportional to the sum of the groups' sizes."""

    def __cinit__(self, *arguments):
        self.maximum = True

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        cdef double* clusters = take(&work, n)
        cdef double* packed = take(&work, n)
        cdef const Py_ssize_t* members
        cdef Py_ssize_t i, g, k, size
        cdef double cost, top, total, level
        memcpy(out, x, n * sizeof(double))
        for k in range(n):
            clusters[k] = UNTOUCHED
        if not largest(x, n) >= 0:
            return
        for i in range(self.count):
            g = self.order[i]
            cost, size = step * self.costs[g], self.starts[g + 1] - self.starts[g]
            if not (size and cost > 0):
                continue
            members, total = &self.members[self.starts[g]], 0.0
            for k in range(size):
                packed[k] = out[members[k]]
                total += fabs(packed[k])
            level = total - cost
            if level > 0 and size > 1:
                top = top_key(packed, size, 0, &total)
                level = top + find_level(packed, size, 0, top, total, cost, 0.0, work)
            for k in range(size):
                if not level > 0:
                    out[members[k]], clusters[members[k]] = 0.0, CLEARED
                elif fabs(packed[k]) > level:
                    out[members[k]], clusters[members[k]] = copysign(level, packed[k]), g
