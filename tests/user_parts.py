"""Parts that several test files use, written as a user would: with nothing optional."""

import numpy as np

import proxkit as pk


class NonnegativeL1(pk.ProxOperator):
    convex = True

    def __call__(self, x):
        return float(x.sum()) if (x >= 0).all() else np.inf

    def prox(self, x, step):
        return np.maximum(x - step, 0.0)
