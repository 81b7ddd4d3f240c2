/* The inner loop of dual ascent on a graph, and projections onto the balls that bound each edge's flow. */
#ifndef PROXKIT_FLOWS_H
#define PROXKIT_FLOWS_H

#include <math.h>

#include "simd.h"

#if defined(__GNUC__)
#define PK_FLOWS_INLINE static inline __attribute__((always_inline))
#else
#define PK_FLOWS_INLINE static inline
#endif

/* The t with sum(max(|v| - t, 0)) = radius, for v outside that l1 ball. Each pass drops an entry or ends. */
static inline double pk_l1_level(const double *v, ptrdiff_t d, double radius) {
    double level = 0.0;
    for (ptrdiff_t last = d + 1;;) {
        double sum = 0.0;
        ptrdiff_t count = 0;
        for (ptrdiff_t k = 0; k < d; k++) {
            if (fabs(v[k]) >= level) sum += fabs(v[k]), count++;
        }
        if (count == 0 || count >= last) return level;
        level = (sum - radius) / count, last = count;
    }
}

/* The squared l2 norm of v, or its squared l1 norm. */
PK_FLOWS_INLINE double pk_squared_norm(const double *v, ptrdiff_t d, int l1) {
    double sum = 0.0;
    if (l1) {
        for (ptrdiff_t k = 0; k < d; k++) sum += fabs(v[k]);
        return sum * sum;
    }
    for (ptrdiff_t k = 0; k < d; k++) sum += v[k] * v[k];
    return sum;
}

/* Project v, which lies outside the l1 ball, onto it. */
static inline void pk_onto_l1_ball(double *v, ptrdiff_t d, double radius) {
    double level = pk_l1_level(v, d, radius), sum = 0.0;
    ptrdiff_t top = 0;
    for (ptrdiff_t k = 1; k < d; k++) top = fabs(v[k]) > fabs(v[top]) ? k : top;
    double sign = v[top];
    for (ptrdiff_t k = 0; k < d; k++) {
        v[k] = copysign(fabs(v[k]) > level ? fabs(v[k]) - level : 0.0, v[k]);
        sum += fabs(v[k]);
    }
    /* A small radius cancels against v, so restore it. */
    if (sum > 0)
        for (ptrdiff_t k = 0; k < d; k++) v[k] *= radius / sum;
    else
        v[top] = copysign(radius, sign);
}

/* Project v onto the l2 ball, or the l1 ball. */
PK_FLOWS_INLINE void pk_into_ball(double *v, ptrdiff_t d, double radius, int l1) {
    double squared = pk_squared_norm(v, d, l1);
    if (!(squared > radius * radius)) return;
    if (l1) {
        pk_onto_l1_ball(v, d, radius);
    } else {
        double scale = radius / sqrt(squared);
        for (ptrdiff_t k = 0; k < d; k++) v[k] *= scale;
    }
}

typedef struct {
    int head, tail;
    double capacity, step;
} pk_edge;

/* Rows are padded with zeros to a width for which the sweep is unrolled. */
static inline ptrdiff_t pk_flow_width(ptrdiff_t d) { return d <= 2 ? d : (d + 3) / 4 * 4; }

/* What one sweep reads and writes. No edge is a loop. `other` holds the previous flow and receives the next,
   `scratch` has room for a row, and `mass` has an entry for each of x. */
typedef struct {
    ptrdiff_t n, m, width;
    int l1;
    pk_edge *edges;
    double *mass, *mobility, *x, *last_x, *flow, *other, *scratch;
} pk_part;

static inline void pk_sweep_plain(const pk_part *part, double momentum) {
    const ptrdiff_t d = part->width;
    double *ahead = part->scratch;
    for (ptrdiff_t e = 0; e < part->m; e++) {
        const pk_edge edge = part->edges[e];
        double *head = part->x + edge.head * d, *tail = part->x + edge.tail * d;
        double *flow = part->flow + e * d, *next = part->other + e * d;
        for (ptrdiff_t k = 0; k < d; k++) {
            ahead[k] = flow[k] + momentum * (flow[k] - next[k]);
            next[k] = ahead[k] + edge.step * (head[k] - tail[k]);
        }
        pk_into_ball(next, d, edge.capacity, part->l1);
        for (ptrdiff_t k = 0; k < d; k++) {
            head[k] -= part->mobility[edge.head] * (next[k] - ahead[k]);
            tail[k] += part->mobility[edge.tail] * (next[k] - ahead[k]);
        }
    }
}

/* The same for l2 balls, on rows of `count` vectors. Compilers do not find this form by themselves. The step
   is first taken as if the edge had room, which is the usual case, and then corrected. */
