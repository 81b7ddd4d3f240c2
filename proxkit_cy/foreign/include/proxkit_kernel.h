/* The interface by which another package gives proxkit a compiled operator g.
 *
 * Fill in a static pk_kernel, and return it from the `kernel` method of a proxkit.CompiledOperator:
 * as a capsule named PK_KERNEL_CAPSULE, or as a ctypes object that lies at its address. There is nothing to
 * link against.
 *
 * proxkit calls the functions without the GIL, and from several threads at once. So they keep no state, do
 * not touch Python, and return whatever numbers they are given, NaN included. Their arguments are:
 *
 *   parameters  the operator's `parameters`, or NULL if it has none
 *   x, z, out   n >= 1 doubles each; out overlaps nothing
 *   weights     NULL, or the operator's `weights`, one for each entry
 *   work        work_size(parameters, n) doubles of scratch memory
 */
#ifndef PROXKIT_KERNEL_H
#define PROXKIT_KERNEL_H

#include <stddef.h>

#define PK_KERNEL_VERSION 1
#define PK_KERNEL_CAPSULE "proxkit.kernel"

typedef struct pk_kernel {
    /* PK_KERNEL_VERSION. A later version only appends members, so a built kernel keeps working. */
    int version;

    /* out = argmin_u g(u) + |u - x|^2 / (2 step) */
    void (*prox)(const double *parameters, const double *x, const double *weights, double *out, ptrdiff_t n,
                 double step, double *work);

    /* g(x), which is INFINITY outside the domain. */
    double (*value)(const double *parameters, const double *x, const double *weights, ptrdiff_t n, double *work);

    /* Each of the rest may be NULL. */

    /* How many doubles of scratch memory a vector of length n needs. It must not fall as n grows. */
    ptrdiff_t (*work_size)(const double *parameters, ptrdiff_t n);

    /* Zero for a length that the operator cannot take. */
    int (*accepts)(const double *parameters, ptrdiff_t n);

    /* The conjugate, sup_x <z, x> - g(x). */
    double (*conjugate)(const double *parameters, const double *z, const double *weights, ptrdiff_t n,
                        double *work);

    /* The largest s <= 1 that makes the conjugate finite at s z. */
    double (*dual_scale)(const double *parameters, const double *z, const double *weights, ptrdiff_t n,
                         double *work);
} pk_kernel;

#endif
