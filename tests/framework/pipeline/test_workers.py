"""The pools, on tasks that cost nothing. Tasks are local functions, so they travel whole."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from epochfit.pipeline.local import LocalPool
from epochfit.pipeline.parcel import Parcel
from epochfit.pipeline.workers import MAX_ATTEMPTS, InProcess, WorkerError, distribute
from epochfit_registry import InputError


def test_a_dead_workers_item_is_retried_and_a_deadly_one_left_out(tmp_path):
    def task(job, item):
        with (job / item).open("a+") as attempts:
            attempts.write("x")
        if item == "deadly" or (item == "unlucky" and (job / item).read_text() == "x"):
            os.kill(os.getpid(), signal.SIGKILL)
        return item.upper()

    log = []
    items = dict(enumerate(["deadly", "unlucky", "a", "b"]))
    with LocalPool(tmp_path, 2) as pool:
        assert dict(distribute(pool, task, items, log.append)) == {1: "UNLUCKY", 2: "A", 3: "B"}
    attempts = [len((tmp_path / item).read_text()) for item in items.values()]
    assert attempts == [MAX_ATTEMPTS, 2, 1, 1]
    assert len(log) == MAX_ATTEMPTS + 1


KILLS_THE_FIRST_WORKER = """
import os, pathlib, sys
mine = pathlib.Path(__file__).with_name("mine")
if "loky.backend.popen_loky_posix" in sys.orig_argv and mine.exists():
    mine.unlink()
    os.kill(os.getpid(), 9)
"""


def test_a_worker_that_is_killed_as_it_starts_is_replaced(tmp_path):
    """The job and the item are each far more than a pipe holds."""
    (tmp_path / "sitecustomize.py").write_text(KILLS_THE_FIRST_WORKER)
    (tmp_path / "mine").touch()
    script = """
from epochfit.pipeline.local import LocalPool
from epochfit.pipeline.workers import distribute
with LocalPool(bytes(5_000_000), 1) as pool:
    print(dict(distribute(pool, lambda job, item: len(job + item), {7: bytes(1_000_000)}, print)))
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, timeout=60)
    assert output.startswith(b"A worker died on batch 7") and output.endswith(b"{7: 6000000}\n")


def test_each_worker_gets_the_job_once_and_one_blas_thread():
    def task(job, item):
        job += 1
        return os.getpid(), int(job[0]), {pool["num_threads"] for pool in threadpool_info()}

    with LocalPool(np.zeros(1), 2) as pool:
        results = [r for _, r in distribute(pool, task, dict.fromkeys(range(8)), print)]
    workers = {pid for pid, _, _ in results}
    assert len(workers) == 2 and os.getpid() not in workers
    for worker in workers:
        counts = [count for pid, count, _ in results if pid == worker]
        assert counts == list(range(1, len(counts) + 1))
    assert all(threads == {1} for _, _, threads in results)


def test_work_waits_for_results_to_be_taken():
    started = []
    items = {i: i for i in range(5)}
    for key, _ in distribute(InProcess(started), list.append, items, print):
        assert started[-1] == key


def test_a_tasks_own_exception_is_not_a_death():
    with pytest.raises(ZeroDivisionError), LocalPool(0, 2) as pool:
        list(distribute(pool, lambda job, item: item / job, {0: 1}, print))


def test_a_job_that_cannot_travel_is_refused():
    with pytest.raises(InputError, match="cannot be pickled"):
        LocalPool(threading.Lock(), 2)


@pytest.mark.parametrize(
    ("name", "message"),
    [("epochfit", r"the run has 0\.0"), ("pluggy", "has pluggy"), ("absent", "lacks a package")],
)
def test_a_worker_with_other_versions_is_refused(name, message):
    with pytest.raises(WorkerError, match=message):
        Parcel.wrap(None, {name: "0.0"}).apply(print, None)
