"""Run the code on a page of the manual. The site shows what it prints and draws, and the tests check it."""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import types
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import proxkit as pk
from proxkit.cli import main

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# A python block that starts with a comment such as  # penalties.py  is that file, for the commands below it.
_FILE = re.compile(r"# (\w+\.py)\n")


class Output(NamedTuple):
    """What the block that ends at the offset ``end`` printed and drew."""

    end: int
    printed: str
    figures: list[Figure]


def commands(block: str) -> list[str]:
    """The lines of a shell block, with continued lines joined."""
    return [line for line in block.replace("\\\n", " ").splitlines() if shlex.split(line, comments=True)]


def run_page(page: Path) -> list[Output]:
    """Run the python blocks and the ``proxkit`` commands in order, in one namespace and an empty folder."""
    text, outputs = page.read_text("utf-8"), []
    with _scratch_module() as module:
        for block in BLOCK.finditer(text):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if block[1] == "sh":
                    _run_commands(block[2])
                else:
                    if file := _FILE.match(block[2]):
                        Path(file[1]).write_text(block[2], "utf-8")
                    # The padding makes a traceback show the page's own line numbers.
                    padding = "\n" * text.count("\n", 0, block.start(2))
                    exec(compile(padding + block[2], str(page), "exec"), vars(module))
            figures = [plt.figure(number) for number in plt.get_fignums()]
            plt.close("all")
            outputs.append(Output(block.end(), printed.getvalue(), figures))
    return outputs


@contextlib.contextmanager
def sandbox() -> Iterator[None]:
    """An empty working folder, no windows, and an error for a run that does not converge."""
    plt.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("error", pk.ConvergenceWarning)
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        try:
            yield
        finally:
            plt.close("all")


@contextlib.contextmanager
def _scratch_module() -> Iterator[types.ModuleType]:
    # A real module, so that a page's classes can be dataclasses and can be pickled.
    sys.modules["page"] = module = types.ModuleType("page")
    try:
        with sandbox():
            # A warning is part of what the reader would see.
            warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
            yield module
    finally:
        del sys.modules["page"]


def _run_commands(block: str) -> None:
    """A command must succeed, unless its comment gives another status, as in  # exits with 1"""
    for line in commands(block):
        program, *arguments = shlex.split(line, comments=True)
        if program != "proxkit":
            continue
        expected = re.search(r"# exits with (\d+)", line)
        log = io.StringIO()
        with contextlib.redirect_stdout(log), contextlib.redirect_stderr(log):
            try:
                status = main(arguments)
            except SystemExit as stop:
                status = stop.code
        if (status or 0) != (int(expected[1]) if expected else 0):
            raise RuntimeError(f"{line} exited with {status}:\n{log.getvalue()}")
