"""A small copy of each model of the benchmarks' zoo is certified at the defaults, and agrees with CVXPY."""

import sys
from pathlib import Path

import pytest

import proxkit as pk

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

from zoo import twins
from zoo.models import ZOO


@pytest.mark.parametrize("name", ZOO)
def test_a_model_agrees_with_cvxpy(name):
    data = ZOO[name].data(scale=None)
    result = pk.solve(ZOO[name].build(data))
    assert result.converged
    assert result.objective == pytest.approx(twins.problem(name, data).solve("CLARABEL"), rel=2e-5, abs=1e-6)
