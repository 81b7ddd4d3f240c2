"""Adaptive sieving for any penalty whose prox keeps zeros at zero, known only by that prox and its value.

The targets of a block go through their rounds together. Each works until it has a question about the penalty,
and the oracle answers all of these at once.

The duality gap needs no conjugate. A prox-gradient step from x, where minus the gradient is z, lands on p
with a subgradient y, so g*(y) = <y, p> - g(p). If the prox also sends (z - y) / theta to zero, g* is -g(0)
there. The point z / (1 + theta) lies between the two, and convexity bounds g* at it.
"""

cimport cython
from cpython.ref cimport PyObject
from libc.math cimport INFINITY, NAN, fabs, floor, isfinite, ldexp, log2, pow, sqrt
from libc.string cimport memcpy, memset

from proxkit_cy.batch.coding cimport (
    ERROR, GAP, ITERATIONS, KKT, OBJECTIVE, ROUNDS, SIZE, Coder, Reduced, Task, gives_up, grow,
)
from proxkit_cy.batch.dictionary cimport Dictionary, Point, Side
from proxkit_cy.batch.oracle cimport CONJUGATE, PROX, VALUE, Kind, Oracle, Question
from proxkit_cy.batch.secant cimport Secant
from proxkit_cy.common.selection cimport kth_largest
from proxkit_cy.common.vector cimport axpy, dot
from proxkit_cy.kernel cimport Kernel
from proxkit_cy.solvers.quadratic cimport Scratch, SmallSolver

import numpy as np


cdef extern from "Python.h":
    # It only reads memory, and nobody else holds the list.
    PyObject* PyList_GET_ITEM(PyObject* items, Py_ssize_t index) nogil

# What a seat is waiting for, or that it is free.
cdef enum Phase:
    FREE, TEST_STEP, PENALTY, LANDED_PENALTY, BALL_TEST, DUAL_VALUE, SOLVING

cdef enum:
    BALL_TESTS = 12     # each 4 times as modest as the last
    ROUGH_ROUNDS = 20   # the most rounds on scans alone, where only a survey can certify

# How far a round that found new atoms lowers the residual, where each call of the prox serves one target.
cdef double ROUGH = 0.05


# What every seat must know of its Lockstep. everyone lists all atoms, and labels may be NULL.
cdef struct Rules:
    bint symmetric, affine, by_prox, by_conjugate
    double step, tol, at_zero
    double bounds[2]
    Py_ssize_t wanted, max_iter
    const Py_ssize_t* everyone
    const Py_ssize_t* labels


@cython.auto_pickle(False)
cdef class Lockstep(Coder):
    """Codes blocks of targets, up to width at a time and within about budget bytes for their problems.

    A penalty that is symmetric and separable holds a zero while the correlation is within bounds, above and
    below, so scans certify it. Any other is certified by a survey, a prox step on all atoms, and its bounds
    only guide the search. dual says where a gap comes from: "prox", "conjugate" or None. at_zero is the
    penalty of the zero code, and labels are those of its groups, or None.
    """

    cdef Oracle oracle
    cdef Rules rules
    cdef list seats
    cdef Scratch tables
    cdef const Py_ssize_t[::1] everyone, labels
    cdef double budget
    cdef Py_ssize_t width, serial

    def __init__(self, Dictionary dictionary not None, Oracle oracle not None, *, double lam, bint convex,
                 bint symmetric, bint separable, bint affine, bounds, dual, double at_zero, labels,
                 Py_ssize_t wanted, Py_ssize_t width, double budget, double tol, Py_ssize_t max_iter):
        Coder.__init__(self, dictionary, SmallSolver(), Kernel(), lam, 0, 0, False, affine, wanted, 0, tol,
                       max_iter)
        if not 1 <= width <= 4096 or dictionary.n_main < dictionary.n:
            raise ValueError("width must be from 1 to 4096, and the penalty must cover every atom")
        self.bounds[0], self.bounds[1] = bounds
        self.everyone = np.arange(dictionary.n)
        self.rules = Rules(symmetric, affine, dual == "prox", dual == "conjugate", dictionary.longest ** -2,
                           tol, at_zero, self.bounds, self.wanted, max_iter, &self.everyone[0], NULL)
        if labels is not None and not symmetric:
            self.labels = np.unique(np.reshape(labels, dictionary.n), return_inverse=True)[1]
            self.rules.labels = &self.labels[0]
        self.width, self.in_step, self.budget, self.tables = width, width > 1, budget, Scratch()
        self.seats = [Seat(dictionary, lam, convex, separable) for _ in range(width)]
        self.oracle = oracle

    cdef int settle(self, Task* task) except -1 nogil:
        cdef Py_ssize_t j
        cdef double total = 0.0
        for j in range(task.point.count if self.affine else 0):
            total += task.point.x[j]
        for j in range(task.point.count if self.affine else 0):
            task.point.x[j] += (1 - total) / task.point.count
        return 0

    cdef int sieve(self, Point** live, Py_ssize_t count) except -1 nogil:
        if self.oracle is None:
            with gil:
                raise ValueError("there is no oracle")
        cdef Py_ssize_t i, scanned
        cdef PyObject** seats = <PyObject**> self.tables.reserve((2 * self.width + count) * sizeof(void*))
        cdef Point** scanning = <Point**> (seats + 2 * self.width)
        for i in range(self.width):
            seats[i] = PyList_GET_ITEM(<PyObject*> self.seats, i)
            (<Seat> seats[i]).prepare(self.rules, self.reduced, i)
        while count and not self.reduced.stop[0]:
            scanned = 0
            for i in range(count):
                if not self.rules.symmetric and not (<Task*> live[i]).surveyed:
                    (<Task*> live[i]).surveyed = 2 * self.wanted
                if not (<Task*> live[i]).surveyed:
                    self.aim(<Task*> live[i])
                    scanning[scanned] = live[i]
                    scanned += 1
            if scanned:
                self.dictionary.scan(scanning, scanned, self.scan_memory, self.reduced.stop)
            count = self.round(live, count, seats, <Question**> (seats + self.width))
        return 0

    cdef Py_ssize_t round(self, Point** live, Py_ssize_t count, PyObject** seats,
                          Question** questions) except -1 nogil:
        """Certify and improve each point. Those that need another round are left in live, and counted."""
        cdef Py_ssize_t i, begun = 0, kept = 0, asked = 1
        cdef double held
        while (asked or begun < count) and not self.reduced.stop[0]:
            asked, held = 0, 0.0
            for i in range(self.width):
                if (<Seat> seats[i]).phase != FREE:
                    (<Seat> seats[i]).proceed()
                while True:
                    if (<Seat> seats[i]).phase == FREE and (<Seat> seats[i]).goes_on:
                        live[kept], (<Seat> seats[i]).goes_on = &(<Seat> seats[i]).task.point, False
                        kept += 1
                    if (<Seat> seats[i]).phase != FREE or begun == count or (asked and held > self.budget):
                        break
                    self.serial, begun = self.serial + 1, begun + 1
                    (<Seat> seats[i]).take(<Task*> live[begun - 1], self.serial)
                if (<Seat> seats[i]).phase != FREE:
                    questions[asked] = &(<Seat> seats[i]).question
                    asked += 1
                    held += 16.0 * (<Seat> seats[i]).task.point.count ** 2
            if asked:
                self.oracle.answer(questions, asked)
        return kept


include "seat.pxi"
