"""``cycles.cn.drift``: the features that have changed, grouped into findings, and their limits."""

import json
import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from cnflow.channels.samples import Samples, elapsed
from cnflow.condition.courses import FEWEST_CYCLES, Change, cycles_at, latest_change
from cnflow.errors import OptionError
from cnflow.patterns import matching
from cnflow.phrases import counted
from cnflow.results.cycles import checked_cycles
from cnflow.results.drift import DRIFT_VARIABLES, drift_table
from cnflow.results.features import LIMITS
from cnflow.results.table import ZONE

EXPECTED, REACHED = "expected", "reached"
_ONSET_SDS, _ONSET_SHARE = 3, 0.1  # of the cycles since: closer onsets are the same
# A late role makes all after it late, and a longer phase is a flatter one. So of features that
# show a change about as clearly, the one that names its place is reported.
_TELLING = {"duration": 1.0, "level": 0.9, "size": 0.8, "slope": 0.6, "scatter": 0.6, "time": 0.5}
_OF_THE_WHOLE = 0.4
_CENTURY = 3.15e9  # s; not much further, dates overflow
_RECENT = 9  # cycles whose median is a feature's present value


class _Clock:
    """From cycles' indices to times and back. Later cycles come at the pace of the last half."""

    def __init__(self, starts: np.ndarray) -> None:
        self._origin = starts[0] if len(starts) else np.zeros((), starts.dtype)[()]
        self._x = elapsed(starts, self._origin) if len(starts) > 1 else np.zeros(2)

    def elapsed(self, cycles: np.ndarray) -> np.ndarray:
        last, half = len(self._x) - 1, len(self._x) // 2
        pace = (self._x[-1] - self._x[last - half]) / half
        return np.interp(cycles, np.arange(last + 1), self._x) + pace * (cycles - last).clip(0)

    def times(self, cycles: Any) -> np.ndarray:
        cycles = np.asarray(cycles, float)
        x = self.elapsed(np.where(np.isfinite(cycles), cycles, np.nan))
        if self._origin.dtype.kind in "mM":
            x[x > _CENTURY] = np.nan
        return Samples(x, x, x, self._origin).times(x)


def drift(cycles: Any, limits: Mapping[str, float] | None) -> xr.Dataset:
    cycles = checked_cycles(cycles)
    names, values = cycles["feature"].values.tolist(), cycles["value"].values.T
    resolutions = dict(zip(names, cycles["feature_resolution"].values, strict=True))
    units = dict(zip(names, cycles["feature_units"].values, strict=True))
    series = dict(zip(names, values, strict=True))
    enough = cycles.sizes["cycle"] >= FEWEST_CYCLES
    limits = json.loads(cycles.attrs.get(LIMITS, "{}")) if limits is None else limits
    wanted = _checked_limits(limits, names) if names else {}
    changes = {n: c for n in names if (c := latest_change(series[n], resolutions[n]))}
    severity = {n: abs(c.size) / math.hypot(c.scatter, resolutions[n]) for n, c in changes.items()}
    clock, last = _Clock(cycles["start"].values), cycles.sizes["cycle"] - 1

    rows: list[dict[str, Any]] = []
    for name, *others in _groups(changes, severity, last):
        change = changes[name]
        low, high = clock.elapsed(change.onset + np.array([-1, 1]) * change.onset_sd)
        rows.append(
            {
                "feature_name": name,
                "onset_cycle": min(max(round(change.onset), 0), last),
                "onset_cycle_sd": change.onset_sd,
                "onset_sd": (high - low) / 2,
                "course": change.kind,
                "before": change.before,
                "change": change.size,
                "change_sd": change.size_sd,
                "rate": change.rate,
                "rate_sd": change.rate_sd,
                "change_units": units[name],
                "severity": max(severity[each] for each in [name, *others]),
                "along_with": "; ".join(others),
            }
        )
    rows.sort(key=lambda row: -row["severity"])
    forecasts = [_forecast(series[n], changes.get(n), limit) for n, limit in wanted.items()]
    at = np.reshape([each[1] for each in forecasts], (-1, 3))
    columns: dict[str, Any] = {
        name: [row.get(name) for row in rows] for name in DRIFT_VARIABLES
    } | {
        "onset": cycles["start"].values[[row["onset_cycle"] for row in rows]],
        "limit_feature": list(wanted),
        "limit_value": list(wanted.values()),
        "limit_units": [units[name] for name in wanted],
        "limit_status": [each[0] for each in forecasts],
        "limit_cycle": np.where(np.isfinite(at[:, 0]), at[:, 0], np.nan),
        **dict(
            zip(
                ["limit_time", "limit_earliest", "limit_latest"],
                map(clock.times, at.T),
                strict=True,
            )
        ),
    }
    status = f"{counted(len(rows), 'finding')} in {counted(last + 1, 'cycle')}"
    if not enough:
        status = f"{counted(last + 1, 'cycle')} cannot show a drift, which needs {FEWEST_CYCLES}"
        warnings.warn(status, stacklevel=3)
    kept = {key: cycles.attrs[key] for key in (ZONE, "machine") if key in cycles.attrs}
    return drift_table(
        columns, cycles["duration"].attrs.get("units", ""), {"status": status} | kept
    )


