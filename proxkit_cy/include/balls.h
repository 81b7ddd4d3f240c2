/* Projections of a short row onto an l2 or l1 ball. */
#ifndef PROXKIT_BALLS_H
#define PROXKIT_BALLS_H

#include <math.h>

#include "simd.h"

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
PK_INLINE double pk_squared_norm(const double *v, ptrdiff_t d, int l1) {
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
PK_INLINE void pk_into_ball(double *v, ptrdiff_t d, double radius, int l1) {
    double squared = pk_squared_norm(v, d, l1);
    if (!(squared > radius * radius)) return;
    if (l1) {
        pk_onto_l1_ball(v, d, radius);
    } else {
        double scale = radius / sqrt(squared);
        for (ptrdiff_t k = 0; k < d; k++) v[k] *= scale;
    }
}

#endif
