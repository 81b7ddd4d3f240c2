/* The level at which to cut a vector so that what sticks out has a given sum.
 *
 * The keys are x (sign 1) or |x| (sign 0). Levels are measured from the largest key, so that a large
 * common offset does not swamp the sum. Every loop ends and stays in bounds, also on NaN. */
#include <math.h>
#include "simd.h"

#define PK_SAMPLE 2048
#define PK_BLOCK 32

/* Arithmetic in place of a branch on sign, which would keep the loops from vectorizing. */
PK_INLINE double pk_level_key(double v, int sign) {
    double mirror = (2 * sign - 1) * v;
    return mirror > v ? mirror : v;
}

/* The largest key; *sum gets the sum of the keys. */
PK_VECTORIZED static double pk_top(const double *x, ptrdiff_t n, int sign, double *sum) {
    double top = -INFINITY, total = 0.0;
#pragma omp simd reduction(max : top) reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) {
        double key = pk_level_key(x[i], sign);
        top = key > top ? key : top;
        total += key;
    }
    *sum = total;
    return top;
}

/* The sum of the key - top that reach level; *count gets their number. */
PK_VECTORIZED static double pk_sum_from(const double *x, ptrdiff_t n, int sign, double top, double level,
                                        ptrdiff_t *count) {
    double sum = 0.0;
    ptrdiff_t found = 0;
#pragma omp simd reduction(+ : sum, found)
    for (ptrdiff_t i = 0; i < n; i++) {
        double key = pk_level_key(x[i], sign) - top;
        sum += key >= level ? key : 0.0;
        found += key >= level;
    }
    *count = found;
    return sum;
}

/* Copies the key - top that reach level to work, which may be x, and returns their number. */
PK_VECTORIZED static ptrdiff_t pk_copy_from(const double *x, ptrdiff_t n, int sign, double top, double level,
                                            double *work) {
    ptrdiff_t kept = 0;
    for (ptrdiff_t start = 0; start < n; start += PK_BLOCK) {
        ptrdiff_t end = start + PK_BLOCK, found = 0;
        if (end <= n) {
#pragma GCC unroll 1
            for (int i = 0; i < PK_BLOCK; i++) found += pk_level_key(x[start + i], sign) - top >= level;
            if (!found) continue;
        }
        for (ptrdiff_t i = start; i < end && i < n; i++) {
            double key = pk_level_key(x[i], sign) - top;
            work[kept] = key;
            kept += key >= level;
        }
    }
    return kept;
}

/* Newton's method from a level that is not above the answer (Michelot): exact once no entry drops out. */
static inline double pk_raise_level(const double *x, ptrdiff_t n, int sign, double top, double level,
                                    double total, double slope, double *work) {
    for (ptrdiff_t last = n + 1, count;; last = count) {
        double sum = pk_sum_from(x, n, sign, top, level, &count);
        if (count == 0) return level;
        level = (sum - total) / (count + slope);
        if (count >= last) return level;
        if (count < n / 8) {
            /* Most entries are out for good, so go on with a copy of the others. */
            n = pk_copy_from(x, n, sign, top, level, work);
            x = work, sign = 1, top = 0.0;
        }
    }
}

/* The level v with sum(max(key - top - v, 0)) = total + slope * v, for total, slope >= 0; sum is that of
 * the keys, and work holds n doubles. */
static inline double pk_level(const double *x, ptrdiff_t n, int sign, double top, double sum, double total,
                              double slope, double *work) {
    /* The margin covers the rounding of sum - n top: the start must not be above the answer. */
    double level = fmax(-total / (1 + slope), (sum - n * top - total) / (n + slope) - 1e-9 * fabs(top));
    if (n >= 16 * PK_SAMPLE) {
        /* A sample gives a close guess, and a Newton step from any guess ends at or below the answer. */
        ptrdiff_t stride = n / PK_SAMPLE, count;
        for (ptrdiff_t i = 0; i < PK_SAMPLE; i++) work[i] = x[i * stride + (i * 7919) % stride];
        double guess = pk_raise_level(work, PK_SAMPLE, sign, top, -INFINITY, total / stride, slope / stride, work);
        if (guess > level) {
            sum = pk_sum_from(x, n, sign, top, guess, &count);
            level = fmax(level, (sum - total) / (count + slope));
        }
    }
    return pk_raise_level(x, n, sign, top, level < 0 ? level : 0.0, total, slope, work);
}

/* What sticks out above the level, with the sign of x if the keys are magnitudes. */
PK_VECTORIZED static void pk_excess(const double *restrict x, double *restrict out, ptrdiff_t n, int sign,
                                    double top, double level) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double key = pk_level_key(x[i], sign), over = key - top - level;
        out[i] = over <= 0 ? 0.0 : key == x[i] ? over : -over;
    }
}

/* out = clip(x - origin - shift, low, high) */
PK_VECTORIZED static void pk_clip(const double *restrict x, double *restrict out, ptrdiff_t n, double origin,
                                  double shift, double low, double high) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double v = x[i] - origin - shift;
        v = v < low ? low : v;
        out[i] = v > high ? high : v;
    }
}

/* The sum of clip(x - origin - shift, 0, cap), and how many of its terms are at zero and at the cap. */
PK_VECTORIZED static double pk_clipped_sum(const double *x, ptrdiff_t n, double origin, double shift, double cap,
                                           ptrdiff_t *empty, ptrdiff_t *full) {
    double sum = 0.0;
    ptrdiff_t low = 0, high = 0;
#pragma omp simd reduction(+ : sum, low, high)
    for (ptrdiff_t i = 0; i < n; i++) {
        double v = x[i] - origin - shift;
        low += v <= 0;
        high += v >= cap;
        v = v < 0 ? 0.0 : v;
        sum += v > cap ? cap : v;
    }
    *empty = low;
    *full = high;
    return sum;
}
