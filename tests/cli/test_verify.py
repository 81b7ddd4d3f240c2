"""``proxkit verify``."""

import sys

import pytest

from proxkit.cli import main

MODULE = """
import numpy as np
import proxkit as pk

def value(x):
    return np.abs(x).sum()

def prox(x, step):
    return x - np.clip(x, -step, step)

def squared(x, step):
    return prox(x, step**2)

pair = (value, squared)

class Mine(pk.ProxOperator):
    __call__, prox = staticmethod(value), staticmethod(prox)

term = pk.smooth.Function(lambda x: x @ x, lambda x: x, shape=3)
problem = pk.Problem(pk.smooth.SquaredDistance([1.0, 3.0]), pk.prox.L1())
"""


@pytest.fixture
def verify(tmp_path, monkeypatch, capsys):
    (tmp_path / "own_parts.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    yield lambda *words: (main(["verify", *words, "--examples", "6"]), *capsys.readouterr())
    sys.modules.pop("own_parts", None)


@pytest.mark.parametrize(
    "words",
    [
        ["own_parts:Mine"],
        ["own_parts:value,prox", "--convex", "--separable"],
        ["own_parts.py:value", "own_parts.py:prox"],
        ["pyproximal:L21(2)", "--shape", "2x2"],
        ["proxkit.prox:L2", "--complex", "--shape", "2"],
        ["own_parts:problem"],
    ],
)
def test_a_right_part_passes(verify, words):
    status, out, _ = verify(*words)
    assert status == 0 and "passed" in out and "FAILED" not in out


@pytest.mark.parametrize(
    ("target", "seen"),
    [
        ("own_parts:pair", "the step is squared"),
        ("own_parts.py:value,squared", "the step is squared"),
        ("pyproximal:Huber(1.0)", "optimal"),
        ("own_parts:term", "gradient"),
    ],
)
def test_a_failure_comes_with_a_test_that_fails(verify, target, seen):
    status, out, _ = verify(target)
    assert status == 1 and "FAILED" in out and seen in out
    exec(out.partition("A test to paste:")[2], scope := {})
    (test,) = (item for name, item in scope.items() if name.startswith("test_"))
    with pytest.raises(AssertionError, match="breaks the law"):
        test()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["own_parts"], "module:name"),
        (["absent_module:x"], "No module named"),
        (["own_parts:absent"], "absent"),
        (["own_parts:value"], "value,prox"),
        (["own_parts:prox,value"], "value(x) and then"),
        (["own_parts:np"], "neither an operator"),
        (["pyproximal:Huber"], "needs arguments"),
        (["own_parts:Mine", "--convex"], "set convex = True"),
        (["own_parts:Mine", "--laws", "nice"], "laws must"),
        (["own_parts:Mine", "--shape", "0"], "4x3"),
        (["own_parts:problem", "--shape", "2"], "does not apply"),
    ],
)
def test_what_cannot_be_tested_is_an_error(verify, words, cause):
    status, _, error = verify(*words)
    assert status == 2 and cause in error
