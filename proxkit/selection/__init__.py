"""Choosing ``lam`` and a penalty's weights: cross-validation, degrees of freedom and derivatives."""