#define PK_DEFINE_SWEEP(name, real, vector, sum)                                                   \
    PK_FLOWS_INLINE void name(const pk_part *part, real momentum, const ptrdiff_t count) {         \
        const vector *flow = (const vector *)part->flow;                                           \
        vector *next = (vector *)part->other, *x = (vector *)part->x;                              \
        const double *mobility = part->mobility;                                                   \
        const pk_edge *edge = part->edges, *end = edge + part->m;                                  \
        for (; edge < end; edge++, flow += count, next += count) {                                 \
            vector *head = x + edge->head * count, *tail = x + edge->tail * count, squares = {0};  \
            const real down = mobility[edge->head], up = mobility[edge->tail];                     \
            const real step = edge->step, capacity = edge->capacity;                               \
            for (ptrdiff_t k = 0; k < count; k++) {                                                \
                vector from = head[k], to = tail[k], change = step * (from - to);                  \
                vector moved = flow[k] + momentum * (flow[k] - next[k]) + change;                  \
                head[k] = from - down * change, tail[k] = to + up * change, next[k] = moved;       \
                squares += moved * moved;                                                          \
            }                                                                                      \
            if ((sum) > capacity * capacity) {                                                     \
                const real scale = capacity / sqrt(sum);                                           \
                for (ptrdiff_t k = 0; k < count; k++) {                                            \
                    vector change = (scale - 1) * next[k];                                         \
                    next[k] *= scale, head[k] -= down * change, tail[k] += up * change;            \
                }                                                                                  \
            }                                                                                      \
        }                                                                                          \
    }

PK_DEFINE_SWEEP(pk_sweep_scalars, double, double, squares)
#if defined(__GNUC__)
typedef double pk_pair __attribute__((vector_size(16), aligned(8)));
typedef double pk_quad __attribute__((vector_size(32), aligned(8)));
PK_DEFINE_SWEEP(pk_sweep_pairs, double, pk_pair, squares[0] + squares[1])
PK_DEFINE_SWEEP(pk_sweep_quads, double, pk_quad, (squares[0] + squares[2]) + (squares[1] + squares[3]))
typedef float pk_float_quad __attribute__((vector_size(16), aligned(8)));
PK_DEFINE_SWEEP(pk_sweep_floats, float, pk_float_quad, (squares[0] + squares[2]) + (squares[1] + squares[3]))
#define PK_HAS_FLOAT_SWEEP 1
#else
#define PK_HAS_FLOAT_SWEEP 0
#endif

/* Extrapolate, then take a projected step on each edge in turn, keeping x = start - B' flow / mass.
   Returns sum(mass |x|^2) / 2, which the ascent lowers. */
PK_VECTORIZED static double pk_sweep(const pk_part *part, double momentum) {
    const ptrdiff_t n = part->n, d = part->width;
    double *restrict last_x = part->last_x, *x = part->x, energy = 0.0;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n * d; i++) {
        double now = x[i];
        x[i] += momentum * (now - last_x[i]);
        last_x[i] = now;
    }
    if (d == 1) pk_sweep_scalars(part, momentum, 1);
#if defined(__GNUC__)
    else if (d == 2 && !part->l1) pk_sweep_pairs(part, momentum, 1);
    else if (d == 4 && !part->l1) pk_sweep_quads(part, momentum, 1);
    else if (d == 12 && !part->l1) pk_sweep_quads(part, momentum, 3);
    else if (!part->l1) pk_sweep_quads(part, momentum, d / 4);
#endif
    else pk_sweep_plain(part, momentum);
#pragma omp simd reduction(+ : energy)
    for (ptrdiff_t i = 0; i < n * d; i++) energy += part->mass[i] * x[i] * x[i];
    return energy / 2;
}

/* pk_sweep for l2 balls where x, the flows and mass hold floats. Wide rows are bound by memory traffic. */
PK_VECTORIZED static double pk_sweep_float(const pk_part *part, float momentum) {
    const ptrdiff_t size = part->n * part->width;
    float *restrict last_x = (float *)part->last_x, *x = (float *)part->x, *mass = (float *)part->mass;
    float energy = 0.0f;
#pragma omp simd
    for (ptrdiff_t i = 0; i < size; i++) {
        float now = x[i];
        x[i] += momentum * (now - last_x[i]);
        last_x[i] = now;
    }
#if PK_HAS_FLOAT_SWEEP
    if (part->width == 4) pk_sweep_floats(part, momentum, 1);
    else if (part->width == 12) pk_sweep_floats(part, momentum, 3);
    else pk_sweep_floats(part, momentum, part->width / 4);
#endif
#pragma omp simd reduction(+ : energy)
    for (ptrdiff_t i = 0; i < size; i++) energy += mass[i] * x[i] * x[i];
    return energy / 2;
}

/* |a - b|^2, or |a|^2 if b is NULL. */
PK_FLOWS_INLINE double pk_squared_distance(const double *a, const double *b, ptrdiff_t d) {
    ptrdiff_t k = 0;
    double sum = 0.0;
#if defined(__GNUC__)
    pk_pair sums = {0};
    for (; k + 2 <= d; k += 2) {
        pk_pair step = b ? *(const pk_pair *)(a + k) - *(const pk_pair *)(b + k) : *(const pk_pair *)(a + k);
        sums += step * step;
    }
    sum = sums[0] + sums[1];
#endif
    for (; k < d; k++) sum += b ? (a[k] - b[k]) * (a[k] - b[k]) : a[k] * a[k];
    return sum;
}

