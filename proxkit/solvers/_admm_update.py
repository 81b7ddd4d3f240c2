"""ADMM's smooth step: ``argmin_x f(x) + sum_k rho_k |B_k x - v_k|^2 / 2``, in the way that suits the maps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from proxkit.core import LinearMap, Problem, SmoothTerm
from proxkit.core._numeric import norm
from proxkit.core._types import Array, Matrix
from proxkit.numerics._bases import Action, Basis, Waves, bases
from proxkit.numerics._conjugate_gradients import conjugate_gradients
from proxkit.numerics._normal import NormalEquations
from proxkit.smooth import SquaredDistance
from proxkit.solvers._splitting import has_prox, image_of, pull_of

# Beyond this many multiplications for a factorization, conjugate gradients take over.
_MOST_WORK = 1e11
# The same on a grid, where they have a preconditioner.
_MOST_WORK_ON_GRID = 2e9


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


class _ByProx(SmoothStep):
    """Each ``B_k' B_k`` is ``gains[k]`` times the identity, and ``f`` has a prox."""

    def __init__(self, split: Split, smooth: SmoothTerm, gains: Array) -> None:
        super().__init__(split)
        self._smooth, self._gains = smooth, gains

    def __call__(self, x: Array, images: Sequence[Array], targets: Sequence[Array], rhos: Array) -> Array:
        total = float(rhos @ self._gains)
        new = self._smooth.prox(self._pull(targets, rhos / total), 1 / total)
        assert new is not None
        return new


class _Quadratic(NamedTuple):
    """``f``, or a quadratic above it: the product with its Hessian, and the gradient of ``f``."""

    bend: Action
    gradient: Action
    exact: bool


class _Linear(SmoothStep):
    """Solves with the Hessian of ``model`` plus ``sum_k rho_k B_k' B_k``."""

    def __init__(self, split: Split, model: _Quadratic) -> None:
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
        images = images or [image_of(B, x) for B in self.split.maps]
        misses = [target - image for target, image in zip(targets, images, strict=True)]
        return x + self._solved(rhos, self._pull(misses, rhos) - self._model.gradient(x))


class _Spectrum(NamedTuple):
    """Eigenvalues of ``B'B``, or of a bound on it. ``excess`` is then the product with the difference."""

    values: Array
    excess: Action | None = None


class _InBasis(_Linear):
    """``spectra`` are those in ``basis`` of the Hessian and of each ``B_k' B_k``."""

    def __init__(self, split: Split, model: _Quadratic, basis: Basis, spectra: list[_Spectrum]) -> None:
        super().__init__(split, model)
        self._basis, self._spectra = basis, spectra

    def _total(self, rhos: Array) -> Array:
        own, *others = (spectrum.values for spectrum in self._spectra)
        return own + sum(rho * values for rho, values in zip(rhos, others, strict=True))


class _Diagonal(_InBasis):
    """A division. A bound in place of ``B'B`` adds a proximal term, which keeps ADMM convergent."""

    def __init__(self, split: Split, model: _Quadratic, basis: Basis, spectra: list[_Spectrum]) -> None:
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


class _Iterative(_InBasis):
    """Conjugate gradients. The spectra need only be near the truth, and serve as a preconditioner."""

    def __init__(self, split: Split, model: _Quadratic, basis: Basis, spectra: list[_Spectrum]) -> None:
        super().__init__(split, model, basis, spectra)
        self.exact = False

    def _solver(self, rhos: Array) -> Action:
        total = self._total(rhos)
        inverse = 1 / (total + (1e-4 * total.mean() or 1.0))

        def multiply(direction: Array) -> Array:
            images = [image_of(B, direction) for B in self.split.maps]
            return self._model.bend(direction) + self._pull(images, rhos)

        def precondition(residual: Array) -> Array:
            return self._basis.multiply(inverse, residual)

        return lambda b: conjugate_gradients(multiply, b, precondition, norm, 0.03, 200)[0]


class _Factored(_Linear):
    """``equations`` has a block for the Hessian, with this ``weight``, and then one for each map."""

    factorizes = True

    def __init__(self, split: Split, model: _Quadratic, equations: NormalEquations, weight: Matrix) -> None:
        super().__init__(split, model)
        self._equations, self._weight = equations, weight

    def _solver(self, rhos: Array) -> Action:
        n = self._equations.n
        weights = [
            np.full(n if B is None else B.shape[0], rho) for B, rho in zip(self.split.maps, rhos, strict=True)
        ]
        return self._equations.factor([self._weight, *weights], np.zeros(n))


def _gram(operator: LinearMap | None) -> Action:
    return lambda x: pull_of(operator, image_of(operator, x))


def _model(problem: Problem) -> _Quadratic | None:
    smooth = problem.smooth
    if smooth.quadratic and (product := smooth.hessian_product(np.zeros(problem.shape))) is not None:
        return _Quadratic(product, smooth.gradient, True)
    if (bound := smooth.lipschitz) is None:
        return None
    outer, design = smooth.split()
    if (inner_bound := outer.lipschitz) is None:
        return _Quadratic(lambda x: bound * x, smooth.gradient, False)
    return _Quadratic(lambda x: inner_bound * _gram(design)(x), smooth.gradient, False)


