"""Runs on a real dask cluster of processes, with TLS, that loses its workers one by one."""

import os
import signal
import threading
import time

import pytest
import xarray as xr
from distributed import Client, Security

from cnflow.plant import cluster as cluster_module
from cnflow.plant import files
from cnflow.plant.cluster import Cluster, ClusterError
from cnflow.plant.config import read_plant
from tests.plant.services import dask_cluster, wait_for
from tests.plant.site import MACHINE, PERIOD, Site, from_scratch, record, samples_of

RECORD = record(3 * PERIOD, [5_000, PERIOD, 50_000])


def append_while_reading(site, monkeypatch):
    """A CSV file too large to travel with the graph, which grows before a worker parses it."""
    table, real = RECORD.to_pandas(), files.open_recording
    table[:8_000].to_csv(site.data / "log.csv")

    def open_then_append(name, **options):
        opened = real(name, **options)
        table[8_000:8_100].to_csv(name, header=False, mode="a")
        return opened

    monkeypatch.setattr("cnflow.readers.spool.CARRIED_BYTES", 0)
    monkeypatch.setattr(files, "open_recording", open_then_append)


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
                append_while_reading(grown, patch)
                grown.run(cluster=cluster)
            assert samples_of(grown.knots(), "pressure") == [5_000]

            before = site.stamps()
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
    assert site.stamps() == before
    assert site.run().periods_written == 3
