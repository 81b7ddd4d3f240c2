import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(not hasattr(os, "fork"), reason="each crash is caught in a forked process")
def test_no_call_into_a_kernel_crashes_or_hangs(tmp_path):
    run = subprocess.run(
        [sys.executable, Path(__file__).with_name("abuse.py")],
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=3000,
    )
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    assert report["failures"] == [], run.stderr[:6000]
    assert report["uncovered"] == [], "add a valid use of these names to workloads.py"
    assert report["cases"] > 1000
