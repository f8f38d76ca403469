"""The Dask pool's failures. `test_runner.py` has whole runs on Dask."""

import socket
import sys

import pytest

from epochfit.pipeline.cluster import DaskPool
from epochfit.pipeline.workers import WorkerError, distribute
from epochfit_registry import InputError

dask = pytest.importorskip("dask")
pytest.importorskip("distributed")


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"epochfit\[dask\]"):
        DaskPool(None, "unused")


def test_an_address_with_no_scheduler_is_bad_input():
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=address):
            DaskPool(None, address)


def test_a_run_waits_for_workers_and_stops_if_the_scheduler_is_lost(cluster, dask_worker):
    def task(job, item):
        return job + item

    with pytest.warns(UserWarning, match="no workers yet"):
        pool = DaskPool(10, cluster.scheduler_address)
    with dask.config.set({"distributed.comm.timeouts.connect": "2s"}), pool, dask_worker():
        results = distribute(pool, task, {i: i for i in range(20)}, print)
        key, value = next(results)
        assert value == 10 + key
        cluster.close()
        with pytest.raises(WorkerError, match="scheduler was lost"):
            list(results)