def is_splittable(problem: Problem) -> bool:
    """Whether ``f`` offers what one of the steps needs."""
    (outer, design), origin = problem.smooth.split(), np.zeros(problem.shape)
    if problem.smooth.quadratic or problem.smooth.lipschitz is not None:
        return True
    return has_prox(outer, image_of(design, origin)) or has_prox(problem.smooth, origin)


def _spectrum(basis: Basis, operator: LinearMap | None) -> _Spectrum | None:
    if operator is None:
        return _Spectrum(np.ones(()))
    if (values := basis.eigenvalues(_gram(operator))) is not None:
        return _Spectrum(values)
    form = operator.grid_form()
    if not isinstance(basis, Waves) or form is None or not form.differences or form.shape != basis.grid.shape:
        return None
    return _Spectrum(basis.above_differences(form.differences), partial(basis.across_edges, form.differences))


def _spectra(basis: Basis, maps: Sequence[LinearMap | None]) -> list[_Spectrum] | None:
    found = list(takewhile(bool, (_spectrum(basis, operator) for operator in maps)))
    return found if len(found) == len(maps) else None  # type: ignore[return-value]


def _diagonal_step(problem: Problem, split: Split, model: _Quadratic) -> SmoothStep | None:
    for basis in bases(problem):
        if (own := basis.eigenvalues(model.bend)) is not None and (found := _spectra(basis, split.maps)):
            return _Diagonal(split, model, basis, [_Spectrum(own), *found])
    return None


def _hessian_block(problem: Problem, model: _Quadratic) -> tuple[Matrix | None, Matrix] | None:
    """``(M, W)`` such that the Hessian of ``model`` is ``M' W M``; None for ``M`` is the identity."""
    smooth, origin = problem.smooth, np.zeros(problem.shape)
    outer, design = smooth.split()
    if not model.exact and outer.lipschitz is None:
        return None, np.full(len(origin), smooth.lipschitz)
    matrix, image = None if design is None else design.matrix(), image_of(design, origin)
    if design is not None and matrix is None:
        return None
    bends = outer.hessian_diagonal(image) if model.exact else np.full(len(image), outer.lipschitz)
    if bends is not None:
        return matrix, np.array(bends, float)
    hessian = smooth.hessian(origin)
    return None if hessian is None else (None, hessian)


def _general_step(problem: Problem, split: Split, model: _Quadratic, block: Any) -> SmoothStep:
    origin, basis = np.zeros(problem.shape), bases(problem)[-1]
    matrices = [None if B is None else B.matrix() for B in split.maps]
    if block is not None and all(
        B is None or M is not None for B, M in zip(split.maps, matrices, strict=True)
    ):
        equations = NormalEquations([block[0], *matrices], len(origin))
        if equations.work <= (_MOST_WORK_ON_GRID if isinstance(basis, Waves) else _MOST_WORK):
            return _Factored(split, model, equations, block[1])
    grams = [model.bend, *map(_gram, split.maps)]
    spectra = [_Spectrum(basis.nearest(gram) if isinstance(basis, Waves) else np.zeros(())) for gram in grams]
    return _Iterative(split, model, basis, spectra)


def _as_distance(problem: Problem, model: _Quadratic) -> SmoothTerm | None:
    """A quadratic on a grid as a squared distance, up to a constant, if its Hessian is diagonal."""
    if len(bases(problem)) == 1 or (weights := Basis(problem.shape).eigenvalues(model.bend)) is None:
        return None
    slope = model.gradient(np.zeros(problem.shape))
    if slope[weights == 0].any():
        return None
    return SquaredDistance(-slope / np.where(weights > 0, weights, 1.0), weights=weights)


def smooth_step(problem: Problem) -> SmoothStep:
    """The cheapest exact step that the problem allows, or else an inexact one."""
    smooth, origin = problem.smooth, np.zeros(problem.shape)
    split, model = Split([operator for _, operator in problem.terms]), _model(problem)
    if model is not None and model.exact and (step := _diagonal_step(problem, split, model)) is not None:
        return step
    if (found := _spectra(Basis(problem.shape), split.maps)) is not None:
        gains = np.array([values.max() for values, _ in found])
        if gains.any() and all(np.ptp(v) <= 1e-9 * v.max() for v, _ in found) and has_prox(smooth, origin):
            return _ByProx(split, smooth, gains)

    outer, design = smooth.split()
    nothing = _Quadratic(np.zeros_like, np.zeros_like, True)
    apart = None
    if problem.convex or model is None:
        if has_prox(outer, image_of(design, origin)):
            apart = Split([*split.maps, design], outer)
        elif model is None:
            apart = Split([*split.maps, None], smooth)
    if apart is not None and (step := _diagonal_step(problem, apart, nothing)) is not None:
        return step
    if problem.convex and model is not None and model.exact and (term := _as_distance(problem, model)):
        step = _diagonal_step(problem, Split([*split.maps, None], term), nothing)
        if step is not None:
            return step
    if apart is not None and (model is None or not model.exact):
        return _general_step(problem, apart, nothing, (None, np.zeros(len(origin))))
    assert model is not None
    step = None if model.exact else _diagonal_step(problem, split, model)
    return step or _general_step(problem, split, model, _hessian_block(problem, model))
