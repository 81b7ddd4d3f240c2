cdef extern from "balls.h" nogil:
    double pk_l1_level(const double *v, Py_ssize_t d, double radius)
    double pk_squared_norm(const double *v, Py_ssize_t d, int l1)
    void pk_into_ball(double *v, Py_ssize_t d, double radius, int l1)


cdef class Graph:
    cdef readonly Py_ssize_t n, m
    cdef int[::1] heads, tails
    cdef object runs
    cdef object run_bounds(self)


cdef inline int find(int *parent, int node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


cdef inline void unite(int *parent, int first, int second) noexcept nogil:
    """The smaller root stays, so that no node comes before its parent."""
    if parent[first] == parent[second]:
        return
    first, second = find(parent, first), find(parent, second)
    parent[max(first, second)] = min(first, second)


cdef inline int number_sets(int *parent, Py_ssize_t n) noexcept nogil:
    """Replace parents by set numbers, in order of first appearance, and count the sets."""
    cdef int count = 0
    cdef Py_ssize_t i
    for i in range(n):
        if parent[i] == i:
            parent[i] = count
            count += 1
        else:
            parent[i] = parent[parent[i]]
    return count


cdef inline int check_rows(const double[:, ::1] array, Py_ssize_t rows, str name) except -1:
    if array is None or array.shape[0] != rows:
        raise ValueError(f"{name} must have {rows} rows")
    return 0


cdef int[::1] checked_indices(object values, Py_ssize_t size, Py_ssize_t bound, str name)
cdef tuple find_distinct(const double[:, ::1] x)
