"""Structured-sparse optimization: minimize ``f(x) + lam * g(Bx)``, with a certificate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from proxkit import linops, prox, sieves, smooth, solvers, structure
from proxkit.api import solve, solve_path
from proxkit.certificates import certify
from proxkit.core import (
    Array,
    Certificate,
    ConvergenceWarning,
    InnerSolve,
    LinearMap,
    Problem,
    ProxOperator,
    Record,
    Result,
    Sieve,
    SmoothTerm,
    Solver,
    State,
)
from proxkit.prox._loss import Loss

__version__ = "0.1.0"

# Loaded on first use, because they import scikit-learn or an extra.
_LAZY_MODULES = ("batch", "cluster", "datasets", "interop", "plot", "testing")
_LAZY_NAMES = {
    "ConvexClustering": "proxkit.models._convex_estimator",
    "SparseSubspaceClustering": "proxkit.models._ssc",
    "SupportRegularizedGraph": "proxkit.models._srsg",
    "convex_clustering_problem": "proxkit.models._convex",
    "self_expression": "proxkit.models._self_expression",
}

if TYPE_CHECKING:
    from proxkit import batch as batch
    from proxkit import cluster as cluster
    from proxkit import datasets as datasets
    from proxkit import interop as interop
    from proxkit import plot as plot
    from proxkit import testing as testing
    from proxkit.models._convex import convex_clustering_problem as convex_clustering_problem
    from proxkit.models._convex_estimator import ConvexClustering as ConvexClustering
    from proxkit.models._self_expression import self_expression as self_expression
    from proxkit.models._srsg import SupportRegularizedGraph as SupportRegularizedGraph
    from proxkit.models._ssc import SparseSubspaceClustering as SparseSubspaceClustering

__all__ = [
    "Array",
    "Certificate",
    "ConvergenceWarning",
    "InnerSolve",
    "LinearMap",
    "Loss",
    "Problem",
    "ProxOperator",
    "Record",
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
    "structure",
]


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return import_module(f"proxkit.{name}")
    if name in _LAZY_NAMES:
        return getattr(import_module(_LAZY_NAMES[name]), name)
    raise AttributeError(f"module 'proxkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    from importlib.util import find_spec

    # help() reads every name listed here, and interop cannot be imported without its extra.
    absent = set() if find_spec("pyproximal") else {"interop"}
    return sorted({*__all__, *_LAZY_MODULES, *_LAZY_NAMES} - absent)
