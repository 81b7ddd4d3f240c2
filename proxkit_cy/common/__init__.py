"""Cython declarations of the vector helpers that kernels share."""
