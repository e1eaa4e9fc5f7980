"""Runs on real dask clusters, of which one has TLS and loses its workers one by one."""

import os
import signal
import threading
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, Security, get_worker

from cnflow import open_cycles
from cnflow.plant import files
from cnflow.plant.config import read_plant
from cnflow.plant.products.detection import detect_window
from cnflow.plant.publish.derived import refresh_derived
from cnflow.workers import cluster as cluster_module
from cnflow.workers import memory
from cnflow.workers.cluster import Cluster, ClusterError
from tests.plant import frozen
from tests.plant.services import dask_cluster, wait_for
from tests.plant.site import MACHINE, PERIOD, Site, from_scratch, record, samples_of

RECORD = record(3 * PERIOD, [5_000, PERIOD, 50_000])


def grow_after_its_description(site, cluster, monkeypatch):
    """A log with no clock of its own grows, and a worker that has not seen it must parse it."""
    table = RECORD.to_pandas()
    table[:8_000].to_csv(site.data / "log.csv", index=False)
    submit = cluster.submit

    def append_then_submit(task, **how):
        if task.func.__name__ == "_analyse":
            table[8_000:8_100].to_csv(site.data / "log.csv", header=False, index=False, mode="a")
            cluster._client.run(memory.forget, "")
        return submit(task, **how)

    monkeypatch.setattr(cluster, "submit", append_then_submit)


