"""A real cluster of processes, given by its address, finds what this process finds."""

import os
import signal

import numpy as np
import pytest
from distributed import Client, WorkerPlugin

import cnflow
from tests.plant.services import PATIENCE, dask_cluster
from tests.tiling.records import SMALL_CORE, assert_same_table, record, stamped

pytestmark = pytest.mark.usefixtures("small_tiles")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A default client, and the workers' processes."""
    with (
        dask_cluster(tmp_path_factory.mktemp("cluster"), 2) as (address, _, workers),
        Client(address, timeout=PATIENCE) as client,
    ):
        client.wait_for_workers(2, timeout=PATIENCE)
        yield client, workers


@pytest.fixture(scope="module")
def example(tmp_path_factory, small_tiles):
    """A record in memory, its file, and its table."""
    data, path = stamped(record(20 * SMALL_CORE, 3)), tmp_path_factory.mktemp("record") / "y.nc"
    data[1, ::13] = np.nan
    data.to_netcdf(path)
    return data, path, data.cn.detect(compute=False).compute(scheduler="synchronous")


@pytest.mark.parametrize("kept", ["in memory", "in chunks", "on the workers", "in a file"])
def test_the_table_equals_the_local_one(cluster, example, monkeypatch, kept):
    data, path, expected = example
    # It would be called if any tile were analysed here.
    monkeypatch.setattr("cnflow.tiling.graph.detect_tile", None)
    source = {
        "in memory": lambda: data,
        "in chunks": lambda: data.chunk(time=11_111),
        "on the workers": lambda: data.chunk(time=11_111).persist(),
        "in a file": lambda: cnflow.open_recording(path),
    }[kept]()
    assert_same_table(source.cn.detect(), expected)


def test_a_worker_is_killed_midway(cluster, example):
    (client, workers), (_, path, expected) = cluster, example
    victim = workers[0]

    class Killer(WorkerPlugin):  # local, so that it travels by value
        def __init__(self, pid):
            self.pid, self.finished = pid, 0

        def transition(self, key, start, finish, **_):
            self.finished += (start, finish) == ("executing", "memory") and "detect" in key[0]
            if self.finished == 3 and os.getpid() == self.pid:
                os.kill(self.pid, signal.SIGKILL)

    client.register_plugin(Killer(victim.pid))
    table = client.compute(cnflow.open_recording(path).cn.detect(compute=False)).result(PATIENCE)
    victim.join(10)
    assert victim.exitcode == -signal.SIGKILL
    assert_same_table(table, expected)