def _checked_limits(limits: Any, names: list[str]) -> dict[str, float]:
    if not isinstance(limits or {}, Mapping):
        raise OptionError(
            f'limits is {limits!r}; give values by feature, as in {{"{names[0]}": 2}}'
        )
    wanted: dict[str, float] = {}
    for pattern, limit in (limits or {}).items():
        if isinstance(limit, bool) or not isinstance(limit, Real) or not math.isfinite(limit):
            raise OptionError(f"the limit of {pattern!r} is {limit!r}; give a number")
        wanted |= dict.fromkeys(matching("feature", names, str(pattern)), float(limit))
    return wanted


def _groups(
    changes: Mapping[str, Change], severity: Mapping[str, float], last: int
) -> list[list[str]]:
    """Features that began to change at the same time, each group with its most telling first."""

    def clearness(name: str) -> float:
        part, _, measure = name.rpartition(": ")[2].rpartition(", ")
        return severity[name] * (_OF_THE_WHOLE if part == "cycle" else _TELLING.get(measure, 1))

    def together(one: Change, other: Change) -> bool:
        doubt = _ONSET_SDS * math.hypot(one.onset_sd, other.onset_sd)
        return abs(one.onset - other.onset) <= doubt + _ONSET_SHARE * (last - one.onset)

    groups: list[list[str]] = []
    for name in sorted(changes, key=clearness, reverse=True):
        group = next((each for each in groups if together(changes[each[0]], changes[name])), None)
        if group is None:
            groups.append(group := [])
        group.append(name)
    return groups


def _forecast(values: np.ndarray, change: Change | None, limit: float) -> tuple[str, list[float]]:
    """A status; and the cycle that reaches `limit`, with the ends of its interval."""
    cycles, unknown = np.flatnonzero(np.isfinite(values)), [np.nan] * 3
    if len(cycles) < FEWEST_CYCLES:
        return "too few cycles", unknown
    recent = np.median(np.lib.stride_tricks.sliding_window_view(values[cycles], _RECENT), 1)
    # A limit lies beyond where the feature began: above that it is an upper limit.
    within = (recent - limit) * (limit - recent[0]) < 0
    if not within[-1]:
        first = np.flatnonzero(within).max(initial=-1) + 1
        return REACHED, [cycles[first + _RECENT // 2], cycles[first], cycles[first + _RECENT - 1]]
    if change is None:
        return "not changing", unknown
    if change.size * (limit - change.before) < 0:
        return "moving away", unknown
    if not change.rate:
        return "no longer changing", unknown
    at = cycles_at(change, limit, int(cycles[-1]))
    return (EXPECTED, at.tolist()) if np.isfinite(at[0]) else ("too far off to tell", unknown)
