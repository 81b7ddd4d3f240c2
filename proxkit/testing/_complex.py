"""Complex parts, as the real ones on pairs of numbers that the laws are written for."""

from typing import Any

import numpy as np

from proxkit.core._flat_prox import FlatPenalty, flat_penalty
from proxkit.core._pairs import from_reals
from proxkit.core._prox import ProxOperator
from proxkit.core._types import Shape

NOTE = "Arrays are shown flat, with the real and the imaginary part of each entry side by side."


def wants_pairs(dtype: Any, part: Any, point: Any = None) -> bool:
    """Whether the inputs are complex: as ``dtype`` says, or else as the part or the given point is."""
    if dtype is None:
        return part.is_complex or np.iscomplexobj(point)
    try:
        return {"f": False, "c": True}[np.dtype(dtype).kind]
    except (KeyError, TypeError):
        raise ValueError(f"dtype must be float or complex, got {dtype!r}") from None


class _OnPairs(FlatPenalty):
    """Calls the operator's own methods with complex arrays. What solvers call instead counts as a form."""

    def flat_form(self, shape: Shape, pairs: bool) -> ProxOperator | None:
        return None if pairs else flat_penalty(self.operator, self._shape, True)


def on_pairs(op: ProxOperator, shape: Shape) -> ProxOperator:
    """``op`` on complex arrays of this shape, as an operator on flat real vectors."""
    x = from_reals(np.random.default_rng(0).standard_normal(2 * int(np.prod(shape))), shape, True)
    try:
        op(x), op.prox(x, 1.0)
    except (TypeError, ValueError) as error:
        # Solvers show an absolute operator only the moduli.
        if not op.absolute:
            raise ValueError(f"dtype is complex, but {op!r} does not take complex input: {error}") from error
        return flat_penalty(op, shape, True)
    return _OnPairs(op, shape, True)
