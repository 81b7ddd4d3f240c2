from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

class DualNewton:
    def __init__(
        self,
        atoms: _Array,
        transposed: _Array,
        targets: _Array,
        spread: _Array,
        stiff: int,
        weight: float,
        ridge: float,
        affine: bool,
    ) -> None: ...
