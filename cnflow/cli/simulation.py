"""A small simulated plant with known knots: three days of five machines."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import factorial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from cnflow.storage.atomic import replacing

START = np.datetime64("2024-03-04T00:00", "ns")
HOURS = 72
# A found knot is a true one if it has its order and lies within so many samples, by order.
TOLERANCE_SAMPLES = (3, 30, 60)

CONFIGURATION = """\
# Written by `cnflow demo`. Change it, then try: cnflow run plant.toml
output = "results"
report = "report.html"
schedule = "15 * * * *"

[[machine]]
name = "furnace"
source = "data/furnace/*.csv"
timezone = "Europe/Vienna"

[[machine]]
name = "pump"
source = "data/pump/*.nc"

[[machine]]
name = "tank"
source = "data/tank/*.parquet"

[[machine]]
name = "gate"
source = "data/gate/*.nc"
cycles.limits = { "position: rise 1, duration" = 150 }

[[machine]]
name = "fan"
source = "data/fan/*.csv"
timezone = "Europe/Vienna"
windows = { given = ["speed"], limits = { bearing_temperature = 75 } }
"""


@dataclass
class SimulatedMachine:
    name: str
    step: int  # seconds between samples
    suffix: str
    rng: np.random.Generator
    channels: dict[str, tuple[np.ndarray, str]] = field(default_factory=dict)  # values and units
    truth: list[tuple[str, int, float]] = field(default_factory=list)  # channel, order, hour

    @property
    def hours(self) -> np.ndarray:
        return np.arange(0, HOURS * 3600, self.step) / 3600

    def knots(self, channel: str, order: int, jumps: Iterable[tuple[float, float]]) -> np.ndarray:
        """The signal whose derivative of this order jumps at each hour by so much (per hour)."""
        signal = np.zeros_like(self.hours)
        for hour, jump in jumps:
            self.truth.append((channel, order, hour))
            signal += jump * (self.hours > hour) * (self.hours - hour) ** order / factorial(order)
        return signal

    def noise(self, sd: float, memory: float = 0.0) -> np.ndarray:
        """Gaussian noise after a sensor's low-pass filter; `memory` is its lag-1 correlation."""
        white = self.rng.normal(0, sd * np.sqrt(1 - memory**2), len(self.hours))
        return lfilter([1], [1, -memory], white)

    def daily_swing(self, amplitude: float) -> np.ndarray:
        return amplitude * np.sin(2 * np.pi * (self.hours - 9) / 24)

    def record(self, channel: str, units: str, values: np.ndarray, decimals: int) -> None:
        self.channels[channel] = (values.round(decimals), units)


def simulate(seed: int = 0) -> list[SimulatedMachine]:
    rng = np.random.default_rng(seed)
    return [_furnace(rng), _pump(rng), _tank(rng), _gate(rng), _fan(rng)]


def _furnace(rng: np.random.Generator) -> SimulatedMachine:
    """Two annealing cycles of ramp, hold and controlled cooling. One hold begins at midnight."""
    furnace = SimulatedMachine("furnace", 10, ".csv", rng)
    cycles = [(5.2, 9.2, 13.7, 21.7), (44.0, 48.0, 54.4, 62.4)]
    slopes = [each for hours in cycles for each in zip(hours, (150, -150, -75, 75), strict=True)]
    temperature = 180 + furnace.knots("temperature", 1, slopes) + furnace.noise(0.8, 0.6)
    furnace.record("temperature", "°C", temperature, 1)
    purges = [each for on, _, _, off in cycles for each in ((on - 0.5, 14), (off + 0.3, -14))]
    purge = 4 + furnace.knots("nitrogen_flow", 0, purges) + furnace.noise(0.25)
    furnace.record("nitrogen_flow", "m3/h", purge, 2)
    water = 17 + furnace.daily_swing(2.5) + furnace.noise(0.08, 0.8)
    furnace.record("cooling_water", "°C", water, 1)
    return furnace


def _pump(rng: np.random.Generator) -> SimulatedMachine:
    """A valve moves three times, a bearing starts to fail, and the logger is once off."""
    pump = SimulatedMachine("pump", 5, ".nc", rng)
    valve = [(7.4, 22), (31.15, -35), (57.8, 13)]
    pump.record("flow", "m3/h", 118 + pump.knots("flow", 0, valve) + pump.noise(1.6, 0.3), 1)
    pressure = 6.2 + pump.knots("pressure", 0, [(hour, -0.02 * more) for hour, more in valve])
    pressure += pump.noise(0.04) + 1.5 * (rng.random(len(pressure)) < 2e-4)  # lone spikes
    pump.record("pressure", "bar", pressure, 2)
    vibration = 2.1 + pump.knots("vibration", 0, [(50.6, 0.9)])
    pump.record("vibration", "mm/s", vibration + 0.1 * rng.standard_t(5, len(vibration)), 2)
    bearing = 54 + pump.knots("bearing_temperature", 1, [(50.6, 2.4), (56.3, -2.4)])
    bearing += pump.daily_swing(0.8) + pump.noise(0.12, 0.7)
    pump.record("bearing_temperature", "°C", bearing, 1)
    for values, _ in pump.channels.values():
        values[(pump.hours > 18.2) & (pump.hours < 18.9)] = np.nan
    return pump


