/* Arithmetic on the short rows that belong to a graph's nodes and edges. */
#ifndef PROXKIT_ROWS_H
#define PROXKIT_ROWS_H

#include "simd.h"

/* Calls an inline function whose first argument is the length of a row. A short row costs less than the loop
   over it, so those lengths are compiled in. */
#define PK_CASE(length, function, ...) case length: function(length, __VA_ARGS__); break;
#define PK_BY_LENGTH(d, ...)                                                                     \
    switch (d) {                                                                                 \
        PK_CASE(1, __VA_ARGS__) PK_CASE(2, __VA_ARGS__) PK_CASE(3, __VA_ARGS__)                  \
        PK_CASE(4, __VA_ARGS__) PK_CASE(5, __VA_ARGS__) PK_CASE(6, __VA_ARGS__)                  \
        PK_CASE(7, __VA_ARGS__) PK_CASE(8, __VA_ARGS__) PK_CASE(9, __VA_ARGS__)                  \
        PK_CASE(10, __VA_ARGS__) PK_CASE(11, __VA_ARGS__) PK_CASE(12, __VA_ARGS__)               \
        default: PK_ANY(d, __VA_ARGS__);                                                         \
    }
#define PK_ANY(d, function, ...) function(d, __VA_ARGS__)

#if PK_EXTENSIONS
typedef double pk_pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef double pk_quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef float pk_float_pair __attribute__((vector_size(8), aligned(4), may_alias));
typedef float pk_float_quad __attribute__((vector_size(16), aligned(4), may_alias));
typedef float pk_float_oct __attribute__((vector_size(32), aligned(4), may_alias));

PK_INLINE double pk_row_dot(const double *a, const double *b, ptrdiff_t d) {
    pk_quad quads = {0};
    pk_pair pairs = {0};
    ptrdiff_t k = 0;
    for (; k + 4 <= d; k += 4) quads += *(const pk_quad *)(a + k) * *(const pk_quad *)(b + k);
    if (d >= 4) pairs = (pk_pair){quads[0], quads[1]} + (pk_pair){quads[2], quads[3]};
    if (d & 2) pairs += *(const pk_pair *)(a + k) * *(const pk_pair *)(b + k);
    return pairs[0] + pairs[1] + (d & 1 ? a[d - 1] * b[d - 1] : -0.0);
}

/* out += factor * row */
PK_INLINE void pk_row_add(double *out, double factor, const double *row, ptrdiff_t d) {
    ptrdiff_t k = 0;
    for (; k + 4 <= d; k += 4) *(pk_quad *)(out + k) += factor * *(const pk_quad *)(row + k);
    if (d & 2) *(pk_pair *)(out + k) += factor * *(const pk_pair *)(row + k);
    if (d & 1) out[d - 1] += factor * row[d - 1];
}

/* Copies d entries, from and to doubles or floats. */
#define PK_DEFINE_COPY(name, to, to_pair, to_quad, from)                                         \
    PK_INLINE void name(to *out, const from *row, ptrdiff_t d) {                                 \
        ptrdiff_t k = 0;                                                                         \
        for (; k + 4 <= d; k += 4)                                                               \
            *(to_quad *)(out + k) = (to_quad){row[k], row[k + 1], row[k + 2], row[k + 3]};       \
        if (d & 2) *(to_pair *)(out + k) = (to_pair){row[k], row[k + 1]};                        \
        if (d & 1) out[d - 1] = row[d - 1];                                                      \
    }
#else
PK_INLINE double pk_row_dot(const double *a, const double *b, ptrdiff_t d) {
    double sum = 0.0;
    for (ptrdiff_t k = 0; k < d; k++) sum += a[k] * b[k];
    return sum;
}

PK_INLINE void pk_row_add(double *out, double factor, const double *row, ptrdiff_t d) {
    for (ptrdiff_t k = 0; k < d; k++) out[k] += factor * row[k];
}

#define PK_DEFINE_COPY(name, to, to_pair, to_quad, from)                                         \
    PK_INLINE void name(to *out, const from *row, ptrdiff_t d) {                                 \
        for (ptrdiff_t k = 0; k < d; k++) out[k] = (to)row[k];                                   \
    }
#endif

PK_DEFINE_COPY(pk_row_copy, double, pk_pair, pk_quad, double)
PK_DEFINE_COPY(pk_row_narrow, float, pk_float_pair, pk_float_quad, double)
PK_DEFINE_COPY(pk_row_widen, double, pk_pair, pk_quad, float)

PK_INLINE double pk_row_squares(const double *row, ptrdiff_t d) { return pk_row_dot(row, row, d); }

/* Fetches the ends of a row. The processor finds the middle of a long one by itself. */
PK_INLINE void pk_row_prefetch(const double *row, ptrdiff_t d) {
    __builtin_prefetch(row);
    if (d > 2) __builtin_prefetch(row + d - 1);
}

/* A node's row is fetched this many edges before it is needed. */
#define PK_AHEAD 12

#endif
