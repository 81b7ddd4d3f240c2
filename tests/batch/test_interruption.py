"""A fit that is killed, interrupted, or spread over workers ends with the result of an undisturbed one."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import sparse

import proxkit as pk

rng = np.random.default_rng(0)
X = np.vstack([rng.standard_normal((200, 3)) @ rng.standard_normal((3, 12)) for _ in range(3)])
X += 0.05 * rng.standard_normal(X.shape)
# The small budget makes many blocks.
OPTIONS = {"fit_weight": 2.0, "working_memory": 1}


def assert_same(codes, expected):
    assert codes.nnz > 0 and (codes != expected).nnz == 0


def start(code, folder):
    np.save(folder / "X.npy", X)
    preamble = "import os, signal, sys, threading, numpy as np, proxkit as pk; X = np.load('X.npy')\n"
    return subprocess.Popen(
        [sys.executable, "-c", preamble + code], cwd=folder, stdout=subprocess.PIPE, text=True
    )


def saved_blocks(folder):
    return {path.name: path.stat().st_ino for path in folder.glob("proxkit-block-*.npz")}


def test_a_killed_fit_resumes(tmp_path):
    code = f"""
def die_while_saving_the_third_block(event, arguments, saves=[]):
    if event == "os.rename" and "proxkit-block" in str(arguments[1]):
        saves.append(arguments)
        if len(saves) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(die_while_saving_the_third_block)
pk.SparseSubspaceClustering(3, checkpoint="saved", n_jobs=2, **{OPTIONS}).fit(X)
"""
    with start(code, tmp_path) as child:
        assert child.wait(300) == -signal.SIGKILL
    folder = tmp_path / "saved"
    damaged, intact = saved_blocks(folder).items()
    (folder / damaged[0]).write_bytes((folder / damaged[0]).read_bytes()[:-40])

    resumed = pk.SparseSubspaceClustering(3, checkpoint=folder, n_jobs=1, random_state=0, **OPTIONS).fit(X)
    plain = pk.SparseSubspaceClustering(3, random_state=0, **OPTIONS).fit(X)
    assert_same(resumed.representation_matrix_, plain.representation_matrix_)
    assert np.array_equal(resumed.labels_, plain.labels_) and resumed.result_.gap == plain.result_.gap
    after = saved_blocks(folder).items()
    assert len(after) > 2 and intact in after and damaged not in after


@pytest.mark.parametrize(
    ("data", "change", "message"),
    [
        (X[::-1], {}, r"other data \(X was"),
        (X, {"fit_weight": 3.0}, "fit_weight was 2 and is now 3"),
        (X, {"affine": True}, "penalty was"),
        (X, {"ridge": 0.1}, "ridge was 0 and is now 0.1"),
        (X, {"solver": "fista"}, "solver was"),
    ],
)
def test_another_fit_is_refused_by_name(tmp_path, data, change, message):
    pk.self_expression(X, checkpoint=tmp_path, **OPTIONS)
    with pytest.raises(ValueError, match=message):
        pk.self_expression(data, checkpoint=tmp_path, **OPTIONS | change)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_ends_a_fit_that_would_never_end(tmp_path, n_jobs):
    code = f"""
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.setprofile(lambda *_: (sys.setprofile(None), print("running", flush=True)))
try:
    crawl = pk.solvers.PGD(step=1e-9)
    pk.self_expression(X, solver=crawl, sieve=None, tol=1e-12, max_iter=10**15, n_jobs={n_jobs}, **{OPTIONS})
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {{threading.main_thread()}}:
        thread.join()
    sys.exit(130)
"""
    with start(code, tmp_path) as child:
        try:
            assert child.stdout.readline().startswith("running")
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert child.wait(30) == 130
        finally:
            child.kill()


def users_penalty():
    class Shrink(pk.ProxOperator):
        convex = separable = True

        def __call__(self, x):
            return float(np.abs(x).sum())

        def prox(self, x, step):
            return x - np.clip(x, -step, step)

    return Shrink()


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (X, {}),
        (X, {"affine": True}),
        (X, {"penalty": "l0", "n_nonzero": 3}),
        (sparse.csr_array(X), {"solver": "omp", "penalty": "l0", "n_nonzero": 3}),
        (X[::20], {"penalty": users_penalty(), "tol": 1e-3, "working_memory": 0.2}),
    ],
    ids=["l1", "affine", "l0", "sparse omp", "python"],
)
def test_one_thread_two_threads_and_dask_agree(client, data, options):
    one = pk.self_expression(data, n_jobs=1, **OPTIONS | options)
    for workers in [{"n_jobs": 2}, {"client": client}]:
        other = pk.self_expression(data, **workers, **OPTIONS | options)
        assert_same(other.x, one.x)
        assert other.objective == one.objective


def test_a_dask_worker_dies_in_the_middle(client, tmp_path):
    from distributed import WorkerPlugin

    class DieOnce(WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **details):
            self.started += finish == "executing"
            if self.started == 2:
                try:
                    (tmp_path / "died").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(DieOnce(), name="die")
    try:
        model = pk.SparseSubspaceClustering(3, client=client, random_state=0, **OPTIONS).fit(X)
    finally:
        client.wait_for_workers(2, timeout=120)
        client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    plain = pk.SparseSubspaceClustering(3, random_state=0, **OPTIONS).fit(X)
    assert_same(model.representation_matrix_, plain.representation_matrix_)
    assert np.array_equal(model.labels_, plain.labels_)
