"""Primal-dual iterations for total variation on a regular grid."""

import numpy as np


cdef extern from "grid.h" nogil:
    ctypedef struct pk_grid:
        Py_ssize_t points, width, channels, axes, joined
        const Py_ssize_t *strides
        const Py_ssize_t *sizes
        const double *center
        const double *damping
        const double *radii
        double *x
        double *ahead
        double *z
        double *work

    void pk_grid_primal(const pk_grid *g, double tau, double relaxation)
    void pk_grid_dual(const pk_grid *g, double sigma, double relaxation)

cdef enum:
    MOST_AXES = 16
    MOST_STEPS = 4096


def iterate(const Py_ssize_t[::1] sizes not None, const double[:, ::1] center not None,
            const double[:, ::1] damping not None, const double[:, ::1] radii not None,
            double[:, ::1] x not None, double[:, ::1] z not None,
            double tau, double sigma, double relaxation, int steps):
    """Update ``x`` and ``z`` in place. The last step is not relaxed, so that ``z`` ends inside its balls.

    Each row of the arrays is one or more whole grids of ``sizes``. ``x``, ``center`` and ``damping``, which
    is ``1 / (1 + tau * weights)``, have a row for each channel, and ``z`` those rows for each axis in turn.
    ``radii`` has one row if a norm covers all axes, and else one for each.
    """
    cdef pk_grid g
    cdef Py_ssize_t k, span = 1
    cdef Py_ssize_t strides[MOST_AXES]
    cdef int step
    g.channels, g.points, g.axes = x.shape[0], x.shape[1], sizes.shape[0]
    if not (0 < g.axes <= MOST_AXES and g.channels and g.points and 0 < steps <= MOST_STEPS):
        raise ValueError("the grid is empty or has too many axes, or steps is out of range")
    for k in range(g.axes - 1, -1, -1):
        if not 1 < sizes[k] <= g.points // span:
            raise ValueError("sizes must be at least two, and fit in the arrays")
        strides[k] = span
        span *= sizes[k]
    if (g.points % span or not g.points == center.shape[1] == damping.shape[1] == radii.shape[1] == z.shape[1]
            or not g.channels == center.shape[0] == damping.shape[0]
            or z.shape[0] != g.axes * g.channels or radii.shape[0] not in (1, g.axes)):
        raise ValueError("the shapes of the arrays do not match")
    g.width, g.joined = sizes[g.axes - 1], g.axes // radii.shape[0]

    cdef double[:, ::1] ahead = np.empty((g.channels, g.points))
    cdef double[::1] work = np.empty((g.joined * g.channels + 1) * g.width)
    g.strides, g.sizes, g.work = strides, &sizes[0], &work[0]
    g.center, g.damping, g.radii = &center[0, 0], &damping[0, 0], &radii[0, 0]
    g.x, g.ahead, g.z = &x[0, 0], &ahead[0, 0], &z[0, 0]
    with nogil:
        for step in range(steps):
            pk_grid_primal(&g, tau, relaxation if step + 1 < steps else 1.0)
            pk_grid_dual(&g, sigma, relaxation if step + 1 < steps else 1.0)
