"""Dual ascent on a graph: minimize ``sum(mass |x|^2) / 2`` with ``x = start - B' flow / mass``.

Each edge's flow lies in a ball (l2, or l1) whose radius is its capacity. An edge with room to spare joins two
nodes that the optimum makes equal, so the components of those edges, the pieces, predict the clusters.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from proxkit_cy.edges cimport Graph, check_rows, checked_indices, number_sets, pk_squared_norm, unite


cdef extern from "flows.h" nogil:
    ctypedef struct pk_edge:
        int head, tail
        double capacity, step

    ctypedef struct pk_part:
        Py_ssize_t n, m, width
        int l1
        pk_edge *edges
        double *mass
        double *mobility
        double *x
        double *last_x
        double *flow
        double *other
        double *scratch

    Py_ssize_t pk_flow_width(Py_ssize_t d)
    bint PK_HAS_FLOAT_SWEEP

    void pk_pack(double *out, const double *row, Py_ssize_t d, int single)
    void pk_unpack(double *out, const double *row, Py_ssize_t d, int single)
    void pk_prefetch_row(const double *row, Py_ssize_t d)
    double pk_sweep(const pk_part *part, double momentum)
    double pk_sweep_float(const pk_part *part, float momentum)
    void pk_drain(const int *heads, const int *tails, Py_ssize_t m, Py_ssize_t d, const double *weights,
                  double lam, int l1, double *flow, double *x)
    void pk_measure(const int *heads, const int *tails, Py_ssize_t m, Py_ssize_t d, const double *weights,
                    double lam, const double *x, const double *flow, double *pull, double *sums)


# With momentum, a full coordinate step overshoots.
cdef double DAMPING = 0.8
# Edges are taken from this many places in turn, so that one step does not wait for the last.
cdef Py_ssize_t LANES = 16
# Rows are fetched this many edges before they are needed.
cdef Py_ssize_t AHEAD = 12
cdef Py_ssize_t WORK_BETWEEN_SIGNALS = 10_000_000


cdef class Sweeper:
    """Contiguous room for one part of a graph, and accelerated sweeps over it.

    If ``single``, the rows of ``x``, the flows and ``entry_mass`` hold floats. ``stride`` counts doubles.
    """

    cdef Py_ssize_t n, m, d, width, stride, streak, work
    cdef int l1, single, n_pieces
    cdef double energy
    cdef pk_edge *edges
    cdef int *origin
    cdef int *piece
    cdef double *mass
    cdef double *entry_mass
    cdef double *mobility
    cdef double *piece_mass
    cdef double *x
    cdef double *last_x
    cdef double *piece_x
    cdef double *flow
    cdef double *other
    cdef double *scratch
    cdef list blocks

    cdef void *allocate(self, Py_ssize_t count, Py_ssize_t size) except NULL:
        cdef unsigned char[::1] block = np.zeros(count * size + 64, np.uint8)
        self.blocks.append(block)
        return &block[0] + (64 - <size_t>&block[0] % 64) % 64

    cdef int reserve(self, Py_ssize_t n, Py_ssize_t m, Py_ssize_t d, bint l1, bint single) except -1:
        self.blocks, self.d, self.width, self.l1 = [], d, pk_flow_width(d), l1
        self.single = single and PK_HAS_FLOAT_SWEEP and d > 2 and not l1
        self.stride = self.width // 2 if self.single else self.width
        cdef Py_ssize_t row = self.stride * sizeof(double)
        self.edges = <pk_edge *>self.allocate(m, sizeof(pk_edge))
        self.origin = <int *>self.allocate(m, sizeof(int))
        self.piece = <int *>self.allocate(n, sizeof(int))
        self.mass = <double *>self.allocate(3 * n, sizeof(double))
        self.mobility, self.piece_mass = self.mass + n, self.mass + 2 * n
        self.x, self.last_x = <double *>self.allocate(n, row), <double *>self.allocate(n, row)
        self.piece_x = <double *>self.allocate(n, self.width * sizeof(double))
        self.scratch = <double *>self.allocate(self.width, sizeof(double))
        self.entry_mass = <double *>self.allocate(n, row)
        self.flow, self.other = <double *>self.allocate(m, row), <double *>self.allocate(m, row)
        return 0

    cdef void load_node(self, Py_ssize_t i, double mass, const double *x) noexcept nogil:
        cdef Py_ssize_t k
        self.mass[i], self.mobility[i] = mass, 1 / mass
        for k in range(self.d):
            self.scratch[k] = mass
        pk_pack(self.entry_mass + i * self.stride, self.scratch, self.d, self.single)
        pk_pack(self.x + i * self.stride, x, self.d, self.single)

    cdef inline const double *row(self, const double *rows, Py_ssize_t i) noexcept nogil:
        """One row as doubles, valid until the next call."""
        if not self.single:
            return rows + i * self.stride
        pk_unpack(self.scratch, rows + i * self.stride, self.d, True)
        return self.scratch

    cdef void load_edges(self, Graph graph, const int *chosen, Py_ssize_t count, const int *local,
                         const double *weights, double lam, const double *flow) noexcept nogil:
        """Follows the nodes. ``local`` gives each node's place here."""
        cdef Py_ssize_t lanes = min(LANES, count), t = 0, e, at, lane, d = self.d, stride = self.stride
        cdef int single = self.single
        cdef const int *heads = &graph.heads[0]
        cdef const int *tails = &graph.tails[0]
        cdef pk_edge *edge
        if single:
            lam *= 1 - 1e-6  # so that rounding leaves the flow feasible
        for lane in range(lanes):
            at = lane
            while at < count:
                e = chosen[min(t + AHEAD, count - 1)]
                pk_prefetch_row(flow + e * d, d)
                pk_prefetch_row(weights + e, 1)
                e, edge = chosen[t], self.edges + at
                edge.head, edge.tail = local[heads[e]], local[tails[e]]
                edge.capacity = lam * weights[e]
                edge.step = DAMPING / (self.mobility[edge.head] + self.mobility[edge.tail])
                self.origin[at] = e
                pk_pack(self.flow + at * stride, flow + e * d, d, single)
                at += lanes
                t += 1
        # The first sweep has no momentum, so the previous point need only be finite.
        self.m, self.streak, self.energy = count, 0, INFINITY

    cdef void store_flow(self, double *flow) noexcept nogil:
        cdef Py_ssize_t e, m = self.m, d = self.d, stride = self.stride
        cdef int single = self.single
        for e in range(m):
            pk_prefetch_row(flow + self.origin[min(e + AHEAD, m - 1)] * d, d)
            pk_unpack(flow + self.origin[e] * d, self.flow + e * stride, d, single)

    cdef int sweep(self) except -1 nogil:
        """One sweep. The momentum restarts whenever the energy rises."""
        cdef pk_part part = pk_part(
            self.n, self.m, self.width, self.l1, self.edges, self.entry_mass, self.mobility, self.x,
            self.last_x, self.flow, self.other, self.scratch,
        )
        cdef double momentum = self.streak / (self.streak + 1.0)
        cdef double energy = pk_sweep_float(&part, momentum) if self.single else pk_sweep(&part, momentum)
        self.flow, self.other = self.other, self.flow
        self.streak = self.streak + 1 if energy <= self.energy else 0
        self.energy = energy
        self.work += (self.m + self.n) * self.width + 10
        if self.work > WORK_BETWEEN_SIGNALS:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef double find_pieces(self) noexcept nogil:
        """Label the pieces and average ``x`` over each. Returns the energy of those averages."""
        cdef Py_ssize_t i, e, k, width = self.width
        cdef double energy = 0, full = 1 - 1e-6 if self.single else 1 - 1e-11
        cdef const double *x
        cdef pk_edge *edge
        for i in range(self.n):
            self.piece[i] = i
        for e in range(self.m):
            edge = self.edges + e
            if self.piece[edge.head] != self.piece[edge.tail] and (
                pk_squared_norm(self.row(self.flow, e), self.d, self.l1) < edge.capacity ** 2 * full
            ):
                unite(self.piece, edge.head, edge.tail)
        self.n_pieces = number_sets(self.piece, self.n)
        memset(self.piece_mass, 0, self.n_pieces * sizeof(double))
        memset(self.piece_x, 0, self.n_pieces * width * sizeof(double))
        for i in range(self.n):
            self.piece_mass[self.piece[i]] += self.mass[i]
            x = self.row(self.x, i)
            for k in range(self.d):
                self.piece_x[self.piece[i] * width + k] += self.mass[i] * x[k]
        for i in range(self.n_pieces):
            for k in range(width):
                self.piece_x[i * width + k] /= self.piece_mass[i]
            energy += self.piece_mass[i] * pk_squared_norm(self.piece_x + i * width, width, 0) / 2
        return energy

    cdef int settle(self, double target, double care, Py_ssize_t limit) except -1 nogil:
        """Sweep until the energy meets ``target`` (0), what is left lies between pieces (1), or ``limit``."""
        cdef Py_ssize_t count, due = 8
        cdef double between, earlier = INFINITY
        for count in range(1, limit + 1):
            self.sweep()
            if not self.energy > target:
                return 0
            if count >= due:
                due = count + 6 + count // 4
                between = self.find_pieces()
                if (between > 0.9 * target and between > (1 - 0.2 * care) * earlier
                        and self.energy - between <= care * max(0.5 * target, 0.02 * between)):
                    return 1
                earlier = between
        self.find_pieces()
        return 2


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
        cdef int[::1] identity = np.arange(max(graph.n, graph.m), dtype=np.intc)
        cdef Py_ssize_t i, k, d = x.shape[1]
        self.reserve(graph.n, graph.m, d, l1, False)
        self.n = graph.n
        with nogil:
            pk_drain(&graph.heads[0], &graph.tails[0], graph.m, d, &weights[0], lam, l1, &z[0, 0], &x[0, 0])
            for i in range(graph.n):
                for k in range(d):
                    x[i, k] /= mass[i]
                self.load_node(i, mass[i], &x[i, 0])
            self.load_edges(graph, &identity[0], graph.m, &identity[0], &weights[0], lam, &z[0, 0])

    def run(self, Py_ssize_t limit, double tol):
        """Sweep ``limit`` times, or until the relative gap is ``tol``. Returns the sweeps, x and the flow."""
        cdef Py_ssize_t i, count = 0, due = 5
        cdef double[:, ::1] x = np.empty((self.n, self.d)), flow = np.empty((self.m, self.d))
        # The GIL is kept, because a second thread in this object would corrupt its pieces.
        while count < limit:
            self.sweep()
            count += 1
            if count >= due:
                due = count + 8 + count // 6
                if self.meets(tol):
                    break
        self.find_pieces()
        for i in range(self.n):
            pk_unpack(&x[i, 0], self.piece_x + self.piece[i] * self.width, self.d, False)
        self.store_flow(&flow[0, 0])
        return count, np.asarray(x), np.asarray(flow)

    cdef bint meets(self, double tol) noexcept nogil:
        """Whether the flow proves the average over each piece to be within ``tol`` of the optimum."""
        cdef double objective = 0, gap = 0, length, step
        cdef Py_ssize_t i, e, k, width = self.width
        cdef const double *head
        cdef const double *tail
        self.find_pieces()
        for i in range(self.n):
            head = self.piece_x + self.piece[i] * width
            for k in range(self.d):
                objective += self.mass[i] * (head[k] - self.centre[i, k]) ** 2 / 2
                gap += self.mass[i] * (head[k] - self.x[i * width + k]) ** 2 / 2
        for e in range(self.m):
            head = self.piece_x + self.piece[self.edges[e].head] * width
            tail = self.piece_x + self.piece[self.edges[e].tail] * width
            if head != tail:
                length = 0
                for k in range(self.d):
                    step = head[k] - tail[k]
                    length = max(length, fabs(step)) if self.l1 else length + step * step
                    gap -= step * self.flow[e * width + k]
                length = self.edges[e].capacity * (length if self.l1 else sqrt(length))
                objective += length
                gap += length
        return not gap > tol * objective


