"""Lists proxkit's public names with their signatures. Run it to rewrite public_surface.txt."""

import ast
import functools
import inspect
import re
import sys
from pathlib import Path

import proxkit as pk

PINNED = Path(__file__).with_suffix(".txt")
# Special methods that are part of how a class is used.
OPERATORS = {"__call__", "__matmul__", "__add__", "__radd__", "__mul__", "__rmul__", "__truediv__"}


def exported():
    """Each public name, as a user writes it, with its value."""
    found = {}
    for name in dir(pk):
        value = getattr(pk, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{member}": getattr(value, member) for member in value.__all__}
        else:
            found[name] = value
    return found


def signature(function):
    """The names, kinds and defaults of the parameters. Annotations print differently across versions."""
    parameters = inspect.signature(function).parameters.values()
    shown = [p.replace(annotation=p.empty) for p in parameters if p.name != "self" and p.name[0] != "_"]
    return str(inspect.Signature(shown)).replace(str(sys.maxsize), "sys.maxsize")


@functools.cache
def classes_in(module):
    tree = ast.parse(inspect.getsource(sys.modules[module]))
    return {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}


def members(kind):
    """What proxkit's code puts on a class or its instances: a method's signature, and otherwise nothing."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("proxkit"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            for node in ast.walk(classes_in(base.__module__)[base.__name__]):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                    names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    # scikit-learn adds the request methods.
    public = [name for name in names if name in OPERATORS or not re.match(r"_|set_\w+_request", name)]
    values = {name: getattr(kind, name, None) for name in public}
    return {name: signature(value) if inspect.isfunction(value) else "" for name, value in values.items()}


def describe(name, value, classes):
    if not value.__module__.startswith("proxkit"):
        return [name]
    if not isinstance(value, type):
        return [name + signature(value)]
    bases = [base for base in value.__mro__[1:] if base in classes]
    inherited = {item for base in bases for item in members(base).items()}
    built = not (inspect.isabstract(value) or issubclass(value, Warning) or value is pk.InnerSolve)
    head = name + (signature(value) if built else "") + (f" extends {bases[0].__name__}" if bases else "")
    return [head, *(f"    .{member}{call}" for member, call in sorted(members(value).items() - inherited))]


def listing():
    found = exported()
    classes = [value for value in found.values() if isinstance(value, type)]
    order = sorted(found, key=lambda name: ("." in name, name))
    return [line for name in order for line in describe(name, found[name], classes)]


if __name__ == "__main__":
    PINNED.write_text("\n".join(listing()) + "\n", encoding="utf-8")
