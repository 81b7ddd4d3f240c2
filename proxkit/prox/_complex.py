"""Complex input for operators that are written for real arrays."""

from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar

import numpy as np

from proxkit.core._flat_prox import Moduli
from proxkit.core._pairs import from_reals, to_reals
from proxkit.core._prox import ProxOperator
from proxkit.core._types import Array, Shape

Kind = TypeVar("Kind", bound=type)

_METHODS = (
    "__call__",
    "prox",
    "conjugate",
    "dual_scale",
    "prox_conjugate",
    "jacobian",
    "project_subdifferential",
)


def takes_complex(kind: Kind) -> Kind:
    """Make a class send complex input to its ``flat_form``, or its moduli if it is ``absolute``."""
    for name in _METHODS:
        method = vars(kind).get(name)
        if isinstance(method, FunctionType) and not getattr(method, "__isabstractmethod__", False):
            setattr(kind, name, _diverting(method))
    return kind


def _diverting(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def diverting(self: ProxOperator, *arguments: Any, **named: Any) -> Any:
        x: Any = arguments[0] if arguments else named.get("x", named.get("z"))
        if (x.dtype.kind == "c" if type(x) is np.ndarray else np.iscomplexobj(x)) or self.is_complex:
            return _on_pairs(self, method.__name__, np.shape(x), arguments, named)
        return method(self, *arguments, **named)

    return diverting


def _on_pairs(operator: ProxOperator, name: str, shape: Shape, arguments: Any, named: dict[str, Any]) -> Any:
    flat = operator.flat_form(shape, True) or (Moduli(operator, shape, True) if operator.absolute else None)
    if flat is None:
        raise ValueError(
            f"x must hold real numbers: {type(operator).__name__} is not defined for complex ones"
        )

    def lower(value: Any) -> Any:
        return to_reals(value, True) if np.shape(value) == shape else value

    def lift(flat: Array) -> Array:
        return from_reals(flat, shape, True)

    out = getattr(flat, name)(*map(lower, arguments), **{key: lower(value) for key, value in named.items()})
    if callable(out):
        return lambda direction: lift(out(lower(direction)))
    return lift(out) if isinstance(out, np.ndarray) else out
