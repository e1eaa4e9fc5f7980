"""Speed on one thread, against a convolution, skchange and Python's imports."""

import cProfile
import os
import pstats
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import numpy as np
import xarray as xr
from scipy.signal import oaconvolve

import cnflow  # noqa: F401
from benchmarks import recordings, signals
from benchmarks.figures import Figure
from benchmarks.timing import least_seconds

SAMPLES = 10**7
NOISE_SAMPLES, PEER_SAMPLES = 10**6, 200_000
CHANNELS, CHANNEL_SAMPLES = 1000, 3000
SPACING = 10_000  # samples between knots, where a figure does not say
HEAVY_IMPORTS = ("xarray", "dask.array", "numba")
STAGES = {
    "scan": ["bridge_spikes", "halvings", "build", "open_rows", "features"],
    "network": ["_apply", "_mixed"],
    "search for corners": ["_search"],
    "fit": ["confirm"],
    "rivals": ["leads"],
}
CNFLOW = [sys.executable, "-m", "cnflow"]


def measure() -> Iterator[Figure]:
    yield from convolutions()
    yield from real_recordings()
    yield from stages()
    yield from other_signals()
    yield from short_channels()
    yield from start_up()
    yield from first_compilation()


def _zigzag(samples: int, spacing: int = SPACING) -> signals.Case:
    return signals.zigzag(np.random.default_rng(0), samples, spacing)


def _on_one_thread(data: xr.DataArray | xr.Dataset, **options: object) -> xr.Dataset:
    with dask.config.set(scheduler="synchronous"):
        return data.cn.detect(**options)


