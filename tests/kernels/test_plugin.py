"""The operators of docs/kernels.md, built outside the checkout as that page says."""

import ctypes
import os
import pickle
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum

import proxkit as pk

PAGE = (Path(__file__).parents[2] / "docs" / "kernels.md").read_text("utf-8")
X = pk.datasets.make_subspaces(24, n_features=8, n_subspaces=2, dim=3, noise=0.1, random_state=0)[0]


def blocks(language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL))


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    pytest.importorskip("Cython")
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("the page's commands are for Linux with a C compiler")
    folder = tmp_path_factory.mktemp("package")
    for name, language in [("sparse_norm.pyx", "cython"), ("lopsided.c", "c"), ("my_operators.py", "py")]:
        (folder / name).write_text(blocks(language))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    build = subprocess.run(
        ["sh", "-ec", blocks("sh")],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert build.returncode == 0, build.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield import_module("my_operators")


def test_a_cython_operator_runs_compiled_in_a_batch(package):
    g, C = pickle.loads(pickle.dumps(package.SparseNorm(0.5))), cp.Variable((24, 24))
    pk.testing.check_prox(g, shape=(5,), examples=5)
    result = pk.self_expression(X, g, fit_weight=5, affine=True, n_jobs=2)
    cost = cp.sum(cp.abs(C)) + 0.5 * cp.sum(cp.norm(C, axis=1)) + 2.5 * cp.sum_squares(X - C @ X)
    assert "compiled" in result.method and result.gap <= 1e-6
    assert result.objective == pytest.approx(
        minimum(cost, [cp.diag(C) == 0, cp.sum(C, axis=1) == 1]), rel=2e-6
    )


def test_a_c_operator_takes_weights_and_coordinate_descent(package):
    weights, x = np.linspace(0.5, 2, 23), cp.Variable(23)
    problem = pk.Problem(pk.smooth.LeastSquares(X[1:].T, X[0]), package.Lopsided(weights=weights), lam=0.1)
    result = pk.solve(problem, solver="coordinate_descent", sieve="adaptive")
    cost = cp.sum_squares(X[0] - x @ X[1:]) / 2 + 0.1 * weights @ cp.maximum(x, -3 * x)
    assert result.objective == pytest.approx(minimum(cost), rel=2e-6)
    assert "compiled" in pk.self_expression(X, package.Lopsided()).method


@pytest.mark.parametrize(
    ("table", "message"), [([2, 0, 0], "version 2"), ([1, 0, 0], "prox and value"), (None, "must return")]
)
def test_a_wrong_kernel_is_refused(table, message):
    class Wrong(pk.CompiledOperator):
        def kernel(self):
            return 1234 if table is None else ctypes.c_int.from_buffer((ctypes.c_void_p * 7)(*table))

    with pytest.raises(ValueError, match=message):
        Wrong()(np.ones(2))
