import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from proxkit.batch._runner import count_threads, run_blocks
from proxkit.storage._checkpoint import Checkpoint

X = np.random.default_rng(0).standard_normal((50, 4))
BLOCKS = [range(start, min(start + 8, 50)) for start in range(0, 50, 8)]


def row_sums(X, block, stop):
    return {"sums": X[block].sum(axis=1)}


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def wait_for(stop):
    deadline = time.monotonic() + 20
    while not stop[0] and time.monotonic() < deadline:
        time.sleep(0.002)
    return bool(stop[0])


@pytest.mark.parametrize("n_jobs", [None, 1, 3, -1, -100])
def test_results_come_in_block_order(n_jobs):
    results = run_blocks(row_sums, X, BLOCKS, n_jobs=n_jobs)
    assert np.array_equal(np.concatenate([part["sums"] for part in results]), X.sum(axis=1))


def test_no_blocks():
    assert run_blocks(row_sums, X, []) == []


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_bad_n_jobs(n_jobs):
    with pytest.raises(ValueError, match="n_jobs"):
        run_blocks(row_sums, X, BLOCKS, n_jobs=n_jobs)


def test_negative_n_jobs_counts_back_from_all_cores():
    assert count_threads(-1) == count_threads(None)
    assert count_threads(-2) == max(1, count_threads(None) - 1)


def test_blocks_run_at_the_same_time():
    def meet(barrier, block, stop):
        return {"arrival": np.array(barrier.wait(timeout=20))}

    results = run_blocks(meet, threading.Barrier(3), BLOCKS[:3], n_jobs=3)
    assert sorted(int(part["arrival"]) for part in results) == [0, 1, 2]


def test_blas_is_pinned_inside_and_restored_after():
    run_blocks(row_sums, X, BLOCKS)
    with threadpool_limits(2):
        before = blas_threads()
        [inside] = run_blocks(lambda *_: {"threads": np.array(blas_threads())}, None, BLOCKS[:1])
        assert blas_threads() == before
    # Libraries that other tests load later, such as a CVXPY solver's, bring a BLAS that we never call.
    assert (inside["threads"] == 1).sum() >= min(2, len(before))


def test_another_thread_can_limit_blas_after_a_run():
    def limits():
        with threadpool_limits(2, "blas"):
            return blas_threads()

    run_blocks(row_sums, X, BLOCKS)
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limits).result() == limits()


def test_an_error_stops_the_other_blocks():
    started, stopped = threading.Event(), []

    def work(shared, block, stop):
        if block.start == 0:
            started.wait(20)
            raise ZeroDivisionError("in a block")
        started.set()
        stopped.append(wait_for(stop))
        return {}

    with pytest.raises(ZeroDivisionError, match="in a block"):
        run_blocks(work, None, BLOCKS, n_jobs=2)
    assert stopped == [True]


def test_ctrl_c_keeps_finished_blocks_and_drops_the_one_cut_short(tmp_path):
    checkpoint = Checkpoint(tmp_path, {"X": X}, {})

    def interrupted(X, block, stop):
        if block.start < 16:
            return row_sums(X, block, stop)
        while checkpoint.load("block-8-16") is None:
            time.sleep(0.002)
        os.kill(os.getpid(), signal.SIGINT)
        wait_for(stop)
        return {"sums": np.zeros(len(block))}

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_blocks(interrupted, X, BLOCKS, n_jobs=1, checkpoint=checkpoint)
    finally:
        signal.signal(signal.SIGINT, previous)

    computed = []

    def resumed(X, block, stop):
        computed.append(block)
        return row_sums(X, block, stop)

    results = run_blocks(resumed, X, BLOCKS, n_jobs=1, checkpoint=Checkpoint(tmp_path, {"X": X}, {}))
    assert computed == BLOCKS[2:]
    assert np.array_equal(np.concatenate([part["sums"] for part in results]), X.sum(axis=1))


def test_progress_shows_points_and_time_left(capsys):
    run_blocks(row_sums, X, BLOCKS)
    assert capsys.readouterr().err == ""
    run_blocks(row_sums, X, BLOCKS, verbose=True)
    output = capsys.readouterr()
    assert "50/50" in output.err and "<00:00" in output.err and output.out == ""
