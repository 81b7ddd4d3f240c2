from proxkit_cy.kernel import Kernel

class L0Ball(Kernel):
    k: int
    def __init__(self, k: int) -> None: ...

class L0BallAffine(L0Ball): ...
