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

/* Adds a' x to the gradient. Atoms that joined or left the support enter or leave the Hessian: its leading
 * r by r block, and its diagonal. */
PK_VECTORIZED static void pk_accumulate(const double *restrict a, ptrdiff_t n, ptrdiff_t q, ptrdiff_t r,
                                        const double *restrict x, double *restrict active, double scale,
                                        double *restrict gradient, double *restrict hessian,
                                        double *restrict diagonal) {
    const double *rows[4];
    double factors[4];
    int held = 0;
    for (ptrdiff_t j = 0; j < n; j++, a += q) {
        double change = ((x[j] != 0) - active[j]) * scale;
        if (change != 0) {
            active[j] = x[j] != 0;
            for (ptrdiff_t i = 0; i < r; i++)
                for (ptrdiff_t k = 0; k < r; k++) hessian[i * r + k] += change * a[i] * a[k];
            for (ptrdiff_t i = 0; i < q; i++) diagonal[i] += change * a[i] * a[i];
        }
        rows[held] = a, factors[held] = x[j];
        if ((held += x[j] != 0) == 4) {
            const double *a0 = rows[0], *a1 = rows[1], *a2 = rows[2], *a3 = rows[3];
#pragma omp simd
            for (ptrdiff_t i = 0; i < q; i++)
                gradient[i] += (factors[0] * a0[i] + factors[1] * a1[i]) + (factors[2] * a2[i] + factors[3] * a3[i]);
            held = 0;
        }
    }
    while (held--)
        for (ptrdiff_t i = 0; i < q; i++) gradient[i] += factors[held] * rows[held][i];
}
