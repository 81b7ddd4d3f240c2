# proxkit_kernel.h for Cython. The header states the contract.

from cpython.pycapsule cimport PyCapsule_New


cdef extern from "proxkit_kernel.h":
    enum:
        PK_KERNEL_VERSION
    const char* PK_KERNEL_CAPSULE

    ctypedef struct pk_kernel:
        int version
        void (*prox)(const double* parameters, const double* x, const double* weights, double* out,
                     Py_ssize_t n, double step, double* work) noexcept nogil
        double (*value)(const double* parameters, const double* x, const double* weights, Py_ssize_t n,
                        double* work) noexcept nogil
        Py_ssize_t (*work_size)(const double* parameters, Py_ssize_t n) noexcept nogil
        int (*accepts)(const double* parameters, Py_ssize_t n) noexcept nogil
        double (*conjugate)(const double* parameters, const double* z, const double* weights, Py_ssize_t n,
                            double* work) noexcept nogil
        double (*dual_scale)(const double* parameters, const double* z, const double* weights, Py_ssize_t n,
                             double* work) noexcept nogil


# What CompiledOperator.kernel returns. The kernel must be a variable of the module, so that it lives on.
cdef inline object as_capsule(pk_kernel* kernel):
    kernel.version = PK_KERNEL_VERSION
    return PyCapsule_New(kernel, PK_KERNEL_CAPSULE, NULL)