def _tank(rng: np.random.Generator) -> SimulatedMachine:
    """The inlet valve moves in slow ramps, and the level is the integral of the net flow."""
    tank = SimulatedMachine("tank", 30, ".parquet", rng)
    ramps = [(8.0, 5), (12.0, -10), (16.0, 5), (36.5, -4), (41.5, 8), (46.5, -4)]  # m3/h per hour
    area = 50  # m2
    tank.record("inflow", "m3/h", 40 + tank.knots("inflow", 1, ramps) + tank.noise(0.4), 1)
    level = 3 + tank.knots("level", 2, [(hour, rate / area) for hour, rate in ramps])
    tank.record("level", "m", level + tank.noise(0.003), 3)
    tank.record("spare_probe", "m", np.zeros_like(level), 3)
    return tank


def _gate(rng: np.random.Generator) -> SimulatedMachine:
    """It opens twice an hour. From the second noon on, its guide wears and it opens slower."""
    gate = SimulatedMachine("gate", 2, ".nc", rng)
    slopes: list[tuple[float, float]] = []
    hour = 0.2
    while hour < HOURS - 0.3:
        seconds = np.array([100 + 0.7 * max(hour - 36, 0), 300, 80]) * rng.normal(1, 0.005, 3)
        opening, _, closing = 800 * 3600 / seconds  # mm per hour
        hours = hour + np.append(0, np.cumsum(seconds)) / 3600
        slopes += zip(hours, (opening, -opening, -closing, closing), strict=True)
        hour = hours[-1] + rng.uniform(0.2, 0.6)
    gate.record("position", "mm", gate.knots("position", 1, slopes) + gate.noise(2), 1)
    return gate


def _fan(rng: np.random.Generator) -> SimulatedMachine:
    """Its speed follows the demand, and hides that its bearing warms from the second day on."""
    fan = SimulatedMachine("fan", 60, ".csv", rng)
    speed = 1100 + fan.noise(140, 0.7)
    fan.record("speed", "rpm", speed, 0)
    wear = 0.002 * np.maximum(fan.hours - 26, 0) ** 2
    fan.record("bearing_temperature", "°C", 20 + 0.04 * speed + wear + fan.noise(0.4), 1)
    return fan


def write_recordings(machines: Iterable[SimulatedMachine], folder: Path) -> None:
    """One file for each machine and day, as its logger would write it, unless it exists."""
    for machine in machines:
        times = pd.DatetimeIndex(_moment(machine.hours), name="time")
        frame = pd.DataFrame({name: each[0] for name, each in machine.channels.items()}, times)
        units = {name: each[1] for name, each in machine.channels.items()}
        for day, rows in frame.groupby(times.date):
            path = folder / machine.name / f"{day}{machine.suffix}"
            if not path.exists():
                with replacing(path) as temporary:
                    _write_day(rows, units, machine.suffix, temporary)


def _write_day(rows: pd.DataFrame, units: dict[str, str], suffix: str, path: Path) -> None:
    if suffix == ".nc":
        variables = {
            name: ("time", rows[name].to_numpy(), {"units": units[name]}) for name in units
        }
        xr.Dataset(variables, {"time": rows.index}).to_netcdf(path, engine="netcdf4")
        return
    rows = rows.rename(columns=lambda name: f"{name} [{units[name]}]")
    if suffix == ".csv":
        rows.tz_localize("UTC").tz_convert("Europe/Vienna").tz_localize(None).to_csv(path)
    else:
        rows.reset_index().to_parquet(path)


def _moment(hours: np.ndarray | float) -> np.ndarray:
    return START + np.round(np.multiply(hours, 3600)).astype("m8[s]")


def compare(machines: Iterable[SimulatedMachine], knots: xr.Dataset) -> pd.DataFrame:
    """Each true knot as found or missed, and each other knot of the table as false."""
    columns = ["machine", "channel_name", "order", "time"]
    unclaimed = pd.DataFrame({name: knots[name].values for name in columns})
    verdicts = []
    for machine in machines:
        for channel, order, hour in machine.truth:
            alike = (unclaimed[columns[:3]] == [machine.name, channel, order]).all(axis=1)
            away = (unclaimed["time"][alike] - _moment(hour)).abs().dt.total_seconds()
            found = away.min() <= TOLERANCE_SAMPLES[order] * machine.step
            unclaimed = unclaimed.drop(away.idxmin()) if found else unclaimed
            verdicts.append(
                (machine.name, channel, order, _moment(hour), "found" if found else "missed")
            )
    true = pd.DataFrame(verdicts, columns=[*columns, "verdict"])
    return pd.concat([true, unclaimed.assign(verdict="false")], ignore_index=True)