def recover(Graph graph not None, const double[::1] weights not None, double lam, bint l1,
            const double[::1] mass not None, labels, demand, double[:, ::1] flow not None,
            double budget, double care, Py_ssize_t limit):
    """Adjust ``flow`` inside each cluster so that ``B' flow`` meets ``demand``.

    The goal is ``sum(|demand - B' flow|^2 / mass) / 2 <= budget``, not counting each cluster's total, which
    no inner flow can change. A cluster gets at most ``limit`` sweeps. A smaller ``care``, below one, asks for
    more proof before a cluster is declared to split.

    Returns that sum, a mask of the edges where clusters split, and whether a cluster ran out of sweeps.
    """
    cdef double[:, ::1] x = np.array(demand, np.float64, order="C")
    check_sizes(graph, weights.shape[0], mass.shape[0], x, flow)
    cdef int[::1] label = checked_indices(labels, graph.n, graph.n, "labels")
    cdef Py_ssize_t count = np.max(label) + 1, d = x.shape[1], c, t, i, e
    cdef int[::1] node_start = np.zeros(count + 2, np.intc), edge_start = np.zeros(count + 2, np.intc)
    cdef int[::1] nodes = np.empty(graph.n, np.intc), local = np.empty(graph.n, np.intc)
    cdef int[::1] owner = np.empty(graph.m, np.intc), edges = np.empty(graph.m, np.intc)
    cdef unsigned char[::1] cut = np.zeros(graph.m, np.uint8)
    cdef double[::1] energy = np.zeros(count)
    cdef double[:, ::1] totals = np.zeros((count, d + 1))
    with nogil:
        pk_drain(&graph.heads[0], &graph.tails[0], graph.m, d, &weights[0], lam, l1, &flow[0, 0], &x[0, 0])
        centre_clusters(x, mass, label, totals, energy)
    cdef double total = np.sum(energy)
    if not total > budget:
        return total, np.asarray(cut).view(bool), False

    with nogil:
        for e in range(graph.m):
            c = label[graph.heads[e]]
            owner[e] = c if c == label[graph.tails[e]] else -1
        sort_by_label(label, node_start, nodes)
        sort_by_label(owner, edge_start, edges)
    sizes = np.diff(edge_start[: count + 1])
    # Small clusters go first. They cost little, and what they leave of the budget spares the large ones.
    cdef Py_ssize_t[::1] order = np.argsort(sizes, kind="stable")
    cdef Sweeper part = Sweeper()
    # Floats will do where even flows at full capacity would round by far less than the budget.
    cdef bint single = d > 2 and max(1e-20, 1e-11 * lam * lam * np.dot(weights, weights)) < budget < 1e20
    part.reserve(np.diff(node_start[: count + 1]).max(), sizes.max(), d, l1, single)
    cdef Py_ssize_t size, waiting = edge_start[count]
    cdef double target
    cdef int outcome
    cdef bint exhausted = False
    with nogil:
        for t in range(count):
            c = order[t]
            size = edge_start[c + 1] - edge_start[c]
            target = budget * size / max(waiting, 1)
            waiting -= size
            if size and energy[c] > target and total > budget:
                part.n = node_start[c + 1] - node_start[c]
                for i in range(part.n):
                    e = nodes[node_start[c] + i]
                    local[e] = i
                    part.load_node(i, mass[e], &x[e, 0])
                part.load_edges(graph, &edges[edge_start[c]], size, &local[0], &weights[0], lam, &flow[0, 0])
                outcome = part.settle(target, care, limit)
                part.store_flow(&flow[0, 0])
                total += part.energy - energy[c]
                energy[c] = part.energy
                if outcome:
                    exhausted |= outcome == 2
                    for e in range(size):
                        cut[part.origin[e]] = part.piece[part.edges[e].head] != part.piece[part.edges[e].tail]
            # The others make up for a small excess. After a large one there will be another round anyway.
            budget -= energy[c] if energy[c] <= target + 0.25 * (budget - target) else target
            total -= energy[c]
    return np.sum(energy), np.asarray(cut).view(bool), exhausted


