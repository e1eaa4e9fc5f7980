"""What cycles cost: against detection, against their number, and in memory."""

import tracemalloc
from collections.abc import Iterator

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import cnflow  # noqa: F401
from benchmarks.figures import Figure
from benchmarks.recordings import FOLDER
from benchmarks.timing import least_seconds
from tests.cycling.machines import stamping

LAZY_SAMPLES = 10**8


def measure() -> Iterator[Figure]:
    with dask.config.set(scheduler="synchronous"):
        yield from against_detection()
        yield from growth()
        yield from memory()


def against_detection() -> Iterator[Figure]:
    if not FOLDER.is_dir():
        print(f"  skipped the hydraulic rig: there is no {FOLDER}")
        return
    rows = pd.read_parquet(FOLDER / "hydraulic_rig/flow.parquet")
    flow = xr.DataArray(rows["flow"], {"time": rows["time_ms"].to_numpy() / 1e3}, "time", "flow")
    detecting, cutting = least_seconds(flow.cn.detect, flow.cn.cycles)
    yield Figure("hydraulic rig: seconds for 2,205 cycles", cutting)
    yield Figure("hydraulic rig: cycles over detect", cutting / detecting, at_most=2)


def growth() -> Iterator[Figure]:
    few, many = (stamping(np.random.default_rng(0), count).array() for count in (5000, 50_000))
    short, long = least_seconds(few.cn.cycles, many.cn.cycles, repeats=2)
    yield Figure("50,000 cycles over 5,000", long / short, at_most=12)
    short, long = least_seconds(*(each.cn.cycles().cn.drift for each in (few, many)), repeats=2)
    yield Figure("drift of 50,000 cycles: seconds", long)
    yield Figure("the same over 5,000", long / short, at_most=12)


def _strokes(block: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(block[:1]).normal(0, 0.02, len(block))
    return np.interp(block % 20_000, [0, 3000, 9000, 11_000], [0, 2, 2, 0]) + noise


def memory() -> Iterator[Figure]:
    values = da.arange(LAZY_SAMPLES, chunks=2**20).map_blocks(_strokes, dtype=float)
    tracemalloc.start()
    found = xr.DataArray(values, dims="time").cn.cycles().sizes["cycle"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Figure("1e8 lazy samples: cycles found of 5,000", found, at_least=4998, at_most=5000)
    yield Figure("the peak of memory, as a share of the record", peak / values.nbytes, at_most=0.5)
