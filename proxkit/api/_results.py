"""``Path``: the results of one problem at many weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxkit.core import Array, Result
from proxkit.core._extras import require

_FIGURES = ("objective", "gap", "converged", "n_iter")


class Path(list[Result]):
    """A list of results, one for each ``lam``, whose figures can be read as arrays.

    Examples
    --------
    >>> import proxkit as pk
    >>> problem = pk.Problem(pk.smooth.SquaredDistance([3.0, 1.5]), pk.prox.L1())
    >>> pk.solve_path(problem, [2.0, 1.0]).coefficients
    array([[1. , 0. ],
           [2. , 0.5]])
    """

    @property
    def lams(self) -> Array:
        """The weight of each point."""
        return np.array([result.lam for result in self])

    @property
    def objectives(self) -> Array:
        """The objective of each point."""
        return np.array([result.objective for result in self])

    @property
    def coefficients(self) -> Array:
        """Each point's ``x``, stacked along a new first axis. Several variables are laid end to end."""
        return np.array([packed(result.x) for result in self])

    @property
    def intercepts(self) -> Array:
        """Each point's intercept; zero where the problem has none."""
        return np.array([0.0 if result.intercept is None else result.intercept for result in self])

    def to_frame(self, names: Sequence[Any] | None = None) -> Any:
        """A pandas DataFrame with a row for each point, indexed by ``lam``.

        Its columns are ``objective``, ``gap``, ``converged``, ``n_iter``, ``n_nonzero``, any intercept and
        the coefficients. ``names`` has a name for each row of ``x``, and is ``x0``, ``x1``, ... by default.
        The columns of a matrix ``x`` become ``name[0]``, ``name[1]``, ...
        """
        pandas = require("pandas", "io")
        if not self:
            return pandas.DataFrame(columns=[*_FIGURES, "n_nonzero"])
        coefficients = self.coefficients
        rows, *rest = coefficients.shape[1:]
        names = [f"x{row}" for row in range(rows)] if names is None else list(names)
        if len(names) != rows:
            raise ValueError(f"names has {len(names)} entries, but x has {rows} rows")
        table = coefficients.reshape(len(self), -1)
        if self[0].intercept is not None:
            names, table = ["intercept", *names], np.hstack([self.intercepts.reshape(len(self), -1), table])
        if rest:
            names = [f"{name}{list(index)}" for name in names for index in np.ndindex(*rest)]
        figures = {name: [getattr(result, name) for result in self] for name in _FIGURES}
        figures["n_nonzero"] = list(np.count_nonzero(coefficients.reshape(len(self), -1), axis=1))
        frame = pandas.concat([pandas.DataFrame(figures), pandas.DataFrame(table, columns=names)], axis=1)
        return frame.set_axis(pandas.Index(self.lams, name="lam"))

    def __repr__(self) -> str:
        if not self:
            return "<Path of no points>"
        span = f"lam from {self[0].lam:.4g} to {self[-1].lam:.4g}"
        return f"<Path of {len(self)} points, {span}, {sum(result.converged for result in self)} converged>"


def packed(x: Any) -> Array:
    """A result's ``x`` as one array."""
    return np.concatenate(x, None) if isinstance(x, tuple) else x
