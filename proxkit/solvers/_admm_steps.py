"""ADMM's smooth step: ``argmin_x f(x) + sum_k rho_k |B_k x - v_k|^2 / 2``, in several ways."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxkit.core import LinearMap, SmoothTerm
from proxkit.core._numeric import by_row, norm
from proxkit.core._types import Array, Matrix
from proxkit.numerics._bases import Action, Basis
from proxkit.numerics._conjugate_gradients import conjugate_gradients
from proxkit.numerics._normal import NormalEquations
from proxkit.solvers._splitting import image_of, pull_of


class Split(NamedTuple):
    """The maps of ADMM's blocks: those of the penalties, then that of ``term`` if ``f`` is a block too."""

    maps: list[LinearMap | None]
    term: SmoothTerm | None = None


class SmoothStep(ABC):
    """One way to take the step.

    Attributes
    ----------
    factorizes : bool
        Another ``rho`` costs a factorization.
    exact : bool
        The step does not depend on the last ``x``.
    """

    factorizes = False
    exact = True

    def __init__(self, split: Split) -> None:
        self.split = split

    def _pull(self, targets: Sequence[Array], rhos: Array) -> Array:
        parts = [rho * pull_of(B, v) for B, v, rho in zip(self.split.maps, targets, rhos, strict=True)]
        for part in parts[1:]:
            parts[0] += part
        return parts[0]

    @abstractmethod
    def __call__(self, x: Array, images: Sequence[Array], targets: Sequence[Array], rhos: Array) -> Array:
        """The new ``x``, given the last one and, unless that was extrapolated, its ``images``."""

    def images(self, x: Array) -> list[Array]:
        """Those of the new ``x`` under the maps."""
        return [image_of(B, x) for B in self.split.maps]


class ByProx(SmoothStep):
    """Each ``B_k' B_k`` is ``gains[k]`` times the identity, and ``f`` has a prox."""

    def __init__(self, split: Split, smooth: SmoothTerm, gains: Array) -> None:
        super().__init__(split)
        self._smooth, self._gains = smooth, gains

    def __call__(self, x: Array, images: Sequence[Array], targets: Sequence[Array], rhos: Array) -> Array:
        total = float(rhos @ self._gains)
        new = self._smooth.prox(self._pull(targets, rhos / total), 1 / total)
        assert new is not None
        return new


class Quadratic(NamedTuple):
    """``f``, or a quadratic above it: the product with its Hessian, and the gradient of ``f``."""

    bend: Action
    gradient: Action
    exact: bool


class _Linear(SmoothStep):
    """Solves with the Hessian of ``model`` plus ``sum_k rho_k B_k' B_k``."""

    def __init__(self, split: Split, model: Quadratic) -> None:
        super().__init__(split)
        self._model, self.exact = model, model.exact
        self._rhos, self._solve = np.empty(0), model.bend

    @abstractmethod
    def _solver(self, rhos: Array) -> Action: ...

    def _solved(self, rhos: Array, b: Array) -> Array:
        if rhos is not self._rhos and not np.array_equal(rhos, self._rhos):
            self._solve = self._solver(rhos)
        self._rhos = rhos
        return self._solve(b)

    def __call__(self, x: Array, images: Sequence[Array], targets: Sequence[Array], rhos: Array) -> Array:
        # Solving for the change corrects earlier rounding, and lets the solve be rough.
        images = images or self.images(x)
        misses = [target - image for target, image in zip(targets, images, strict=True)]
        return x + self._solved(rhos, self._pull(misses, rhos) - self._model.gradient(x))


class Spectrum(NamedTuple):
    """Eigenvalues of ``B'B``, or of a bound on it. ``excess`` is then the product with the difference."""

    values: Array
    excess: Action | None = None


class _InBasis(_Linear):
    """``spectra`` are those in ``basis`` of the Hessian and of each ``B_k' B_k``."""

    def __init__(self, split: Split, model: Quadratic, basis: Basis, spectra: list[Spectrum]) -> None:
        super().__init__(split, model)
        self._basis, self._spectra = basis, spectra

    def _total(self, rhos: Array) -> Array:
        own, *others = (spectrum.values for spectrum in self._spectra)
        return own + sum(rho * values for rho, values in zip(rhos, others, strict=True))


