"""Run every benchmark, one after another, and keep each one's output in benchmarks/results."""

import subprocess
import sys
from pathlib import Path

from _common import options

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    data = options(__doc__).parse_args().data
    (FOLDER / "results").mkdir(exist_ok=True)
    failed = []
    for script in sorted(FOLDER.glob("[!_]*.py")):
        if script.name == Path(__file__).name:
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
