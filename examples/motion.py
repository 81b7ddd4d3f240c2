"""Segment feature trajectories by their rigid motion, with one setting for all of Hopkins155.

``python examples/motion.py hopkins155.npz`` runs on a file with SEQUENCE_X and SEQUENCE_y arrays, a
trajectory in each row. Without a file it runs on a simulated scene.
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
    scenes = [simulated_scene()]
    if len(sys.argv) > 1:
        file = np.load(sys.argv[1])
        scenes = [(file[name], file[name[:-1] + "y"].ravel()) for name in file if name.endswith("_X")]
    errors = [1 - pk.cluster.accuracy(y, segment(X, len(set(y))).labels_) for X, y in scenes]
    print(f"mean error {np.mean(errors):.2%} over {len(errors)} sequences")
