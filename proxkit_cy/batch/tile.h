/* The products of a tile of atoms with six residuals, tested against limits while still in cache.
 *
 * sgemm needs its operands gathered and packed and its output stored and read again. With short atoms that
 * costs as much as the arithmetic. */
#include "simd.h"

#define PK_TILE 64
#define PK_GROUP 6
/* Unrolled early, so that the sums live in registers. */
#define PK_EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < n; i++)

#if PK_EXTENSIONS
#define PK_FLOATS(lanes) __attribute__((vector_size(4 * lanes), aligned(4), may_alias))
#else
#define PK_FLOATS(lanes)
#endif

/* tile is p rows of PK_TILE; scores gets PK_GROUP such rows. Bit t of the result is set if row t has a score
 * at or above limits[t][0], or at or below limits[t][1]. */
#define PK_DEFINE_TILE(name, attributes, lanes, columns)                                            \
    attributes static int name(const float *tile, ptrdiff_t p, const float *const *residuals,       \
                               const float *const *limits, float *restrict scores) {                \
        typedef float vector PK_FLOATS(lanes);                                                      \
        for (int start = 0; start < PK_TILE; start += lanes * columns) {                            \
            vector sums[PK_GROUP][columns];                                                         \
            PK_EACH(t, PK_GROUP)                                                                    \
                PK_EACH(c, columns) sums[t][c] = (vector){0};                                       \
            for (ptrdiff_t j = 0; j < p; j++) {                                                     \
                const vector *atoms = (const vector *)(tile + j * PK_TILE + start);                 \
                PK_EACH(t, PK_GROUP)                                                                \
                    PK_EACH(c, columns) sums[t][c] += residuals[t][j] * atoms[c];                   \
            }                                                                                       \
            PK_EACH(t, PK_GROUP)                                                                    \
                PK_EACH(c, columns) ((vector *)(scores + t * PK_TILE + start))[c] = sums[t][c];     \
        }                                                                                           \
        int hits = 0;                                                                               \
        for (int i = 0; i < PK_TILE; i++)                                                           \
            PK_EACH(t, PK_GROUP) {                                                                  \
                float score = scores[t * PK_TILE + i];                                              \
                hits |= ((score >= limits[t][0]) | (score <= limits[t][1])) << t;                   \
            }                                                                                       \
        return hits;                                                                                \
    }

#if PK_EXTENSIONS
PK_DEFINE_TILE(pk_tile_128, , 4, 2)
#else
PK_DEFINE_TILE(pk_tile_128, , 1, 8)
#endif

#if PK_X86_DISPATCH
PK_DEFINE_TILE(pk_tile_256, __attribute__((target("avx2,fma"))), 8, 2)
PK_DEFINE_TILE(pk_tile_512, __attribute__((target("avx512f,avx512vl,avx512dq,avx512bw,fma"))), 16, 4)
#endif

static int pk_tile(const float *tile, ptrdiff_t p, const float *const *residuals, const float *const *limits,
                   float *scores) {
#if PK_X86_DISPATCH
    if (__builtin_cpu_supports("avx512vl")) return pk_tile_512(tile, p, residuals, limits, scores);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return pk_tile_256(tile, p, residuals, limits, scores);
#endif
    return pk_tile_128(tile, p, residuals, limits, scores);
}
