"""What earlier versions wrote still loads, and works as it did."""

import json
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
import stored_samples as samples

from proxkit.storage._checkpoint import Checkpoint
from proxkit.storage._fingerprint import fingerprint


def contents(path):
    with tarfile.open(path) as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


FORMATS = {path.name.split(".")[0]: contents(path) for path in sorted(Path(__file__).parent.glob("*.tar.xz"))}
EXPECTED = {version: json.loads(files["expected.json"]) for version, files in FORMATS.items()}
PICKLES = [(v, key) for v, keys in EXPECTED.items() for key in keys if not key.startswith("checkpoint/")]


@pytest.mark.parametrize(("version", "key"), PICKLES)
def test_a_pickle_loads_and_works(version, key):
    loaded = pickle.loads(FORMATS[version][f"pickles/{key}"])
    again = pickle.loads(pickle.dumps(loaded))
    for thing in (loaded, again) if version == "format-0" else (loaded,):
        assert samples.use(key, thing) == pytest.approx(EXPECTED[version][key], rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", samples.checkpointed_runs())
def test_a_checkpoint_resumes(name, tmp_path, monkeypatch):
    prefix = f"checkpoints/{name}/"
    for entry, content in FORMATS["format-0"].items():
        if entry.startswith(prefix):
            (path := tmp_path / entry.removeprefix(prefix)).parent.mkdir(exist_ok=True)
            path.write_bytes(content)
    saved = sorted(tmp_path.rglob("*.npz"))
    if name.startswith("path"):
        saved.pop().unlink()  # as if the run had been cut short
    found, load = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda *call: (found.append(load(*call)), found[-1])[1])

    objectives = samples.checkpointed_runs()[name](tmp_path)
    assert objectives == pytest.approx(EXPECTED["format-0"][f"checkpoint/{name}"], rel=1e-4)
    assert sum(arrays is not None for arrays in found) >= len(saved) > 0, "saved work was done again"


def test_checkpoints_still_recognise_every_part():
    """A new attribute must stay off the instance until its option is used."""
    before = json.loads(FORMATS["format-0"]["fingerprints.json"])
    changed = {}
    for key, part in samples.parts().items():
        now = fingerprint({"part": part})
        # Arrays that are computed from the data may round differently on another machine.
        same = now.keys() == before[key].keys() and all(
            str(now[name]).partition("sha256")[0] == str(value).partition("sha256")[0]
            or (isinstance(value, float) and now[name] == pytest.approx(value))
            for name, value in before[key].items()
        )
        if not same:
            changed[key] = sorted(now.items() ^ before[key].items(), key=str)
    assert changed == {}


@pytest.mark.parametrize("version", FORMATS)
def test_a_pickle_loads_before_anything_is_imported(version):
    keys = ("result/clustering", "operator/GroupL2", "estimator/ssc")
    code = "import pickle, sys\nfor _ in range(3): print(pickle.load(sys.stdin.buffer))"
    content = b"".join(FORMATS[version][f"pickles/{key}"] for key in keys)
    run = subprocess.run([sys.executable, "-c", code], input=content, capture_output=True, timeout=300)
    assert b"SparseSubspaceClustering" in run.stdout, run.stderr.decode()
