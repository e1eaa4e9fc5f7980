"""What a cluster takes off a plant's flow, and how a run's cost grows with the plant."""

import multiprocessing
import os
import resource
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

from benchmarks.figures import Figure
from cnflow.plant.config import read_plant
from cnflow.plant.publish.derived import refresh_derived
from cnflow.plant.update import update
from cnflow.workers.cluster import Cluster

DAY, CHANNELS = 86_400, 8  # samples, at one a second
THREADS = 8  # of the cluster on which one machine's tasks are counted
TENFOLD_TIME, TENFOLD_MEMORY = 12, 1.25


def hoist(samples: int, channels: int, length: int = 500, step: str = "s") -> pd.DataFrame:
    """It lifts, holds, lowers and waits, about once in `length` samples."""
    rng, count = np.random.default_rng(samples), samples // length + 2
    shares = np.c_[rng.uniform(0.3, 0.6, count), np.tile([0.2, 0.25, 0.15], (count, 1))]
    height = np.interp(np.arange(samples), length * shares.cumsum(), np.tile([0, 80, 80, 0], count))
    values = (height[:, None] + rng.normal(size=(samples, channels))).round(2)
    times = pd.date_range("2024-03-01", periods=samples, freq=step, name="time")
    return pd.DataFrame(values, times).add_prefix("channel ")


def write_plant(
    folder: Path, frame: pd.DataFrame, files: int, machines: int = 1, top: str = "", keys: str = ""
) -> Path:
    """Long files are NetCDF, and short ones CSV. All machines read the same."""
    (folder / "data").mkdir(parents=True)
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), files)):
        part, path = frame.iloc[rows], folder / f"data/{number}"
        part.to_xarray().to_netcdf(f"{path}.nc") if len(rows) >= DAY else part.to_csv(f"{path}.csv")
    entries = (f'[[machine]]\nname = "m{i}"\nsource = "data"\n{keys}\n' for i in range(machines))
    (folder / "plant.toml").write_text(f"{top}\n{''.join(entries)}")
    return folder / "plant.toml"


@contextmanager
def cluster(threads: int) -> Iterator[LocalCluster]:
    """One worker process on loopback. The scheduler runs in this process."""
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=threads, host="127.0.0.1", **loopback
    ) as local:
        yield local


def measure() -> Iterator[Figure]:
    yield from shares()
    yield from in_flight()
    yield from tenfold()


def _flow_seconds(
    plants: list[Path], home: str, cluster_pids: list[int]
) -> list[tuple[float, float]]:
    """The processor time of this process, and of the cluster, for a flow run on each plant."""
    os.environ |= {"PREFECT_HOME": home, "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "ERROR"}
    from cnflow.plant import scan_plant
    from cnflow.plant.prefect.server import prefect_server

    def clocks() -> np.ndarray:
        others = sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in cluster_pids)
        return np.array([time.process_time(), others])

    spent = []
    with prefect_server():
        for plant in plants:
            began = clocks()
            scan_plant(plant)
            spent.append(tuple(clocks() - began))
    return spent


def shares() -> Iterator[Figure]:
    cases: dict[str, tuple[float, int, int, int, str]] = {  # target, samples, files, machines, keys
        "": (1, DAY // 4, 1, 1, "cycles = true"),  # imports and compiles
        "one machine, 8 days in NetCDF": (0.1, 8 * DAY, 8, 1, ""),
        "the same with cycles": (0.1, 8 * DAY, 8, 1, "cycles = true"),
        "20 machines, 3 hours in CSV": (0.2, DAY // 8, 1, 20, ""),
    }
    with TemporaryDirectory() as scratch, cluster(1) as local:
        top = f'cluster = "{local.scheduler_address}"'
        plants = [
            write_plant(Path(scratch, str(i)), hoist(samples, CHANNELS), files, machines, top, keys)
            for i, (_, samples, files, machines, keys) in enumerate(cases.values())
        ]
        pids = [os.getpid(), *(each.pid for each in local.workers.values())]
        spent = _apart(_flow_seconds, plants, scratch, pids)
    for (name, (target, samples, _, machines, _)), (own, others) in list(
        zip(cases.items(), spent, strict=True)
    )[1:]:
        yield Figure(f"{name}: the flow's share", own / (own + others), at_most=target)
        yield Figure(
            "million samples for a worker's second", samples * machines * CHANNELS / others / 1e6
        )


def in_flight() -> Iterator[Figure]:
    counts, done = [0], threading.Event()

    def count(client: Client) -> None:
        while not done.wait(0.2):
            counts.append(sum(map(len, client.processing().values())))

    with (
        TemporaryDirectory() as scratch,
        cluster(THREADS) as local,
        Client(local, set_as_default=False) as client,
        Cluster(local.scheduler_address) as workers,
    ):
        plant = write_plant(Path(scratch), hoist(16 * DAY, CHANNELS), 16)
        (counter := threading.Thread(target=count, args=[client])).start()
        failures = update(read_plant(plant).machines[0], workers).failures
        done.set()
        counter.join()
    assert not failures, failures
    name = f"one machine on {THREADS} threads: tasks in flight"
    yield Figure(f"{name}, at the median", float(np.median(counts)), at_least=THREADS)


def _run(plant: Path) -> None:
    for machine in read_plant(plant).machines:
        assert not update(machine).failures
    assert not refresh_derived(read_plant(plant))


def _costs(warm_up: Path, plant: Path) -> tuple[float, float]:
    """Processor seconds and peak memory."""
    _run(warm_up)
    began = time.process_time()
    _run(plant)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a fresh process, which does not inherit this one's peak memory."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(function, arguments)


def tenfold() -> Iterator[Figure]:
    published = 'report = "report.html"\ntable = "table"'

    def stored(folder: Path, times: int) -> Path:
        """Analysed, but not yet published."""
        plant = write_plant(folder, hoist(times * 4 * DAY, 4, 100, "10s"), 4 * times)
        _apart(_run, plant)
        plant.write_text(f"{published}{plant.read_text()}")
        return plant

    cases: dict[str, Callable[[Path, int], Path]] = {
        "1,000 hourly files over 100": lambda at, n: write_plant(
            at, hoist(6_000 * n, 2, step="min"), 100 * n
        ),
        "100 machines over 10": lambda at, n: write_plant(at, hoist(10_000, 4), 1, 10 * n),
        "report and table of 530,000 knots over 53,000": stored,
    }
    for name, make in cases.items():
        with TemporaryDirectory() as scratch:
            small, large = (
                _apart(
                    _costs,
                    write_plant(Path(scratch, f"warm-{times}"), hoist(2_000, 1), 1, top=published),
                    make(Path(scratch, str(times)), times),
                )
                for times in (1, 10)
            )
        yield Figure(f"{name}: time", large[0] / small[0], at_most=TENFOLD_TIME)
        yield Figure("peak memory", large[1] / small[1], at_most=TENFOLD_MEMORY)
