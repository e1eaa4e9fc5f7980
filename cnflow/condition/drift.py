"""``cn.drift``: what has changed in a table of cycles or windows, by cause, and its limits."""

import json
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from cnflow.channels.samples import Samples, elapsed
from cnflow.condition.causes import Cause, Sign, causes, severity
from cnflow.condition.changes import FEWEST, Change, History, history, is_quiet
from cnflow.condition.courses import binned
from cnflow.condition.features import Feature, Features, Outage, features_of
from cnflow.condition.limits import Limit, checked_limits, forecast
from cnflow.condition.windows import windows
from cnflow.errors import OptionError
from cnflow.patterns import Patterns
from cnflow.phrases import counted, listed
from cnflow.results.cycles import checked_cycles
from cnflow.results.drift import (
    ACTIVE,
    DRIFT,
    DRIFT_VARIABLES,
    OUTAGE_SEVERITY,
    PAST,
    PICTURE_POINTS,
    drift_table,
)
from cnflow.results.features import GIVEN, LIMITS
from cnflow.results.kinds import kind_of
from cnflow.results.table import ZONE
from cnflow.results.windows import checked_windows

_CENTURY = 3.15e9  # s; not much further, dates overflow
_RUN_IN_SCATTERS = 3
_INHERITED = (ZONE, "machine", "cnflow_inputs", "cnflow_read_options", "cnflow_dim")


class _Clock:
    """From rows to times. Later rows come at the pace of the last half."""

    def __init__(self, starts: np.ndarray) -> None:
        self._origin = starts[0] if len(starts) else np.zeros((), starts.dtype)[()]
        self._x = elapsed(starts, self._origin) if len(starts) > 1 else np.zeros(2)
        half = len(self._x) // 2
        self.pace = (self._x[-1] - self._x[-1 - half]) / half

    def elapsed(self, rows: np.ndarray) -> np.ndarray:
        last = len(self._x) - 1
        return np.interp(rows, np.arange(last + 1), self._x) + self.pace * (rows - last).clip(0)

    def times(self, rows: Any) -> np.ndarray:
        rows = np.asarray(rows, float)
        x = self.elapsed(np.where(np.isfinite(rows), rows, np.nan))
        if self._origin.dtype.kind in "mM":
            x[x > _CENTURY] = np.nan
        return Samples(x, x, x, self._origin).times(x)


def drift(
    data: Any, limits: Any, given: Patterns = None, every: Any = None, dim: str | None = None
) -> xr.Dataset:
    if kind_of(data) not in ("cycles", "windows"):
        data = windows(data, every, dim)
    elif (every, dim) != (None, None):
        raise OptionError("every and dim are for a recording; this table is already cut")
    table = checked_cycles(data) if kind_of(data) == "cycles" else checked_windows(data)
    limits = json.loads(table.attrs.get(LIMITS, "{}")) if limits is None else limits
    given = json.loads(table.attrs.get(GIVEN, "null")) if given is None else given
    names = table["feature"].values.tolist()
    found = drift_of(
        table, features_of(table, given), checked_limits(limits, names) if names else {}
    )
    if not found.attrs["cnflow_judged"]:
        warnings.warn(found.attrs["status"], stacklevel=3)
    return found


def drift_of(table: xr.Dataset, found: Features, wanted: dict[str, Limit]) -> xr.Dataset:
    noun, clock = kind_of(table).removesuffix("s"), _Clock(table["start"].values)
    by_name = {each.name: each for each in found.features}
    judged = [
        each
        for each in found.features
        if not each.left_out or (each.name in wanted and len(each.series.y) >= FEWEST)
    ]
    histories = [(each, history(each.series)) for each in judged if not is_quiet(each.series)]
    active, past = causes(histories)
    rows = [
        *(_cause_row(each, clock) for each in [*active, *past]),
        *_outage_rows(found.outages),
        *_run_in_rows(histories, clock),
    ]
    rows.sort(key=lambda row: (row["state"] != ACTIVE, -row["severity"]))
    changes = {sign.feature.name: sign.change for cause in active for sign in cause}
    forecasts = [
        forecast(by_name[name], changes.get(name), limit, noun) for name, limit in wanted.items()
    ]
    at = np.reshape([each.rows for each in forecasts], (-1, 3))
    columns: dict[str, Any] = {
        name: [row.get(name, np.nan) for row in rows] for name in DRIFT_VARIABLES
    }
    pictures = np.reshape([row["picture"] for row in rows], (len(rows), 3, PICTURE_POINTS))
    columns |= {
        "onset": table["start"].values[columns["onset_cycle"]],
        "end": clock.times(columns["end"]),
        "picture_time": clock.times(pictures[:, 0]),
        "picture_value": pictures[:, 1],
        "picture_course": pictures[:, 2],
        "last_start": clock.times([table.sizes[noun] - 1 if table.sizes[noun] else np.nan])[0],
        "watched_feature": list(by_name),
        "watched_channel": [each.channel for each in found.features],
        "watched_value": [each.series.present for each in found.features],
        "limit_feature": list(wanted),
        "limit_value": [each.limit.value for each in forecasts],
        "limit_side": [each.limit.side for each in forecasts],
        "limit_units": [by_name[name].units for name in wanted],
        "limit_status": [each.status for each in forecasts],
        "limit_cycle": np.where(np.isfinite(at[:, 0]), at[:, 0], np.nan),
        "limit_time": clock.times(at[:, 0]),
        "limit_earliest": clock.times(at[:, 1]),
        "limit_latest": clock.times(at[:, 2]),
    }
    attrs = {key: table.attrs[key] for key in _INHERITED if key in table.attrs} | {
        "status": _status(found, sum(row["state"] == ACTIVE for row in rows), noun, bool(judged)),
        "cnflow_judged": int(bool(judged)),
        "cnflow_rows": noun,
        "cnflow_recipes": int(table["recipe"].values.max(initial=1)) if "recipe" in table else 1,
        "cnflow_pace": clock.pace,
    }
    return drift_table(columns, table["duration"].attrs.get("units", ""), attrs)


