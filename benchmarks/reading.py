"""Reading: time and memory on large files of each format, and the cost of small ones."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.figures import Figure

SMALL_BYTES = 10**8
CHANNELS = [f"sensor_{i}" for i in range(9)]
ROWS_AT_ONCE = 50_000
START = np.datetime64("2024-03-15T00:00:00", "ms")


def measure() -> Iterator[Figure]:
    # Files are written, and libraries timed, in another process: a child's peak memory starts
    # from its parent's.
    with (
        TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as helper,
    ):
        for suffix, write in WRITERS.items():
            path, costs = Path(folder, f"large.{suffix}"), []
            for size in (SMALL_BYTES, 10 * SMALL_BYTES):
                helper.submit(write, path, size).result()
                costs.append(_inspect(path))
                if suffix == "csv" and size == SMALL_BYTES:
                    ratio = helper.submit(_against_arrow, path).result()
                    yield Figure("clean CSV, 100 MB: time over pyarrow.csv's", ratio, at_most=2)
                path.unlink()
            (small_seconds, _), (seconds, peak) = costs
            name = f"cnflow inspect, {suffix}"
            yield Figure(f"{name}: time at 1 GB over 100 MB", seconds / small_seconds, at_most=11)
            yield Figure(f"{name}: peak memory at 1 GB, in GB", peak / 1e9, at_most=1.5)
            yield Figure(f"{name}: processor seconds at 1 GB", seconds)
        ratio = helper.submit(_against_xarray, Path(folder, "day.nc")).result()
        yield Figure("opening a small NetCDF file: time over xarray's with chunks", ratio)


def _inspect(path: Path) -> tuple[float, float]:
    """Processor seconds and peak bytes of a command that reads every sample."""
    command = [sys.executable, "-m", "cnflow", "inspect", str(path)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024


def _ratio(ours: Callable[[], object], theirs: Callable[[], object], repeats: int) -> float:
    best = [np.inf, np.inf]
    for _ in range(repeats):
        for i, call in enumerate((ours, theirs)):
            start = time.perf_counter()
            call()
            best[i] = min(best[i], time.perf_counter() - start)
    return best[0] / best[1]


def _against_arrow(path: Path) -> float:
    from pyarrow.csv import read_csv

    from cnflow import open_recording

    return _ratio(lambda: open_recording(path).load(), lambda: read_csv(path), 7)


def _against_xarray(path: Path) -> float:
    import xarray as xr

    from cnflow import open_recording

    minutes = START + np.arange(1440) * np.timedelta64(1, "m")
    channels = {f"sensor_{i}": ("time", np.zeros(1440), {"units": "bar"}) for i in range(20)}
    xr.Dataset(channels, {"time": minutes}).to_netcdf(path)
    return _ratio(
        lambda: open_recording(path), lambda: xr.open_dataset(path, chunks={}).close(), 30
    )


def _pieces(size: int, row_bytes: int) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Row numbers and channels, for a file of about `size` bytes."""
    noise = np.random.default_rng(0).normal(100, 10, (len(CHANNELS), ROWS_AT_ONCE))
    for first in range(0, size // row_bytes, ROWS_AT_ONCE):
        yield first + np.arange(ROWS_AT_ONCE), dict(zip(CHANNELS, noise, strict=True))


def _write_csv(path: Path, size: int) -> None:
    import pyarrow as pa
    from pyarrow.csv import WriteOptions, write_csv

    with path.open("wb") as file:
        for rows, channels in _pieces(size, 100):
            rounded = {name: values.round(4) for name, values in channels.items()}
            table = pa.table({"time": START + 10 * rows, **rounded})
            write_csv(table, file, WriteOptions(include_header=not rows[0]))


def _write_parquet(path: Path, size: int) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    tables = (pa.table({"time": START + 10 * rows, **each}) for rows, each in _pieces(size, 78))
    first = next(tables)
    with ParquetWriter(path, first.schema, use_dictionary=False) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_tdms(path: Path, size: int) -> None:
    from nptdms import ChannelObject, TdmsWriter

    waveform = {"wf_start_time": START, "wf_increment": 0.01}
    with TdmsWriter(path) as writer:
        for _, channels in _pieces(size, 72):
            writer.write_segment(
                [ChannelObject("rig", *each, waveform) for each in channels.items()]
            )


def _write_mdf(path: Path, size: int) -> None:
    from asammdf import MDF, Signal

    with MDF(version="4.10") as mdf:
        for rows, channels in _pieces(size, 80):
            if rows[0]:
                mdf.extend(0, [(each, None) for each in (rows / 100, *channels.values())])
            else:
                mdf.append([Signal(each, rows / 100, name=name) for name, each in channels.items()])
        mdf.save(path)


WRITERS = {"csv": _write_csv, "parquet": _write_parquet, "tdms": _write_tdms, "mf4": _write_mdf}