PK_FLOWS_INLINE void pk_prefetch_row(const double *row, ptrdiff_t d) {
#if defined(__GNUC__)
    __builtin_prefetch(row);
    if (d > 4) __builtin_prefetch(row + d - 1);
#endif
}

/* A call of memcpy would cost more than a short row does. */
PK_FLOWS_INLINE void pk_copy_row(double *out, const double *row, ptrdiff_t d) {
    ptrdiff_t k = 0;
#if defined(__GNUC__)
    for (; k + 2 <= d; k += 2) *(pk_pair *)(out + k) = *(const pk_pair *)(row + k);
#endif
    for (; k < d; k++) out[k] = row[k];
}

/* Copy a row into an array of floats, if `single`, or of doubles. */
PK_FLOWS_INLINE void pk_pack(double *out, const double *row, ptrdiff_t d, int single) {
    if (!single) pk_copy_row(out, row, d);
    else for (ptrdiff_t k = 0; k < d; k++) ((float *)out)[k] = (float)row[k];
}

/* The reverse of pk_pack. */
PK_FLOWS_INLINE void pk_unpack(double *out, const double *row, ptrdiff_t d, int single) {
    if (!single) pk_copy_row(out, row, d);
    else for (ptrdiff_t k = 0; k < d; k++) out[k] = ((const float *)row)[k];
}

/* from -= row and to += row, for different rows. */
PK_FLOWS_INLINE void pk_send(const double *row, double *from, double *to, ptrdiff_t d) {
    ptrdiff_t k = 0;
#if defined(__GNUC__)
    for (; k + 4 <= d; k += 4) {
        pk_quad amount = *(const pk_quad *)(row + k);
        *(pk_quad *)(from + k) -= amount, *(pk_quad *)(to + k) += amount;
    }
    if (k + 2 <= d) {
        pk_pair amount = *(const pk_pair *)(row + k);
        *(pk_pair *)(from + k) -= amount, *(pk_pair *)(to + k) += amount;
        k += 2;
    }
#endif
    for (; k < d; k++) from[k] -= row[k], to[k] += row[k];
}

/* Bring each flow within lam * weights, and subtract B' flow from x. */
PK_FLOWS_INLINE void pk_drain_rows(const int *heads, const int *tails, ptrdiff_t m, const ptrdiff_t d,
                                   const double *weights, double lam, int l1, double *flow, double *x) {
    for (ptrdiff_t e = 0; e < m; e++, flow += d) {
        double capacity = lam * weights[e];
        if (l1 || pk_squared_distance(flow, NULL, d) > capacity * capacity)
            pk_into_ball(flow, d, capacity, l1);
        pk_send(flow, x + heads[e] * d, x + tails[e] * d, d);
    }
}

PK_VECTORIZED static void pk_drain(const int *heads, const int *tails, ptrdiff_t m, ptrdiff_t d,
                                   const double *weights, double lam, int l1, double *flow, double *x) {
    if (d == 2) pk_drain_rows(heads, tails, m, 2, weights, lam, l1, flow, x);
    else pk_drain_rows(heads, tails, m, d, weights, lam, l1, flow, x);
}

/* Add B' flow to pull. The sums are the penalty, its excess over <flow, Bx>, and the infeasible edges. */
PK_FLOWS_INLINE void pk_measure_rows(const int *heads, const int *tails, ptrdiff_t m, const ptrdiff_t d,
                                     const double *weights, double lam, const double *x, const double *flow,
                                     double *pull, double *sums) {
    double penalty = 0.0, slack = 0.0;
    ptrdiff_t infeasible = 0;
    for (ptrdiff_t e = 0; e < m; e++, flow += d) {
        const double *head = x + heads[e] * d, *tail = x + tails[e] * d, capacity = lam * weights[e];
        double squared = pk_squared_distance(head, tail, d);
        if (squared != 0) {
            double along = 0.0;
            for (ptrdiff_t k = 0; k < d; k++) along += (head[k] - tail[k]) * flow[k];
            penalty += capacity * sqrt(squared), slack += capacity * sqrt(squared) - along;
        }
        infeasible += !(pk_squared_distance(flow, NULL, d) <= capacity * capacity * (1 + 2e-13));
        pk_send(flow, pull + tails[e] * d, pull + heads[e] * d, d);
    }
    sums[0] = penalty, sums[1] = slack, sums[2] = infeasible;
}

PK_VECTORIZED static void pk_measure(const int *heads, const int *tails, ptrdiff_t m, ptrdiff_t d,
                                     const double *weights, double lam, const double *x, const double *flow,
                                     double *pull, double *sums) {
    if (d == 2) pk_measure_rows(heads, tails, m, 2, weights, lam, x, flow, pull, sums);
    else pk_measure_rows(heads, tails, m, d, weights, lam, x, flow, pull, sums);
}

#endif
