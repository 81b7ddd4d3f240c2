"""The models, in proxkit's public API. ``ZOO[name].build(ZOO[name].data())`` is a ``Problem``."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import proxkit as pk
from proxkit import Loss, Problem, linops, prox, smooth
from zoo import data


class Model(NamedTuple):
    """``size`` is the benchmark's and ``small`` the tests'. If ``square``, the data grow as its square."""

    build: Callable[[Any], pk.Problem]
    maker: Callable[..., Any]
    size: int
    small: int
    square: bool

    def data(self, *, scale: float | None = 1.0, seed: int = 0, folder: Path | None = None) -> Any:
        """Data with ``scale`` times as many entries as the benchmark's; None gives the small copy."""
        size = self.small if scale is None else round(self.size * scale ** (0.5 if self.square else 1))
        return self.maker(size, np.random.default_rng(seed), folder)


ZOO: dict[str, Model] = {}
VARIATION = prox.AlongAxis(prox.L2(), 0)


def model(maker: Callable[..., Any], size: int, small: int, *, square: bool = True) -> Callable[..., Any]:
    """Enter a function from data to a problem under its name."""
    return lambda build: ZOO.setdefault(build.__name__, Model(build, maker, size, small, square)).build


# The problems of TFOCS's drivers.


@model(data.sensing, 1500, 30)
def lasso(d):
    return Problem(smooth.LeastSquares(d.A, d.b), prox.L1(), lam=0.02 * d.top)


@model(data.sensing, 1500, 30)
def constrained_lasso(d):
    return Problem(smooth.LeastSquares(d.A, d.b), prox.L1Ball(0.9 * abs(d.x).sum()))


