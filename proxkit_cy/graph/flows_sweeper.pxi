# Room for one part of a graph, and accelerated sweeps over it.

cdef extern from "sweep.h" nogil:
    ctypedef struct pk_part:
        Py_ssize_t n, m, d, width
        int l1, single
        int *ends
        int *origin
        int *spare
        int *marks
        unsigned char *apart
        void *x
        void *last_x
        void *capacity
        void *flow
        void *other
        double *mass
        double *mobility
        double *step
        double *scratch

    Py_ssize_t pk_padded(Py_ssize_t d)
    Py_ssize_t PK_STRETCH, PK_BATCH
    void pk_get(Py_ssize_t d, int single, const void *rows, Py_ssize_t i, double *row)
    void pk_load(pk_part part, pk_network net, const int *nodes, const double *mass, const double *x,
                 const double *flow)
    void pk_store(pk_part part, double *flow)
    bint pk_has_room(const pk_part *part, Py_ssize_t e)
    double pk_sweep_double(const pk_part *part, double momentum)
    double pk_sweep_float(const pk_part *part, float momentum)
    void pk_row_add(double *out, double factor, const double *row, Py_ssize_t d)
    void pk_row_copy(double *out, const double *row, Py_ssize_t d)
    double pk_row_dot(const double *a, const double *b, Py_ssize_t d)
    double pk_row_squares(const double *row, Py_ssize_t d)
    void prefetch "__builtin_prefetch"(const void *address)

cdef enum Outcome:
    FAILED = -1
    SETTLED     # the energy met its target
    SPLIT       # what is left of it lies between pieces
    SLOW        # the sweeps ran out while most of it lay within them

cdef Py_ssize_t WORK_BETWEEN_SIGNALS = 10_000_000


cdef class Sweeper:
    """Holds a ``pk_part``, its momentum, and its pieces with the mass and the mean ``x`` of each."""

    cdef pk_part part
    cdef Py_ssize_t streak, work
    cdef int n_pieces
    cdef double energy
    cdef int *piece
    cdef double *piece_mass
    cdef double *piece_x
    cdef list blocks

    cdef void *allocate(self, Py_ssize_t count, Py_ssize_t size) except NULL:
        cdef unsigned char[::1] block = np.zeros(count * size + 64, np.uint8)
        self.blocks.append(block)
        return &block[0] + (64 - <size_t>&block[0] % 64) % 64

    cdef int reserve(self, Py_ssize_t n, Py_ssize_t m, Py_ssize_t d, bint l1, bint single) except -1:
        cdef pk_part *part = &self.part
        self.blocks, part.d, part.width, part.l1, part.single = [], d, pk_padded(d), l1, single
        cdef Py_ssize_t real = sizeof(float) if single else sizeof(double), row = part.width * real
        part.ends = <int *>self.allocate(3 * m + n, sizeof(int))
        part.origin, self.piece = part.ends + 2 * m, part.ends + 3 * m
        part.marks = self.piece
        part.spare = <int *>self.allocate(3 * min(m, PK_STRETCH), sizeof(int))
        part.apart = <unsigned char *>self.allocate(m // PK_BATCH, 1)
        part.x, part.last_x = self.allocate(n, row), self.allocate(n, row)
        part.flow, part.other = self.allocate(m, row), self.allocate(m, row)
        part.capacity = self.allocate(m, real)
        part.step = <double *>self.allocate(0 if single else m, sizeof(double))
        part.mass = <double *>self.allocate(3 * n + part.width, sizeof(double))
        part.mobility, self.piece_mass, part.scratch = part.mass + n, part.mass + 2 * n, part.mass + 3 * n
        self.piece_x = <double *>self.allocate(n * d, sizeof(double))
        return 0

    cdef void load(self, pk_network net, const int *nodes, const double *mass, const double *x,
                   const double *flow) noexcept nogil:
        """Follows the part's sizes, ends and origins."""
        pk_load(self.part, net, nodes, mass, x, flow)
        # The first sweep has no momentum, so the previous point need only be finite.
        self.streak, self.energy = 0, INFINITY

    cdef int sweep(self, double delay) except -1 nogil:
        """One sweep. The momentum is one half after ``delay`` of them, and restarts if the energy rises."""
        cdef pk_part *part = &self.part
        cdef double momentum = self.streak / (self.streak + delay)
        cdef double energy
        energy = pk_sweep_float(part, momentum) if part.single else pk_sweep_double(part, momentum)
        part.flow, part.other = part.other, part.flow
        self.streak = self.streak + 1 if energy <= self.energy else 0
        self.energy = energy
        self.work += (part.m + part.n) * part.width + 10
        if self.work > WORK_BETWEEN_SIGNALS:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef double find_pieces(self) noexcept nogil:
        """Label the pieces and average ``x`` over each. Returns the energy of those averages."""
        cdef pk_part *part = &self.part
        cdef Py_ssize_t i, e, k, d = part.d
        cdef int *piece = self.piece
        cdef double energy = 0
        for i in range(part.n):
            piece[i] = i
        for e in range(part.m):
            if piece[part.ends[2 * e]] != piece[part.ends[2 * e + 1]] and pk_has_room(part, e):
                unite(piece, part.ends[2 * e], part.ends[2 * e + 1])
        self.n_pieces = number_sets(piece, part.n)
        memset(self.piece_mass, 0, self.n_pieces * sizeof(double))
        memset(self.piece_x, 0, self.n_pieces * d * sizeof(double))
        for i in range(part.n):
            self.piece_mass[piece[i]] += part.mass[i]
            pk_get(d, part.single, part.x, i, part.scratch)
            pk_row_add(self.piece_x + piece[i] * d, part.mass[i], part.scratch, d)
        for i in range(self.n_pieces):
            for k in range(d):
                self.piece_x[i * d + k] /= self.piece_mass[i]
            energy += self.piece_mass[i] * pk_row_squares(self.piece_x + i * d, d) / 2
        return energy

    cdef Outcome settle(self, double target, double care, Py_ssize_t limit) except FAILED nogil:
        """Sweep at most ``limit`` times. The pieces are looked at whenever the energy stalls."""
        cdef Py_ssize_t count, due = 3
        cdef double between, stalled = INFINITY
        for count in range(1, limit + 1):
            self.sweep(1)
            if not self.energy > target:
                return SETTLED
            if count < due:
                continue
            if self.energy > stalled:
                between = self.find_pieces()
                if between > 0.9 * target and self.energy - between <= care * max(target / 2, between / 50):
                    return SPLIT
            due, stalled = count + 5 + count // 5, (1 - 0.2 * care) * self.energy
        return SPLIT if self.find_pieces() > 0.5 * self.energy else SLOW
