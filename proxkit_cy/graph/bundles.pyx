"""Dual ascent where the flows of a bundle of consecutive edges share one l2 ball."""

import numpy as np

from libc.math cimport INFINITY, sqrt

from proxkit_cy.graph.edges cimport Graph, checked_indices


def sweep(Graph graph not None, starts, active, const double[::1] capacity not None,
          const double[::1] step not None, const double[::1] mobility not None, double[:, ::1] x not None,
          double[:, ::1] flow not None, Py_ssize_t count, Py_ssize_t streak, double delay):
    """Lower the energy ``sum(x^2 / mobility) / 2``, where ``x = start - mobility * B' flow``.

    Bundle ``b`` has the edges from ``starts[b]`` up to ``starts[b + 1]``. Each of ``count`` sweeps takes a
    projected step on the bundles ``active`` in turn. The rows of ``x`` and of ``flow`` are the point and the
    one before it, and change in place. The momentum is one half after ``delay`` sweeps, and restarts when the
    energy rises. Returns the sweeps since the last restart, of which ``streak`` came before, and the energy.
    """
    cdef Py_ssize_t n = graph.n, size = capacity.shape[0], i, t, b, e
    cdef int[::1] start = checked_indices(starts, size + 1, graph.m + 1, "starts")
    cdef int[::1] order = checked_indices(active, np.size(active), size, "active")
    if step.shape[0] != size or mobility.shape[0] != n or x.shape[1] != n or flow.shape[1] != graph.m:
        raise ValueError("step, mobility, x and flow must match the bundles and the graph")
    if x.shape[0] != 2 or flow.shape[0] != 2 or not graph.m or not delay > 0 or streak < 0:
        raise ValueError("there must be two rows of x and of flow, an edge, a positive delay and a streak")
    if not 0 <= count <= 1_000_000:  # a longer call could not be interrupted
        raise ValueError("count must be from 0 to a million")
    cdef double[::1] mass = np.divide(1, mobility, out=np.zeros(n), where=np.greater(mobility, 0))
    cdef double[::1] target = np.empty(graph.m)
    cdef const int *heads = &graph.heads[0]
    cdef const int *tails = &graph.tails[0]
    cdef double *value = &x[0, 0]
    cdef double *now = &flow[0, 0]
    cdef double *before = &flow[1, 0]
    cdef double *moved
    cdef double momentum, squares, scale, change, length, last, energy = INFINITY
    with nogil:
        for _ in range(count):
            momentum = streak / (streak + delay)
            for i in range(n):
                value[i], x[1, i] = value[i] + momentum * (value[i] - x[1, i]), value[i]
            for t in range(order.shape[0]):
                b, squares = order[t], 0
                moved, length = &target[0], step[b]
                for e in range(start[b], start[b + 1]):
                    now[e], before[e] = now[e] + momentum * (now[e] - before[e]), now[e]
                    change = now[e] + length * (value[heads[e]] - value[tails[e]])
                    moved[e - start[b]] = change
                    squares += change * change
                scale = capacity[b] / sqrt(squares) if squares > capacity[b] * capacity[b] else 1
                for e in range(start[b], start[b + 1]):
                    change = scale * moved[e - start[b]] - now[e]
                    now[e] = scale * moved[e - start[b]]
                    value[heads[e]] -= mobility[heads[e]] * change
                    value[tails[e]] += mobility[tails[e]] * change
            last, energy = energy, 0
            for i in range(n):
                energy += mass[i] * value[i] * value[i] / 2
            streak = streak + 1 if energy <= last else 0
    return streak, energy


def curvatures(Graph graph not None, starts, const double[::1] mobility not None):
    """For each bundle, a bound on the energy's curvature in its flows. Its edges may share nodes."""
    cdef int[::1] start = checked_indices(starts, np.size(starts), graph.m + 1, "starts")
    if mobility.shape[0] != graph.n or not start.shape[0]:
        raise ValueError("mobility must match the graph, and starts must not be empty")
    cdef double[::1] load = np.zeros(graph.n), bound = np.zeros(start.shape[0] - 1)
    cdef Py_ssize_t b, e
    with nogil:
        for b in range(bound.shape[0]):
            for e in range(start[b], start[b + 1]):
                load[graph.heads[e]] += mobility[graph.heads[e]]
                load[graph.tails[e]] += mobility[graph.tails[e]]
            for e in range(start[b], start[b + 1]):
                bound[b] = max(bound[b], load[graph.heads[e]] + load[graph.tails[e]])
            for e in range(start[b], start[b + 1]):
                load[graph.heads[e]] = load[graph.tails[e]] = 0
    return np.asarray(bound)
