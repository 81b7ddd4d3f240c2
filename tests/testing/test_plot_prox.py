"""``pk.plot.prox``."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from planted import l1, make, soft

import proxkit as pk


def lines(op, **options):
    ax = pk.plot.prox(op, ax=Figure().subplots(), **options)
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize("op", [pk.prox.L0(), pk.prox.LogBarrier(), pk.prox.Box(-1, 0.3)], ids=repr)
def test_a_right_prox_has_no_mark(op):
    assert "brute force is better" not in lines(op, step=2.0)


def test_brute_force_marks_a_wrong_prox():
    drawn = lines(make(l1, lambda x, t: soft(x, 2 * t)), step=0.5, limits=(-3, 3))
    x, best = drawn["brute force is better"].T
    np.testing.assert_allclose(best, soft(x, 0.5), atol=3e-3)
    x, wrong = drawn["prox, step 0.5"].T
    np.testing.assert_allclose(wrong, soft(x, 1.0))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="length one"):
        lines(pk.prox.GroupL2([0, 0, 1]))
    with pytest.raises(ValueError, match="limits"):
        lines(pk.prox.L1(), limits=(1, 0))
