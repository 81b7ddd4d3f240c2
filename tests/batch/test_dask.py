import os
import time

import numpy as np
import pytest

from proxkit.batch._runner import run_blocks
from proxkit.storage._checkpoint import Checkpoint

X = np.random.default_rng(0).standard_normal((60, 4))
BLOCKS = [range(start, start + 5) for start in range(0, 60, 5)]

# Workers cannot import this module, so the work functions are local: those travel by value.


def assert_row_sums(results):
    assert np.array_equal(np.concatenate([part["sums"] for part in results]), X.sum(axis=1))


def test_data_is_sent_once_to_each_worker(client, tmp_path):
    class Shared:
        def __init__(self, X):
            self.X = X

        def __setstate__(self, state):
            self.__dict__.update(state)
            with open(tmp_path / f"arrived-{os.getpid()}", "a") as file:
                file.write("x")

    def work(shared, block, stop):
        time.sleep(0.05)
        assert shared.X.flags.aligned
        return {"sums": shared.X[block].sum(axis=1), "pid": np.array(os.getpid())}

    checkpoint = Checkpoint(tmp_path, {"X": X}, {})
    results = run_blocks(work, Shared(X), BLOCKS, client=client, checkpoint=checkpoint)
    assert_row_sums(results)
    workers = set(client.run(os.getpid).values())
    assert {int(part["pid"]) for part in results} == workers
    assert [(tmp_path / f"arrived-{pid}").read_text() for pid in workers] == ["x", "x"]
    assert_row_sums(run_blocks(None, None, BLOCKS, checkpoint=checkpoint))


def test_an_error_reaches_the_caller_and_stops_the_workers(client, tmp_path):
    def work(folder, block, stop):
        deadline = time.monotonic() + 20
        if block.start == 0:
            while not (folder / "started").exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            raise ZeroDivisionError("on a worker")
        (folder / "started").touch()
        while not stop[0] and time.monotonic() < deadline:
            time.sleep(0.01)
        (folder / ("stopped" if stop[0] else "ran on")).touch()
        return {}

    with pytest.raises(ZeroDivisionError, match="on a worker"):
        run_blocks(work, tmp_path, BLOCKS[:2], client=client)
    while len(list(tmp_path.iterdir())) < 2:
        time.sleep(0.01)
    assert (tmp_path / "stopped").exists()


def test_the_run_survives_losing_every_copy_of_the_data(client, tmp_path):
    workers = list(client.run(os.getpid).values())

    def work(X, block, stop):
        if block.start == 30 and os.getpid() in workers:
            for pid in sorted(workers, key=lambda pid: pid == os.getpid()):
                os.kill(pid, 9)
        return {"sums": X[block].sum(axis=1)}

    assert_row_sums(run_blocks(work, X, BLOCKS, client=client))
    assert not set(client.run(os.getpid).values()) & set(workers)


def test_an_adaptive_cluster_starts_from_no_worker():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local, **quiet) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=20)
        assert not client.nthreads()
        assert_row_sums(
            run_blocks(lambda X, block, _: {"sums": X[block].sum(axis=1)}, X, BLOCKS, client=client)
        )


def test_client_must_be_a_client():
    with pytest.raises(ValueError, match="client must be"):
        run_blocks(None, X, BLOCKS, client="cluster")
