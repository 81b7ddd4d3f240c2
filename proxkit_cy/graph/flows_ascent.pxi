# Sweeps over a whole graph, as a solver.

from math import gcd

# Up to this many entries of flow, the order of the edges costs no cache misses.
cdef Py_ssize_t IN_CACHE = 100_000


cdef class Ascent(Sweeper):
    """Solves ``min sum(mass |x - centre|^2) / 2 + lam * sum(weights |x_head - x_tail|)`` through its dual.

    The norm is l2, or l-infinity if ``l1``. ``flow`` is where to start.
    """

    cdef double[:, ::1] centre

    def __cinit__(self, Graph graph not None, const double[::1] weights not None, double lam, bint l1,
                  const double[::1] mass not None, centre, flow):
        self.centre = np.array(centre, np.float64, order="C")
        cdef double[:, ::1] z = np.array(flow, np.float64, order="C")
        check_sizes(graph, weights.shape[0], mass.shape[0], self.centre, z)
        cdef double[:, ::1] x = np.asarray(self.centre) * np.asarray(mass)[:, None]
        cdef int[::1] nodes = np.arange(graph.n, dtype=np.intc)
        cdef Py_ssize_t i, k, e = 0, d = x.shape[1]
        # A cluster has many edges. Striding through them keeps a step from waiting for the last.
        cdef Py_ssize_t stride = 1 if graph.m * d > IN_CACHE or (d == 2 and not l1) else graph.m * 8 // 21 + 1
        while gcd(stride, graph.m) > 1:
            stride += 1
        cdef pk_network net = network(graph, weights, lam)
        cdef pk_part *part = &self.part
        self.reserve(graph.n, graph.m, d, l1, False)
        part.n, part.m = graph.n, graph.m
        with nogil:
            pk_drain(net, d, l1, &z[0, 0], &x[0, 0])
            for i in range(graph.n):
                for k in range(d):
                    x[i, k] /= mass[i]
            for i in range(graph.m):
                part.origin[i], part.ends[2 * i], part.ends[2 * i + 1] = e, net.heads[e], net.tails[e]
                e = (e + stride) % graph.m
            self.load(net, &nodes[0], &mass[0], &x[0, 0], &z[0, 0])

    def run(self, Py_ssize_t limit, double tol):
        """Sweep ``limit`` times, or until the relative gap is ``tol``. Returns the sweeps, x and the flow."""
        cdef Py_ssize_t i, count = 0, due = 5, d = self.part.d
        cdef double[:, ::1] x = np.empty((self.part.n, d)), flow = np.empty((self.part.m, d))
        # The GIL is kept, because a second thread in this object would corrupt its pieces.
        while count < limit:
            self.sweep(6)
            count += 1
            if count >= due:
                due = count + 8 + count // 6
                if self.meets(tol):
                    break
        self.find_pieces()
        for i in range(self.part.n):
            memcpy(&x[i, 0], self.piece_x + self.piece[i] * d, d * sizeof(double))
        pk_store(self.part, &flow[0, 0])
        return count, np.asarray(x), np.asarray(flow)

    def advance(self, Py_ssize_t count):
        """Sweep ``count`` times. Returns ``sum(mass |x|^2) / 2``: what it loses, the dual objective gains."""
        for _ in range(count):
            self.sweep(6)
        return self.energy

    def flow(self):
        """The flow so far."""
        cdef double[:, ::1] flow = np.empty((self.part.m, self.part.d))
        pk_store(self.part, &flow[0, 0])
        return np.asarray(flow)

    cdef bint meets(self, double tol) noexcept nogil:
        """Whether the flow proves the average over each piece to be within ``tol`` of the optimum."""
        cdef pk_part *part = &self.part
        cdef const double *x = <const double *>part.x
        cdef const double *flow = <const double *>part.flow
        cdef double objective = 0, gap = 0, length
        cdef double *step = part.scratch
        cdef Py_ssize_t i, e, k, d = part.d, width = part.width
        cdef const double *head
        cdef const double *tail
        self.find_pieces()
        for i in range(part.n):
            head = self.piece_x + self.piece[i] * d
            objective += part.mass[i] * squared_distance(head, &self.centre[i, 0], d) / 2
            gap += part.mass[i] * squared_distance(head, x + i * width, d) / 2
        for e in range(part.m):
            head = self.piece_x + self.piece[part.ends[2 * e]] * d
            tail = self.piece_x + self.piece[part.ends[2 * e + 1]] * d
            if head != tail:
                pk_row_copy(step, head, d)
                pk_row_add(step, -1, tail, d)
                length = 0 if part.l1 else sqrt(pk_row_squares(step, d))
                for k in range(d if part.l1 else 0):
                    length = max(length, fabs(step[k]))
                length *= (<const double *>part.capacity)[e]
                objective += length
                gap += length - pk_row_dot(step, flow + e * width, d)
        return not gap > tol * objective


cdef inline double squared_distance(const double *a, const double *b, Py_ssize_t d) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(d):
        total += (a[k] - b[k]) * (a[k] - b[k])
    return total
