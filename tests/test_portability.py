"""The C headers have a form in standard C, which is all that MSVC compiles."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

KERNELS = Path(__file__).parents[1] / "proxkit_cy"


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs GCC's options")
@pytest.mark.parametrize("header", sorted(KERNELS.rglob("*.h")), ids=lambda path: path.name)
def test_a_header_needs_no_extension(header):
    def gcc(*options):
        command = ["gcc", "-std=c11", "-DPK_STANDARD_C", f"-I{KERNELS / 'include'}", *options, "-xc", "-"]
        run = subprocess.run(command, input=f'#include "{header}"\n', capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        return run.stdout

    gcc("-fsyntax-only", "-pedantic-errors", "-Werror=vla")
    # The preprocessor marks where each piece comes from, and the system's own headers do use extensions.
    pieces = re.findall(r'^# \d+ "(.*)"(.*)\n((?:(?!# \d).*\n)*)', gcc("-E"), re.MULTILINE)
    ours = "".join(text for path, flags, text in pieces if "proxkit_cy" in path and "3" not in flags)
    assert ours.strip() and re.findall(r"__attribute__|__builtin_\w+|__int128|__typeof__", ours) == []
