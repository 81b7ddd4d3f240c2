from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def iterate(
    sizes: _Array,
    center: _Array,
    damping: _Array,
    radii: _Array,
    x: _Array,
    z: _Array,
    tau: float,
    sigma: float,
    relaxation: float,
    steps: int,
) -> None: ...
