"""Run every benchmark, one after another, and keep each one's output in benchmarks/results."""

import subprocess
import sys
from pathlib import Path

from _common import options

FOLDER = Path(__file__).parent
# These take no data, and docs/verifier.md says how to run them.
OF_THE_VERIFIER = ("audit.py", "mutation.py")

if __name__ == "__main__":
    data = options(__doc__).parse_args().data
    (FOLDER / "results").mkdir(exist_ok=True)
    failed = []
    for script in [*sorted(FOLDER.glob("[!_]*.py")), FOLDER / "zoo"]:
        if script.name in (Path(__file__).name, *OF_THE_VERIFIER):
            continue
        print(f"\n## {script.name}", flush=True)
        command = [sys.executable, "-u", script, *(["--data", data] if data else [])]
        with (
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process,
            open(FOLDER / "results" / f"{script.stem}.md", "w") as copy,
        ):
            for line in process.stdout or []:
                print(line, end="", flush=True)
                copy.write(line)
        if process.returncode:
            failed.append(script.name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
