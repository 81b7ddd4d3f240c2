/* Vectorized passes over rows of correlations. */
#include "simd.h"

#define PK_CHUNK 32

/* Lists the positions whose score lies outside (low, high). Such scores are rare, so whole chunks are
 * tested first. */
PK_VECTORIZED static ptrdiff_t pk_outside_float(const float *restrict scores, ptrdiff_t n, float low, float high,
                                                int *restrict found) {
    ptrdiff_t count = 0;
    for (ptrdiff_t start = 0; start < n; start += PK_CHUNK) {
        ptrdiff_t stop = start + PK_CHUNK;
        if (stop <= n) {
            int any = 0;
#pragma omp simd reduction(| : any)
            for (int j = 0; j < PK_CHUNK; j++) any |= (scores[start + j] >= high) | (scores[start + j] <= low);
            if (!any) continue;
        } else {
            stop = n;
        }
        for (ptrdiff_t j = start; j < stop; j++) {
            found[count] = (int)j;
            count += (scores[j] >= high) | (scores[j] <= low);
        }
    }
    return count;
}

PK_VECTORIZED static void pk_to_float(const double *restrict x, double scale, float *restrict out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = (float)(scale * x[i]);
}

PK_VECTORIZED static void pk_axpy_float(float alpha, const float *restrict x, float *restrict y, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) y[i] += alpha * x[i];
}

/* out = gram[own] - sum_i x[i] gram[index[i]] over n columns. It is bound by memory, so four rows stream
 * at once. */
PK_VECTORIZED static void pk_combine_rows(const float *restrict gram, ptrdiff_t stride, ptrdiff_t own,
                                          const ptrdiff_t *index, const double *x, ptrdiff_t k,
                                          float *restrict out, ptrdiff_t n) {
    ptrdiff_t i = 0;
    for (ptrdiff_t j = 0; j < n; j++) out[j] = gram[own * stride + j];
    for (; i + 4 <= k; i += 4) {
        const float *a = gram + index[i] * stride, *b = gram + index[i + 1] * stride;
        const float *c = gram + index[i + 2] * stride, *d = gram + index[i + 3] * stride;
        float xa = x[i], xb = x[i + 1], xc = x[i + 2], xd = x[i + 3];
        for (ptrdiff_t j = 0; j < n; j++) out[j] -= (xa * a[j] + xb * b[j]) + (xc * c[j] + xd * d[j]);
    }
    for (; i < k; i++) {
        float xa = x[i];
        for (ptrdiff_t j = 0; j < n; j++) out[j] -= xa * gram[index[i] * stride + j];
    }
}
