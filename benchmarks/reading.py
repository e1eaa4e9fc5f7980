"""Reading: time and memory on large files of each format, and the cost of small ones."""

import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.figures import Figure

SIZES = (10**8, 10**9)  # bytes
CHANNELS = [f"sensor_{i}" for i in range(9)]
ROWS_AT_ONCE = 50_000
START = np.datetime64("2024-03-15T00:00:00", "ms")


def measure() -> Iterator[Figure]:
    # A fresh process for each job, so that its peak memory is its own.
    with (
        TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh,
    ):
        for suffix in WRITERS:
            paths = [Path(folder, f"{size}.{suffix}") for size in SIZES]
            fresh.submit(_write, suffix, paths).result()
            small, large, peak = fresh.submit(_costs, paths).result()
            yield Figure(f"{suffix}: time at 1 GB over 100 MB", large / small, at_most=11)
            yield Figure(f"{suffix}: peak memory at 1 GB, in GB", peak / 1e9, at_most=1.5)
            yield Figure(f"{suffix}: processor seconds at 1 GB", large)
            if suffix == "csv":
                ratio = fresh.submit(_against_arrow, paths[0]).result()
                yield Figure("clean CSV, 100 MB: time over pyarrow.csv's", ratio, at_most=2)
            for path in paths:
                path.unlink()
        ratio = fresh.submit(_against_xarray, Path(folder, "day.nc")).result()
        yield Figure("opening a small NetCDF file: time over xarray's with chunks", ratio)


def _write(suffix: str, paths: list[Path]) -> None:
    for path, size in zip(paths, SIZES, strict=True):
        WRITERS[suffix](path, size)


def _costs(paths: list[Path]) -> tuple[float, float, float]:
    """Processor seconds to read every sample of each file, apart from imports; and peak bytes."""
    from cnflow import open_recording
    from cnflow.readers.sources.summary import summarise

    seconds = []
    for path in [paths[0], *paths]:
        start = time.process_time()
        summarise(open_recording(path))
        seconds.append(time.process_time() - start)
    return seconds[1], seconds[2], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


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
