/* Vector code chosen at run time, so that one build runs on every processor. */
#ifndef PROXKIT_SIMD_H
#define PROXKIT_SIMD_H

#include <stddef.h>
#include <stdlib.h>

/* Put before a static function: it is compiled once per instruction set and the loader picks one. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#define PK_VECTORIZED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"), unused))
/* The same for code that has no use for vectors beyond 32 bytes. */
#define PK_AVX2 __attribute__((target_clones("arch=x86-64-v3", "default"), unused))
#else
#define PK_VECTORIZED __attribute__((unused))
#define PK_AVX2 PK_VECTORIZED
#endif

/* For a scalar function that such a loop calls: left as a call, it would stop the loop from vectorizing. */
#define PK_INLINE static inline __attribute__((always_inline))

PK_VECTORIZED static double pk_dot(const double *a, const double *b, ptrdiff_t n) {
    double sum = 0.0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* y += alpha * x */
PK_VECTORIZED static void pk_axpy(double alpha, const double *x, double *y, ptrdiff_t n) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) y[i] += alpha * x[i];
}

#endif
