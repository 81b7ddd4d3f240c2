from typing import Any

from numpy.typing import NDArray

from proxkit_cy.batch.dictionary import Dictionary
from proxkit_cy.batch.dual_newton import DualNewton
from proxkit_cy.kernel import Kernel
from proxkit_cy.solvers.quadratic import SmallSolver

_Array = NDArray[Any]

FIGURES: tuple[str, ...]

class Coder:
    def __init__(
        self,
        dictionary: Dictionary,
        solver: SmallSolver,
        kernel: Kernel,
        lam: float,
        weight: float,
        ridge: float,
        l1_form: bool,
        affine: bool,
        wanted: int,
        step: float,
        tol: float,
        max_iter: int,
    ) -> None: ...
    def code(
        self,
        targets: _Array | None,
        own: _Array,
        stop: _Array,
        start: DualNewton | None = ...,
        first: Any = ...,
    ) -> tuple[_Array, _Array, _Array, _Array]: ...
