"""Knots in a reader's words: the same on the terminal, in plots and in the report."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.phrases import counted
from cnflow.results.table import ZONE

KINDS = ("step", "kink", "curvature jump", "jerk jump")
COLOURS = ("#d55e00", "#0072b2", "#009e73", "#b5579a")  # Okabe and Ito's, for colour-blind eyes
INTERVAL_SD = 1.96  # half the width of a 95 % interval

_SPANS = [("d", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)]
_RATES = [("s", 1.0), ("min", 60.0), ("h", 3600.0)]
# The steps to which a date is rounded, in seconds, and how it is then spelt.
_CLOCK = [(86400, ""), (3600, " %H:%M"), (600, " %H:%M"), (60, " %H:%M"), (10, " %H:%M:%S")]
_SMALLEST_RATE = 0.1  # a slower rate is given per minute or per hour
_POWERS = {1: "", 2: "²", 3: "³"}


def kinds_counted(orders: np.ndarray, weights: np.ndarray | None = None) -> str:
    """Such as "3 steps, 1 kink"."""
    counts = np.bincount(orders, weights, len(KINDS)).astype(int)
    return ", ".join(counted(n, kind) for n, kind in zip(counts, KINDS, strict=True) if n)


def number(value: float, digits: int = 3) -> str:
    """Rounded to `digits`, with an exponent only if it is very large or small."""
    rounded = float(f"{value:.{digits}g}")
    return (
        f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"
    )


def span_unit(length: float, units: str) -> tuple[str, float]:
    """The unit that suits a length of time, and its size in `units`."""
    if (seconds := dict(_SPANS, us=1e-6).get(units)) is None:
        return units, 1.0
    name, size = next((span for span in _SPANS if length * seconds >= span[1]), _SPANS[-1])
    return name, size / seconds


def span(length: float, units: str) -> str:
    name, size = span_unit(length, units) if length else (units, 1.0)
    return f"{number(length / size, 2)} {name}".strip()


def moment(time: Any, sd: float = math.inf, units: str = "", zone: str = "") -> str:
    """A time, rounded to a step within its 95 % margin. A date is on the clock of `zone`."""
    if not np.isfinite(time):
        return "unknown"
    margin = 2 * sd if 0 < sd < math.inf else 0
    decimals = min(math.ceil(-math.log10(margin)), 9) if margin else 0
    if time.dtype.kind == "M":
        return _date(time, margin, max(decimals, 0), zone)
    value = float(time / np.timedelta64(1, "s") if time.dtype.kind == "m" else time)
    digits = f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}" if margin else f"{value:.10g}"
    return f"{digits} {units}".strip()


def _date(time: np.datetime64, margin: float, decimals: int, zone: str) -> str:
    local = on_clock(time, zone)
    wall = local.tz_localize(None).as_unit("ns")
    step, spelling = next((each for each in _CLOCK if each[0] <= margin), (1, " %H:%M:%S"))
    if not spelling:
        return f"{wall:%Y-%m-%d}"
    nanoseconds = step * 10 ** (9 - decimals)
    wall = (wall + pd.Timedelta(nanoseconds // 2)).floor(f"{nanoseconds}ns")
    fraction = f".{wall.value % 10**9:09}"[: decimals + 1] if decimals else ""
    return f"{wall:%Y-%m-%d{spelling}}{fraction} {local:%Z}".strip()


def on_clock(time: Any, zone: str) -> pd.Timestamp:
    """Stored dates are in UTC if their zone is known, and otherwise as they were recorded."""
    return pd.Timestamp(time, tz="UTC").tz_convert(zone) if zone else pd.Timestamp(time)


def stored_zone(table: xr.Dataset) -> str:
    """The zone of a table's dates as they are stored, and as flags such as --explain take them."""
    return "UTC" if table.attrs.get(ZONE) else ""


def rate_unit(jump: float, units: str, order: int) -> tuple[str, float]:
    """CF's ``K s-1`` as ``K/s``, or ``K/min`` if `jump` is slow; and the factor to apply."""
    parts = re.fullmatch(r"(?:(.*) )?(\(.*\)|\S+)-\d", units) if order else None
    if parts is None:
        return units, 1.0
    per, factor = "unit" if parts[2] == "step" else parts[2], 1.0
    if per == "s":
        fitting = (rate for rate in _RATES if abs(jump) * rate[1] ** order >= _SMALLEST_RATE)
        per, factor = next(fitting, _RATES[-1])
    power = _POWERS[order]
    return f"{parts[1]}/{per}{power}" if parts[1] else f"per {per}{power}", factor**order


def beside(level: float, jump: float) -> str:
    """`level` down to the third digit of `jump`, however much larger or smaller it is."""
    if not (np.isfinite([level, jump]).all() and level and jump):
        return number(level + 0.0)
    digits = 3 + math.floor(math.log10(abs(level))) - math.floor(math.log10(abs(jump)))
    return number(level, min(digits, 12)) if digits > 0 else "0"


def describe(knots: xr.Dataset, rows: np.ndarray) -> list[dict[str, Any]]:
    """The given rows as text. What follows ± is half the width of the 95 % interval."""
    time_units = knots["time_sd"].attrs.get("units", "")
    flags = knots["quality"].attrs
    meanings = flags.get("flag_meanings", "").split()
    masks = dict(zip(np.atleast_1d(flags.get("flag_masks", [])), meanings, strict=True))
    columns = {name: v.values[rows] for name, v in knots.variables.items() if v.dims == ("knot",)}
    zones = knots["channel_zone"].values if "channel_zone" in knots else None
    described = []
    for values in zip(*columns.values(), strict=True):
        knot = dict(zip(columns, values, strict=True))
        order = int(knot["order"])
        units, factor = rate_unit(knot["jump"], str(knot["jump_units"]), order)
        jump, margin = knot["jump"] * factor, INTERVAL_SD * knot["jump_sd"] * factor
        before, after = (beside(knot[side] * factor, jump) for side in ("before", "after"))
        signed = f"+{number(jump)}" if jump > 0 else number(jump)
        flagged = [meaning for mask, meaning in masks.items() if knot["quality"] & mask]
        flagged += ["routine"] * bool(knot.get("routine"))
        zone = stored_zone(knots) if zones is None else str(zones[knot["channel_index"]])
        described.append(
            {
                "machine": str(knot.get("machine", "")),
                "channel": str(knot["channel_name"]),
                "order": order,
                "kind": KINDS[order],
                "time": moment(knot["time"], knot["time_sd"], time_units, zone),
                "time_margin": span(INTERVAL_SD * knot["time_sd"], time_units),
                "jump": f"{signed} ± {number(margin, 2)} {units}".strip(),
                "change": f"{before} → {after} {units}".strip(),
                "severity": number(knot["severity"], 2),
                "flags": ", ".join(flagged).replace("_", " "),
            }
        )
    return described


def by_severity(knots: xr.Dataset) -> np.ndarray:
    """The rows of the table, most severe first, and among equals the most significant."""
    return np.lexsort((-knots["significance"].values, -knots["severity"].values))
