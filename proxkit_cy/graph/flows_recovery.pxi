# Sweeps inside each cluster, as dual recovery.

cdef class Clusters(Sweeper):
    """The nodes of a graph and its runs of edges with one head, both sorted by cluster."""

    cdef int[::1] node_start, nodes, place, run_start, runs
    cdef const int[::1] bounds
    cdef Py_ssize_t[::1] sizes

    cdef int sort(self, Graph graph, const int[::1] label, Py_ssize_t count) except -1:
        """``sizes`` counts the edges that have their head in each cluster."""
        self.bounds = graph.run_bounds()
        cdef Py_ssize_t i, n_runs = self.bounds.shape[0] - 1
        cdef int[::1] owner = np.empty(n_runs, np.intc)
        self.node_start, self.run_start = np.zeros((2, count + 2), np.intc)
        self.nodes, self.place = np.empty((2, graph.n), np.intc)
        self.runs, self.sizes = np.empty(n_runs, np.intc), np.zeros(count, np.intp)
        with nogil:
            for i in range(n_runs):
                owner[i] = label[graph.heads[self.bounds[i]]]
                self.sizes[owner[i]] += self.bounds[i + 1] - self.bounds[i]
            sort_by_label(label, self.node_start, self.nodes)
            sort_by_label(owner, self.run_start, self.runs)
            for i in range(graph.n):
                self.place[self.nodes[i]] = i
        return 0

    cdef void choose(self, Py_ssize_t c, pk_network net) noexcept nogil:
        """Make the part the edges inside cluster ``c``."""
        cdef Py_ssize_t r, e, m = 0, last = self.run_start[c + 1] - 1
        cdef int head, tail, first = self.node_start[c]
        cdef unsigned int n = self.node_start[c + 1] - first
        cdef const int *runs = &self.runs[0]
        cdef const int *bounds = &self.bounds[0]
        cdef const int *place = &self.place[0]
        cdef int *ends = self.part.ends
        cdef int *origin = self.part.origin
        for r in range(self.run_start[c], last + 1):
            prefetch(bounds + runs[min(r + 16, last)])
            e = bounds[runs[min(r + 8, last)]]
            prefetch(net.heads + e)
            prefetch(net.tails + e)
            head = place[net.heads[bounds[runs[r]]]] - first
            for e in range(bounds[runs[r]], bounds[runs[r] + 1]):
                tail = place[net.tails[e]] - first
                origin[m], ends[2 * m], ends[2 * m + 1] = e, head, tail
                m += <unsigned int>tail < n
        self.part.n, self.part.m = n, m

    cdef void mark_cuts(self, unsigned char *cut) noexcept nogil:
        cdef Py_ssize_t e
        cdef const int *ends = self.part.ends
        for e in range(self.part.m):
            if self.piece[ends[2 * e]] != self.piece[ends[2 * e + 1]]:
                cut[self.part.origin[e]] = True


def recover(Graph graph not None, const double[::1] weights not None, double lam, bint l1,
            const double[::1] mass not None, labels, gradient, double[:, ::1] flow not None,
            double budget, double care, Py_ssize_t limit, bint lenient=False):
    """Adjust ``flow`` inside each cluster so that ``B' flow`` balances ``gradient``.

    The goal is ``sum(|gradient + B' flow|^2 / mass) / 2 <= budget``, not counting each cluster's total, which
    no inner flow can change. A cluster gets at most ``limit`` sweeps. A smaller ``care``, below one, asks for
    more proof before a cluster is declared to split. If ``lenient``, none makes up for another's excess.

    Returns that sum, a mask of the edges where clusters split, and whether the goal was missed only because
    sweeps cross some cluster too slowly.
    """
    cdef double[:, ::1] x = np.negative(gradient, dtype=np.float64, order="C")
    check_sizes(graph, weights.shape[0], mass.shape[0], x, flow)
    cdef int[::1] label = checked_indices(labels, graph.n, graph.n, "labels")
    cdef Py_ssize_t count = np.max(label) + 1, d = x.shape[1], c, t
    cdef unsigned char[::1] cut = np.zeros(graph.m, np.uint8)
    cdef double[::1] energy = np.zeros(count), totals = np.zeros(count * (d + 1))
    cdef pk_network net = network(graph, weights, lam)
    with nogil:
        pk_drain(net, d, l1, &flow[0, 0], &x[0, 0])
        pk_centre(graph.n, d, &mass[0], &label[0], count, &x[0, 0], &totals[0], &energy[0])
    cdef double total = np.sum(energy)
    if not total > budget:
        return total, np.asarray(cut).view(bool), False

    cdef Clusters clusters = Clusters()
    clusters.sort(graph, label, count)
    # Small clusters go first. They cost little, and what they leave of the budget spares the large ones.
    cdef Py_ssize_t[::1] order = np.argsort(clusters.sizes, kind="stable")
    # Floats will do where even flows at full capacity would round by far less than the budget.
    cdef bint single = not l1 and max(1e-20, 1e-11 * lam * lam * np.dot(weights, weights)) < budget < 1e20
    single = single and np.equal(mass, 1).all()
    clusters.reserve(np.diff(clusters.node_start[: count + 1]).max(), np.max(clusters.sizes), d, l1, single)
    cdef Py_ssize_t size, waiting = graph.m
    cdef double target, spare = budget
    cdef Outcome outcome
    cdef bint slow = False
    with nogil:
        for t in range(count):
            c, size = order[t], clusters.sizes[order[t]]
            target = budget * size / max(waiting, 1)
            waiting -= size
            if size and energy[c] > target and total > budget:
                clusters.choose(c, net)
                clusters.load(net, &clusters.nodes[clusters.node_start[c]], &mass[0], &x[0, 0], &flow[0, 0])
                outcome = clusters.settle(target, care, limit)
                pk_store(clusters.part, &flow[0, 0])
                total += clusters.energy - energy[c]
                energy[c] = clusters.energy
                slow |= outcome == SLOW
                spare -= energy[c] if outcome == SPLIT else 0
                if outcome != SETTLED:
                    clusters.mark_cuts(&cut[0])
            # The others make up for a small excess. After a large one there will be another round anyway.
            budget -= energy[c] if energy[c] <= target + (not lenient) * (budget - target) / 4 else target
            total -= energy[c]
    return np.sum(energy), np.asarray(cut).view(bool), slow and spare > 0


cdef void sort_by_label(const int[::1] label, int[::1] start, int[::1] order) noexcept nogil:
    """A counting sort. ``start`` is zeros, two more than there are labels."""
    cdef Py_ssize_t i
    for i in range(label.shape[0]):
        start[label[i] + 2] += 1
    for i in range(2, start.shape[0]):
        start[i] += start[i - 1]
    for i in range(label.shape[0]):
        order[start[label[i] + 1]] = i
        start[label[i] + 1] += 1
