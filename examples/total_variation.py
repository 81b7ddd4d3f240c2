"""Denoising an image by its (anisotropic) total variation."""

import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
row, column = np.mgrid[:128, :128]
image = 1.0 * (np.hypot(row - 50, column - 45) < 30) + 0.6 * ((row > 70) & (column > 60))
noisy = image + 0.3 * rng.normal(size=image.shape)

# |x - noisy|^2 / 2 + lam * sum over neighbouring pixels |x_i - x_j|
pixel = np.arange(image.size).reshape(image.shape)
across, down = (
    np.c_[pixel[:, 1:].ravel(), pixel[:, :-1].ravel()],
    np.c_[pixel[1:].ravel(), pixel[:-1].ravel()],
)
B = pk.linops.GraphIncidence(np.r_[across, down], image.size)
problem = pk.Problem(pk.smooth.SquaredDistance(noisy.ravel()), pk.prox.L1(), operator=B, lam=0.5)
result = pk.solve(problem, sieve=pk.sieves.EnhancedSieve())

print(result)
print(f"variables in each round, of {image.size}:", result.reduced_sizes)
print(f"error: {np.std(noisy - image):.3f} before, {np.std(result.x - image.ravel()):.3f} after")
