"""Duality gaps, residuals, and the evidence that a problem has no solution."""

from proxkit.certificates._diagnosis import diagnose
from proxkit.certificates._direct import certify_evaluated, certify_mapped, certify_point
from proxkit.certificates._public import certify
from proxkit.certificates._repair import complete
from proxkit.certificates._verdict import residual_scale

__all__ = [
    "certify",
    "certify_evaluated",
    "certify_mapped",
    "certify_point",
    "complete",
    "diagnose",
    "residual_scale",
]
