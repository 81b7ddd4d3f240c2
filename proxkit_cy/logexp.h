/* log and exp as plain arithmetic. Unlike calls to libm, they vectorize. Each is good to a few ulps. */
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
    double r = v - k * PK_LN2_HIGH - k * PK_LN2_LOW, series = 1.0;
#pragma GCC unroll 13
    for (int j = 13; j >= 1; j--) series = 1 + series * (r * (1.0 / j));
    return series * pk_from_bits((pk_bits(rounded) + 1023) << 52);
}

#endif
