"""Cycles of real machines; and their cost against detection, their number and memory."""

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
from tests.cycling.untidy import agreement

LAZY_SAMPLES = 10**8


def measure() -> Iterator[Figure]:
    with dask.config.set(scheduler="synchronous"):
        yield from real()
        yield from against_detection()
        yield from growth()
        yield from memory()


def real() -> Iterator[Figure]:
    """The starts are found with no help. Conditions are judged with the true starts."""
    if not FOLDER.is_dir():
        print(f"  skipped the real machines: there is no {FOLDER}")
        return
    for name, x, y, starts, conditions in _real_machines():
        data = xr.DataArray(y, {"time": x}, "time", name)
        yield Figure(
            f"{name}: F1 of the starts", agreement(starts, data.cn.cycles()["start"].values)
        )
        cycles = data.cn.cycles(starts=starts)
        for condition, truth in conditions.items():
            if truth.nunique() > 2:
                ranks = pd.DataFrame(cycles["value"].values).dropna(
                    axis=1, thresh=int(0.9 * len(truth))
                )
                best = (
                    ranks.loc[:, ranks.nunique() > 1].corrwith(truth, method="spearman").abs().max()
                )
                yield Figure(f"  {condition}: the best feature's rank correlation", best)
            else:
                bad, good = (cycles["oddness"].values[truth == k] for k in (1, 0))
                bad, good = bad[np.isfinite(bad)], good[np.isfinite(good)]
                yield Figure(
                    f"  {condition}: area under oddness's ROC curve", np.mean(bad[:, None] > good)
                )


def _real_machines() -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray, pd.DataFrame]]:
    for folder, name, unit, per_second, conditions in [
        ("hydraulic_rig", "flow", "ms", 1e3, ["valve", "pump_leak"]),
        ("screwdriver", "torque", "us", 1e6, ["not_ok"]),
    ]:
        rows, cycles = (pd.read_parquet(FOLDER / folder / f"{e}.parquet") for e in (name, "cycles"))
        x, starts = rows[f"time_{unit}"].to_numpy(), cycles[f"start_{unit}"].to_numpy()
        yield folder, x / per_second, rows[name].to_numpy(), starts / per_second, cycles[conditions]
    rows = pd.read_parquet(FOLDER / "fridge/power.parquet")
    x, y = (rows["time"] - rows["time"][0]).dt.total_seconds().to_numpy(), rows["power"].to_numpy()
    yield "fridge", x, y, x[1:][np.diff(1 * (y > 60)) > 0], pd.DataFrame()
    rows = pd.read_parquet(FOLDER / "cobot_ur3/cobot.parquet").dropna()
    pauses, first = rows["time"].diff().dt.total_seconds().fillna(0), rows["cycle"].diff() != 0
    x = pauses.where(pauses < 3600, 1).cumsum().to_numpy()  # its two runs, end to end
    stops = rows.groupby(first.cumsum())[["protective_stop"]].max().reset_index(drop=True)
    yield "robot", x, rows["current_j5"].to_numpy(float), x[first], stops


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
