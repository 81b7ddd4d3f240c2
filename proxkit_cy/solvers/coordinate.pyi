from typing import Any

from numpy.typing import NDArray

from proxkit_cy.kernel import Kernel

_Array = NDArray[Any]

LARGEST_BLOCK: int

def descend(
    matrix: Any,
    gram: bool,
    start: _Array,
    state: _Array,
    kernel: Kernel,
    weights: _Array | None,
    labels: _Array | None,
    lam: float,
    goal: float,
    reduction: float,
    most: int,
) -> tuple[_Array, int, float]: ...
