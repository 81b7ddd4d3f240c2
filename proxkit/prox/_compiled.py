"""The Python side of a compiled operator: shapes, dtypes, weights and forced zeros."""

import copy
import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from proxkit.core._prox import ProxOperator
from proxkit.core._structure import (
    BlockForm,
    KernelForm,
)
from proxkit.core._types import Array, Shape
from proxkit.core._validation import as_number
from proxkit.prox._complex import takes_complex
from proxkit.prox._shared import aligned, as_input, like_input
from proxkit_cy.kernel import Kernel


def as_zero(zero: Any) -> Array | None:
    """The ``zero`` option: None, a row, or a row for each column (-1 for none)."""
    if zero is None:
        return None
    zero = np.asarray(zero)
    if zero.dtype.kind not in "iu" or zero.ndim > 1 or (zero < -1).any():
        raise ValueError(f"zero must be a row number, or one for each column, got {zero!r}")
    return zero.astype(np.intp)


@takes_complex
class Compiled(ProxOperator):
    """An operator whose work is done by a ``Kernel``.

    It acts on each column of a matrix, or with ``_columnwise = False`` on all entries as one vector.
    ``weights`` is the kernel's parameter for each entry: a number, one for each row, or one for each entry.
    """

    weights: Array | None = None
    _columnwise = True
    _shortens = False

    @abstractmethod
    def _build(self) -> Kernel:
        """Make the kernel."""

    @cached_property
    def _built(self) -> Kernel:
        return self._build()

    @property
    def _zero(self) -> Array | None:
        """The ``zero`` option, which only some operators take."""
        return self.__dict__.get("zero")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_built"}

    def _by_column(self, x: Array) -> bool:
        return x.ndim > 1 and self._columnwise and (self._zero is not None or not self.separable)

    def _rows(self, x: Array) -> Array:
        """``x`` as the kernel wants it: a contiguous row for each vector."""
        if x.ndim == 1:
            return np.ascontiguousarray(x, np.float64)[None]
        if self._by_column(x):
            return np.ascontiguousarray(x.reshape(len(x), math.prod(x.shape[1:])).T, np.float64)
        return np.ascontiguousarray(x, np.float64).reshape(1, -1)

    def _entry_weights(self, shape: Shape) -> Array | None:
        """``weights``, broadcast to an input of this shape."""
        weights = self.weights
        if weights is None or weights.shape == shape:
            return weights
        return np.broadcast_to(aligned(weights, shape, "weights"), shape)

    def _options(self, x: Array) -> tuple[Array | None, Array | None]:
        """The kernel's ``weights`` and ``zero`` for this input."""
        weights, zero = self._entry_weights(x.shape), self._zero
        if x.ndim == 1 and zero is None:
            return None if weights is None else np.ascontiguousarray(weights)[None], None
        if weights is not None:
            shared = self._by_column(x) and x.ndim == 2 and weights.strides[1] == 0
            weights = self._rows(weights[:, :1] if shared else weights)
        if zero is not None and zero.ndim == 0:
            zero = np.full(math.prod(x.shape[1:]), zero)
        return weights, zero

    def __call__(self, x: Array) -> float:
        x = as_input(x)
        return self._built.value_rows(self._rows(x), *self._options(x))

    def prox(self, x: Array, step: float) -> Array:
        x = as_input(x)
        out = self._built.prox_rows(self._rows(x), as_number(step, "step"), *self._options(x))
        out = out[0] if x.ndim == 1 else (out.T if self._by_column(x) else out).reshape(x.shape)
        return like_input(out, x)

    def conjugate(self, z: Array) -> float | None:
        z = as_input(z)
        value = self._built.conjugate_rows(self._rows(z), *self._options(z))
        return None if math.isnan(value) else value

    def dual_scale(self, z: Array) -> float:
        z = as_input(z)
        return self._built.dual_scale_rows(self._rows(z), *self._options(z))

    def _sliced(self, keep: Array, shape: Shape) -> "Compiled":
        """This operator with its ``weights`` and ``zero`` cut down to the rows ``keep``."""
        if self.weights is None and self._zero is None:
            return self
        other = copy.copy(self)
        if self.weights is not None and self.weights.ndim:
            other.weights = self.weights[keep]
        if self._zero is not None:
            position = np.full(shape[0] + 1, -1, np.intp)
            position[keep] = np.arange(len(keep))
            vars(other)["zero"] = np.asarray(position[self._zero])
        return other

    def restrict(self, keep: Array, shape: Shape) -> ProxOperator:
        return self._sliced(keep, shape) if self.symmetric else super().restrict(keep, shape)

    def with_zero(self, zero: Array) -> ProxOperator | None:
        # A forced zero must do no more than shorten the kernel's vector.
        if self._zero is not None or not (self.symmetric or self.separable or self._shortens):
            return None
        other = copy.copy(self)
        vars(other).update(zero=zero, symmetric=False, _columnwise=True)
        return other

    def kernel_form(self, shape: Shape) -> KernelForm | None:
        return KernelForm(self._built, self._entry_weights(shape)) if self._zero is None else None

    def _times(self, factors: Array, shape: Shape) -> "Compiled":
        """A copy whose weights are multiplied by a factor for each row."""
        other, weights = copy.copy(self), self._entry_weights(shape)
        other.weights = factors if weights is None else weights * aligned(factors, shape, "factors")
        other.symmetric = False
        return other

    def block_form(self, shape: Shape) -> BlockForm | None:
        if not self.separable or self._zero is not None:
            return None
        return BlockForm(self._built, self._entry_weights(shape), None)

    def _free(self, shape: Shape) -> Array:
        """A mask of the entries that ``zero`` leaves alone."""
        if self._zero is None:
            return np.ones(shape, bool)
        rows = np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1))
        return np.broadcast_to(rows != self._zero, shape)
