"""Structured-sparse optimization: minimize ``f(x) + lam * g(Bx)``, with a certificate."""

from importlib import import_module
from typing import Any

from proxkit import linops, prox, sieves, smooth, solvers
from proxkit.api import solve, solve_path
from proxkit.core import (
    Array,
    Certificate,
    ConvergenceWarning,
    LinearMap,
    Problem,
    ProxOperator,
    Result,
    Sieve,
    SmoothTerm,
    Solver,
    State,
    certify,
)

__version__ = "0.1.0"

# Loaded on first use, because they import scikit-learn or an extra. Repeat each under TYPE_CHECKING.
_LAZY_MODULES = ("batch", "cluster", "datasets", "interop", "plot", "testing")
_LAZY_NAMES: dict[str, str] = {
    "SparseSubspaceClustering": "proxkit.models._ssc",
    "SupportRegularizedGraph": "proxkit.models._srsg",
    "self_expression": "proxkit.models._self_expression",
    # "Name": "proxkit.models._module",
    "ConvexClustering": "proxkit.models._convex_estimator",
    "convex_clustering_problem": "proxkit.models._convex",
}

__all__ = [
    "Array",
    "Certificate",
    "ConvergenceWarning",
    "LinearMap",
    "Problem",
    "ProxOperator",
    "Result",
    "Sieve",
    "SmoothTerm",
    "Solver",
    "State",
    "certify",
    "linops",
    "prox",
    "sieves",
    "smooth",
    "solve",
    "solve_path",
    "solvers",
]


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return import_module(f"proxkit.{name}")
    if name in _LAZY_NAMES:
        return getattr(import_module(_LAZY_NAMES[name]), name)
    raise AttributeError(f"module 'proxkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY_MODULES, *_LAZY_NAMES})
