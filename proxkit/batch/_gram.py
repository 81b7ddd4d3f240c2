"""The cached Gram matrix of a dictionary."""

import numpy as np

from proxkit.batch._runner import run_blocks
from proxkit.core._numeric import dense
from proxkit.core._types import Array, Matrix
from proxkit.storage._checkpoint import Arrays

# Fixed tiles make every entry independent of the number of threads, and let Ctrl-C in between them.
_TILE = 512


def gram_planes(atoms: Matrix, unit: float, n_jobs: int | None) -> tuple[Array, Array]:
    """Two float32 matrices whose sum is ``atoms @ atoms.T / unit`` to 14 digits."""
    n = atoms.shape[0]
    coarse, fine = np.empty((2, n, n), np.float32)
    spans = [slice(start, start + _TILE) for start in range(0, n, _TILE)]
    tiles = [(rows, columns) for i, rows in enumerate(spans) for columns in spans[i:]]

    def fill(shared: None, block: range, stop: Array) -> Arrays:
        rows, columns = tiles[block.start]
        tile = dense(atoms[rows] @ atoms[columns].T)
        tile *= 1 / unit
        high = tile.astype(np.float32)
        low = (tile - high).astype(np.float32)
        coarse[rows, columns], fine[rows, columns] = high, low
        if rows != columns:
            coarse[columns, rows], fine[columns, rows] = high.T, low.T
        return {}

    run_blocks(fill, None, [range(i, i + 1) for i in range(len(tiles))], n_jobs=n_jobs)
    return coarse, fine
