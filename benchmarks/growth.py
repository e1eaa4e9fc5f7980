"""What one more hour costs in a file or table of 30 days, against the whole; without Prefect.

The table is in SQLite, so that the database's own work is in this process's time.
"""

import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from benchmarks.figures import Figure
from cnflow.plant.config import read_plant
from cnflow.plant.update import update

HOUR, CHANNELS = 3_600, 4  # samples, at one a second
MONTH = 30 * 24 * HOUR - 2 * HOUR  # so that one of the hours that follow opens a period
MORE_HOURS = 4
START = np.datetime64("2024-03-01", "s")


def rows(start: int, stop: int) -> pd.DataFrame:
    """Noise, on a level that steps every 10,000 samples."""
    index = np.arange(start, stop)
    values = np.random.default_rng(start).normal(size=(len(index), CHANNELS))
    values += 5 * (index[:, None] // 10_000 % 2)
    times = pd.Index(START + index, name="time")
    return pd.DataFrame(values.round(3), times, [f"channel_{i}" for i in range(CHANNELS)])


def to_text(path: Path, more: pd.DataFrame) -> None:
    more.to_csv(path, mode="a", header=not path.exists())


def to_netcdf(path: Path, more: pd.DataFrame) -> None:
    with netCDF4.Dataset(path, "a" if path.exists() else "w") as file:
        if not file.dimensions:
            file.createDimension("time", None)
            for name in ("time", *more):
                file.createVariable(name, "f8", "time", chunksizes=[2**15])
            file["time"].units = f"seconds since {START}"
        end = len(file["time"])
        for name, values in more.assign(time=np.arange(end, end + len(more))).items():
            file[str(name)][end:] = values.to_numpy()


def to_table(path: Path, more: pd.DataFrame) -> None:
    with closing(sqlite3.connect(path)) as database:
        more.to_sql("log", database, if_exists="append")


def run(toml: Path) -> tuple[float, int]:
    began = time.process_time()
    outcome = update(read_plant(toml).machines[0])
    assert outcome.periods_written and not outcome.failures, outcome.failures
    return time.process_time() - began, outcome.periods_written


def measure() -> Iterator[Figure]:
    for kind, append in (("CSV", to_text), ("NetCDF", to_netcdf), ("SQL", to_table)):
        for samples in (HOUR, MONTH):  # the first imports and compiles
            with tempfile.TemporaryDirectory() as scratch:
                path, toml = Path(scratch, "log"), Path(scratch, "plant.toml")
                source = f"'sqlite:///{path}'\ntable = 'log'" if kind == "SQL" else "'log'"
                toml.write_text(f"[[machine]]\nname = 'mill'\nsource = {source}\n")
                append(path, rows(0, samples))
                whole, hours = run(toml)[0], []
                for start in range(samples, samples + MORE_HOURS * HOUR, HOUR):
                    append(path, rows(start, start + HOUR))
                    hours.append(run(toml))
        seconds, periods = np.max(hours, axis=0)
        yield Figure(f"{kind}: 30 days of {CHANNELS} channels at 1 Hz, CPU seconds", whole)
        yield Figure("the dearest further hour, as a share of that", seconds / whole, at_most=0.1)
        yield Figure("the most periods that one rewrites", periods, at_most=2)
