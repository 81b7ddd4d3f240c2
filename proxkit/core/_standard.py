"""The standard problem behind a user's: real, with a vector or a matrix of like columns as its variable."""

from typing import Any

from proxkit.core._types import Array
from proxkit.core._validation import as_real


class Standard:
    """``problem`` as solvers, sieves and certificates take it, and the conversions to it and back.

    This class serves a problem that is standard already.
    """

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def lower(self, x: Any, name: str) -> Array:
        """A user's point as a point of ``problem``. It may share the caller's memory."""
        point = as_real(x, name)
        if point.shape != self.problem.shape:
            raise ValueError(
                f"{name} has shape {point.shape}, but the problem's x has shape {self.problem.shape}"
            )
        return point

    def lower_dual(self, dual: Any) -> Array:
        """A user's dual point as one of ``problem``."""
        point, shape = as_real(dual, "dual"), self.problem.dual_shape
        if point.shape != shape:
            raise ValueError(f"dual has shape {point.shape}, but the problem's dual has shape {shape}")
        return point

    def lift(self, x: Array) -> Any:
        """A point or a gradient of ``problem`` in the user's shape and type."""
        return x

    def lift_dual(self, dual: Array) -> Any:
        """A dual point of ``problem`` in the user's shape and type."""
        return dual
