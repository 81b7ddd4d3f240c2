/* Elementwise proxes that solve an equation. Each is a long chain of operations that wait for one another, so it
 * is cut into short loops over a block, in which the processor overlaps many entries. NaN passes through. */
#ifndef PROXKIT_STAGED_H
#define PROXKIT_STAGED_H

#include <math.h>

#include "logexp.h"

#define PK_BLOCK 64

/* f_proxes, as in elementwise.h, from f_block. */
#define PK_STAGED(f)                                                                                      \
    PK_VECTORIZED static void f##_proxes(const double *restrict x, const double *restrict w,              \
                                         double *restrict out, ptrdiff_t n, double t, double a, double b) { \
        for (ptrdiff_t start = 0; start < n; start += PK_BLOCK) {                                         \
            const int count = n - start < PK_BLOCK ? n - start : PK_BLOCK;                                \
            for (ptrdiff_t i = start + PK_BLOCK; i < start + 2 * PK_BLOCK && i < n; i += 8)               \
                __builtin_prefetch(x + i), __builtin_prefetch(out + i);                                   \
            if (w) f##_block(x + start, w + start, out + start, count, t);                                \
            else if (count == PK_BLOCK) f##_block(x + start, NULL, out + start, PK_BLOCK, t);             \
            else f##_block(x + start, NULL, out + start, count, t);                                       \
        }                                                                                                 \
    }

/* x log(x). The prox is t exp(u), where u + exp(u) = y. A guess within 0.1 and a step of fourth order, both in
 * floats, give five digits of u. One such step in doubles gives the rest. */
PK_INLINE void entropy_block(const double *restrict x, const double *restrict w, double *restrict out, int count,
                             double t) {
    double y[PK_BLOCK], u[PK_BLOCK];
    float height[PK_BLOCK], rough[PK_BLOCK];
    for (int i = 0; i < count; i++) {
        const double step = w ? t * w[i] : t;
        y[i] = x[i] * (1 / step) - (1 + pk_log(step));
        const float h = (float)y[i] < -20 ? -20 : (float)y[i], lift = h > -3.3f ? h + 3.3f : 0;
        height[i] = h, rough[i] = h < 2 ? h - 0.054f * lift * lift : pk_rough_log(h - 0.75f * pk_rough_log(h));
    }
    for (int i = 0; i < count; i++) {
        const float power = pk_rough_exp(rough[i]), p = 1 / (1 + power), a = (height[i] - rough[i] - power) * p;
        rough[i] += a + (1 - p) * a * a * (a * (1 / 3.0f - 0.5f * p) - 0.5f);
    }
    for (int i = 0; i < count; i++) u[i] = rough[i] + (y[i] < -20 ? y[i] + 20 : 0), out[i] = pk_exp(u[i]);
    for (int i = 0; i < count; i++) {
        const double power = out[i], p = 1 / (1 + power), a = (y[i] - u[i] - power) * p;
        const double v = power + power * a * (1 + p * a * (0.5 + a * (0.5 * p - 1 / 3.0)));
        /* Outside this range v is meaningless, and the prox is max(x, 0) to rounding. */
        out[i] = (y[i] >= -700) & (y[i] <= 1e18) ? (w ? t * w[i] : t) * v : x[i] < 0 ? 0.0 : x[i];
    }
}
PK_STAGED(entropy)

/* sqrt(|x|). The prox is x r^2, with r the largest root of r^3 - r + c and c = t |x|^-1.5 / 2. */
PK_INLINE void half_block(const double *restrict x, const double *restrict w, double *restrict out, int count,
                          double t) {
    for (int i = 0; i < count; i++) {
        /* For a subnormal x the root falls short, but c is then far past the threshold, or zero. */
        const double root = pk_inverse_root(fabs(x[i]) > 1e300 ? 1e300 : fabs(x[i]));
        out[i] = 0.5 * root * (w ? t * w[i] : t) * root * root;
    }
    for (int i = 0; i < count; i++) {
        /* Chebyshev interpolants of r and of the reciprocal s of the derivative; then Newton's method on both. */
        const double c = out[i];
        double r = 0.99997 - 0.49486 * c + c * c * (-0.51698 + 0.77154 * c - 4.73512 * (c * c));
        double s = 0.498 + 0.984 * c + c * c * (-2.329 + 19.866 * c);
#pragma GCC unroll 2
        for (int step = 0; step < 2; step++) {
            s *= 2 - s * (3 * r * r - 1);
            r -= s * (r * (r * r - 1) + c);
        }
        out[i] = c >= 0.2721655269759087 ? 0.0 : x[i] * r * r; /* zero wins from c = (2 / 3)^1.5 / 2 on */
    }
}
PK_STAGED(half)

#endif
