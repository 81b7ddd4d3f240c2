"""
Motion segmentation
===================

A camera tracks points on several rigid bodies. The tracks of one body lie in an affine subspace, so
:doc:`sparse subspace clustering </ssc>` can tell the bodies apart although their tracks overlap.

The script simulates a scene. Given the name of an ``.npz`` file with the arrays ``SEQUENCE_X`` (a track in
each row) and ``SEQUENCE_y`` for each sequence, it segments those instead. The benchmark on Hopkins155 uses
the same setting.
"""

import sys

import numpy as np
from scipy.spatial.transform import Rotation

import proxkit as pk


def segment(trajectories: np.ndarray, n_motions: int) -> pk.SparseSubspaceClustering:
    """One body's trajectories lie in an affine subspace. The ridge keeps each body's graph connected."""
    return pk.SparseSubspaceClustering(
        n_motions, affine=True, alpha=800, ridge=0.3, normalize=False, keep_mass=0.7, random_state=0
    ).fit(trajectories)


def simulated_scene() -> tuple[np.ndarray, np.ndarray]:
    """Three bodies of 60 points that turn and drift before an orthographic camera, for 20 frames."""
    rng = np.random.default_rng(0)
    bodies = []
    for _ in range(3):
        points, (spin, drift) = rng.uniform(-0.3, 0.3, (60, 3)), rng.normal(0, 0.03, (2, 3))
        frames = [Rotation.from_rotvec(t * spin).apply(points) + t * drift for t in range(20)]
        bodies.append(np.hstack([frame[:, :2] for frame in frames]))
    return np.vstack(bodies) + rng.normal(0, 1e-3, (180, 40)), np.repeat([0, 1, 2], 60)


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    scenes = [simulated_scene()]
    if len(sys.argv) > 1:
        file = np.load(sys.argv[1])
        scenes = [(file[name], file[name[:-1] + "y"].ravel()) for name in file if name.endswith("_X")]
    found = [segment(X, len(set(y))).labels_ for X, y in scenes]
    errors = [1 - pk.cluster.accuracy(y, labels) for (_, y), labels in zip(scenes, found, strict=True)]
    print(f"mean error {np.mean(errors):.2%} over {len(errors)} sequence(s)")

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    for track, label in zip(scenes[0][0], found[0], strict=True):
        left.plot(track[::2], track[1::2], color="0.4", linewidth=0.6)
        right.plot(track[::2], track[1::2], color=f"C{label}", linewidth=0.6)
    left.set(title="tracks", xticks=[], yticks=[])
    right.set(title="bodies found", xticks=[], yticks=[])
    plt.show()
