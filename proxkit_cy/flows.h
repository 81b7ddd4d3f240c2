/* The inner loop of dual ascent on a graph, and projections onto the balls that bound each edge's flow. */
#ifndef PROXKIT_FLOWS_H
#define PROXKIT_FLOWS_H

#include <math.h>

#include "simd.h"

#if defined(__GNUC__)
#define PK_FLOWS_INLINE static inline __attribute__((always_inline))
#else
#define PK_FLOWS_INLINE static inline
#endif

/* The t with sum(max(|v| - t, 0)) = radius, for v outside that l1 ball. Each pass drops an entry or ends. */
static inline double pk_l1_level(const double *v, ptrdiff_t d, double radius) {
    double level = 0.0;
    for (ptrdiff_t last = d + 1;;) {
        double sum = 0.0;
        ptrdiff_t count = 0;
        for (ptrdiff_t k = 0; k < d; k++) {
            if (fabs(v[k]) >= level) sum += fabs(v[k]), count++;
        }
        if (count == 0 || count >= last) return level;
        level = (sum - radius) / count, last = count;
    }
}

/* The squared l2 norm of v, or its squared l1 norm. */
PK_FLOWS_INLINE double pk_squared_norm(const double *v, ptrdiff_t d, int l1) {
    double sum = 0.0;
    if (l1) {
        for (ptrdiff_t k = 0; k < d; k++) sum += fabs(v[k]);
        return sum * sum;
    }
    for (ptrdiff_t k = 0; k < d; k++) sum += v[k] * v[k];
    return sum;
}

/* Project v, which lies outside the l1 ball, onto it. */
static inline void pk_onto_l1_ball(double *v, ptrdiff_t d, double radius) {
    double level = pk_l1_level(v, d, radius), sum = 0.0;
    ptrdiff_t top = 0;
    for (ptrdiff_t k = 1; k < d; k++) top = fabs(v[k]) > fabs(v[top]) ? k : top;
    double sign = v[top];
    for (ptrdiff_t k = 0; k < d; k++) {
        v[k] = copysign(fabs(v[k]) > level ? fabs(v[k]) - level : 0.0, v[k]);
        sum += fabs(v[k]);
    }
    /* A small radius cancels against v, so restore it. */
    if (sum > 0)
        for (ptrdiff_t k = 0; k < d; k++) v[k] *= radius / sum;
    else
        v[top] = copysign(radius, sign);
}

/* Project v onto the l2 ball, or the l1 ball. */
PK_FLOWS_INLINE void pk_into_ball(double *v, ptrdiff_t d, double radius, int l1) {
    double squared = pk_squared_norm(v, d, l1);
    if (!(squared > radius * radius)) return;
    if (l1) {
        pk_onto_l1_ball(v, d, radius);
    } else {
        double scale = radius / sqrt(squared);
        for (ptrdiff_t k = 0; k < d; k++) v[k] *= scale;
    }
}

typedef struct {
    int head, tail;
    double capacity, step;
} pk_edge;

/* Rows are padded with zeros to a width for which the sweep is unrolled. */
static inline ptrdiff_t pk_flow_width(ptrdiff_t d) { return d <= 2 ? d : (d + 3) / 4 * 4; }

PK_FLOWS_INLINE void pk_sweep_edges(const pk_edge *restrict edges, ptrdiff_t m, const ptrdiff_t d, int l1,
                                    double momentum, const double *restrict mobility, double *x,
                                    const double *restrict flow, double *restrict other,
                                    double *restrict ahead) {
    for (ptrdiff_t e = 0; e < m; e++, flow += d, other += d) {
        const pk_edge edge = edges[e];
        double *restrict head = x + edge.head * d, *restrict tail = x + edge.tail * d;
        double head_mobility = mobility[edge.head], tail_mobility = mobility[edge.tail], squared = 0.0;
        for (ptrdiff_t k = 0; k < d; k++) {
            ahead[k] = flow[k] + momentum * (flow[k] - other[k]);
            other[k] = ahead[k] + edge.step * (head[k] - tail[k]);
        }
        if (d <= 2) {
            squared = pk_squared_norm(other, d, 0);
        } else {
            double lanes[4] = {0.0, 0.0, 0.0, 0.0};
            for (ptrdiff_t k = 0; k < d; k += 4) {
#pragma omp simd
                for (int lane = 0; lane < 4; lane++) lanes[lane] += other[k + lane] * other[k + lane];
            }
            squared = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
        }
        if (l1) {
            pk_into_ball(other, d, edge.capacity, 1);
        } else if (squared > edge.capacity * edge.capacity) {
            double scale = edge.capacity / sqrt(squared);
            for (ptrdiff_t k = 0; k < d; k++) other[k] *= scale;
        }
        for (ptrdiff_t k = 0; k < d; k++) {
            double change = other[k] - ahead[k];
            head[k] -= head_mobility * change;
            tail[k] += tail_mobility * change;
        }
    }
}

PK_FLOWS_INLINE double pk_sweep_all(const pk_edge *edges, ptrdiff_t m, ptrdiff_t n, const ptrdiff_t d, int l1,
                                    double momentum, const double *mass, const double *mobility,
                                    double *restrict x, double *restrict last_x, const double *flow,
                                    double *other, double *ahead) {
    for (ptrdiff_t i = 0; i < n * d; i++) {
        double now = x[i];
        x[i] += momentum * (now - last_x[i]);
        last_x[i] = now;
    }
    pk_sweep_edges(edges, m, d, l1, momentum, mobility, x, flow, other, ahead);
    double energy = 0.0;
#pragma omp simd reduction(+ : energy)
    for (ptrdiff_t i = 0; i < n; i++) energy += mass[i] * pk_squared_norm(x + i * d, d, 0);
    return energy / 2;
}

/* Extrapolate, then take a projected step on each edge in turn, keeping x = start - B' flow / mass.
   `other` holds the previous flow and receives the next. No edge may be a loop, and `scratch` has d entries.
   Returns sum(mass |x|^2) / 2, which the ascent lowers. */
PK_VECTORIZED static double pk_sweep(const pk_edge *edges, ptrdiff_t m, ptrdiff_t n, ptrdiff_t d, int l1,
                                     double momentum, const double *mass, const double *mobility, double *x,
                                     double *last_x, const double *flow, double *other, double *scratch) {
#define PK_SWEEP_CASE(D)                                                                                  \
    if (d == D && !l1) {                                                                                  \
        double ahead[D];                                                                                  \
        return pk_sweep_all(edges, m, n, D, 0, momentum, mass, mobility, x, last_x, flow, other, ahead);  \
    }
    PK_SWEEP_CASE(1)
    PK_SWEEP_CASE(2)
    PK_SWEEP_CASE(4)
    PK_SWEEP_CASE(8)
    PK_SWEEP_CASE(12)
#undef PK_SWEEP_CASE
    return pk_sweep_all(edges, m, n, d, l1, momentum, mass, mobility, x, last_x, flow, other, scratch);
}

#endif
