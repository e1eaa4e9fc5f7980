"""Real recordings whose knots are known from a second channel, or from their publishers.

The files lie beside the checkout and are not part of it.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import median_abs_deviation

import cnflow
from benchmarks.signals import Case

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
_THERMAL_LAG = 10  # rows by which a temperature's corner follows its setpoint's


def recordings() -> Iterator[tuple[str, int, Case]]:
    """Each one's name, the order of its knots, and the truth."""
    time, values = _channel("thermal_chamber/tcsweep_1vdc_test2.dsv", "box_temp")
    setpoint_corners = np.array([462, 1695, 2156, 3390, 4313, 5546, 6008])
    settled = slice(100, None)
    yield "chamber", 1, _case(time, values, setpoint_corners + _THERMAL_LAG, 1, 30, settled)

    # After its last hold, the furnace cannot follow its programme.
    minutes, values = _channel("tga_furnace/PVC.txt", "Sample Temperature")
    *corners, end = np.searchsorted(minutes, [1, 17, 37, 131, 135.5])
    yield "furnace", 1, _case(minutes, values, np.add(corners, _THERMAL_LAG), 1, 45, slice(end))

    time, values = _channel("battery_cycler/lgm50_rpt0.parquet", "Capacity")
    current_jumps = [13, 9920, 10672, 45333, 47525, 81599]
    yield "battery", 1, _case(time, values, current_jumps, 1, 30, slice(None))

    # Where four of the Turing Change Point Dataset's five annotators agree; they saw every sixth.
    time, values = _channel("well_log_tcpd/well_log.txt", "column_1")
    marked = 6 * np.array([179, 255, 281, 311, 343, 402, 412, 422, 432])
    yield "well log", 0, _case(time, values, marked, 0, 15, slice(None))

    switched_on = slice(60, None)
    for name, file in {
        "heater, constant": "step_test",
        "heater, sine": "sine_test_5min_period",
    }.items():
        time, values = _channel(f"heater_tclab/tclab_{file}.csv", "T1")
        yield name, 1, _case(time, values, [], 1, 0, switched_on)


def _channel(file: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    channel = cnflow.open_recording(FOLDER / file)[name]
    time = channel["time"].values
    if time.dtype.kind == "M":
        time = (time - time[0]) / np.timedelta64(1, "s")
    return time.astype(float), channel.values


def _case(
    time: np.ndarray, values: np.ndarray, rows: ArrayLike, order: int, slack: int, used: slice
) -> Case:
    """A detection counts within `slack` rows of one of `rows`."""
    places, time, values = time[np.array(rows, int)], time[used], values[used]
    # Second differences of white noise have six times its variance. Coarsely rounded values
    # mostly repeat, which leaves their median deviation at 0.
    bends = np.diff(values[np.isfinite(values)], 2)
    spread = median_abs_deviation(bends, scale="normal") or bends.std()
    orders, sizes = np.full(places.size, order), np.full(places.size, np.nan)
    tolerance = slack * float(np.median(np.diff(time)))
    return Case(time, values, places, orders, sizes, tolerance, float(spread) / 6**0.5)