@pytest.fixture
def in_process(tmp_path):
    """A real scheduler and workers on loopback, which see what a test patches."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    how = {"processes": False, "protocol": "tcp://", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=2, **how, **local) as cluster:
        yield cluster


def test_workers_do_all_that_is_dear_and_many_periods_at_once(tmp_path, in_process, monkeypatch):
    def only_on_a_worker(function):
        def checked(*arguments, **options):
            get_worker()
            return function(*arguments, **options)

        return checked

    def together(*arguments):
        meeting.wait(60)
        return detect_window(*arguments)

    gate = frozen.gate()[0].set_axis(RECORD["time"].values[:36_000] + np.timedelta64(3, "h"))
    data, meeting = gate.rename_axis("time").to_xarray(), threading.Barrier(3)
    plant = f'report = "page.html"\ntable = "table"\n{MACHINE}cycles = true\n'
    local, site = Site(tmp_path / "local", plant), Site(tmp_path / "site", plant)
    for each in (local, site):
        each.drop_split(data, range(900, 36_000, 900))
        each.drop("late.nc", RECORD[["level"]].isel(time=slice(50_000, None)))
    local.run()
    monkeypatch.setattr("cnflow.plant.products.knots.detect_window", together)
    monkeypatch.setattr(files, "open_recording", only_on_a_worker(files.open_recording))
    monkeypatch.setattr(xr.Dataset, "to_netcdf", only_on_a_worker(xr.Dataset.to_netcdf))
    with Cluster(in_process.scheduler_address) as cluster:
        assert site.run(cluster=cluster).new_drifts
        assert not refresh_derived(read_plant(site.toml), cluster)
    xr.testing.assert_equal(site.knots(), local.knots())
    xr.testing.assert_equal(open_cycles(site.results), open_cycles(local.results))
    kinds = {"survey", "related", "learn", "cut", "reconcile", "watch-cycles", "parquet", "page"}
    kinds |= {"summarised", "reconciled", "sighted"}
    assert {f"cnflow-{each}" for each in kinds} <= set(in_process.scheduler.task_prefixes)
    assert not memory._kept


def test_a_large_period_is_shared_out_in_tiles(tmp_path, in_process, monkeypatch):
    expected, site = from_scratch(tmp_path / "scratch", RECORD), Site(tmp_path / "site")
    monkeypatch.setattr("cnflow.plant.products.window.SMALL_BYTES", 0)
    monkeypatch.setattr(files, "SMALL_BYTES", 0)
    monkeypatch.setattr("cnflow.readers.join.dataset.PIECE_SAMPLES", 10_000)
    monkeypatch.setattr("cnflow.readers.join.dataset._SHORTEST_CHUNK", 10_000)
    site.drop("a.nc", RECORD)
    with Cluster(in_process.scheduler_address) as cluster:
        site.run(cluster=cluster)
    xr.testing.assert_equal(site.knots(), expected)
    assert "cnflow-detect" in in_process.scheduler.task_prefixes


def test_workers_that_stay_paused_end_the_run(tmp_path, in_process, monkeypatch):
    monkeypatch.setattr(cluster_module, "WORKERLESS_SECONDS", 1)
    for worker in in_process.workers.values():
        worker.memory_manager.memory_pause_fraction = 1e-9
    wait_for(lambda: not in_process.scheduler.running, "the workers' pause", 0.05)
    site = Site(tmp_path)
    site.drop("a.nc", record(2_000))
    with Cluster(in_process.scheduler_address) as cluster:
        assert "has only paused workers" in site.attempt(cluster=cluster).failures[0]


def test_lost_workers_and_a_lost_scheduler(tmp_path, monkeypatch):
    expected = from_scratch(tmp_path / "scratch", RECORD)
    security, site = Security.temporary(), Site(tmp_path / "site")
    site.drop_split(RECORD, [30_000])
    cert, key = site.folder / "cert.pem", site.folder / "key.pem"
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    tls = {"ca-file": cert, "scheduler.cert": cert, "scheduler.key": key}
    tls |= {"worker.cert": cert, "worker.key": key}
    settings = {f"distributed.comm.tls.{name}": str(path) for name, path in tls.items()}
    with (
        dask_cluster(tmp_path, 2, "tls", settings) as (address, scheduler, workers),
        Client(address, security=security, set_as_default=False, timeout=120) as watcher,
    ):
        pems = 'tls = {ca_file = "cert.pem", cert = "cert.pem", key = "key.pem"}'
        site.toml.write_text(f'cluster = "{address}"\n{pems}\n{MACHINE}')
        plant = read_plant(site.toml)
        watcher.wait_for_workers(2, timeout=120)
        with pytest.raises(ClusterError, match="TLS"), Cluster(address):
            pass

        def kill_a_busy_worker():
            while not (busy := [name for name, tasks in watcher.processing().items() if tasks]):
                time.sleep(0.01)
            workers.pop([each.pid for each in workers].index(pids[busy[0]])).kill()

        pids = watcher.run(os.getpid)
        with Cluster(plant.cluster, plant.tls) as cluster:
            killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
            killer.start()
            site.run(cluster=cluster)
            killer.join(5)
            assert len(workers) == 1
            xr.testing.assert_equal(site.knots(), expected)

            grown = Site(tmp_path / "grown")
            with monkeypatch.context() as patch:
                grow_after_its_description(grown, cluster, patch)
                grown.run(cluster=cluster)
            assert samples_of(grown.knots(), "pressure") == [5_000]

            before = site.stamps("*.nc")
            site.toml.write_text(f"{site.toml.read_text()}order = 0\n")
            monkeypatch.setattr(cluster_module, "WORKERLESS_SECONDS", 1)
            workers[0].kill()
            wait_for(lambda: not watcher.nthreads(), "the scheduler to miss its worker")
            assert "has no workers" in site.attempt(cluster=cluster).failures[0]
        watcher.close()
        os.kill(scheduler.pid, signal.SIGSTOP)
        monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 2)
        with pytest.raises(ClusterError, match="no answer"), Cluster(plant.cluster, plant.tls):
            pass
        os.kill(scheduler.pid, signal.SIGCONT)
        with Cluster(plant.cluster, plant.tls) as cluster:
            threading.Timer(0.5, scheduler.kill).start()
            monkeypatch.setattr(cluster_module, "WORKERLESS_SECONDS", 60)
            (failure,) = site.attempt(cluster=cluster).failures
            assert f"the dask scheduler at {address}" in failure
    assert site.stamps("*.nc") == before
    assert site.run().periods_written == 3
