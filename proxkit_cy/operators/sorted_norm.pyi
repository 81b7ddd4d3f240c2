from typing import Any

from numpy.typing import NDArray

from proxkit_cy.kernel import Kernel

class SortedL1(Kernel):
    def __init__(self, weights: NDArray[Any]) -> None: ...
