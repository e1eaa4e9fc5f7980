"""Drifts and limits in plain sentences: the same on the terminal, in messages and in the report."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.condition.changes import RETURN, RUN_IN
from cnflow.condition.limits import EXPECTED, REACHED, UPPER
from cnflow.condition.outages import FROZEN, SILENT
from cnflow.display import words
from cnflow.display.recordings import position
from cnflow.phrases import listed
from cnflow.results.drift import PAST
from cnflow.results.table import ZONE

Row = dict[str, Any]
_COURSES = {
    "sudden": "in one step",
    "steady": "steadily, by {rate}",
    "quickening": "ever faster, now by {rate}",
    "settled": "and has stayed so",
}
_MEANINGS = {"kurtosis": "Its impacts have grown.", "peak": "Its impacts have grown."}
_OTHERS_NAMED = 2
_PER = [("a second", 1.0), ("a minute", 60.0), ("an hour", 3600.0), ("a day", 86400.0)]
# What a feature measures. In braces stands the role or the phase of the cycle that it belongs to.
_OF_CYCLES = {
    "time": "the time from the start of a cycle to its {}",
    "size": "the height of each cycle's {}, or at a bend the change of slope; down is negative",
    "duration": "how long each {} lasts",
    "level": "the mean of the signal in each cycle's {}",
    "slope": "the slope of the signal in each cycle's {}",
    "scatter": "the standard deviation of the signal in each {}",
    "mean": "the mean of the signal in each cycle, without the pause",
    "area": "the integral of the signal over each cycle, without the pause",
    "highest": "the highest value in each cycle",
    "lowest": "the lowest value in each cycle",
    "misfit": "how far each cycle's shape lies from that of the typical cycle",
}
_OF_WINDOWS = {
    "mean": "the mean of the signal in each window of time",
    "scatter": "the standard deviation of the signal in each window of time",
    "peak": "the signal's largest distance from its mean in each window of time",
    "kurtosis": "how spiky the signal is in each window of time; plain noise has 3",
    "band": "the root mean square in one of four bands of frequency, of which 1 is the lowest",
}


def findings(drift: xr.Dataset) -> Iterator[str]:
    """A sentence or two for each drift that stands, and then for each limit."""
    rows = rows_of(drift, "drift")
    yield from (drift_sentence(row, drift) for row in rows if row["state"] != PAST)
    yield from (limit_sentence(row, drift) for row in rows_of(drift, "limit"))


def bygones(drift: xr.Dataset) -> Iterator[str]:
    return (drift_sentence(row, drift) for row in rows_of(drift, "drift") if row["state"] == PAST)


def rows_of(table: xr.Dataset, dim: str) -> Iterator[Row]:
    columns = {str(name): v.values for name, v in table.variables.items() if v.dims[:1] == (dim,)}
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def meaning(feature: str) -> str:
    """What a feature such as ``flow: dip 1, size`` measures."""
    part, _, measure = feature.rpartition(": ")[2].rpartition(", ")
    return (_OF_CYCLES if part else _OF_WINDOWS).get(measure.partition(" ")[0], "").format(part)


def drift_sentence(row: Row, table: xr.Dataset) -> str:
    others = row["along_with"].split("; ") if row["along_with"] else []
    if row["kind"] in (FROZEN, SILENT):
        return _outage_sentence(row, [each.removesuffix(": mean") for each in others], table)
    name, change, units = (
        listed([row["feature_name"]]),
        row["change"],
        readable_units(row["change_units"]),
    )
    before, after = (words.beside(row["before"] + step, 10 * change) for step in (0, change))
    if row["state"] == PAST:
        moved = f"{name} {'rose' if change > 0 else 'fell'} from {before} to {_with(after, units)}"
        end = when(row["end"], table, _row_sd(table))
        if row["course"] == RUN_IN:
            return f"A run-in, until about {end}: {moved}."
        if row["course"] == RETURN:
            return f"A return to normal, by about {end}: {moved}, where it began."
        onset = when(row["onset"], table, row["onset_sd"])
        return f"Over since {end}: {moved} after {onset}, and went back."
    margin = words.INTERVAL_SD * row["change_sd"]
    after = f"{after} ± {words.number(margin, 1)}" if margin < abs(change) / 2 else f"about {after}"
    course = _COURSES[row["course"]].format(rate=_rate(row, units, table))
    moved = (
        f"{name} has {'risen' if change > 0 else 'fallen'} from {before} to {_with(after, units)}"
    )
    sentences = [
        f"{moved} since {_since(row, table)}, {course}.",
        _MEANINGS.get(row["feature_name"].removeprefix(f"{row['channel_name']}: "), ""),
        f"With it changed {listed(others, _OTHERS_NAMED)}." * bool(others),
    ]
    return " ".join(filter(None, sentences))


def _row_sd(table: xr.Dataset) -> float:
    """Of a time that is known only to the cycle or window."""
    return float(table.attrs.get("cnflow_pace", 0)) / 2


def _since(row: Row, table: xr.Dataset) -> str:
    onset, sd, margin = row["onset"], row["onset_sd"], words.INTERVAL_SD * row["onset_sd"]
    if row["onset_cycle"] < words.INTERVAL_SD * row["onset_cycle_sd"]:  # it may predate the record
        later = margin if onset.dtype.kind == "f" else np.timedelta64(int(margin * 1e6), "us")
        return f"{when(onset + later, table, sd)} or earlier"
    since = when(onset, table, sd)
    is_vague = row["onset_cycle_sd"] > 0.5 or sd > _row_sd(table) > 0  # as it is beside a gap
    since += f" ± {words.span(margin, time_units(table))}" * bool(is_vague)
    return since + f" (cycle {row['onset_cycle']:,})" * (table.attrs["cnflow_rows"] == "cycle")


def _outage_sentence(row: Row, others: list[str], table: xr.Dataset) -> str:
    names, since = (
        listed([row["channel_name"], *others], 1 + _OTHERS_NAMED),
        when(row["onset"], table, _row_sd(table)),
    )
    if row["state"] == PAST:
        end = when(row["end"], table, _row_sd(table))
        return f"Over since {end}: {names} stood frozen from {since}."
    what = "kept exactly one value" if row["kind"] == FROZEN else "had no samples"
    what = f"{'have' if others else 'has'} {what}"
    return f"{names} {what} since {since}. Check the sensor and its wiring."


def _rate(row: Row, units: str, table: xr.Dataset) -> str:
    if not (rate := abs(row["rate"])):
        return ""
    rows = abs(row["change"]) / rate
    if table.attrs["cnflow_rows"] == "cycle":
        count = 10 ** max(int(math.log10(rows)), 1)
        return f"{_with(words.number(rate * count, 2), units)} in {count:,} cycles"
    lasted = rows * (pace := table.attrs["cnflow_pace"])
    length = 10.0 ** math.floor(math.log10(lasted))
    per = f"in {words.span(length, time_units(table) or 'units of time')}"
    if time_units(table) == "s" and lasted >= 1:
        per, length = [each for each in _PER if each[1] <= lasted][-1]
    return f"{_with(words.number(rate * length / pace, 2), units)} {per}"


def limit_sentence(row: Row, table: xr.Dataset) -> str:
    name, status = listed([row["limit_feature"]]), row["limit_status"]
    limit = "limit of " + _with(f"{row['limit_value']:g}", readable_units(row["limit_units"]))
    if status == REACHED:
        side = "above" if row["limit_side"] == UPPER else "below"
        since = when(row["limit_time"], table, _row_sd(table))
        return f"{name} has been {side} its {limit} since {since}."
    if status != EXPECTED:
        limit = f"{row['limit_side']} {limit}".strip()
        return f"No date can be given for the {limit} on {name}: {status}."
    doubt = row["limit_time"] - row["limit_earliest"]
    doubt = doubt / np.timedelta64(2, "s") if doubt.dtype.kind == "m" else doubt / 2
    time, earliest, latest = (
        when(row[f"limit_{n}"], table, doubt) for n in ("time", "earliest", "latest")
    )
    interval = (
        f"not before {earliest}"
        if pd.isna(row["limit_latest"])
        else f"between {earliest} and {latest}"
    )
    return f"If it goes on so, {name} will reach its {limit} at about {time}; {interval}."


def _with(number: str, units: str) -> str:
    return f"{number} {units}".strip()


def readable_units(units: str) -> str:
    """``bar s-1`` as ``bar/s``. A time with no units has none."""
    if units[-2:] in ("-1", "-2"):
        return words.rate_unit(math.inf, units, int(units[-1]))[0]
    return units.removesuffix("step").strip()


def time_units(table: xr.Dataset) -> str:
    return str(table["duration" if "duration" in table else "onset_sd"].attrs.get("units", ""))


def row_times(table: xr.Dataset) -> np.ndarray:
    """The starts of its cycles or windows. A drift table knows only the last."""
    return np.ravel(table["last_start" if "last_start" in table else "start"].values)


def clock_unit(table: xr.Dataset) -> tuple[str, float, float]:
    """The name and size of the unit in which both sentences and axes give times that are no dates,
    and the last of those times.
    """
    times = position(row_times(table))
    last, units = float(np.abs(np.nan_to_num(times)).max(initial=0)), time_units(table)
    return *(words.span_unit(last / 3, units) if last else (units, 1.0)), last


def when(time: Any, table: xr.Dataset, sd: float = 0) -> str:
    """No more exactly than `sd` warrants."""
    if time.dtype.kind == "M":
        return dated(time, table.attrs.get(ZONE, ""), sd)
    units, size, last = clock_unit(table)
    sd = sd or last * 5e-5
    return "time " * (not units) + words.moment(position(time) / size, sd / size, units)


def dated(time: Any, zone: str, sd: float = 0) -> str:
    """With its weekday, and to the second at most."""
    text = words.moment(time, max(sd, 0.5), zone=zone)
    return text if np.isnat(time) else f"{pd.Timestamp(text[:10]):%a} {text}"
