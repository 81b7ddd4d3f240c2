from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

TILE_SIZE: int

class Dictionary:
    n: int
    p: int

class Dense(Dictionary):
    def __init__(
        self,
        atoms: _Array,
        order: _Array,
        tiles: _Array,
        centres: _Array,
        extents: _Array,
        squares: _Array,
        n_main: int,
    ) -> None: ...

class Sparse(Dictionary):
    def __init__(
        self, data: _Array, columns: _Array, starts: _Array, p: int, squares: _Array, n_main: int
    ) -> None: ...

class Gram(Dictionary):
    def __init__(self, coarse: _Array, fine: _Array, squares: _Array, n_main: int) -> None: ...
