/* Dual ascent on one part of a graph, packed so that it stays in cache. */
#ifndef PROXKIT_SWEEP_H
#define PROXKIT_SWEEP_H

#include "drain.h"

/* With momentum, a full coordinate step overshoots. Between unit masses the full step is one half. */
#define PK_DAMPING 0.8
#define PK_UNIT_STEP 0.45f

/* No edge is a loop. If `single`, the masses are one, the balls are l2, and x, last_x, capacity, flow and other
   hold floats. Rows have d entries, padded with zeros to `width`. `other` holds the previous flow and receives
   the next. `origin` is each edge's number in the whole graph, and `scratch` has room for a row. */
typedef struct {
    ptrdiff_t n, m, d, width;
    int l1, single;
    int *ends, *origin;
    void *x, *last_x, *capacity, *flow, *other;
    double *mass, *mobility, *step, *scratch;
} pk_part;

/* A width for which the sweep is unrolled. */
static inline ptrdiff_t pk_padded(ptrdiff_t d) { return d <= 2 ? d : d <= 12 ? (d + 3) / 4 * 4 : (d + 7) / 8 * 8; }

PK_INLINE void pk_put(const ptrdiff_t d, const int single, void *rows, ptrdiff_t i, const double *row) {
    if (single) pk_row_narrow((float *)rows + i * pk_padded(d), row, d);
    else pk_row_copy((double *)rows + i * pk_padded(d), row, d);
}

PK_INLINE void pk_get(const ptrdiff_t d, const int single, const void *rows, ptrdiff_t i, double *row) {
    if (single) pk_row_widen(row, (const float *)rows + i * pk_padded(d), d);
    else pk_row_copy(row, (const double *)rows + i * pk_padded(d), d);
}

/* Where the t-th of m edges is kept. Each block of 64 is transposed: edges that came together share a head, and
   one step would have to wait for the last. */
PK_INLINE ptrdiff_t pk_slot(ptrdiff_t t, ptrdiff_t m) {
    return t < (m & ~63) ? (t & ~63) | (t & 7) << 3 | (t >> 3 & 7) : t;
}

PK_INLINE void pk_load_rows(const ptrdiff_t d, const int single, const pk_part part, const pk_network net,
                            const int *nodes, const double *mass, const double *x, const double *flow) {
    for (ptrdiff_t i = 0; i < part.n; i++) {
        pk_row_prefetch(x + nodes[i + PK_AHEAD < part.n ? i + PK_AHEAD : i] * d, d);
        pk_put(d, single, part.x, i, x + nodes[i] * d);
        part.mass[i] = single ? 1.0 : mass[nodes[i]], part.mobility[i] = single ? 1.0 : 1 / part.mass[i];
    }
    /* The margin lets a float flow round and stay feasible. */
    const double lam = single ? net.lam * (1 - 1e-6) : net.lam;
    for (ptrdiff_t t = 0; t < part.m; t++) {
        const ptrdiff_t e = part.origin[t], at = pk_slot(t, part.m);
        const ptrdiff_t ahead = part.origin[t + 3 * PK_AHEAD < part.m ? t + 3 * PK_AHEAD : t];
        const double capacity = lam * net.weights[e];
        pk_row_prefetch(flow + ahead * d, d), __builtin_prefetch(net.weights + ahead);
        pk_put(1, single, part.capacity, at, &capacity);
        pk_put(d, single, part.flow, at, flow + e * d);
    }
}

/* Takes the nodes' rows of x, and the flows of the edges whose origin and ends, in order, are already set. */
PK_AVX2 static void pk_load(const pk_part part, const pk_network net, const int *nodes, const double *mass,
                                  const double *x, const double *flow) {
    for (ptrdiff_t t = 0; t < (part.m & ~63); t += 64)
        for (int i = 0; i < 8; i++)
            for (int j = 0; j < i; j++) {
                int *a = part.ends + 2 * (t + 8 * i + j), *b = part.ends + 2 * (t + 8 * j + i);
                const int head = a[0], tail = a[1];
                a[0] = b[0], a[1] = b[1], b[0] = head, b[1] = tail;
            }
    if (part.single) PK_BY_LENGTH(part.d, pk_load_rows, 1, part, net, nodes, mass, x, flow)
    else pk_load_rows(part.d, 0, part, net, nodes, mass, x, flow);
    for (ptrdiff_t e = 0; e < (part.single ? 0 : part.m); e++)
        part.step[e] = PK_DAMPING / (part.mobility[part.ends[2 * e]] + part.mobility[part.ends[2 * e + 1]]);
}

