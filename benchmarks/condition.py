"""Drift on plain channels beside CUSUM, and what windows, drift and the status cost in a plant.

CUSUM gets the allowance and the threshold that serve it best on the very machines that score it.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks import plant
from benchmarks.figures import Figure
from benchmarks.recordings import FOLDER
from benchmarks.scale_out import CHANNELS, DAY, hoist
from benchmarks.timing import least_seconds
from cnflow.cli.status import conditions, status_lines
from cnflow.plant.config import read_plant
from cnflow.plant.update import update
from tests.condition import machines

DRAWS = 20
FLEET = int(os.environ.get("CNFLOW_BENCH_FLEET", 1000))
Machines = list[xr.Dataset]


def measure() -> Iterator[Figure]:
    yield from accuracy()
    yield from cost()


def cusum_peaks(data: xr.Dataset, allowances: np.ndarray) -> np.ndarray:
    """Page's sums at the end, on 200 means that are scaled by their first fifth."""
    y = data.to_dataframe().to_numpy(float)
    means = np.array([each.mean(0) for each in np.array_split(y, min(200, len(y)))])
    calm = means[: max(len(means) // 5, 30)]
    z = (means - calm.mean(0)) / np.maximum(calm.std(0), 1e-9 * np.abs(calm).max(0) + 1e-300)
    sums = np.zeros((len(allowances), 2, z.shape[1]))
    for row in z[len(calm) :]:
        sums = np.maximum(sums + np.array([row, -row]) - allowances[:, None, None], 0)
    return sums.max((1, 2))


def compared(name: str, healthy: Machines, sick: Machines) -> Iterator[Figure]:
    for state, own in (("healthy", healthy), ("sick", sick)):
        named = np.mean([bool(machines.active(each.cn.drift())) for each in own])
        yield Figure(f"{name}: {len(own)} {state} machines, share with a finding", named)
    allowances = np.array([0.25, 0.5, 1, 2, 3, 5, 8])
    well, ill = (np.array([cusum_peaks(e, allowances) for e in own]) for own in (healthy, sick))
    shares = [
        (np.mean(well[:, k] > threshold), np.mean(ill[:, k] > threshold))
        for k, threshold in product(range(len(allowances)), np.geomspace(1, 1e4, 80))
    ]
    false, found = max(shares, key=lambda each: each[1] - each[0])
    yield Figure("  CUSUM at its best, of the healthy", false)
    yield Figure("  and of the sick", found)


def accuracy() -> Iterator[Figure]:
    healthy, sick = (
        [kind(np.random.default_rng([7, i])) for kind in kinds for i in range(DRAWS)]
        for kinds in (machines.HEALTHY, machines.SICK)
    )
    yield from compared("simulated", healthy, sick)
    if not FOLDER.is_dir():
        print(f"  skipped the public records: there is no {FOLDER}")
        return
    lives = _records("turbofan_cmapss/train_FD001.parquet", "engine", "flight")
    lives = [each.drop(columns="flights_left") for each in lives]
    young, old = [e.iloc[: int(0.3 * len(e))] for e in lives], [e.iloc[:-60] for e in lives]
    yield from compared("turbofans", _datasets(young), _datasets(old))
    runs = _records("pump_skab_runs/runs.parquet", "run", "time")
    faults = [(e.drop(columns="anomaly"), int(e["anomaly"].to_numpy().argmax())) for e in runs]
    before, during = ([e.iloc[: at + lag] for e, at in faults] for lag in (-10, 180))
    yield from compared("pump", _datasets(before), _datasets(during))
    yield from limits(_records("filter_clogging/filters.parquet", "run", "time"))


def limits(filters: list[pd.DataFrame]) -> Iterator[Figure]:
    """Asked at 300 Pa when a filter will reach 600."""
    held, errors = [], []
    for rows in filters:
        seen = rows.iloc[: int(np.argmax(rows["pressure"] >= 300)) + 1]
        row = seen[["pressure"]].to_xarray().cn.drift({"pressure": 600}).isel(limit=0)
        now, left = seen.index[-1], rows.index[-1] + rows["time_left"].iloc[-1] - seen.index[-1]
        held.append(row["limit_earliest"] <= now + left and not row["limit_latest"] < now + left)
        errors.append(abs(row["limit_time"].fillna(np.inf).item() - now - left) / left)
    yield Figure(
        f"{len(filters)} filters: share whose interval holds the limit's time", np.mean(held)
    )
    yield Figure("  median error, as a share of the time left", np.median(errors))


def _records(file: str, key: str, time: str) -> list[pd.DataFrame]:
    groups = pd.read_parquet(FOLDER / file).groupby(key)
    return [rows.drop(columns=key).set_index(time) for _, rows in groups]


def _datasets(frames: list[pd.DataFrame]) -> Machines:
    return [each.astype(float).to_xarray() for each in frames]


ENTRY = '[[machine]]\nname = "{}"\nsource = "data/0/*.nc"\nwindows = {}\n'


def added(name: str, folder: Path) -> Iterator[Figure]:
    """To a run on all of a machine's daily files but the last, and to the run that adds that."""
    newest, waiting = max((folder / "data/0").iterdir()), folder / "waiting.nc"
    (folder / "plant.toml").write_text(ENTRY.format("on", "true") + ENTRY.format("off", "false"))
    seconds, machines = np.full((2, 2), np.inf), read_plant(folder / "plant.toml").machines
    for _, (i, machine) in product(range(2), enumerate(machines)):
        shutil.rmtree(machine.folder, ignore_errors=True)
        for k, (source, target) in enumerate([(newest, waiting), (waiting, newest)]):
            source.rename(target)
            (used,) = least_seconds(lambda m=machine: update(m), repeats=1)
            seconds[k, i] = min(seconds[k, i], used)
    for what, (on, off) in zip((name, "one more day"), seconds, strict=True):
        yield Figure(f"{what}: what windows and drift add to a run", on / off - 1, at_most=0.2)


def cost() -> Iterator[Figure]:
    """Without Prefect, whose own cost would only make all these shares smaller."""
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "fast/data/0")).mkdir(parents=True)
        for day, samples in hoist(4 * DAY, CHANNELS).groupby(lambda time: time.day):
            samples.to_xarray().to_netcdf(folder / f"{day}.nc")
        yield from added("three days at a sample a second", Path(scratch, "fast"))

        folder, toml = Path(scratch), Path(scratch, "plant.toml")
        for day in range(plant.DAYS + 1):
            plant.write_day(folder, day, machines=1)
        yield from added("a month at a sample a minute", folder)

        (idle,) = least_seconds(lambda: update(read_plant(toml).machines[0]))
        for i in range(FLEET):
            (own := folder / f"results/m{i}/condition").mkdir(parents=True)
            shutil.copy(folder / "results/on/condition/findings.json", own)
        toml.write_text("".join(ENTRY.format(f"m{i}", "true") for i in range(FLEET)))
        (listing,) = least_seconds(lambda: list(status_lines(conditions(read_plant(toml)))))
        name = f"status of {FLEET:,} machines, over as many idle runs of one"
        yield Figure(name, listing / (FLEET * idle), at_most=0.1)
