/* Vectorized passes of the l1 operators. A NULL w stands for weights of one. */
#pragma once
#include <math.h>
#include "simd.h"

/* Written so that NaN passes through. */
static inline double pk_soft(double v, double t) {
    double clipped = v > t ? t : v;
    return v - (clipped < -t ? -t : clipped);
}

/* out = scale * soft(x - shift, t w) */
PK_VECTORIZED static void pk_shrink(const double *restrict x, const double *restrict w, double *restrict out,
                                    ptrdiff_t n, double shift, double t, double scale) {
    if (w)
        for (ptrdiff_t i = 0; i < n; i++) out[i] = scale * pk_soft(x[i] - shift, t * w[i]);
    else
        for (ptrdiff_t i = 0; i < n; i++) out[i] = scale * pk_soft(x[i] - shift, t);
}

/* The sum of soft(x - shift, t w), and how many of its terms are positive and negative. */
PK_VECTORIZED static double pk_shrunk_sum(const double *x, const double *w, ptrdiff_t n, double shift, double t,
                                          ptrdiff_t *above, ptrdiff_t *below) {
    double sum = 0.0;
    ptrdiff_t up = 0, down = 0;
#define PK_PASS(threshold)                                 \
    _Pragma("omp simd reduction(+ : sum, up, down)")       \
    for (ptrdiff_t i = 0; i < n; i++) {                    \
        double value = pk_soft(x[i] - shift, threshold);   \
        sum += value;                                      \
        up += value > 0;                                   \
        down += value < 0;                                 \
    }
    if (w) { PK_PASS(t * w[i]) } else { PK_PASS(t) }
#undef PK_PASS
    *above = up;
    *below = down;
    return sum;
}

PK_VECTORIZED static double pk_abs_sum(const double *x, const double *w, ptrdiff_t n) {
    double sum = 0.0;
    if (w) {
#pragma omp simd reduction(+ : sum)
        for (ptrdiff_t i = 0; i < n; i++) sum += w[i] * fabs(x[i]);
    } else {
#pragma omp simd reduction(+ : sum)
        for (ptrdiff_t i = 0; i < n; i++) sum += fabs(x[i]);
    }
    return sum;
}

/* The least and the largest entry. */
PK_VECTORIZED static void pk_range(const double *x, ptrdiff_t n, double *least, double *largest) {
    double low = x[0], high = x[0];
#pragma omp simd reduction(min : low) reduction(max : high)
    for (ptrdiff_t i = 0; i < n; i++) {
        low = x[i] < low ? x[i] : low;
        high = x[i] > high ? x[i] : high;
    }
    *least = low;
    *largest = high;
}
