"""Write docs/api.md from the docstrings of the public names: ``make docs``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any, Protocol

MODULES = [
    "",
    ".smooth",
    ".prox",
    ".linops",
    ".solvers",
    ".sieves",
    ".batch",
    ".cluster",
    ".datasets",
    ".testing",
    ".interop",
    ".plot",
]
FIELD_SECTIONS = {"Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns"}


def signature(value: Any) -> str:
    """The call's arguments, without annotations: the docstring gives the types in words."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:  # a class that takes its constructor from a built-in
        return ""
    bare = [
        p.replace(annotation=p.empty) for p in parameters if p.name != "self" and not p.name.startswith("_")
    ]
    return re.sub(r" at 0x[0-9a-f]+", "", str(inspect.Signature(bare)))


def prose(text: str) -> str:
    """reStructuredText paragraphs as Markdown. Indented formulas are code blocks in both."""
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", text).replace("``", "`")
    text = re.sub(r"::$", ":", text, flags=re.MULTILINE)
    return re.sub(r"(?m)^>>> .*(\n.+)*", lambda session: f"```pycon\n{session[0]}\n```", text)


def fields(text: str) -> str:
    """The entries of a NumPy-style section as a list."""
    items = []
    for entry in re.split(r"\n(?=\S)", text.strip()):
        head, _, body = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        line = f"- `{name.replace('`', '')}`" + (f" ({prose(kind)})" if kind else "")
        items.append(line + (f": {prose(' '.join(body.split()))}" if body.strip() else ""))
    return "\n".join(items)


def markdown(docstring: str) -> Iterator[str]:
    summary, *sections = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", docstring)
    yield prose(summary.strip())
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**"
        yield fields(text) if title in FIELD_SECTIONS else prose(text.strip())


def members(kind: type, public: list[Any]) -> Iterator[str]:
    """A class's documented methods and properties, except those that a public base already describes."""
    described = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    for name in dir(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        hidden = (name.startswith("_") and name != "__call__") or re.fullmatch(r"set_\w+_request", name)
        if hidden or name in described or not owner.__module__.startswith("proxkit"):
            continue
        member = getattr(kind, name)
        is_property = hasattr(member, "__get__") and not callable(member)
        if (is_property or inspect.isroutine(member)) and member.__doc__:
            text = "\n\n".join(markdown(inspect.cleandoc(member.__doc__)))
            call = name if is_property else name + signature(member)
            yield f"- `{call}`: {textwrap.indent(text, '  ').lstrip()}"


def page() -> str:
    modules = [import_module(f"proxkit{name}") for name in MODULES]
    entries = [
        (module, name, getattr(module, name))
        for module in modules
        for name in sorted({*module.__all__, *vars(module).get("_LAZY_NAMES", ())}, key=str.lower)
        if callable(getattr(module, name))
    ]
    public = [value for _, _, value in entries]
    parts = ["# API reference", "`make docs` writes this page from the docstrings."]
    parts.append(" · ".join(f"[{m.__name__}](#{m.__name__.replace('.', '')})" for m in modules))
    for module, group in groupby(entries, key=lambda entry: entry[0]):
        parts += [f"## {module.__name__}", *markdown(inspect.cleandoc(module.__doc__ or ""))]
        for _, name, value in group:
            if not value.__module__.startswith("proxkit"):
                parts += [f"### {name}", f"An alias of `{value.__module__}.{value.__name__}`."]
                continue
            parts.append(f"### {name}")
            if Protocol not in getattr(value, "__bases__", ()):
                call = textwrap.fill(name + signature(value), 110, subsequent_indent="    ")
                parts.append(f"```text\n{call}\n```")
            parts += markdown(inspect.cleandoc(value.__doc__))
            if isinstance(value, type) and (listed := list(members(value, public))):
                parts += ["**Methods and properties**", "\n".join(listed)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
