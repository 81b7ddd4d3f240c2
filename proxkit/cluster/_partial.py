"""Codes whose certificate covers less than the whole problem: those by landmarks."""

import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxkit.batch import BatchResult, solve_batch
from proxkit.cluster._rows import as_samples, sample_rows, select
from proxkit.core import ProxOperator, Record
from proxkit.core._types import Array
from proxkit.core._validation import as_integer


@dataclass(eq=False, repr=False, kw_only=True)
class PartialResult(BatchResult):
    """A ``BatchResult`` whose figures hold only within ``scope``, which its ``certificate`` spells out.

    Attributes
    ----------
    scope : str
        Empty if the figures are those of the whole problem after all.
    landmarks : array of int or None
        The rows that the codes may use.
    """

    scope: str = ""
    landmarks: Array | None = None

    @property
    def certificate(self) -> str:
        return super().certificate + (f" ({self.scope})" if self.scope else "")


def total_gap(objective: float, difference: float) -> float:
    """The relative gap of a result whose dual bound is ``difference`` below its objective."""
    return difference / (1 + abs(objective) + abs(objective - difference))


def landmark_codes(X: Any, penalty: ProxOperator, n_landmarks: int, **options: Any) -> BatchResult:
    """Code every row by a few rows alone, the landmarks, in a time that is linear in the number of rows.

    The certificate covers only codes that use landmarks, and says so. Passing the result as ``x0`` to
    ``batch.solve_batch`` or ``self_expression`` finishes the codes exactly.

    Parameters
    ----------
    X : array or sparse matrix of shape (n, p)
    penalty : ProxOperator
        On vectors of length ``n``.
    n_landmarks : int
        How many rows to draw, uniformly and with a fixed seed. With ``n`` or more, the codes are exact.
    **options
        As for ``batch.solve_batch``.

    Returns
    -------
    BatchResult
        Its ``x`` has shape ``(n, n)``, and its ``landmarks`` are the numbers of the rows that were drawn.
    """
    X = as_samples(X)
    n = X.shape[0]
    landmarks = sample_rows(n, as_integer(n_landmarks, "n_landmarks", low=2))
    if len(landmarks) == n:
        return solve_batch(X, penalty, **options)
    if options.get("x0") is not None:
        raise ValueError("x0 starts the exact codes, so it cannot be given with n_landmarks")
    others, folder = (
        np.setdiff1d(np.arange(n), landmarks, assume_unique=True),
        options.pop("checkpoint", None),
    )
    atoms, penalty = X[landmarks], penalty.restrict(landmarks, (n,))
    parts = [
        solve_batch(
            atoms, penalty, targets=targets, checkpoint=folder and os.path.join(folder, name), **options
        )
        for name, targets in (("landmarks", None), ("others", select(X, others, normalize=False)))
    ]
    return _joined(parts, landmarks, np.concatenate([landmarks, others]))


def _joined(parts: list[BatchResult], landmarks: Array, rows: Array) -> PartialResult:
    """One result from those of the landmarks and of the other rows, which together are ``rows``."""
    order, n = np.argsort(rows), len(rows)
    codes = sp.vstack([part.x for part in parts], format="csr")[order]
    columns = landmarks.astype(codes.indices.dtype)[codes.indices]
    objective, seconds = sum(part.objective for part in parts), sum(part.seconds for part in parts)
    gap = None
    if all(part.gap is not None for part in parts):
        gap = total_gap(objective, sum((part.gap or 0) * (1 + 2 * abs(part.objective)) for part in parts))
    n_iter, kkt = max(part.n_iter for part in parts), max(part.kkt for part in parts)
    worst = min(reversed(parts), key=lambda part: part.converged)
    outliers = [part.outliers for part in parts]
    own = {
        "x": sp.csr_array((codes.data, columns, codes.indptr), shape=(n, n)),
        "objective": objective,
        "gap": gap,
        "kkt": kkt,
        "n_iter": n_iter,
        "seconds": seconds,
        "history": [Record(n_iter, seconds, objective, gap, kkt)],
        "unconverged": np.sort(rows[np.r_[parts[0].unconverged, len(landmarks) + parts[1].unconverged]]),
        "outliers": None if outliers[0] is None else sp.vstack(outliers, format="csr")[order],
    }
    shared = {field.name: getattr(worst, field.name) for field in fields(BatchResult)}
    return PartialResult(
        **{**shared, **own}, scope=f"over {len(landmarks):,} landmarks only", landmarks=landmarks
    )
