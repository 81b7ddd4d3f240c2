from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

class Scratch: ...
class Quadratic: ...
class Face: ...

class SmallSolver:
    def minimize(
        self,
        hessian: _Array,
        x: _Array,
        gradient: _Array,
        weights: _Array,
        ridge: _Array,
        affine: _Array | None,
        lam: float,
        tol: float,
        max_iter: int,
    ) -> tuple[_Array, int]: ...
