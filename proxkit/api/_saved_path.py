"""The points of a path in a checkpoint."""

import json
import os
from typing import Any

import numpy as np

from proxkit.core import Problem, Result, State
from proxkit.core._result import Record
from proxkit.storage._checkpoint import Checkpoint

_FIGURES = (
    "objective",
    "gap",
    "kkt",
    "converged",
    "convex",
    "status",
    "n_iter",
    "seconds",
    "lam",
    "method",
    "history",
    "reduced_sizes",
)

# A point that was cut short by the clock or by a callback deserves another try.
_FINAL = ("converged", "max_iter", "stalled")


class SavedPath:
    """Saves and restores the results of ``problem``, which ``settings`` decide together with it."""

    def __init__(self, folder: str | os.PathLike[str], problem: Problem, **settings: Any) -> None:
        data = {"smooth": problem.smooth, "operator": problem.operator}
        self._store = Checkpoint(folder, data, {"penalty": problem.penalty, **settings})

    def save(self, index: int, result: Result) -> None:
        state = result._state
        if state is None or result.status not in _FINAL:
            return
        figures = {name: getattr(result, name) for name in _FIGURES} | {"step": state.step}
        text = json.dumps(figures, default=lambda scalar: scalar.item())
        arrays = {"x": result.x, "dual": result.dual, "y": state.y, "figures": np.array(text.encode())}
        self._store.save(
            f"point-{index}", {name: array for name, array in arrays.items() if array is not None}
        )

    def load(self, index: int) -> Result | None:
        """The saved result, with a state from which the next point can start."""
        arrays = self._store.load(f"point-{index}")
        if arrays is None:
            return None
        figures = json.loads(arrays["figures"].item())
        figures["history"] = [Record(*record) for record in figures["history"]]
        state = State(arrays["x"], arrays.get("dual"), arrays.get("y"), step=figures.pop("step"))
        return Result(x=state.x, dual=state.dual, _state=state, **figures)
