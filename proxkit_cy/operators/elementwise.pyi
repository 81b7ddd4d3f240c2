from proxkit_cy.kernel import Kernel

class Elementwise(Kernel):
    def __init__(self, name: str, a: float = ..., b: float = ...) -> None: ...