PK_INLINE void pk_store_rows(const ptrdiff_t d, const int single, const pk_part part, double *flow) {
    for (ptrdiff_t t = 0; t < part.m; t++) {
        pk_row_prefetch(flow + part.origin[t + 3 * PK_AHEAD < part.m ? t + 3 * PK_AHEAD : t] * d, d);
        pk_get(d, single, part.flow, pk_slot(t, part.m), flow + part.origin[t] * d);
    }
}

/* Writes the flows back to their rows in the whole graph. */
PK_AVX2 static void pk_store(const pk_part part, double *flow) {
    if (part.single) PK_BY_LENGTH(part.d, pk_store_rows, 1, part, flow)
    else pk_store_rows(part.d, 0, part, flow);
}

/* Whether an edge's flow lies strictly inside its ball. */
PK_INLINE int pk_has_room(const pk_part *part, ptrdiff_t e) {
    double capacity;
    pk_get(1, part->single, part->capacity, e, &capacity);
    if (!part->single) {
        const double *flow = (const double *)part->flow + e * part->width;
        const double squared = part->l1 ? pk_squared_norm(flow, part->d, 1) : pk_row_squares(flow, part->d);
        return squared < capacity * capacity * (1 - 1e-11);
    }
    pk_get(part->d, 1, part->flow, e, part->scratch);
    return pk_row_squares(part->scratch, part->d) < capacity * capacity * (1 - 1e-6);
}

static inline void pk_sweep_l1(const pk_part *part, double momentum) {
    const ptrdiff_t d = part->width;
    double *ahead = part->scratch;
    for (ptrdiff_t e = 0; e < part->m; e++) {
        const int i = part->ends[2 * e], j = part->ends[2 * e + 1];
        double *head = (double *)part->x + i * d, *tail = (double *)part->x + j * d;
        double *flow = (double *)part->flow + e * d, *next = (double *)part->other + e * d;
        for (ptrdiff_t k = 0; k < d; k++) {
            ahead[k] = flow[k] + momentum * (flow[k] - next[k]);
            next[k] = ahead[k] + part->step[e] * (head[k] - tail[k]);
        }
        pk_into_ball(next, d, ((const double *)part->capacity)[e], 1);
        for (ptrdiff_t k = 0; k < d; k++) {
            head[k] -= part->mobility[i] * (next[k] - ahead[k]);
            tail[k] += part->mobility[j] * (next[k] - ahead[k]);
        }
    }
}

/* The same for l2 balls, on rows of `count` vectors. Compilers do not find this form by themselves. The step
   is first taken as if the edge had room, which is the usual case, and then corrected. */
#define PK_DEFINE_SWEEP(name, real, vector, root, sum)                                             \
    PK_INLINE void name(const pk_part *part, real momentum, const ptrdiff_t count) {               \
        const int single = sizeof(real) == sizeof(float), *ends = part->ends;                      \
        const vector *flow = part->flow;                                                           \
        vector *next = part->other, *x = part->x;                                                  \
        const double *mobility = part->mobility, *steps = part->step;                              \
        const real *capacities = part->capacity;                                                   \
        for (ptrdiff_t e = 0, m = part->m; e < m; e++, flow += count, next += count) {             \
            const ptrdiff_t i = ends[2 * e], j = ends[2 * e + 1];                                  \
            vector *head = x + i * count, *tail = x + j * count, s = {0};                          \
            const real down = single ? 1 : mobility[i], up = single ? 1 : mobility[j];             \
            const real step = single ? PK_UNIT_STEP : steps[e], capacity = capacities[e];          \
            for (ptrdiff_t k = 0; k < count; k++) {                                                \
                vector from = head[k], to = tail[k], change = step * (from - to);                  \
                vector moved = flow[k] + momentum * (flow[k] - next[k]) + change;                  \
                head[k] = from - down * change, tail[k] = to + up * change, next[k] = moved;       \
                s = k ? s + moved * moved : moved * moved;                                         \
            }                                                                                      \
            if ((sum) > capacity * capacity) {                                                     \
                const real scale = capacity / root(sum);                                           \
                for (ptrdiff_t k = 0; k < count; k++) {                                            \
                    vector change = (scale - 1) * next[k];                                         \
                    next[k] *= scale, head[k] -= down * change, tail[k] += up * change;            \
                }                                                                                  \
            }                                                                                      \
        }                                                                                          \
    }

