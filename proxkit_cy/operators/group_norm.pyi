from proxkit_cy.kernel import Kernel

class GroupNorm(Kernel):
    def __init__(self, l1: float = ...) -> None: ...