def measure(Graph graph not None, const double[:] weights not None, double lam,
            const double[:, ::1] x not None, const double[:, ::1] flow not None):
    """What a certificate needs under the l2 norm, in one pass over the edges.

    Returns ``lam * sum(weights |Bx|)``, that minus ``<flow, Bx>``, ``B' flow``, and the number of edges whose
    flow exceeds its capacity by more than rounding error.
    """
    check_sizes(graph, weights.shape[0], graph.n, x, flow)
    cdef const double[::1] packed = np.ascontiguousarray(weights)
    cdef double[:, ::1] pull = np.zeros((graph.n, x.shape[1]))
    cdef double[3] sums
    with nogil:
        pk_measure(&graph.heads[0], &graph.tails[0], graph.m, x.shape[1], &packed[0], lam, &x[0, 0],
                   &flow[0, 0], &pull[0, 0], sums)
    return sums[0], sums[1], np.asarray(pull), int(sums[2])


cdef int check_sizes(Graph graph, Py_ssize_t n_weights, Py_ssize_t n_masses, const double[:, ::1] x,
                     const double[:, ::1] flow) except -1:
    check_rows(x, graph.n, "the nodes' array")
    check_rows(flow, graph.m, "flow")
    if n_weights != graph.m or n_masses != graph.n or flow.shape[1] != x.shape[1]:
        raise ValueError("weights, mass and flow must match the graph and the nodes' array")
    if not (graph.m and x.shape[1]):
        raise ValueError("there must be at least one edge and one column")
    return 0


