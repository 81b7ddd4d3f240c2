from typing import Any

from numpy.typing import NDArray

from proxkit_cy.kernel import Kernel

class Function:
    def __init__(self, function: Any, compiled: bool) -> None: ...
    def each(self, points: NDArray[Any]) -> NDArray[Any]: ...

class Scalar(Kernel):
    def __init__(self, phi: Function, second: Function) -> None: ...
    def check(self) -> None: ...

class Even(Scalar):
    def __init__(
        self, phi: Function, second: Function, points: NDArray[Any], slopes: NDArray[Any], bounded: bool
    ) -> None: ...
