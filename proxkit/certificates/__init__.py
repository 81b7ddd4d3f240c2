"""Duality gaps, residuals, and proofs of infeasibility."""

from proxkit.certificates._certify import (
    certify,
    certify_evaluated,
    certify_mapped,
    certify_point,
    residual_scale,
)

__all__ = ["certify", "certify_evaluated", "certify_mapped", "certify_point", "residual_scale"]
