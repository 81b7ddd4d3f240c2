"""The code and the commands that the manual shows run, and its links lead somewhere."""

import doctest
import inspect
import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import proxkit as pk

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
MANUAL = sorted(DOCS.glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
SOURCES = [p for p in sorted((ROOT / "proxkit").rglob("*.py")) if ">>> " in p.read_text("utf-8")]
RUNNER = runpy.run_path(str(DOCS / "_pages.py"))


def read(path):
    return path.read_text("utf-8")


def name(path):
    return path.relative_to(ROOT).as_posix()


def prose(page):
    return re.sub(r"(?ms)^```\w*\n.*?^```$|`[^`\n]+`|\$\$.*?\$\$", "", read(page))


@pytest.mark.parametrize("page", [p for p in PAGES if RUNNER["BLOCK"].search(read(p))], ids=name)
def test_page_runs(page):
    assert RUNNER["run_page"](page)


@pytest.mark.parametrize("example", EXAMPLES, ids=name)
def test_example_runs_and_draws(example, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(example)])
    with RUNNER["sandbox"]():
        runpy.run_path(str(example), run_name="__main__")
        assert plt.get_fignums()


@pytest.mark.parametrize("source", SOURCES, ids=name)
def test_docstring_examples_run(source):
    module = pytest.importorskip(name(source).removesuffix(".py").removesuffix("/__init__").replace("/", "."))
    with RUNNER["sandbox"]():
        failed, tried = doctest.testmod(module, verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert tried and not failed


def shell_commands(page):
    """The commands in a page's shell blocks, indented blocks and sentences."""
    text = read(page)
    blocks = [block for language, block in RUNNER["BLOCK"].findall(text) if language == "sh"]
    lines = [line for block in blocks for line in RUNNER["commands"](block)]
    lines += re.findall(r"`((?:make|pip|python) [^`\n]+)`", text)
    lines += re.findall(r"(?m)^    ((?:make|pip|python) .+)", text)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize("page", [p for p in PAGES if shell_commands(p)], ids=name)
def test_slow_commands_name_what_exists(page):
    """Builds, installs and benchmarks take too long to run here."""
    extras = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["optional-dependencies"]
    targets = {*re.findall(r"(?m)^([\w-]+):", read(ROOT / "Makefile")), *(f".venv/extra-{e}" for e in extras)}
    for program, *words in shell_commands(page):
        if program == "make":
            assert {word for word in words if "=" not in word} <= targets
        elif program == "pip":
            for listed in re.findall(r"\[(.*?)\]", " ".join(words)):
                assert set(listed.split(",")) <= set(extras)
        elif program == "python" and words[0].startswith(("benchmarks/", "examples/")):
            script = ROOT / words[0]
            code = read(script / "__main__.py" if script.is_dir() else script)
            code += read(ROOT / "benchmarks" / "_common.py")
            assert [word for word in words if word.startswith("--") and f'"{word}"' not in code] == []


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", read(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    for file, anchor in re.findall(r"\]\((?!\w+:|gallery/)([^)#\s]+)#?([^)\s]*)", prose(page)):
        assert (page.parent / file).exists()
        assert not anchor or anchor in anchors(page.parent / file)
    cited = re.findall(r"\]\(#([a-z]+\d{4}[a-z]?)\)", prose(page))
    assert [label for label in cited if f"({label})=" not in read(DOCS / "bibliography.md")] == []


def test_every_page_is_in_the_contents():
    trees = re.findall(r"(?s)```\{toctree\}(.*?)```", read(DOCS / "index.md") + read(DOCS / "reference.md"))
    assert {page.stem for page in MANUAL} - set(" ".join(trees).split()) == {"index"}


def test_every_public_name_is_in_the_reference_and_has_a_docstring():
    text = "".join(map(read, DOCS.glob("reference*.md")))
    listed = re.findall(r"(?m)(?:auto(?:class|function):: |^   proxkit\.)(\w+)$", text)
    assert set(dir(pk)) - set(listed) == {"Array"}
    values = [getattr(pk, entry) for entry in listed]
    values += [getattr(m, entry) for m in values if inspect.ismodule(m) for entry in m.__all__]
    assert [value for value in values if not value.__doc__] == []
