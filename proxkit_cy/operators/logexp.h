/* log, exp and a root as plain arithmetic, which vectorizes. Unless rough, each is good to a few ulps. */
#ifndef PROXKIT_LOGEXP_H
#define PROXKIT_LOGEXP_H

#include <stdint.h>
#include <string.h>
#include "simd.h"

#define PK_LN2_HIGH 0x1.62e42fefa38p-1
#define PK_LN2_LOW 0x1.ef35793c7673p-45

PK_INLINE uint64_t pk_bits(double v) {
    uint64_t bits;
    memcpy(&bits, &v, sizeof bits);
    return bits;
}

PK_INLINE double pk_from_bits(uint64_t bits) {
    double v;
    memcpy(&v, &bits, sizeof v);
    return v;
}

/* For positive normal v = 2^k m, with m within a factor sqrt(2) of one: log(m) = 2 atanh((m - 1) / (m + 1)). */
PK_INLINE double pk_log(double v) {
    uint64_t biased = (pk_bits(v) + (pk_bits(1.0) - pk_bits(0.7071067811865476))) >> 52;
    double k = pk_from_bits(pk_bits(0x1p52) | biased) - (0x1p52 + 1023);
    double m = pk_from_bits(pk_bits(v) - ((biased - 1023) << 52));
    double s = (m - 1) / (m + 1), series = 0.0;
#pragma GCC unroll 10
    for (int j = 19; j >= 1; j -= 2) series = series * (s * s) + 2.0 / j;
    return k * PK_LN2_HIGH + (s * series + k * PK_LN2_LOW);
}

/* For |v| <= 708, as 2^k exp(r) with |r| <= log(2) / 2. */
PK_INLINE double pk_exp(double v) {
    double rounded = v * 1.4426950408889634 + 0x1.8p52, k = rounded - 0x1.8p52;
    double r = v - k * PK_LN2_HIGH - k * PK_LN2_LOW, square = r * r;
    /* The even and the odd terms of the series do not wait for each other. */
    double even = 1 / 479001600.0, odd = 1 / 6227020800.0;
    even = even * square + 1 / 3628800.0, odd = odd * square + 1 / 39916800.0;
    even = even * square + 1 / 40320.0, odd = odd * square + 1 / 362880.0;
    even = even * square + 1 / 720.0, odd = odd * square + 1 / 5040.0;
    even = even * square + 1 / 24.0, odd = odd * square + 1 / 120.0;
    even = even * square + 1 / 2.0, odd = odd * square + 1 / 6.0;
    return (1 + (r + square * (even + r * odd))) * pk_from_bits((pk_bits(rounded) + 1023) << 52);
}

/* log(v) to within 0.03, since the bits of a float are nearly linear in it. */
PK_INLINE float pk_rough_log(float v) {
    int32_t bits;
    memcpy(&bits, &v, sizeof bits);
    return bits * 8.2629583e-8f - 87.9999f;
}

/* exp(v) to five digits, for |v| <= 87. */
PK_INLINE float pk_rough_exp(float v) {
    float rounded = v * 1.442695f + 0x1.8p23f, r = v - (rounded - 0x1.8p23f) * 0.69314718f, square = r * r, power;
    uint32_t bits;
    memcpy(&bits, &rounded, sizeof bits);
    bits = (bits + 127) << 23;
    memcpy(&power, &bits, sizeof power);
    return power * ((1 + r) + square * ((0.5f + r * (1 / 6.0f)) + square * (1 / 24.0f + r * (1 / 120.0f))));
}

/* 1 / sqrt(v) for normal v: halve the exponent, then take two steps of fourth order. */
PK_INLINE double pk_inverse_root(double v) {
    double root = pk_from_bits(0x5fe6eb50c7b537a9 - (pk_bits(v) >> 1));
#pragma GCC unroll 2
    for (int i = 0; i < 2; i++) {
        double miss = 1 - v * root * root;
        root += root * miss * (0.5 + miss * (0.375 + miss * 0.3125));
    }
    return root;
}

#endif
