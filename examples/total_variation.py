r"""
Denoising, inpainting and deblurring
====================================

The total variation of an image (:ref:`Rudin, Osher and Fatemi, 1992 <rudin1992>`) is the length of its
gradient, summed over the pixels. As a penalty it removes noise and keeps edges:

.. math:: f(x) + \lambda \sum_{p} \|(\nabla x)_p\|_2 .

The three restorations share this penalty, and differ only in the misfit :math:`f`.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
row, column = np.mgrid[:64:40j, :64:40j]
image = 0.6 * (np.hypot(row - 25, column - 23) < 16) + 0.4 * ((abs(row - 43) < 13) & (abs(column - 42) < 15))

noisy = image + 0.15 * rng.normal(size=image.shape)
seen = rng.random(image.shape) < 0.4
holed = np.where(seen, image, np.nan)
blur = pk.linops.Convolution(np.ones((5, 5)) / 25, image.shape)
blurred = blur @ image + 0.01 * rng.normal(size=image.shape)

tasks = {
    "noisy": (noisy, pk.smooth.SquaredDistance(noisy), 0.2),
    "60% missing": (holed, pk.smooth.SquaredDistance(holed, weights=seen), 0.05),
    "blurred": (blurred, pk.smooth.LeastSquares(blur, blurred), 0.004),
}
variation, gradient = pk.prox.AlongAxis(pk.prox.L2(), 0), pk.linops.Gradient(image.shape)

figure, axes = plt.subplots(2, 3, figsize=(7.5, 5.4), layout="constrained")
for (top, bottom), (title, (data, fit, lam)) in zip(axes.T, tasks.items(), strict=True):
    result = pk.solve(pk.Problem(fit, variation, operator=gradient, lam=lam), tol=1e-3)
    print(f"{title}: {result.certificate}")
    for ax, shown, label in [(top, data, title), (bottom, result.x, "restored")]:
        ax.imshow(shown, vmin=0, vmax=1)
        ax.set(title=label, xticks=[], yticks=[])
plt.show()
