r"""
An image from Fourier samples
=============================

A magnetic resonance scanner measures the Fourier transform :math:`Fx` of an image, and saves time by taking
only some frequencies. With :math:`M` the map that selects them, and the :term:`total variation` as a penalty,
the objective is

.. math:: \tfrac12 \|MFx - y\|^2 + \lambda \sum_p \|(\nabla x)_p\|_2 .

The data are complex, so the solution is too. No matrix is ever formed.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
v, u = np.mgrid[-1:1:48j, -1:1:48j]
ellipses = [
    (1, 0, 0, 0.75, 0.9),
    (-0.6, 0, 0, 0.65, 0.8),
    (-0.3, -0.25, 0, 0.15, 0.4),
    (0.4, 0.25, 0.3, 0.2, 0.2),
]
image = sum(level * (np.hypot((u - x) / a, (v - y) / b) < 1) for level, x, y, a, b in ellipses)

# Low frequencies are the most likely to be measured.
frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(48), np.fft.fftfreq(48)))
seen = rng.random(image.shape) < 0.12 + np.exp(-((frequency / 0.18) ** 2))
scanner = pk.linops.Mask(seen) @ pk.linops.FFT(image.shape)
y = scanner @ image

variation, gradient = pk.prox.AlongAxis(pk.prox.L2(), 0), pk.linops.Gradient(image.shape)
problem = pk.Problem(pk.smooth.LeastSquares(scanner, y), variation, operator=gradient, lam=0.003)
result = pk.solve(problem, tol=1e-3)
print(result.certificate)

panels = {
    f"{seen.mean():.0%} of the frequencies": np.fft.fftshift(seen),
    "the rest taken as zero": scanner.T @ y,
    "total variation": result.x,
}
figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, (title, shown) in zip(axes, panels.items(), strict=True):
    ax.imshow(np.abs(shown), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
