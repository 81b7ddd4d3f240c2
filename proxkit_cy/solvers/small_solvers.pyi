from proxkit_cy.kernel import Kernel
from proxkit_cy.solvers.quadratic import SmallSolver

class ActiveSet(SmallSolver): ...

class KernelSolver(SmallSolver):
    def __init__(self, kernel: Kernel, weight: float, step: float) -> None: ...

class ProximalGradient(KernelSolver):
    def __init__(
        self,
        kernel: Kernel,
        weight: float,
        step: float,
        accelerated: bool,
        restart: bool,
        backtracking: bool,
        margin: float,
    ) -> None: ...

class SupportProjection(KernelSolver):
    def __init__(self, kernel: Kernel, weight: float, step: float, by_support: bool) -> None: ...

class Pursuit(KernelSolver): ...

class Greedy(KernelSolver):
    def __init__(self, kernel: Kernel, weight: float, step: float, k: int) -> None: ...
