from typing import Any

from numpy.typing import NDArray

from proxkit_cy.kernel import Kernel

class Oracle: ...

class Compiled(Oracle):
    def __init__(self, kernel: Kernel, weights: NDArray[Any] | None, factor: float) -> None: ...

class Interpreted(Oracle):
    def __init__(self, operator: Any, n: int, symmetric: bool, separable: bool) -> None: ...
