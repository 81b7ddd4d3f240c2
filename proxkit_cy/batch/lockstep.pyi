from typing import Any

from numpy.typing import NDArray

from proxkit_cy.batch.coding import Coder
from proxkit_cy.batch.dictionary import Dictionary
from proxkit_cy.batch.oracle import Oracle

class Lockstep(Coder):
    def __init__(
        self,
        dictionary: Dictionary,
        oracle: Oracle,
        *,
        lam: float,
        convex: bool,
        symmetric: bool,
        separable: bool,
        affine: bool,
        bounds: tuple[float, float],
        dual: str | None,
        at_zero: float,
        labels: NDArray[Any] | None,
        wanted: int,
        width: int,
        budget: float,
        tol: float,
        max_iter: int,
    ) -> None: ...
