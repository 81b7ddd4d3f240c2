"""Proximal operators and the rules that combine them."""

from proxkit.prox._l0_ball import L0Ball, L0BallAffine
from proxkit.prox._l1 import L1, L1Affine
from proxkit.prox._sum_to_one import SumToOne

__all__ = [
    "L1",
    "L0Ball",
    "L0BallAffine",
    "L1Affine",
    "SumToOne",
]
