/* Vectorized passes of the dual Newton method. */
#include "l1.h"

/* out = a' d, for a of q rows and n columns. */
PK_VECTORIZED static void pk_combine_columns(const double *restrict a, ptrdiff_t n, ptrdiff_t q,
                                             const double *restrict d, double *restrict out) {
    ptrdiff_t i = 0;
    for (ptrdiff_t j = 0; j < n; j++) out[j] = 0.0;
    for (; i + 4 <= q; i += 4, a += 4 * n)
        for (ptrdiff_t j = 0; j < n; j++)
            out[j] += (d[i] * a[j] + d[i + 1] * a[n + j]) + (d[i + 2] * a[2 * n + j] + d[i + 3] * a[3 * n + j]);
    for (; i < q; i++, a += n)
        for (ptrdiff_t j = 0; j < n; j++) out[j] += d[i] * a[j];
}

/* The first derivative in t of |soft(z + t dz, w)|^2 / 2, and in bend the second. */
PK_VECTORIZED static double pk_line_slope(const double *z, const double *dz, ptrdiff_t n, double t, double w,
                                          double *bend) {
    double first = 0.0, second = 0.0;
#pragma omp simd reduction(+ : first, second)
    for (ptrdiff_t j = 0; j < n; j++) {
        double value = pk_soft(z[j] + t * dz[j], w);
        first += value * dz[j];
        second += value != 0 ? dz[j] * dz[j] : 0.0;
    }
    *bend = second;
    return first;
}
