from proxkit_cy.kernel import Kernel

class L1(Kernel):
    ridge: float
    def __init__(self, ridge: float = ...) -> None: ...

class L1Affine(L1): ...
