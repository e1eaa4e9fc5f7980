"""Real recordings whose knots are known from a second channel, or from their publishers.

The files lie beside the checkout and are not part of it. Crops, lags and tolerances are
model-labelled.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.io import loadmat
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

    table = pd.read_csv(FOLDER / "heater_steps/TCLab_data.csv")
    switched = _changes(table["Q"]) + _THERMAL_LAG
    yield "heater, switched", 2, _case(table["time"], table["T"], switched, 2, 15, slice(None))

    # By row, since the clock leaves a gap at every fifth change.
    table = pd.read_csv(FOLDER / "battery_hppc/cell-low-current-hppc-25c-2.csv")[900:11700]
    pulses = _changes(table["Step"])
    yield "battery pulses", 0, _case(table.index, table["Voltage(V)"], pulses, 0, 3, slice(None))

    run, two_cycles = (
        loadmat(FOLDER / "servo_emps/DATA_EMPS.mat", squeeze_me=True),
        slice(200, 12700),
    )
    time, reference = run["t"], np.gradient(np.gradient(run["qg"], run["t"]), run["t"])
    rows = _changes(reference[two_cycles], 0.05) + two_cycles.start + 10
    yield "servo speed", 1, _case(time, np.gradient(run["qm"], time), rows, 1, 18, two_cycles)
    yield "servo drive", 0, _case(time, run["vir"], rows, 0, 18, two_cycles)

    drive, values = (
        np.loadtxt(FOLDER / f"motor_generator/{c}_cc.csv", max_rows=41000) for c in "xy"
    )
    rows = _changes(drive[4000:]) + 4100
    yield "generator", 2, _case(np.arange(41000), values, rows, 2, 200, slice(4000, None))

    table = pd.read_csv(FOLDER / "resistor_oven/oven-controller.csv", header=None)[:9000]
    yield "oven", 0, _case(table.index, table[1], _changes(table[0]) + 8, 0, 20, slice(None))

    table = pd.read_csv(FOLDER / "electrode_ocv/T-cell_pOCV_data.txt", sep="\t", decimal=",")
    yield "electrode", 1, _case(table["time/s"], table["Ewe/V"], [], 1, 0, slice(5000, None))

    step = pd.read_csv(FOLDER / "battery_cycler/neware_uio.csv")["Step Index"]
    yield "step number", 0, _case(step.index, step, _changes(step), 0, 1, slice(None))


def long_recordings() -> Iterator[tuple[str, Case]]:
    """Machines that repeat themselves, whose knots nobody has marked; none if they are absent."""
    files = {"hydraulic rig": "hydraulic_rig/flow", "screwdriver": "screwdriver/torque"}
    for name, file in (files | {"fridge": "fridge/power"}).items() if FOLDER.is_dir() else ():
        table = pd.read_parquet(FOLDER / f"{file}.parquet")
        time = pd.to_numeric(table.iloc[:, 0])
        yield name, _case(time - time[0], table[Path(file).name], [], 0, 0, slice(None))


def _changes(command: ArrayLike, least: float = 0) -> np.ndarray:
    """The rows at which a command begins to move."""
    moving = np.append(False, np.abs(np.diff(command)) > least)
    return np.flatnonzero(moving[1:] & ~moving[:-1]) + 1


def _channel(file: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    channel = cnflow.open_recording(FOLDER / file)[name]
    time = channel["time"].values
    if time.dtype.kind == "M":
        time = (time - time[0]) / np.timedelta64(1, "s")
    return time.astype(float), channel.values


def _case(
    time: ArrayLike, values: ArrayLike, rows: ArrayLike, order: int, slack: int, used: slice
) -> Case:
    """A detection counts within `slack` rows of one of `rows`."""
    time, values = np.asarray(time, float), np.asarray(values, float)
    places, time, values = time[np.array(rows, int)], time[used], values[used]
    # Second differences of white noise have six times its variance. Coarsely rounded values
    # mostly repeat, which leaves their median deviation at 0.
    bends = np.diff(values[np.isfinite(values)], 2)
    spread = median_abs_deviation(bends, scale="normal") or bends.std()
    orders, sizes = np.full(places.size, order), np.full(places.size, np.nan)
    tolerance = slack * float(np.median(np.diff(time)))
    return Case(time, values, places, orders, sizes, tolerance, float(spread) / 6**0.5)
