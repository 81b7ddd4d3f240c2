import csv
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import proxkit as pk
from proxkit.cli import main

rng = np.random.default_rng(0)
CLASSES = rng.permutation(np.repeat([0, 1, 2], 15))
X = (10 * np.eye(3, 6)[CLASSES] + 0.3 * rng.standard_normal((45, 6))).round(4)
NAMES = ["=1+1", "+x", "-x", "@x", "\t=x", "x\r=y", 'a,"b', "Zoë", *(f"p{i}" for i in range(37))]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open("t.csv", "w", newline="", encoding="utf-8") as file:
        rows = [[name, *x, "abc"[k]] for name, x, k in zip(NAMES, X, CLASSES, strict=True)]
        csv.writer(file).writerows([["name", *"uvwxyz", "kind"], *rows])


def cluster(options):
    return main(["cluster", *options.split()])


@pytest.mark.parametrize("method", ["ssc", "srsg", "convex"])
def test_labels_summary_and_plot(method, capsys, tmp_path):
    assert cluster(f"t.csv --method {method} --clusters 3 --labels kind --ignore name --plot p.png") == 0
    output = capsys.readouterr()
    labels = [int(line) for line in output.out.splitlines()]
    assert len(set(zip(labels, CLASSES, strict=True))) == len(set(labels)) == 3
    assert "45 rows, 6 features" in output.err and "accuracy 1.0000" in output.err
    assert "note" not in output.err and "warning" not in output.err
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_convex_clustering_fits_around_missing_cells(capsys):
    holed = np.where(np.arange(X.size).reshape(X.shape) % 23 == 5, np.nan, X)
    np.savetxt("holed.csv", np.c_[holed, CLASSES], delimiter=",")
    assert cluster("holed.csv --method convex --clusters 3 --labels last --plot p.png") == 0
    errors = capsys.readouterr().err
    assert "12 missing value(s)" in errors and "accuracy 1.0000" in errors
    assert cluster("holed.csv --clusters 3") == 1 and "--method convex" in capsys.readouterr().err


def test_options_reach_the_estimator(capsys):
    assert (
        cluster(
            "t.csv --clusters 5 --standardize --seed 3 --set penalty=l0 --set n_nonzero=2 --set affine=true"
        )
        == 0
    )
    model = pk.SparseSubspaceClustering(5, penalty="l0", n_nonzero=2, affine=True, random_state=3)
    assert capsys.readouterr().out.split() == list(map(str, model.fit((X - X.mean(0)) / X.std(0)).labels_))


def test_an_estimate_and_a_run_that_did_not_converge_are_announced(capsys):
    assert cluster("t.csv --set solver=fista --set max_iter=1") == 0
    errors = capsys.readouterr().err
    assert "(estimated)" in errors and "warning:" in errors and "left out column 8 ('kind')" in errors


def test_ids_stay_text(capsys):
    assert cluster("t.csv --clusters 3 --id name --out out.csv") == 0
    assert capsys.readouterr().out == ""
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        ids = [row["id"] for row in csv.DictReader(file)]
    assert ids == ["'=1+1", "'+x", "'-x", "'@x", "'=x", "x =y", *NAMES[6:]]


def test_out_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch):
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o600)
    (tmp_path / "link").symlink_to("real")

    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", disk_full)
        assert cluster("t.csv --clusters 3 --out link") == 1
    assert (tmp_path / "real").read_text() == "old" and sorted(os.listdir()) == ["link", "real", "t.csv"]
    assert cluster("t.csv --clusters 3 --out link") == 0
    assert len((tmp_path / "real").read_text().split()) == 45
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("", 2, "FILE"),
        ("t.csv --clusters 0", 2, "--clusters"),
        ("t.csv --method means", 2, "--method"),
        ("t.csv --set colour=red", 2, "no parameter 'colour'"),
        ("t.csv --set affine=no", 2, "affine must be true or false"),
        ("t.csv --out=", 1, "--out needs a file name"),
        ("t.csv --set tol=-1", 1, "tol"),
        ("t.csv --clusters 46", 1, "n_clusters"),
        ("t.csv --labels colour", 1, "no column 'colour'"),
        ("t.csv --keep kind", 1, "row 1 (line 2), column 8"),
        ("none.csv", 1, "none.csv: No such file"),
        (".", 1, "directory"),
        ("t.csv --out ./t.csv", 1, "overwrite the input"),
        ("t.csv --out none/out", 1, "no folder"),
        ("t.csv --plot p.doc", 1, ".png"),
    ],
)
def test_an_error_is_one_line(options, status, message, capsys):
    assert cluster(options) == status
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("\n") == 1 and message in output.err


def test_closed_streams(capsys, monkeypatch):
    for stream, options in [("stdin", "-"), ("stdout", "t.csv")]:
        with monkeypatch.context() as patch:
            patch.setattr(sys, stream, None)
            assert cluster(options) == 1
        assert "is closed" in capsys.readouterr().err
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        assert cluster("t.csv --clusters 3") == 0
    assert len(capsys.readouterr().out.split()) == 45


@pytest.mark.parametrize("rows", ["1,2\n", "1,2\n1,2\n"])
def test_a_plot_with_no_merge_to_show(rows, tmp_path, capsys):
    (tmp_path / "few.csv").write_text(rows)
    assert cluster("few.csv --method convex --plot p.svg") == 0
    assert "warning" not in capsys.readouterr().err and (tmp_path / "p.svg").exists()


def test_as_a_process_in_a_pipeline(tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "proxkit", "cluster", "-", "--clusters", "3", "--labels", "last"],
        input=(tmp_path / "t.csv").read_bytes(),
        capture_output=True,
        timeout=300,
    )
    assert run.returncode == 0 and len(run.stdout.split()) == 45 and b"accuracy 1.0000" in run.stderr


def test_verify_is_a_subcommand(capsys):
    assert main(["verify", "proxkit.prox:L1", "--examples", "2"]) == 0
    assert "passed" in capsys.readouterr().out


def test_a_small_file_needs_little_memory():
    """Memory that is only reserved also counts under ``ulimit -v``."""
    assert cluster("t.csv --clusters 3") == 0
    tracemalloc.start()
    try:
        assert cluster("t.csv --clusters 3") == 0
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
