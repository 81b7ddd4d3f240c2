"""Run the README's example and the command with an installed proxkit, away from the checkout."""

import os
import re
import subprocess
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
TABLE = "x,y,z,line\n1,0,0,a\n2,.1,0,a\n3,0,.1,a\n4,.1,.1,a\n0,1,1,b\n.1,2,2,b\n0,3,3.1,b\n.1,4,4.1,b\n"


def command(*arguments: str) -> subprocess.CompletedProcess[str]:
    words = [sys.executable, "-m", "proxkit", "cluster", "lines.csv", "--clusters", "2", *arguments]
    return subprocess.run(words, capture_output=True, text=True)


def check() -> None:
    assert files("proxkit").joinpath("py.typed").is_file()
    assert files("proxkit") != CHECKOUT / "proxkit", "this is the checkout, and not an installed copy"
    example = re.search(r"^```python\n(.*?)^```$", (CHECKOUT / "README.md").read_text("utf-8"), re.M | re.S)
    assert example is not None
    exec(example[1], {"__name__": "__main__"})

    Path("lines.csv").write_text(TABLE)
    for method in ("ssc", "srsg", "convex"):
        run = command("--method", method, "--labels", "line")
        assert run.returncode == 0 and len(run.stdout.split()) == 8, run.stderr
        assert method != "ssc" or "accuracy 1.0000" in run.stderr, run.stderr
    run = command("--plot", "plot.png")
    assert run.returncode == 0 or "'plot' extra" in run.stderr, run.stderr


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            check()
        finally:
            os.chdir(CHECKOUT)  # Windows cannot delete the working folder
