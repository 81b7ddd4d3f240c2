"""The former names of modules, which old pickles still ask for."""

from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from pickle import UnpicklingError
from types import ModuleType
from typing import Any


class _Discarded:
    """Stands in for a class that old pickles hold only in caches, which are dropped on loading."""

    def __new__(cls, *arguments: Any) -> "_Discarded":
        return super().__new__(cls)


# Each module that is gone, and where its classes are now: a module, or None for a class that is discarded.
# A subclass of Stored needs no entry of its own, since it is found by its stable name.
FORMER: dict[str, dict[str, str | None]] = {
    "proxkit.linops._network": {"Network": None},
    "proxkit.prox._calculus": {},
    "proxkit_cy.edges": {"Graph": "proxkit_cy.graph.edges"},
    "proxkit_cy.partition": {"Partition": "proxkit_cy.operators.partition"},
}


def _former_class(module: str, name: str) -> type:
    """The class that used to be ``module.name``."""
    moved = FORMER[module]
    if name in moved:
        home = moved[name]
        return _Discarded if home is None else getattr(import_module(home), name)
    if module.startswith("proxkit.") and not name.startswith("__"):
        from proxkit.core._pickling import find_class  # not above: this module loads with the bare package

        try:
            return find_class(f"{module.split('.')[1]}.{name}")
        except UnpicklingError:
            pass
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class FormerModules:
    """Imports the modules of ``FORMER``. It comes last among the finders, so a real module wins."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in FORMER else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_former_class, module.__name__)