cdef void centre_clusters(double[:, ::1] x, const double[::1] mass, int[::1] label, double[:, ::1] totals,
                          double[::1] energy) noexcept nogil:
    """Divide ``x`` by the masses, remove each cluster's mean, and add up each cluster's energy."""
    cdef Py_ssize_t i, k, d = x.shape[1]
    cdef double mobility
    for i in range(x.shape[0]):
        totals[label[i], d] += mass[i]
        for k in range(d):
            totals[label[i], k] += x[i, k]
    for i in range(totals.shape[0]):
        for k in range(d):
            totals[i, k] /= totals[i, d]
    for i in range(x.shape[0]):
        mobility = 1 / mass[i]
        for k in range(d):
            x[i, k] = x[i, k] * mobility - totals[label[i], k]
        energy[label[i]] += mass[i] * pk_squared_norm(&x[i, 0], d, 0) / 2


cdef void sort_by_label(int[::1] label, int[::1] start, int[::1] order) noexcept nogil:
    """A counting sort that skips negative labels. ``start`` is zeros, two more than there are labels."""
    cdef Py_ssize_t i
    for i in range(label.shape[0]):
        if label[i] >= 0:
            start[label[i] + 2] += 1
    for i in range(2, start.shape[0]):
        start[i] += start[i - 1]
    for i in range(label.shape[0]):
        if label[i] >= 0:
            order[start[label[i] + 1]] = i
            start[label[i] + 1] += 1
