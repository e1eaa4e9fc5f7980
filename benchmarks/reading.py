"""Reading: time and memory on large files of each format, and the cost of small ones."""

import resource
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile

import numpy as np

from benchmarks.figures import Figure

SIZES = (10**8, 10**9)  # bytes
SLOWER = ("dirty.csv", "long.csv", "jsonl", "sqlite", "lp")  # these get a fifth of the sizes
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
            paths = [Path(folder, f"{size}.{suffix}") for size in _sizes(suffix)]
            fresh.submit(_write, suffix, paths).result()
            small, large, peak = fresh.submit(_costs, paths).result()
            size = f"{_sizes(suffix)[1] // 10**6:,} MB"
            yield Figure(f"{suffix}: time at {size} over a tenth", large / small, at_most=11)
            yield Figure(f"{suffix}: peak memory at {size}, in GB", peak / 1e9, at_most=1.5)
            yield Figure(f"{suffix}: processor seconds at {size}", large)
            if suffix == "csv":
                ratio = fresh.submit(_against_arrow, paths[0]).result()
                yield Figure("clean CSV, 100 MB: time over pyarrow.csv's", ratio, at_most=2)
            for path in paths:
                path.unlink()
        ratio = fresh.submit(_against_xarray, Path(folder, "day.nc")).result()
        yield Figure("opening a small NetCDF file: time over xarray's with chunks", ratio)


def _sizes(suffix: str) -> list[int]:
    return [size // 5 if suffix in SLOWER else size for size in SIZES]


def _write(suffix: str, paths: list[Path]) -> None:
    for path, size in zip(paths, _sizes(suffix), strict=True):
        WRITERS[suffix](path, size)


def _costs(paths: list[Path]) -> tuple[float, float, float]:
    """Processor seconds to read every sample of each file, apart from imports; and peak bytes."""
    from cnflow import open_recording
    from cnflow.readers.summary import summarise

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


def _write_dirty(path: Path, size: int) -> None:
    """As a German spreadsheet saves it, with a text column, and a word among each one's numbers."""
    import pandas as pd

    with path.open("wb") as file:
        for rows, channels in _pieces(size, 100):
            if not rows[0]:
                values = pd.DataFrame(channels).round(4).assign(mode="auto")
                values.iloc[::999, :-1] = np.nan
                text = values.to_csv(sep=";", decimal=",", na_rep="Bad", index=False)
                head, *lines = text.splitlines()
                file.write(f"Zeit;{head}\n".encode())
            stamps = pd.DatetimeIndex(START + 1000 * rows).strftime("%d.%m.%Y %H:%M:%S")
            file.write("".join(map("{};{}\n".format, stamps, lines)).encode())


def _write_long(path: Path, size: int) -> None:
    """As a historian exports it: a row for each of a hundred tags at each time."""
    import pyarrow as pa
    from pyarrow.csv import WriteOptions, write_csv

    tags = {"tag": [f"tag_{i % 100}" for i in range(ROWS_AT_ONCE)]}
    labels = {"unit": ["bar"] * ROWS_AT_ONCE, "quality": ["Good"] * ROWS_AT_ONCE}
    with path.open("wb") as file:
        for rows, channels in _pieces(size, 50):
            values = {"time": START + rows // 100 * 1000, "value": channels[CHANNELS[0]].round(4)}
            options = WriteOptions(include_header=not rows[0], quoting_style="none")
            write_csv(pa.table(tags | values | labels), file, options)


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


def _write_zip(path: Path, size: int) -> None:
    """Ten sensors' files of the same time."""
    _write_csv(member := path.with_suffix(".member"), size // 10)
    with ZipFile(path, "w") as archive:
        for i in range(10):
            archive.write(member, f"machine={i}/log.csv")
    member.unlink()


def _write_hdf5(path: Path, size: int) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs["sample_rate"] = 100
        for rows, channels in _pieces(size, 72):
            for name, values in channels.items():
                if not rows[0]:
                    file.create_dataset(name, (0,), float, maxshape=(None,), chunks=(ROWS_AT_ONCE,))
                file[name].resize((rows[-1] + 1,))
                file[name][rows[0] :] = values


def _write_npy(path: Path, size: int) -> None:
    np.save(path, np.vstack([np.column_stack([*each.values()]) for _, each in _pieces(size, 72)]))


def _write_wav(path: Path, size: int) -> None:
    from soundfile import SoundFile

    with SoundFile(path, "w", 8000, len(CHANNELS), "PCM_24") as file:
        for _, channels in _pieces(size, 27):
            file.write(np.column_stack([*channels.values()]) / 200)


def _rows(size: int, row_bytes: int) -> Iterator[tuple[Any, ...]]:
    """Unix milliseconds, and the channels' values."""
    for rows, channels in _pieces(size, row_bytes):
        columns = [START.astype(int) + 10 * rows, *(each.round(4) for each in channels.values())]
        yield from islice(
            zip(*(each.tolist() for each in columns), strict=True), size // row_bytes - rows[0]
        )


def _write_lines(line: str, path: Path, size: int) -> None:
    with path.open("w") as file:
        file.writelines(line.format(*row) for row in _rows(size, 200))


def _write_sqlite(path: Path, size: int) -> None:
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(f"CREATE TABLE log (time, {', '.join(CHANNELS)})")
        database.executemany(f"INSERT INTO log VALUES (?{', ?' * len(CHANNELS)})", _rows(size, 100))


_RECORD = "".join(f', "{name}": {{}}' for name in CHANNELS)
_FIELDS = ",".join(f"{name}={{{i}}}" for i, name in enumerate(CHANNELS, 1))
WRITERS: dict[str, Callable[[Path, int], None]] = {
    "csv": _write_csv,
    "dirty.csv": _write_dirty,
    "long.csv": _write_long,
    "parquet": _write_parquet,
    "tdms": _write_tdms,
    "mf4": _write_mdf,
    "zip": _write_zip,
    "h5": _write_hdf5,
    "npy": _write_npy,
    "wav": _write_wav,
    "jsonl": partial(_write_lines, '{{"time": {}' + _RECORD + "}}\n"),
    "sqlite": _write_sqlite,
    "lp": partial(_write_lines, "rig,hall=a " + _FIELDS + " {0}\n"),
}
