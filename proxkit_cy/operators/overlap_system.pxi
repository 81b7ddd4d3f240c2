# Part of overlap.pyx: the groups and entries that are still in play while a Euclidean prox is sought.
# Both Euclidean norms come down to an equation for each group, whose unknown enters the entries as a sum.

cdef double SETTLED = 2e-14  # a solution is exact for weights that are off by this share


cdef struct System:
    Py_ssize_t count, size  # of groups and entries
    Py_ssize_t* starts
    Py_ssize_t* members
    Py_ssize_t* group       # the original number of each group
    Py_ssize_t* entry       # and of each entry
    double* squares         # of the entries; zero marks one that is to be dropped
    double* costs           # of the groups; zero marks one that is to be dropped
    double* unknowns
    double* spare           # a cell for each entry


cdef System load(Cover cover, const double* x, double top, double step, double** work) noexcept nogil:
    """The system of ``x / top``. Its costs are the weights times ``step``."""
    cdef System s
    cdef Py_ssize_t j, g
    s.count, s.size = cover.count, cover.n
    s.starts, s.members = <Py_ssize_t*> take(work, s.count + 1), <Py_ssize_t*> take(work, cover.stored)
    s.group, s.entry = <Py_ssize_t*> take(work, s.count), <Py_ssize_t*> take(work, s.size)
    s.squares, s.spare = take(work, s.size), take(work, s.size)
    s.costs, s.unknowns = take(work, s.count), take(work, s.count)
    memcpy(s.starts, &cover.starts[0], (s.count + 1) * sizeof(Py_ssize_t))
    if cover.stored:
        memcpy(s.members, &cover.members[0], cover.stored * sizeof(Py_ssize_t))
    for j in range(s.size):
        s.entry[j], s.squares[j] = j, (x[j] / top) * (x[j] / top)
    for g in range(s.count):
        s.group[g], s.costs[g], s.unknowns[g] = g, step * cover.costs[g], 0.0
    return s


cdef void compact(System* s) noexcept nogil:
    """Drop what is marked, and the groups that this leaves empty."""
    cdef Py_ssize_t* place = <Py_ssize_t*> s.spare
    cdef Py_ssize_t j, g, e, first, end = 0, size = 0, count = 0, stored = 0
    for j in range(s.size):
        place[j] = -1
        if s.squares[j] > 1e-200:
            place[j], s.squares[size], s.entry[size] = size, s.squares[j], s.entry[j]
            size += 1
    for g in range(s.count):
        first, end = end, s.starts[g + 1]
        if not s.costs[g] > 0:
            continue
        for e in range(first, end):
            j = place[s.members[e]]
            s.members[stored] = j
            stored += j >= 0
        if stored > s.starts[count]:
            s.group[count], s.costs[count], s.unknowns[count] = s.group[g], s.costs[g], s.unknowns[g]
            count += 1
            s.starts[count] = stored
    s.size, s.count = size, count


cdef inline double gather(const System* s, Py_ssize_t g, const double* values) noexcept nogil:
    """The sum of a group's values."""
    cdef Py_ssize_t e = s.starts[g], end = s.starts[g + 1]
    cdef double even = 0, odd = 0
    while e + 1 < end:
        even += values[s.members[e]]
        odd += values[s.members[e + 1]]
        e += 2
    return even + odd + (values[s.members[e]] if e < end else 0.0)


cdef inline void scatter(const System* s, Py_ssize_t g, double amount, double* values) noexcept nogil:
    cdef Py_ssize_t e
    for e in range(s.starts[g], s.starts[g + 1]):
        values[s.members[e]] += amount


cdef inline void clear(System* s, Py_ssize_t g) noexcept nogil:
    """Mark a group's entries."""
    cdef Py_ssize_t e
    for e in range(s.starts[g], s.starts[g + 1]):
        s.squares[s.members[e]] = 0.0


cdef void spread(const System* s, const double* amounts, double base, double* out) noexcept nogil:
    """For each entry, ``base`` plus the amounts of its groups."""
    cdef Py_ssize_t j, g
    for j in range(s.size):
        out[j] = base
    for g in range(s.count):
        if amounts[g] != 0:
            scatter(s, g, amounts[g], out)
