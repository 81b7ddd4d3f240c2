/* Relaxed primal-dual steps for a weighted squared distance plus norms of the differences on a grid. */
#ifndef PROXKIT_GRID_H
#define PROXKIT_GRID_H

#include <math.h>

#include "simd.h"

/* A plane holds `points` values, in lines of `width`. x has a plane for each channel, and z one for each axis and
 * channel. A norm covers the channels of `joined` consecutive axes, and has its radii in a plane of `radii`.
 * z is zero at the far edge of its axis, and stays so. */
typedef struct {
    ptrdiff_t points, width, channels, axes, joined;
    const ptrdiff_t *strides, *sizes;
    const double *center, *damping, *radii;
    double *x, *ahead, *z, *work;
} pk_grid;

/* The proximal step on x, whose divisors `damping` holds the inverses of, and its reflection `ahead`. */
PK_VECTORIZED static void pk_grid_primal(const pk_grid *g, double tau, double relaxation) {
    const ptrdiff_t n = g->points, width = g->width;
    double *restrict pull = g->work;
    for (ptrdiff_t c = 0; c < g->channels; c++)
        for (ptrdiff_t line = 0; line < n; line += width) {
            for (ptrdiff_t k = 0; k < g->axes; k++) {
                const double *restrict z = g->z + (k * g->channels + c) * n + line;
                const ptrdiff_t back = g->strides[k], first = line >= back ? 0 : back == 1 ? 1 : width;
                if (k) {
                    for (ptrdiff_t j = 0; j < first; j++) pull[j] -= z[j];
                    for (ptrdiff_t j = first; j < width; j++) pull[j] += z[j - back] - z[j];
                } else {
                    for (ptrdiff_t j = 0; j < first; j++) pull[j] = -z[j];
                    for (ptrdiff_t j = first; j < width; j++) pull[j] = z[j - back] - z[j];
                }
            }
            double *restrict x = g->x + c * n + line, *restrict ahead = g->ahead + c * n + line;
            const double *restrict center = g->center + c * n + line, *restrict damping = g->damping + c * n + line;
#pragma omp simd
            for (ptrdiff_t j = 0; j < width; j++) {
                const double offset = x[j] - center[j], move = (offset - tau * pull[j]) * damping[j] - offset;
                ahead[j] = x[j] + 2 * move;
                x[j] += relaxation * move;
            }
        }
}

/* The projected step on z. `work` has a line for the norms and one for each plane of a norm. */
PK_VECTORIZED static void pk_grid_dual(const pk_grid *g, double sigma, double relaxation) {
    const ptrdiff_t n = g->points, width = g->width, planes = g->joined * g->channels;
    double *restrict share = g->work;
    for (ptrdiff_t line = 0; line < n; line += width)
        for (ptrdiff_t group = 0; group * g->joined < g->axes; group++) {
            double *const duals = g->z + group * planes * n + line;
            for (ptrdiff_t j = 0; j < width; j++) share[j] = 1e-300;
            for (ptrdiff_t k = 0, p = 0; k < g->joined; k++) {
                const ptrdiff_t next = g->strides[group * g->joined + k], size = g->sizes[group * g->joined + k];
                const ptrdiff_t inside = next == 1 ? width - 1 : line / next % size + 1 < size ? width : 0;
                for (ptrdiff_t c = 0; c < g->channels; c++, p++) {
                    const double *restrict z = duals + p * n, *restrict x = g->ahead + c * n + line;
                    double *restrict trial = g->work + (p + 1) * width;
#pragma omp simd
                    for (ptrdiff_t j = 0; j < inside; j++) {
                        trial[j] = z[j] + sigma * (x[j + next] - x[j]);
                        share[j] += trial[j] * trial[j];
                    }
                    for (ptrdiff_t j = inside; j < width; j++) trial[j] = 0.0;
                }
            }
            const double *restrict radii = g->radii + group * n + line;
#pragma omp simd
            for (ptrdiff_t j = 0; j < width; j++) {
                const double kept = radii[j] / sqrt(share[j]);
                share[j] = kept < 1.0 ? kept : 1.0;
            }
            for (ptrdiff_t p = 0; p < planes; p++) {
                double *restrict z = duals + p * n;
                const double *restrict trial = g->work + (p + 1) * width;
#pragma omp simd
                for (ptrdiff_t j = 0; j < width; j++) z[j] += relaxation * (share[j] * trial[j] - z[j]);
            }
        }
}

#endif
