from proxkit_cy.kernel cimport Kernel


cdef class L1(Kernel):
    cdef readonly double ridge

cdef class L1Affine(L1):
    pass
