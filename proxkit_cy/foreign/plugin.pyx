"""A kernel that another package wrote against proxkit_kernel.h."""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_IsValid
from libc.math cimport NAN

from proxkit_cy.kernel cimport Kernel

import ctypes

import numpy as np

ctypedef double (*Measure)(const double*, const double*, const double*, Py_ssize_t, double*) noexcept nogil


cdef extern from "include/proxkit_kernel.h":
    enum:
        PK_KERNEL_VERSION
    const char* PK_KERNEL_CAPSULE

    ctypedef struct pk_kernel:
        int version
        void (*prox)(const double*, const double*, const double*, double*, Py_ssize_t, double,
                     double*) noexcept nogil
        Measure value, conjugate, dual_scale
        Py_ssize_t (*work_size)(const double*, Py_ssize_t) noexcept nogil
        int (*accepts)(const double*, Py_ssize_t) noexcept nogil


@cython.auto_pickle(False)
cdef class Plugin(Kernel):
    """source is a capsule that holds a pk_kernel, or a ctypes integer that lies at the start of one."""

    cdef pk_kernel table
    cdef const double* parameters
    cdef object source, numbers

    def __cinit__(self, source, parameters):
        cdef const pk_kernel* table
        if PyCapsule_IsValid(source, PK_KERNEL_CAPSULE):
            table = <const pk_kernel*> PyCapsule_GetPointer(source, PK_KERNEL_CAPSULE)
        elif isinstance(source, ctypes.c_int) and not source._b_needsfree_:
            table = <const pk_kernel*> <size_t> ctypes.addressof(source)
        else:
            raise ValueError(
                "kernel() must return a capsule named 'proxkit.kernel', or "
                f"ctypes.c_int.in_dll(library, name), got {source!r}"
            )
        if not 1 <= table.version <= PK_KERNEL_VERSION:
            raise ValueError(f"the kernel has version {table.version}, but this proxkit reads versions 1 to "
                             f"{PK_KERNEL_VERSION}")
        if table.prox == NULL or table.value == NULL:
            raise ValueError("the kernel must set prox and value")
        self.table, self.source, self.numbers = table[0], source, np.array(parameters, np.float64).ravel()
        cdef const double[::1] numbers = self.numbers
        self.parameters = &numbers[0] if numbers.shape[0] else NULL

    cdef Py_ssize_t work_size(self, Py_ssize_t n) noexcept nogil:
        return 0 if self.table.work_size == NULL else max(self.table.work_size(self.parameters, n), 0)

    cdef bint accepts(self, Py_ssize_t n) noexcept nogil:
        return self.table.accepts == NULL or self.table.accepts(self.parameters, n)

    cdef void prox(self, const double* x, const double* weights, double* out, Py_ssize_t n, double step,
                   double* work) noexcept nogil:
        self.table.prox(self.parameters, x, weights, out, n, step, work)

    cdef double value(self, const double* x, const double* weights, Py_ssize_t n,
                      double* work) noexcept nogil:
        return self.table.value(self.parameters, x, weights, n, work)

    cdef double dual_scale(self, const double* z, const double* weights, Py_ssize_t n,
                           double* work) noexcept nogil:
        if self.table.dual_scale == NULL:
            return 1.0
        return self.table.dual_scale(self.parameters, z, weights, n, work)

    cdef double conjugate(self, const double* z, const double* weights, Py_ssize_t n,
                          double* work) noexcept nogil:
        if self.table.conjugate == NULL:
            return NAN
        return self.table.conjugate(self.parameters, z, weights, n, work)
