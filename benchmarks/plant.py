"""What a day costs in a plant with a month of results, and what a run with nothing new costs.

Each figure is of whole flow runs, against a server that is already up. A run's cost is the
processor time of this process and the server, which other load on the host hardly changes.
"""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
from scipy.signal import lfilter

import cnflow
from benchmarks.figures import Figure

MACHINES = int(os.environ.get("CNFLOW_BENCH_MACHINES", 50))
STEP = int(os.environ.get("CNFLOW_BENCH_STEP", 60))  # seconds between samples
CHANNELS, DAYS = 20, 30
MORE_DAYS = 4  # on one of them a period is closed, and two results are written
SETTLING_SECONDS = 3  # the server stores a run's logs and events after its end
PERIOD, QUALITY_CHANNELS = 21_600, 90  # samples at one a second
FAINT_JUMPS = (0.5, 0.5, 0.5)  # by order, after 1,000 samples, in noise of about 1
EVERY_KNOT: dict[str, Any] = {"min_severity": 0}
START = np.datetime64("2024-03-01", "ns")


def write_day(plant: Path, day: int, machines: int = MACHINES) -> None:
    """White noise, and in each machine's file one channel that steps up and down again."""
    seconds = np.arange(day * 86_400, (day + 1) * 86_400, STEP)
    for machine in range(machines):
        rng = np.random.default_rng([machine, day])
        values = rng.normal(size=(CHANNELS, len(seconds))).astype(np.float32)
        values[day % CHANNELS, len(seconds) // 3 : 2 * len(seconds) // 3] += 5
        channels = {f"channel_{i}": ("time", each) for i, each in enumerate(values)}
        path = plant / f"data/{machine}/{day:02}.nc"
        path.parent.mkdir(parents=True, exist_ok=True)
        xr.Dataset(channels, {"time": START + seconds.astype("m8[s]")}).to_netcdf(path)


def new_plant(folder: Path) -> Path:
    folder.mkdir()
    entries = (f'[[machine]]\nname = "m{i}"\nsource = "data/{i}/*.nc"\n' for i in range(MACHINES))
    (folder / "plant.toml").write_text("".join(entries))
    return folder


def clocks() -> np.ndarray:
    """Seconds of processor time, the server's included, and seconds elapsed."""
    served = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())
    return np.array([time.process_time() + served, time.perf_counter()])


def run(plant: Path, new_knots: int) -> np.ndarray:
    from cnflow.plant import scan_plant

    began = clocks()
    outcomes = scan_plant(plant / "plant.toml")
    elapsed = clocks()[1]
    time.sleep(SETTLING_SECONDS)
    assert sum(each.new_knots for each in outcomes) >= new_knots
    assert new_knots or not any(each.periods_written for each in outcomes)
    return np.array([clocks()[0], elapsed]) - began


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ |= {"PREFECT_HOME": scratch, "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "ERROR"}
        from cnflow.plant.prefect.server import prefect_server

        full, empty = new_plant(Path(scratch, "full")), new_plant(Path(scratch, "empty"))
        for day in range(DAYS):
            write_day(full, day)
        write_day(empty, DAYS)
        with prefect_server():
            run(empty, 2 * MACHINES)  # compiles the detector and imports the readers
            shutil.rmtree(empty / "results")
            month = run(full, 2 * MACHINES * DAYS)
            nothing_new = run(full, 0)
            alone = run(empty, 2 * MACHINES)
            added = []
            for day in range(DAYS, DAYS + MORE_DAYS):
                write_day(full, day)
                added.append(run(full, 2 * MACHINES) / alone)
    name = f"{MACHINES} machines, {CHANNELS} channels, {DAYS} days at {STEP} s"
    yield Figure(f"{name}: the full run, CPU seconds", month[0])
    yield Figure("the same, elapsed", month[1])
    yield Figure("one day in an empty plant, CPU seconds", alone[0])
    dearest = np.max(added, axis=0)
    for what, (used, elapsed), target in (
        ("nothing new, as a share of the full run", nothing_new / month, 0.05),
        ("adding that day to the month, times its cost in the empty plant", added[0], 2),
        (f"the dearest of the next {MORE_DAYS} days, times that", dearest, 2),
    ):
        yield Figure(what, used, at_most=target)
        yield Figure("the same, in elapsed time", elapsed)
    yield from quality()


def quality() -> Iterator[Figure]:
    """Knots that are hard to find, a third of them on a border, against one whole detection."""
    from cnflow.plant.config.machines import Machine
    from cnflow.plant.update import update

    rng, index = np.random.default_rng(0), np.arange(6 * PERIOD)
    orders = np.arange(QUALITY_CHANNELS) % 3
    places = np.arange(PERIOD // 3, len(index), PERIOD // 3)
    truth = places + rng.integers(-30, 30, (QUALITY_CHANNELS, len(places)))
    signal = lfilter([1], [1, -0.5], rng.normal(size=(QUALITY_CHANNELS, len(index))))
    for values, order, own in zip(signal, orders, truth, strict=True):
        for i, place in enumerate(own):
            after = (index > place) * ((index - place) / 1_000) ** order
            values += (-1) ** i * FAINT_JUMPS[order] * after
    data = xr.Dataset({"x": (("probe", "time"), signal)}, {"time": START + index.astype("m8[s]")})
    with tempfile.TemporaryDirectory() as scratch:
        data.to_netcdf(source := Path(scratch, "record.nc"))
        update(Machine("rig", (str(source),), Path(scratch, "results"), detect=EVERY_KNOT))
        plant = f1_score(cnflow.open_knots(Path(scratch, "results")), orders, truth)
    whole = f1_score(data.cn.detect(**EVERY_KNOT), orders, truth)
    yield Figure("faint knots: F1 of one detection on the whole record", whole)
    yield Figure("faint knots: F1 of the plant's results", plant, at_least=whole - 0.01)


def f1_score(knots: xr.Dataset, orders: np.ndarray, truth: np.ndarray) -> float:
    channel = knots["channel_index"].values
    away = np.abs(truth[channel] - knots["sample"].values[:, None])
    right = (away.min(axis=1) < 1_000) & (knots["order"].values == orders[channel])
    found = len(set(zip(channel[right], away.argmin(axis=1)[right], strict=True)))
    return 2 * found / (truth.size + len(channel))
