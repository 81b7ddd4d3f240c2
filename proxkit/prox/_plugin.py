"""Compiled operators that other packages ship."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

from proxkit.core._prox import ProxOperator
from proxkit.core._types import Array, Shape
from proxkit.core._validation import as_array, as_weights
from proxkit.prox._compiled import Compiled
from proxkit_cy import foreign
from proxkit_cy.foreign.plugin import Plugin
from proxkit_cy.kernel import Kernel


def get_include() -> str:
    """The folder of ``proxkit_kernel.h`` and ``proxkit_kernel.pxd``, for building a ``CompiledOperator``.

    Examples
    --------
    >>> import os
    >>> import proxkit as pk
    >>> "proxkit_kernel.h" in os.listdir(pk.get_include())
    True
    """
    return str(Path(foreign.__file__).parent / "include")


class CompiledOperator(Compiled):
    """The base class of an operator that is written in C or Cython, against the header in ``get_include()``.

    A subclass sets the traits of ``ProxOperator`` and defines ``kernel``. This class supplies the value, the
    prox and the conjugate, for vectors and for each column of a matrix, and hands the kernel to the compiled
    solvers.

    Parameters
    ----------
    *parameters : float
        Numbers that each of the kernel's functions is given.
    weights : float or array, optional
        Nonnegative numbers that the kernel is given for each entry: one for all, one for each row, or one for
        each entry.
    """

    parameters: tuple[float, ...] = ()

    def __init__(self, *parameters: float, weights: Any = None) -> None:
        self.parameters = tuple(as_array(parameters, "parameters", ndim=(1,)).tolist()) if parameters else ()
        self.weights = None if weights is None else as_weights(weights, "weights")
        self.symmetric = self.symmetric and (self.weights is None or self.weights.ndim == 0)

    @abstractmethod
    def kernel(self) -> Any:
        """A ``pk_kernel``: as a capsule, or as ``ctypes.c_int.in_dll(library, name)`` for a C variable."""

    def _build(self) -> Kernel:
        return Plugin(self.kernel(), self.parameters)

    def restrict(self, keep: Array, shape: Shape) -> ProxOperator:
        # The class's own trait says whether the kernel takes shorter vectors, whatever the weights.
        return self._sliced(keep, shape) if type(self).symmetric else super().restrict(keep, shape)
