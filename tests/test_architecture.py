"""Imports run one way, and optional dependencies stay optional."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# A part may import from its own layer and from those below it.
LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"models", "testing", "interop", "plot", "datasets"},
    {"api", "batch", "cluster"},
    {"sieves", "solvers"},
    {"prox", "smooth", "linops"},
    {"core"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
HEAVY = ["sklearn", "matplotlib", "hypothesis", "pyproximal", "pylops", "dask", "distributed", "pandas"]


def imported_parts(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = node.module.split(".") if node.module else []
            names = [[*base, *module, alias.name] for alias in node.names]
        else:
            continue
        for name in names:
            if name[0] == "proxkit":
                yield node.lineno, name[1] if name[1:] and name[1] in DEPTH else "__init__"


def python(code, cwd):
    run = subprocess.run([sys.executable, "-c", code], cwd=cwd, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_imports_point_down():
    upward = []
    for path in (ROOT / "proxkit").rglob("*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        assert part in DEPTH, f"give {part} a layer"
        for line, target in imported_parts(path):
            if DEPTH[target] < DEPTH[part]:
                upward.append(f"{path.relative_to(ROOT)}:{line} imports {target}")
    assert upward == []


def test_kernels_import_nothing_from_proxkit():
    sources = [path for path in (ROOT / "proxkit_cy").iterdir() if path.suffix.startswith(".p")]
    pattern = re.compile(r"^\s*(from|c?import)\s+proxkit\b", re.MULTILINE)
    assert sources and [path.name for path in sources if pattern.search(path.read_text("utf-8"))] == []


def test_solving_loads_no_heavy_dependency(tmp_path):
    code = f"""
import sys
import proxkit as pk
pk.solve(pk.Problem(pk.smooth.SquaredDistance([1.0, 2.0]), pk.prox.L1(), lam=0.5))
print([name for name in {HEAVY} if name in sys.modules])
"""
    assert python(code, tmp_path).strip() == "[]"


@pytest.mark.parametrize(
    ("blocked", "use", "extra"),
    [
        ("matplotlib", "pk.plot.affinity(np.eye(2), [0, 1])", "plot"),
        ("hypothesis", "pk.testing.check_prox(pk.prox.L1(), shape=(3,))", "verify"),
        ("pyproximal", "pk.interop.to_pyproximal(pk.prox.L1())", "interop"),
        ("distributed", "pk.self_expression(np.eye(3) + 1, client=object())", "dask"),
    ],
)
def test_a_missing_extra_is_named(blocked, use, extra, tmp_path):
    code = f"""
import sys
sys.modules[{blocked!r}] = None
import numpy as np
import proxkit as pk
try:
    {use}
except ImportError as error:
    print(error)
"""
    assert f"pip install '.[{extra}]'" in python(code, tmp_path)
