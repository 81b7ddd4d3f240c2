"""Dual ascent on a graph: minimize ``sum(mass |x|^2) / 2`` with ``x = start - B' flow / mass``.

Each edge's flow lies in a ball (l2, or l1) whose radius is its capacity. An edge with room to spare joins two
nodes that the optimum makes equal, so the components of those edges, the pieces, predict the clusters.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from proxkit_cy.graph.edges cimport Graph, check_rows, checked_indices, find_distinct, number_sets, unite


cdef extern from "drain.h" nogil:
    ctypedef struct pk_network:
        Py_ssize_t m
        const int *heads
        const int *tails
        const double *weights
        double lam

    void pk_drain(pk_network net, Py_ssize_t d, int l1, double *flow, double *x)
    void pk_measure(pk_network net, Py_ssize_t d, const int *labels, const double *centroids,
                    const double *flow, double *pull, double *sums)
    void pk_centre(Py_ssize_t n, Py_ssize_t d, const double *mass, const int *labels, Py_ssize_t count,
                   double *x, double *totals, double *energy)


include "flows_sweeper.pxi"
include "flows_ascent.pxi"
include "flows_recovery.pxi"


def measure(Graph graph not None, const double[:] weights not None, double lam,
            const double[:, ::1] x not None, const double[:, ::1] flow not None):
    """What a certificate needs under the l2 norm, in one pass over the edges.

    Returns ``lam * sum(weights |Bx|)``, that minus ``<flow, Bx>``, ``B' flow``, and the number of edges whose
    flow exceeds its capacity by more than rounding error.
    """
    check_sizes(graph, weights.shape[0], graph.n, x, flow)
    cdef const double[::1] packed = np.ascontiguousarray(weights)
    # The few distinct rows stay in cache, where all of x would not.
    first, labels = find_distinct(x)
    cdef int[::1] label = labels
    cdef double[:, ::1] centroids = np.take(x, first, axis=0), pull = np.zeros((graph.n, x.shape[1]))
    cdef pk_network net = network(graph, packed, lam)
    cdef double[3] sums
    with nogil:
        pk_measure(net, x.shape[1], &label[0], &centroids[0, 0], &flow[0, 0], &pull[0, 0], sums)
    return sums[0], sums[1], np.asarray(pull), int(sums[2])


cdef inline pk_network network(Graph graph, const double[::1] weights, double lam) noexcept:
    return pk_network(graph.m, &graph.heads[0], &graph.tails[0], &weights[0], lam)


cdef int check_sizes(Graph graph, Py_ssize_t n_weights, Py_ssize_t n_masses, const double[:, ::1] x,
                     const double[:, ::1] flow) except -1:
    check_rows(x, graph.n, "the nodes' array")
    check_rows(flow, graph.m, "flow")
    if n_weights != graph.m or n_masses != graph.n or flow.shape[1] != x.shape[1]:
        raise ValueError("weights, mass and flow must match the graph and the nodes' array")
    if not (graph.m and x.shape[1]):
        raise ValueError("there must be at least one edge and one column")
    return 0
