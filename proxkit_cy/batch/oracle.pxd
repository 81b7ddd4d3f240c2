cdef enum Kind:
    PROX, VALUE, CONJUGATE


# What one target wants to know of g at the vector x.
cdef struct Question:
    Kind kind
    const double* x
    Py_ssize_t size
    const Py_ssize_t* atoms     # those of the entries, increasing; NULL if x has an entry for every atom
    Py_ssize_t seat, serial     # who asks, and a number that changes whenever its atoms do
    double step
    double* out                 # for the prox
    double value                # g(x), or g*(scale x)
    double scale


cdef class Oracle:
    cdef int answer(self, Question** questions, Py_ssize_t count) except -1 nogil