#define PK_SUM4(s, k) ((s[k] + s[k + 2]) + (s[k + 1] + s[k + 3]))
PK_DEFINE_SWEEP(pk_sweep_1, double, double, sqrt, s)
PK_DEFINE_SWEEP(pk_sweep_1f, float, float, sqrtf, s)
#if PK_EXTENSIONS
PK_DEFINE_SWEEP(pk_sweep_2, double, pk_pair, sqrt, s[0] + s[1])
PK_DEFINE_SWEEP(pk_sweep_4, double, pk_quad, sqrt, PK_SUM4(s, 0))
PK_DEFINE_SWEEP(pk_sweep_2f, float, pk_float_pair, sqrtf, s[0] + s[1])
PK_DEFINE_SWEEP(pk_sweep_4f, float, pk_float_quad, sqrtf, PK_SUM4(s, 0))
PK_DEFINE_SWEEP(pk_sweep_8f, float, pk_float_oct, sqrtf, PK_SUM4(s, 0) + PK_SUM4(s, 4))
#else
#define pk_sweep_2(part, momentum, count) pk_sweep_1(part, momentum, 2 * (count))
#define pk_sweep_4(part, momentum, count) pk_sweep_1(part, momentum, 4 * (count))
#define pk_sweep_2f(part, momentum, count) pk_sweep_1f(part, momentum, 2 * (count))
#define pk_sweep_4f(part, momentum, count) pk_sweep_1f(part, momentum, 4 * (count))
#define pk_sweep_8f(part, momentum, count) pk_sweep_1f(part, momentum, 8 * (count))
#endif

#define PK_EXTRAPOLATE(real)                                                                       \
    real *restrict x = part->x, *restrict last_x = part->last_x;                                   \
    _Pragma("omp simd") for (ptrdiff_t i = 0; i < size; i++) {                                     \
        const real now = x[i];                                                                     \
        x[i] += momentum * (now - last_x[i]), last_x[i] = now;                                     \
    }

/* Extrapolate, then take a projected step on each edge in turn, keeping x = start - B' flow / mass.
   Returns sum(mass |x|^2) / 2, which the ascent lowers. */
PK_AVX2 static double pk_sweep_double(const pk_part *part, double momentum) {
    const ptrdiff_t width = part->width, size = part->n * width;
    { PK_EXTRAPOLATE(double) }
    if (width == 1) pk_sweep_1(part, momentum, 1);
    else if (part->l1) pk_sweep_l1(part, momentum);
    else if (width == 2) pk_sweep_2(part, momentum, 1);
    else if (width == 4) pk_sweep_4(part, momentum, 1);
    else if (width == 8) pk_sweep_4(part, momentum, 2);
    else if (width == 12) pk_sweep_4(part, momentum, 3);
    else pk_sweep_4(part, momentum, width / 4);
    const double *x = part->x;
    double energy = 0.0;
    if (width <= 2)
        for (ptrdiff_t k = 0; k < width; k++) {
#pragma omp simd reduction(+ : energy)
            for (ptrdiff_t i = 0; i < part->n; i++) energy += part->mass[i] * x[i * width + k] * x[i * width + k];
        }
    else
        for (ptrdiff_t i = 0; i < part->n; i++) energy += part->mass[i] * pk_row_squares(x + i * width, width);
    return energy / 2;
}

/* The same in floats, which halve the traffic to memory. */
PK_AVX2 static double pk_sweep_float(const pk_part *part, float momentum) {
    const ptrdiff_t width = part->width, size = part->n * width;
    { PK_EXTRAPOLATE(float) }
    if (width == 1) pk_sweep_1f(part, momentum, 1);
    else if (width == 2) pk_sweep_2f(part, momentum, 1);
    else if (width == 4) pk_sweep_4f(part, momentum, 1);
    else if (width == 8) pk_sweep_8f(part, momentum, 1);
    else if (width == 12) pk_sweep_4f(part, momentum, 3);
    else pk_sweep_8f(part, momentum, width / 8);
    const float *x = part->x;
    float energy = 0.0f;
#pragma omp simd reduction(+ : energy)
    for (ptrdiff_t i = 0; i < size; i++) energy += x[i] * x[i];
    return energy / 2;
}

#endif