def _status(found: Features, active: int, noun: str, judged: bool) -> str:
    count, resting = len(found.resting), int(found.resting.sum())
    if count < FEWEST:
        return f"{counted(count, noun)} cannot show a drift, which needs {FEWEST}"
    status = f"{counted(active, 'finding')} in {counted(count, noun)}"
    status = status if judged else f"no channel can be judged in {counted(count, noun)}"
    status += f"; the machine stood still in {resting:,}" * bool(resting)
    watched = {each.channel for each in found.features if not each.left_out}
    reasons = {e.channel: e.left_out for e in found.features[::-1] if e.channel not in watched}
    for reason in sorted(set(reasons.values()) - {"given"}):
        names = [name for name in reversed(reasons) if reasons[name] == reason]
        status += f"; left out as {reason}: {listed(names)}"
    return status


def _row(
    feature: Feature, others: list[Feature], first: float, end: float | None
) -> dict[str, Any]:
    return {
        "feature_name": feature.name,
        "channel_name": feature.channel,
        "along_with": "; ".join(each.name for each in others),
        "change_units": feature.units,
        "kind": DRIFT,
        "state": ACTIVE if end is None else PAST,
        "onset_cycle": min(max(round(first), 0), len(feature.measured) - 1),
        "end": np.nan if end is None else end,
        "picture": _picture(feature, None),
    }


def _cause_row(cause: Cause, clock: _Clock) -> dict[str, Any]:
    (feature, change), course = cause[0], cause[0].change.course
    low, first, high = change.row(course.onset + course.onset_sd * np.array([-1, 0, 1]))
    per_row = float(np.diff(change.row(len(change.series.y) + np.arange(2)))[0])
    return _row(feature, [each.feature for each in cause[1:]], first, change.ended) | {
        "onset_cycle_sd": (high - low) / 2,
        "onset_sd": np.diff(clock.elapsed(np.array([low, high])))[0] / 2,
        "course": course.kind,
        "before": course.before,
        "change": course.size,
        "change_sd": course.size_sd,
        "rate": course.rate / per_row,
        "rate_sd": course.rate_sd / per_row,
        "severity": severity(cause),
        "picture": _picture(feature, change),
    }


def _outage_rows(outages: list[Outage]) -> Iterator[dict[str, Any]]:
    """Channels that fail together are one finding."""
    together: dict[tuple[str, int, int | None], list[Feature]] = {}
    for kind, feature, first, stop in sorted(outages, key=lambda each: each.first):
        near = (key for key in together if key[::2] == (kind, stop) and first - key[1] <= 2)
        together.setdefault(next(near, (kind, first, stop)), []).append(feature)
    for (kind, first, stop), (feature, *others) in together.items():
        known = {"kind": kind, "course": "sudden", "severity": OUTAGE_SEVERITY}
        yield _row(feature, others, first, stop) | known


def _run_in_rows(
    histories: list[tuple[Feature, History]], clock: _Clock
) -> Iterator[dict[str, Any]]:
    """One for the machine, led by the feature that has settled from furthest off."""
    signs = [Sign(feature, own.run_in) for feature, own in histories]
    cause = sorted((s for s in signs if s.severity > _RUN_IN_SCATTERS), key=lambda s: -s.clearness)
    if cause:
        yield _cause_row(cause, clock)


def _picture(feature: Feature, change: Change | None) -> np.ndarray:
    """Rows, values and their course, averaged down to a few hundred points."""
    rows, y = feature.series.rows, feature.series.y
    course = np.full(len(y), np.nan)
    if change is not None:
        course = np.interp(rows, change.series.rows, change.course.fitted, np.nan, np.nan)
    picture, count = np.full((PICTURE_POINTS, 3), np.nan), min(len(y), PICTURE_POINTS)
    if count:
        middles = ((np.arange(count) + 0.5) * len(y) / count).astype(int)
        picture[:count] = np.column_stack([rows[middles], binned(y, count), course[middles]])
    return picture.T
