"""``check_linop`` and the laws of a linear map."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator

from proxkit.core import LinearMap, _numeric
from proxkit.core._linear import as_linear_map
from proxkit.core._numeric import inner
from proxkit.core._types import Array
from proxkit.core._validation import as_array
from proxkit.testing._cases import SCALES, as_plan, draw_cases
from proxkit.testing._laws import chosen
from proxkit.testing._points import run_laws
from proxkit.testing._trial import Violation, as_output, show, unit

_length = _numeric.norm
_SLACK = 1e-10


def check_linop(
    op: Any, *, laws: str | Iterable[str] | None = None, examples: int = 40, seed: int = 0, at: Any = None
) -> None:
    """Test that ``op`` is linear, that its adjoint is its adjoint, and that its ``norm`` is a bound.

    Parameters
    ----------
    op : LinearMap, or a SciPy or PyLops operator
        The map. It must compute in float64.
    laws, examples, seed
        As for ``check_prox``.
    at : array, optional
        Test only this vector, as printed by a failure.

    Raises
    ------
    AssertionError
        It names the law, says what was seen, and gives a small case to paste.
    """
    __tracebackhide__ = True
    label, op = type(op).__name__, as_linear_map(op, "op")
    if at is None:
        points = [case.x for case in draw_cases((op.shape[1],), as_plan(examples, SCALES, seed))]
    else:
        points = [as_array(at, "at", ndim=(1,))]
    run_laws(op, label, "check_linop(op", chosen(LAWS, laws), points)


def _apply(op: LinearMap, x: Array) -> Array:
    return as_output(op.apply(x.copy()), np.zeros((op.shape[0], *x.shape[1:])), "apply")


def _adjoint(op: LinearMap, z: Array) -> Array:
    return as_output(op.adjoint(z.copy()), np.zeros((op.shape[1], *z.shape[1:])), "adjoint")


def _gain(op: LinearMap, rng: Generator) -> float:
    """How much the map stretches a random vector. It sets the rounding error without trusting ``norm``."""
    return max(_length(_apply(op, unit(rng.standard_normal(op.shape[1])))) for _ in range(3))


def conduct(op: LinearMap, x: Array, rng: Generator) -> None:
    """``apply`` and ``adjoint`` fit ``shape``, leave their input alone, and do not reuse their output."""
    for name, checked, v in (("apply", _apply, x), ("adjoint", _adjoint, rng.standard_normal(op.shape[0]))):
        expected, method = checked(op, v), getattr(op, name)
        held = method(given := v.copy())
        if not np.array_equal(given, v):
            raise Violation(f"{name} changed its input to {show(given)}")
        method(rng.standard_normal(v.shape))
        if _length(held - expected) > _SLACK * _length(expected):
            raise Violation(f"{name} gave another result for the same input, or overwrote an earlier one")


def linear(op: LinearMap, x: Array, rng: Generator) -> None:
    """``B (x - 2 y) = B x - 2 B y``."""
    y = (_length(x) or 1.0) * unit(rng.standard_normal(x.shape))
    found, expected = _apply(op, x - 2 * y), _apply(op, x) - 2 * _apply(op, y)
    if _length(found - expected) > _SLACK * _gain(op, rng) * _length(y):
        raise Violation(f"for y = {show(y)} the two sides are {show(found)} and {show(expected)}")


def adjoint(op: LinearMap, x: Array, rng: Generator) -> None:
    """``<B x, z> = <x, B' z>``."""
    z = unit(rng.standard_normal(op.shape[0]))
    left, right = inner(_apply(op, x), z), inner(x, _adjoint(op, z))
    if abs(left - right) > _SLACK * _gain(op, rng) * _length(x):
        raise Violation(f"for z = {show(z)} the two sides are {left:.10g} and {right:.10g}")


def columns(op: LinearMap, x: Array, rng: Generator) -> None:
    """On a matrix, in either memory order, ``apply`` and ``adjoint`` act on each column."""
    for name, checked, v in (("apply", _apply, x), ("adjoint", _adjoint, rng.standard_normal(op.shape[0]))):
        block = np.array([v, (_length(v) or 1.0) * unit(rng.standard_normal(v.shape))])
        expected = np.array([checked(op, row) for row in block]).T
        for given in (block.T.copy("C"), block.T.copy("F")):
            found = as_output(getattr(op, name)(given), expected, name)
            if _length(found - expected) > _SLACK * _gain(op, rng) * _length(block):
                raise Violation(f"{name} gave {show(found)}, but column by column {show(expected)}")


def matrix(op: LinearMap, x: Array, rng: Generator) -> None:
    """``matrix() @ x = B x``."""
    if (explicit := op.matrix()) is None:
        return
    if explicit.shape != tuple(op.shape):
        raise Violation(f"the matrix has shape {explicit.shape}, but the map {op.shape}")
    if _length(explicit @ x - _apply(op, x)) > _SLACK * _gain(op, rng) * _length(x):
        raise Violation(f"the two sides are {show(explicit @ x)} and {show(_apply(op, x))}")


def norm(op: LinearMap, x: Array, rng: Generator) -> None:
    """``|B v| <= norm * |v|`` for all ``v``."""
    v = unit(unit(x) + 0.1 * unit(rng.standard_normal(x.shape)))
    for _ in range(50):
        v = unit(_adjoint(op, unit(_apply(op, v))))
    if not (stretch := _length(_apply(op, v))) <= op.norm * (1 + 1e-8):
        raise Violation(f"norm is {op.norm:.8g}, but the map stretches {show(v)} by {stretch:.8g}")


LAWS = (conduct, linear, adjoint, columns, matrix, norm)