def convolutions(samples: int = SAMPLES) -> Iterator[Figure]:
    """Processor time in units of one FFT convolution of the same samples."""
    case = _zigzag(samples)
    record, dense = case.array, _zigzag(samples, 500).array
    tenth, jitter = record[: samples // 10], np.random.default_rng(1).uniform(-0.3, 0.3, samples)
    jittered = record.assign_coords(time=case.time + jitter)
    found = _on_one_thread(record, order=1)["time"].values
    yield Figure("F1 on the record that is timed", signals.f1(case, found), at_least=0.98)
    unit, every, uneven, crowded, shorter = least_seconds(
        partial(_convolve, case.values),
        *(partial(_on_one_thread, each) for each in (record, jittered, dense, tenth)),
    )
    yield Figure("one convolution: ns per sample", 1e9 * unit / samples)
    yield Figure("a knot per 10,000 samples, in convolutions", every / unit, at_most=4)
    yield Figure("the same on jittered time", uneven / unit, at_most=6)
    yield Figure("a knot per 500 samples", crowded / unit, at_most=15)
    yield Figure("time for ten times the samples", every / shorter, at_most=12)
    narrow, wide = least_seconds(*(partial(tenth.cn.profile, 1, n, noise_sd=1) for n in (32, 2048)))
    yield Figure("profile: support 2048 over 32", wide / narrow, at_most=2)


def _convolve(values: np.ndarray) -> np.ndarray:
    return oaconvolve(values, np.ones(256), "valid")


def _in_convolutions(records: dict[str, xr.DataArray], most: float) -> Iterator[Figure]:
    unit, *seconds = least_seconds(
        partial(_convolve, _zigzag(SAMPLES).values),
        *(partial(_on_one_thread, each) for each in records.values()),
    )
    for (name, record), each in zip(records.items(), seconds, strict=True):
        yield Figure(f"{name}: ns per sample", 1e9 * each / record.size)
        yield Figure(f"{name}: convolutions", each / record.size / (unit / SAMPLES), at_most=most)


def real_recordings() -> Iterator[Figure]:
    """Beside skchange, whose detector of kinks gets a part of each, to end within seconds."""
    from benchmarks import peers

    cases = dict(recordings.long_recordings())
    yield from _in_convolutions({name: case.array for name, case in cases.items()}, 30)
    rivals = {"skchange FPOP": peers.fpop, "skchange moving window": peers.moving_window}
    for name, case in cases.items():
        part = replace(case, time=case.time[:PEER_SAMPLES], values=case.values[:PEER_SAMPLES])
        works = {"cnflow": lambda part=part: _on_one_thread(part.array)["time"]}
        works |= {peer: partial(peers.places, each, part) for peer, each in rivals.items()}
        counts = [work().size for work in works.values()]
        for detector, count, seconds in zip(
            works, counts, least_seconds(*works.values()), strict=True
        ):
            title = f"{name}, {detector}, {count} knots: ns per sample"
            yield Figure(title, 1e9 * seconds / PEER_SAMPLES)


def stages() -> Iterator[Figure]:
    """Where the time goes, by Python's profiler."""
    cases = {"a knot per 10,000": _zigzag(SAMPLES)} | dict(recordings.long_recordings())
    for name, case in cases.items():
        profiler = cProfile.Profile()
        _on_one_thread(case.array)
        profiler.runcall(_on_one_thread, case.array)
        spent = {
            key[2]: row[3]
            for key, row in pstats.Stats(profiler).stats.items()
            if "cnflow" in key[0]
        }
        whole = spent["detect"]
        for stage, functions in STAGES.items():
            share = sum(spent.get(each, 0) for each in functions) / whole
            yield Figure(f"{name}, {stage}: share of the time", share)


def other_signals(samples: int = NOISE_SAMPLES) -> Iterator[Figure]:
    """Signals without knots, of which the network must look at little or at all."""
    rng = np.random.default_rng(0)
    records = {each.__name__: each(rng, samples).array for each in signals.KNOT_FREE}
    records["summed random walk"] = records["random_walk"].cumsum()
    yield from _in_convolutions(records, 35)


def short_channels(channels: int = CHANNELS) -> Iterator[Figure]:
    """The same samples as one long channel, and cut into short ones."""
    long = _zigzag(channels * CHANNEL_SAMPLES).array
    rows, axis = long.values.reshape(channels, -1), {"time": long["time"].values[:CHANNEL_SAMPLES]}
    layouts = {
        "one array": xr.DataArray(rows, axis, ("channel", "time")),
        "variables": xr.Dataset({f"s{i}": ("time", row) for i, row in enumerate(rows)}, axis),
    }
    whole, *cut = least_seconds(*(partial(_on_one_thread, d) for d in [long, *layouts.values()]))
    for name, seconds in zip(layouts, cut, strict=True):
        title = f"{channels:,} channels of {CHANNEL_SAMPLES:,} as {name}, over one long channel"
        yield Figure(title, seconds / whole)
    (call,) = least_seconds(long[:CHANNEL_SAMPLES].cn.detect, repeats=50)
    yield Figure(f"one call on {CHANNEL_SAMPLES:,} samples: ms", 1e3 * call)


def _run(*command: str | Path, **environment: str) -> str:
    """What the command writes to its standard error."""
    env = os.environ | environment
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stderr


def _small_job(folder: str, suffix: str) -> list[str | Path]:
    path, record = Path(folder, f"small.{suffix}"), _zigzag(6000, 600).array
    record.to_netcdf(path) if suffix == "nc" else record.to_series().to_csv(path)
    return [*CNFLOW, "detect", path, "-o", Path(folder, "knots.nc")]


def start_up() -> Iterator[Figure]:
    with TemporaryDirectory() as folder:
        jobs = {suffix: _small_job(folder, suffix) for suffix in ("nc", "csv")}
        imports, *runs = least_seconds(
            partial(_run, sys.executable, "-c", f"import {', '.join(HEAVY_IMPORTS)}"),
            *(partial(_run, *job) for job in jobs.values()),
            repeats=5,
            clock=time.perf_counter,
        )
    yield Figure(f"importing {', '.join(HEAVY_IMPORTS)}: seconds", imports)
    for suffix, seconds in zip(jobs, runs, strict=True):
        title = f"cnflow detect on a small .{suffix} file, over those imports"
        yield Figure(title, seconds / imports, at_most=2.5)
    log = _run(*CNFLOW, "--help", PYTHONPROFILEIMPORTTIME="1")
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "click" in imported, "the log of imports was not understood"
    yield Figure("how many of them --help imports", len(imported & {*HEAVY_IMPORTS}), at_most=0)


def first_compilation() -> Iterator[Figure]:
    with TemporaryDirectory() as folder:
        job, start = _small_job(folder, "nc"), sum(os.times()[2:4])
        notice = _run(*job, NUMBA_CACHE_DIR=str(Path(folder, "cache")))
        seconds = sum(os.times()[2:4]) - start
    yield Figure("cnflow detect with nothing compiled: processor seconds", seconds, at_most=20)
    yield Figure("notices that it is compiling", notice.lower().count("compiling"), 1, 1)
