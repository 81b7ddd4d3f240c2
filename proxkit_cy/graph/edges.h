/* Passes that move rows between a graph's nodes, its edges and its clusters. */
#include "rows.h"

/* Runs a loop on rows of `length` entries, with that number compiled in for vectors and for the plane. */
#define PK_FOR_LENGTH(d, ...)                                                                    \
    if (d == 1) { const ptrdiff_t length = 1; __VA_ARGS__ }                                      \
    else if (d == 2) { const ptrdiff_t length = 2; __VA_ARGS__ }                                 \
    else { const ptrdiff_t length = d; __VA_ARGS__ }

PK_AVX2 static void pk_differences(ptrdiff_t m, ptrdiff_t d, const int *heads, const int *tails, const double *x,
                                   double *out) {
    PK_FOR_LENGTH(d, for (ptrdiff_t e = 0; e < m; e++, out += length) {
        pk_row_copy(out, x + heads[e] * length, length);
        pk_row_add(out, -1, x + tails[e] * length, length);
    })
}

PK_AVX2 static void pk_divergence(ptrdiff_t m, ptrdiff_t d, const int *heads, const int *tails, const double *z,
                                  double *out) {
    PK_FOR_LENGTH(d, for (ptrdiff_t e = 0; e < m; e++, z += length) {
        pk_row_add(out + heads[e] * length, 1, z, length);
        pk_row_add(out + tails[e] * length, -1, z, length);
    })
}

PK_AVX2 static void pk_group_sums(ptrdiff_t n, ptrdiff_t d, const int *labels, const double *weights,
                                  const double *values, double *out) {
    PK_FOR_LENGTH(d, for (ptrdiff_t i = 0; i < n; i++, values += length) {
        __builtin_prefetch(values + 128);
        pk_row_add(out + labels[i] * length, weights ? weights[i] : 1.0, values, length);
    })
}

/* The processor's own prefetching stops at each page. */
PK_AVX2 static void pk_extrapolate(ptrdiff_t size, const double *restrict old, const double *restrict new,
                                   double reach, double *restrict out) {
    ptrdiff_t i = 0;
    for (; i + 8 <= size; i += 8) {
        __builtin_prefetch(old + i + 256), __builtin_prefetch(new + i + 256), __builtin_prefetch(out + i + 256);
        for (ptrdiff_t k = i; k < i + 8; k++) out[k] = new[k] + reach * (new[k] - old[k]);
    }
    for (; i < size; i++) out[i] = new[i] + reach * (new[i] - old[i]);
}
