"""Speed on one thread, against a convolution, other detectors, memory and Python's imports."""

import cProfile
import os
import pstats
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import numpy as np
import xarray as xr
from scipy.signal import oaconvolve

import cnflow  # noqa: F401
from benchmarks import signals
from benchmarks.figures import Figure
from benchmarks.timing import least_seconds

SAMPLES = 10**7
COMPARED_SAMPLES = 10**6  # the others take too long on more
CHANNELS, CHANNEL_SAMPLES = 10_000, 3000
SPACING = 10_000  # samples between knots, where a figure does not say
HEAVY_IMPORTS = ("xarray", "dask.array", "numba")
STAGES = {"prepare": "_prepare", "scan": "_scan", "select and settle": "_settle", "refit": "refit"}
CNFLOW = [sys.executable, "-m", "cnflow"]


def measure() -> Iterator[Figure]:
    yield from convolutions()
    yield from stages()
    yield from other_signals()
    yield from other_detectors()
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
    unit, reading, kinks, every, uneven, crowded, shorter = least_seconds(
        lambda: oaconvolve(case.values, np.ones(256), "valid"),
        lambda: (case.values.max(), case.time.max()),
        partial(_on_one_thread, record, order=1),
        partial(_on_one_thread, record),
        *(partial(_on_one_thread, each, order=1) for each in (jittered, dense, tenth)),
    )
    yield Figure("one convolution: ns per sample", 1e9 * unit / samples)
    yield Figure("orders 0 to 2: ns per sample", 1e9 * every / samples)
    yield Figure("order 1, in convolutions", kinks / unit, at_most=1.5)
    yield Figure("orders 0 to 2, in convolutions", every / unit, at_most=3)
    yield Figure("order 1 on jittered time, in convolutions", uneven / unit, at_most=5)
    yield Figure("order 1 with a knot per 500 samples, in convolutions", crowded / unit, at_most=8)
    yield Figure("time for ten times the samples", kinks / shorter, at_most=12)
    narrow, wide = least_seconds(*(partial(tenth.cn.profile, 1, n, noise_sd=1) for n in (32, 2048)))
    yield Figure("profile: support 2048 over 32", wide / narrow, at_most=2)
    streamed = case.values.nbytes + case.time.nbytes
    yield Figure("memory bandwidth of one thread: GB/s", streamed / reading / 1e9)
    yield Figure("orders 0 to 2, over reading the values and times once", every / reading)


def stages(samples: int = SAMPLES) -> Iterator[Figure]:
    """Where the time goes, by Python's profiler."""
    for spacing in (SPACING, 500):
        record, profiler = _zigzag(samples, spacing).array, cProfile.Profile()
        _on_one_thread(record)
        profiler.runcall(_on_one_thread, record)
        functions = pstats.Stats(profiler).get_stats_profile().func_profiles
        shares = {
            stage: functions[name].cumtime / functions["_on_one_thread"].cumtime
            for stage, name in STAGES.items()
        }
        for stage, share in (shares | {"the rest": 1 - sum(shares.values())}).items():
            yield Figure(f"a knot per {spacing:,}, {stage}: share of the time", share)


def other_signals(samples: int = COMPARED_SAMPLES) -> Iterator[Figure]:
    """Signals without knots, on which candidates are many or few."""
    rng = np.random.default_rng(0)
    records = {each.__name__: each(rng, samples).array for each in signals.KNOT_FREE}
    records["summed random walk"] = records["random_walk"].cumsum()
    seconds = least_seconds(*(partial(_on_one_thread, each) for each in records.values()))
    for name, each in zip(records, seconds, strict=True):
        yield Figure(f"{name}: ns per sample", 1e9 * each / samples)


def other_detectors(samples: int = COMPARED_SAMPLES) -> Iterator[Figure]:
    from benchmarks import peers  # only this section needs the bench group

    steps = signals.square_wave(np.random.default_rng(0), samples, 1000)
    contests = [
        ("kinks", 1, _zigzag(samples), {"skchange moving window": peers.moving_window}, 100),
        ("steps", 0, steps, peers.FOR_STEPS | {"ruptures-rs": peers.RUPTURES_RS}, 2),
    ]
    for kind, order, case, rivals, target in contests:
        for peer in rivals.values():  # compiles it
            peer(case.values[:5000])
        ours, *theirs = least_seconds(
            partial(_on_one_thread, case.array, order=order),
            *(partial(peer, case.values) for peer in rivals.values()),
            repeats=5,
        )
        for name, seconds in zip(["cnflow", *rivals], [ours, *theirs], strict=True):
            yield Figure(f"{kind}, {name}: million samples per second", samples / seconds / 1e6)
        yield Figure(
            f"{kind}: times faster than the fastest of the others",
            min(theirs) / ours,
            at_least=target,
        )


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
        yield Figure(title, seconds / whole, at_most=3)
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
        job, start = _small_job(folder, "nc"), time.perf_counter()
        notice = _run(*job, NUMBA_CACHE_DIR=str(Path(folder, "cache")))
        seconds = time.perf_counter() - start
    yield Figure("cnflow detect with nothing compiled: seconds", seconds, at_most=60)
    yield Figure("notices that it is compiling", notice.lower().count("compiling"), 1, 1)