@model(data.sensing, 240, 12)
def ordered_lasso(d):
    weights = np.repeat([3.0, 2.0, 1.0], len(d.x) // 3 + 1)[: len(d.x)]
    return Problem(smooth.LeastSquares(d.A, d.b), prox.SLOPE(weights), lam=0.01 * d.top)


@model(data.sensing, 1500, 30)
def basis_pursuit(d):
    return Problem(Loss(prox.Equal(), d.A, d.clean), prox.L1())


@model(data.sensing, 1500, 30)
def bpdn(d):
    return Problem(Loss(prox.L2Ball(d.eps), d.A, d.b), prox.L1())


@model(data.analysis, 1200, 30)
def analysis_bpdn(d):
    return Problem(Loss(prox.L2Ball(d.eps), d.A, d.b), prox.L1(), operator=linops.Difference(len(d.x)))


@model(data.analysis, 480, 30)
def two_analyses_bpdn(d):
    penalties, maps = [prox.L1(), prox.L1(weights=0.1)], [linops.Difference(len(d.x)), d.W]
    return Problem(Loss(prox.L2Ball(d.eps), d.A, d.b), penalties, operator=maps)


@model(data.sensing, 600, 30)
def dantzig(d):
    return Problem(Loss(prox.Box(-d.delta, d.delta), d.A.T @ d.A, d.A.T @ d.b), prox.L1())


@model(data.analysis, 480, 30)
def analysis_dantzig(d):
    near = Loss(prox.Box(-d.delta, d.delta), d.A.T @ d.A, d.A.T @ d.b)
    return Problem(near, prox.L1(), operator=linops.Difference(len(d.x)))


@model(data.linear_program, 3000, 30)
def linear_program(d):
    return Problem(Loss(prox.Equal(), d.A, d.b), prox.Tilt(prox.Box(0), d.c))


@model(data.linear_program, 3000, 30)
def box_program(d):
    return Problem(Loss(prox.Equal(), d.A, d.b), prox.Tilt(prox.Box(0, 1), d.c))


@model(data.gram_matrix, 240, 8)
def psd_completion(d):
    return Problem(smooth.SquaredDistance(d.M, weights=d.seen), prox.PSDCone())


@model(data.gram_matrix, 240, 8)
def psd_completion_with_trace(d):
    n = len(d.M)
    trace = linops.as_map(np.ones((1, n))) @ linops.Mask(np.eye(n, dtype=bool))
    constraints = [prox.PSDCone(), prox.Equal(0.9 * np.trace(d.clean))]
    return Problem(smooth.SquaredDistance(d.M, weights=d.seen), constraints, operator=[None, trace])


@model(data.gram_matrix, 240, 8)
def trace_least_squares(d):
    trace = prox.Tilt(prox.PSDCone(), np.eye(len(d.M)))
    return Problem(smooth.LeastSquares(linops.Mask(d.seen), d.M[d.seen]), trace, lam=1.0)


@model(data.low_rank, 100, 8)
def nuclear_bp(d):
    return Problem(Loss(prox.Equal(), linops.Mask(d.seen), d.clean[d.seen]), prox.Nuclear())


@model(data.low_rank, 100, 8)
def nuclear_bpdn(d):
    return Problem(Loss(prox.L2Ball(d.eps), linops.Mask(d.seen), d.M[d.seen]), prox.Nuclear())


@model(data.semidefinite_program, 90, 5)
def semidefinite_program(d):
    return Problem(Loss(prox.Equal(), d.A, d.b), prox.Tilt(prox.PSDCone(), d.C), shape=d.C.shape)


@model(data.semidefinite_program, 90, 5)
def matrix_inequality(d):
    combination = linops.as_map(d.A.T).onto(d.C.shape)
    return Problem(Loss(prox.PSDCone(), combination, -d.C), prox.Tilt(prox.Box(), d.b))


# Regression and classification.


@model(data.sensing, 1500, 30)
def square_root_lasso(d):
    return Problem(Loss(prox.L2(), d.A, d.b), prox.L1(), lam=0.4 * d.top / np.linalg.norm(d.b))


@model(data.regression, 400, 12)
def quantile_lasso(d):
    return Problem(Loss(prox.Quantile(0.3), d.A, d.b), prox.L1(), lam=math.sqrt(len(d.b)))


@model(data.regression, 400, 12)
def huber_lasso(d):
    return Problem(smooth.Huber(d.A, d.b, delta=2.0), prox.L1(), lam=4 * math.sqrt(len(d.b)))


@model(data.regression, 400, 12)
def l1_svm(d):
    margins = d.labels[:, None] * np.column_stack([d.A, np.ones(len(d.A))])
    free_intercept = prox.L1(weights=np.append(np.ones(d.A.shape[1]), 0.0))
    return Problem(Loss(prox.Hinge(), margins), free_intercept, lam=0.5 * math.sqrt(len(d.b)))


@model(data.complex_sensing, 750, 24)
def complex_lasso(d):
    return Problem(smooth.LeastSquares(d.A, d.b), prox.L1(), lam=0.02 * d.top)


# Signals and images.


@model(data.series, 60_000, 40, square=False)
def trend_filtering(d):
    bends = linops.Difference(len(d.y), 2, positions=d.times)
    return Problem(smooth.SquaredDistance(d.y), prox.L1(), operator=bends, lam=200.0)


@model(data.copy_numbers, 9080, 60, square=False)
def fused_lasso(d):
    return Problem(smooth.SquaredDistance(d.y, weights=d.seen), prox.FusedLasso(l1=0.05), lam=0.5)


@model(data.image, 160, 8)
def tv_denoising(d):
    return Problem(
        smooth.SquaredDistance(d.noisy), VARIATION, operator=linops.Gradient(d.noisy.shape), lam=0.1
    )


@model(data.image, 96, 8)
def tv_deblurring(d):
    fit = smooth.LeastSquares(linops.Convolution(d.kernel, d.blurred.shape), d.blurred)
    return Problem(fit, VARIATION, operator=linops.Gradient(d.blurred.shape), lam=0.002)


@model(data.image, 160, 8)
def tv_inpainting(d):
    fit = smooth.SquaredDistance(d.noisy, weights=d.seen)
    return Problem(fit, VARIATION, operator=linops.Gradient(d.noisy.shape), lam=0.05)


@model(data.kspace, 48, 6)
def mri(d):
    fit = smooth.LeastSquares(linops.Mask(d.seen) @ linops.FFT(d.seen.shape), d.y)
    return Problem(fit, VARIATION, operator=linops.Gradient(d.seen.shape), lam=0.005 * d.peak)


# Matrices.


@model(data.low_rank, 100, 8)
def matrix_completion(d):
    return Problem(
        smooth.SquaredDistance(d.M, weights=d.seen), prox.Nuclear(), lam=0.15 * math.sqrt(len(d.M))
    )


@model(data.low_rank, 100, 8)
def robust_pca(d):
    L, S = linops.variables(d.corrupted.shape, d.corrupted.shape)
    penalties = [prox.Nuclear(), prox.L1(weights=1 / math.sqrt(len(d.corrupted)))]
    return Problem(Loss(prox.Equal(), L + S, d.corrupted), penalties, operator=[L, S])


@model(data.subspaces, 80, 8)
def low_rank_representation(d):
    return Problem(Loss(prox.L2(), d.X, d.X), prox.Nuclear(), lam=2.0)


@model(data.returns, 100, 6)
def graphical_lasso(d):
    return Problem(smooth.LogDet(d.S), prox.L1(weights=1 - np.eye(len(d.S))), lam=d.lam)


@model(data.clusters, 280, 12)
def sparse_convex_clustering(d):
    fusion, features = prox.RowL2(), prox.Scale(prox.L2(), 0.3 * math.sqrt(len(d.X)))
    differences = linops.GraphIncidence(d.edges, len(d.X))
    return Problem(smooth.SquaredDistance(d.X), [fusion, features], operator=[differences, None], lam=1.0)