class Diagonal(_InBasis):
    """A division. A bound in place of ``B'B`` adds a proximal term, which keeps ADMM convergent."""

    def __init__(self, split: Split, model: Quadratic, basis: Basis, spectra: list[Spectrum]) -> None:
        super().__init__(split, model, basis, spectra)
        self.exact = model.exact and not any(spectrum.excess for spectrum in spectra)
        self._slope = model.gradient(np.zeros(basis.shape)) if model.exact else None

    def _solver(self, rhos: Array) -> Action:
        total = self._total(rhos)
        inverse = np.divide(1.0, total, out=np.zeros_like(total), where=total > 0)
        return lambda b: self._basis.multiply(inverse, b)

    def __call__(self, x: Array, images: Sequence[Array], targets: Sequence[Array], rhos: Array) -> Array:
        if self._slope is None:
            return super().__call__(x, images, targets, rhos)
        force = self._pull(targets, rhos)
        force -= self._slope
        for rho, (_, excess) in zip(rhos, self._spectra[1:], strict=True):
            if excess is not None:
                force += rho * excess(x)
        return self._solved(rhos, force)


class Iterative(_InBasis):
    """Conjugate gradients. The spectra need only be near the truth, and serve as a preconditioner."""

    def __init__(self, split: Split, model: Quadratic, basis: Basis, spectra: list[Spectrum]) -> None:
        super().__init__(split, model, basis, spectra)
        self.exact = False

    def _solver(self, rhos: Array) -> Action:
        total = self._total(rhos)
        inverse = 1 / (total + (1e-4 * total.mean() or 1.0))

        def multiply(direction: Array) -> Array:
            return self._model.bend(direction) + self._pull(self.images(direction), rhos)

        def precondition(residual: Array) -> Array:
            return self._basis.multiply(inverse, residual)

        return lambda b: conjugate_gradients(multiply, b, precondition, norm, 0.03, 200)[0]


class Factored(_Linear):
    """``equations`` has a block for the Hessian, with this ``weight``, and then one for each map."""

    factorizes = True

    def __init__(self, split: Split, model: Quadratic, equations: NormalEquations, weight: Matrix) -> None:
        super().__init__(split, model)
        self._equations, self._weight = equations, weight

    def _solver(self, rhos: Array) -> Action:
        n = self._equations.n
        weights = [
            np.full(n if B is None else B.shape[0], rho) for B, rho in zip(self.split.maps, rhos, strict=True)
        ]
        return self._equations.factor([self._weight, *weights], np.zeros(n))


class OneWide(SmoothStep):
    """The Hessian and each ``B' B`` are ``gains`` times the identity, but for the wide map number ``wide``.

    The eigenvectors of its ``B B'`` serve every ``rho``, and the solve gives its image of ``x`` for free.
    """

    def __init__(
        self, split: Split, slope: Array, gains: Array, wide: int, pairs: tuple[Array, Array]
    ) -> None:
        super().__init__(split)
        self._slope, self._gains, self._wide, (self._values, self._vectors) = slope, gains, wide, pairs

    def __call__(self, x: Array, images: Sequence[Array], targets: Sequence[Array], rhos: Array) -> Array:
        maps, wide = self.split.maps, self._wide
        total = self._gains[0] + float(rhos @ self._gains[1:])
        pulls = (rhos[k] * pull_of(B, targets[k]) for k, B in enumerate(maps) if k != wide)
        near = sum(pulls, -self._slope) / total
        miss = self._vectors.T @ (targets[wide] - image_of(maps[wide], near))
        multipliers = self._vectors @ (miss / by_row(self._values + total / rhos[wide], miss))
        self._image = targets[wide] - total / rhos[wide] * multipliers
        return near + pull_of(maps[wide], multipliers)

    def images(self, x: Array) -> list[Array]:
        return [self._image if k == self._wide else image_of(B, x) for k, B in enumerate(self.split.maps)]
