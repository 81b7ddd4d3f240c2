"""Libraries that solve one model. Each function takes the data and an effort from 0 on, and returns ``x``."""

import numpy as np


def basis_pursuit(d, effort):
    return bpdn(d, effort, exact=True)


def bpdn(d, effort, *, exact=False):
    from spgl1 import spgl1

    tol = 10.0 ** -(4 + effort)
    b, sigma = (d.clean, 0.0) if exact else (d.b, d.eps)
    return spgl1(d.A, b, sigma=sigma, opt_tol=tol, bp_tol=tol, ls_tol=tol)[0]


def square_root_lasso(d, effort):
    from skglm.experimental import SqrtLasso

    lam = 0.4 * d.top / np.linalg.norm(d.b)
    return SqrtLasso(alpha=lam, tol=10.0 ** -(2 + effort), fit_intercept=False).fit(d.A, d.b).coef_


def graphical_lasso(d, effort):
    from sklearn.covariance import graphical_lasso

    # Its tolerances are absolute, so it gets data of unit size. Looser ones than these only make it slower.
    unit, tol = np.median(d.S.diagonal()), 10.0 ** -(3 + effort)
    return graphical_lasso(d.S / unit, d.lam / unit, tol=tol, enet_tol=tol / 100, max_iter=300)[1] / unit


def tv_denoising(d, effort):
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(d.noisy, weight=0.1, eps=0.0, max_num_iter=300 * 3**effort)


LIBRARIES = {
    "basis_pursuit": "spgl1",
    "bpdn": "spgl1",
    "square_root_lasso": "skglm",
    "graphical_lasso": "sklearn",
    "tv_denoising": "skimage",
}
