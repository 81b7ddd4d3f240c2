"""Where the lockstep sieve learns about a penalty: from a kernel, or from an operator written in Python."""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport NAN
from libc.string cimport memcpy

from proxkit_cy.kernel cimport Kernel
from proxkit_cy.solvers.quadratic cimport Scratch

import numpy as np

cdef object empty = np.empty, contiguous = np.ascontiguousarray, float64 = np.dtype(np.float64)


@cython.auto_pickle(False)
cdef class Oracle:
    """Answers many targets' questions at once. An instance serves one thread."""

    cdef int answer(self, Question** questions, Py_ssize_t count) except -1 nogil:
        with gil:
            raise TypeError("make a Compiled or an Interpreted oracle")


@cython.final
@cython.auto_pickle(False)
cdef class Compiled(Oracle):
    """factor times a kernel that takes any subset of the atoms. weights is None, or has one for each."""

    cdef Kernel kernel
    cdef const double[::1] weights
    cdef bint weighted
    cdef double factor
    cdef Scratch memory

    def __cinit__(self, Kernel kernel not None, const double[::1] weights, double factor):
        self.kernel, self.weights, self.weighted, self.factor = kernel, weights, weights is not None, factor
        self.memory = Scratch()

    cdef int answer(self, Question** questions, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(count):
            self.answer_one(questions[i])
        return 0

    cdef int answer_one(self, Question* question) except -1 nogil:
        cdef Py_ssize_t j, size = question.size
        if not self.kernel.accepts(size):
            with gil:
                raise ValueError(f"the penalty cannot take a vector with {size} entries")
        cdef Py_ssize_t last = question.atoms[size - 1] if question.atoms else size - 1
        if self.weighted and last >= self.weights.shape[0]:
            with gil:
                raise ValueError("there are fewer weights than atoms")
        cdef Py_ssize_t needed = 2 * size + self.kernel.work_size(size)
        cdef double* z = <double*> self.memory.reserve(needed * sizeof(double))
        cdef double* weights = z + size if self.weighted else NULL
        cdef double* work = z + 2 * size
        for j in range(size if self.weighted else 0):
            weights[j] = self.weights[question.atoms[j] if question.atoms else j]
        if question.kind == PROX:
            self.kernel.prox(question.x, weights, question.out, size, self.factor * question.step, work)
        elif question.kind == VALUE:
            question.value = self.factor * self.kernel.value(question.x, weights, size, work)
        else:
            for j in range(size):
                z[j] = question.x[j] / self.factor
            question.scale = self.kernel.dual_scale(z, weights, size, work)
            for j in range(size):
                z[j] *= question.scale
            question.value = self.factor * self.kernel.conjugate(z, weights, size, work)
        return 0


cdef void* address(array) except NULL:
    """The memory of a contiguous array, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* memory = view.buf
    PyBuffer_Release(&view)
    return memory


cdef object copied(const double* x, Py_ssize_t size):
    array = empty(size)
    memcpy(address(array), x, size * sizeof(double))
    return array


cdef object prox_of(operator, x, double step):
    out = contiguous(operator.prox(x, step), float64)
    if out.shape != x.shape:
        raise ValueError(f"the penalty's prox returned shape {out.shape} for x of shape {x.shape}")
    return out


@cython.final
@cython.auto_pickle(False)
cdef class Interpreted(Oracle):
    """An operator on ``n`` atoms, with the methods of a ``ProxOperator``.

    A symmetric one takes any subset of the atoms as it is. If it is separable too, one call of its prox
    serves all the targets that take the same step.
    """

    cdef object operator
    cdef Py_ssize_t n
    cdef bint symmetric, separable
    cdef dict restricted

    def __cinit__(self, operator not None, Py_ssize_t n, bint symmetric, bint separable):
        self.operator, self.n, self.symmetric, self.separable = operator, n, symmetric, separable
        self.restricted = {}

    cdef int answer(self, Question** questions, Py_ssize_t count) except -1 nogil:
        with gil:
            self.answer_all(questions, count)
        return 0

    cdef int answer_all(self, Question** questions, Py_ssize_t count) except -1:
        cdef Py_ssize_t i
        steps = set()
        for i in range(count):
            if self.symmetric and self.separable and questions[i].kind == PROX:
                steps.add(questions[i].step)
            else:
                self.answer_one(questions[i])
        for step in steps:
            self.prox_together(questions, count, step)
        return 0

    cdef int prox_together(self, Question** questions, Py_ssize_t count, double step) except -1:
        cdef Py_ssize_t i, total = 0
        for i in range(count):
            total += questions[i].size if questions[i].kind == PROX and questions[i].step == step else 0
        joined = empty(total)
        cdef double* cursor = <double*> address(joined)
        for i in range(count):
            if questions[i].kind == PROX and questions[i].step == step:
                memcpy(cursor, questions[i].x, questions[i].size * sizeof(double))
                cursor += questions[i].size
        joined = prox_of(self.operator, joined, step)
        cursor = <double*> address(joined)
        for i in range(count):
            if questions[i].kind == PROX and questions[i].step == step:
                memcpy(questions[i].out, cursor, questions[i].size * sizeof(double))
                cursor += questions[i].size
        return 0

    cdef object operator_for(self, Question* question):
        if self.symmetric or question.atoms == NULL:
            return self.operator
        serial, operator = self.restricted.get(question.seat, (None, None))
        if serial != question.serial:
            keep = empty(question.size, np.intp)
            memcpy(address(keep), question.atoms, question.size * sizeof(Py_ssize_t))
            operator = self.operator.restrict(keep, (self.n,))
            self.restricted[question.seat] = question.serial, operator
        return operator

    cdef int answer_one(self, Question* question) except -1:
        operator, x = self.operator_for(question), copied(question.x, question.size)
        if question.kind == PROX:
            out = prox_of(operator, x, question.step)
            memcpy(question.out, address(out), question.size * sizeof(double))
        elif question.kind == VALUE:
            question.value = operator(x)
        else:
            question.scale = operator.dual_scale(x)
            value = operator.conjugate(question.scale * x)
            question.value = NAN if value is None else value
        return 0
