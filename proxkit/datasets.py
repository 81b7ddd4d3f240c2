"""Synthetic data."""

from typing import Any

import numpy as np

from proxkit.core._types import Array
from proxkit.core._validation import as_flag, as_integer, as_number

__all__ = ["make_subspaces"]


def make_subspaces(
    n_samples: int,
    *,
    n_features: int = 64,
    n_subspaces: int = 3,
    dim: int = 4,
    noise: float = 0.0,
    shared_dim: int = 0,
    offset: float = 0.0,
    common_frame: bool = False,
    random_state: Any = None,
) -> tuple[Array, Array]:
    """Points ``x = U z + m + v`` near a union of subspaces, with standard normal ``z``, in random order.

    Parameters
    ----------
    n_samples : int
        Points in all, shared evenly.
    n_features, n_subspaces, dim : int
        The ambient dimension, the number of subspaces, and the dimension of each.
    noise : float
        The standard deviation of each entry of ``v``.
    shared_dim : int
        How many of the ``dim`` directions all subspaces have in common.
    offset : float
        The standard deviation of each entry of ``m``. A positive value makes the subspaces affine.
    common_frame : bool
        Draw the directions of every subspace from one orthonormal basis, so that two subspaces are orthogonal
        except where they drew the same direction. Otherwise each is uniformly random.
    random_state : int, Generator or None

    Returns
    -------
    X : array of shape (n_samples, n_features)
    labels : array of shape (n_samples,)

    Examples
    --------
    >>> import proxkit as pk
    >>> X, y = pk.datasets.make_subspaces(90, n_subspaces=3, dim=3, random_state=0)
    >>> len(X), sorted(set(y.tolist()))
    (90, [0, 1, 2])
    """
    p = as_integer(n_features, "n_features", low=1)
    n_subspaces = as_integer(n_subspaces, "n_subspaces", low=1)
    n_samples = as_integer(n_samples, "n_samples", low=n_subspaces)
    dim = as_integer(dim, "dim", low=1, high=p)
    shared_dim = as_integer(shared_dim, "shared_dim", high=dim)
    noise, offset = as_number(noise, "noise"), as_number(offset, "offset")
    rng = np.random.default_rng(random_state)

    common_frame = as_flag(common_frame, "common_frame")
    frame = np.linalg.qr(rng.standard_normal((p, p if common_frame else shared_dim)))[0]
    labels = rng.permutation(n_samples) % n_subspaces
    X = rng.normal(0.0, noise, (n_samples, p))
    for label in range(n_subspaces):
        if common_frame:
            own = frame[:, rng.choice(np.arange(shared_dim, p), dim - shared_dim, replace=False)]
        else:
            own = rng.standard_normal((p, dim - shared_dim))
        basis = np.linalg.qr(np.hstack([frame[:, :shared_dim], own]))[0]
        members = np.flatnonzero(labels == label)
        X[members] += rng.standard_normal((len(members), dim)) @ basis.T + rng.normal(0.0, offset, p)
    return X, labels
