"""Cycles, drifts and limits in plain sentences: the same on the terminal and in the report."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.condition.courses import FEWEST_CYCLES
from cnflow.condition.drift import EXPECTED, REACHED
from cnflow.phrases import counted, listed
from cnflow.report import words
from cnflow.results.table import ZONE

_COURSES = {
    "sudden": "in one step",
    "steady": "steadily, by {rate}",
    "quickening": "ever faster, now by {rate}",
    "settled": "and has settled",
}
_OTHERS_NAMED = 2


def overview(cycles: xr.Dataset, drift: xr.Dataset | None) -> Iterator[str]:
    if not (count := cycles.sizes["cycle"]):
        yield f"No cycles: {cycles.attrs['status']}."
        return
    duration = cycles["duration"]
    length = words.span(float(duration.median()), duration.attrs.get("units", ""))
    first, last = (when(time, cycles) for time in cycles["start"].values[[0, -1]])
    # Rows may have been chosen since the status counted them.
    how = re.sub(r"^[\d,]+ cycles?", "", cycles.attrs.get("status", ""))
    yield f"{counted(count, 'cycle')} of about {length}, from {first} to {last}{how}."
    reasons = Counter(cycles["odd_feature"].values[cycles["odd"].values].tolist())
    for commonest, _ in reasons.most_common(1):
        oddest = cycles["start"].values[np.nanargmax(cycles["oddness"].values)]
        yield (
            f"{reasons.total():,} of them odd, most often in {listed([commonest])}. "
            f"The oddest began at {when(oddest, cycles)}."
        )
    if drift is None or count < FEWEST_CYCLES:
        yield f"To tell a drift takes {FEWEST_CYCLES} cycles."
    elif not drift.sizes["drift"]:
        yield "Nothing in them has changed for good."


def findings(drift: xr.Dataset) -> Iterator[str]:
    """A sentence or two for each drift, and then for each limit."""
    yield from (_drift_sentence(row, drift) for row in _rows(drift, "drift"))
    yield from (_limit_sentence(row, drift) for row in _rows(drift, "limit"))


def _drift_sentence(row: dict[str, Any], table: xr.Dataset) -> str:
    units, change, rate = readable_units(row["change_units"]), row["change"], abs(row["rate"])
    before, after = (words.beside(row["before"] + step, 10 * change) for step in (0, change))
    after = _with(f"{after} ± {words.number(words.INTERVAL_SD * row['change_sd'], 1)}", units)
    since = when(row["onset"], table)
    if row["onset_cycle_sd"] > 0.5:
        time_units = table["onset_sd"].attrs.get("units", "")
        since += f" ± {words.span(words.INTERVAL_SD * row['onset_sd'], time_units)}"
    cycles = 10 ** max(int(math.log10(abs(change) / rate)), 1) if rate else 1
    pace = f"{_with(words.number(rate * cycles, 2), units)} in {cycles:,} cycles"
    others = row["along_with"].split("; ") if row["along_with"] else []
    return (
        f"{listed([row['feature_name']])} has {'risen' if change > 0 else 'fallen'} from {before} "
        f"to {after} since {since} (cycle {row['onset_cycle']:,}), "
        f"{_COURSES[row['course']].format(rate=pace)}."
        + f" With it changed {listed(others, _OTHERS_NAMED)}."
        * bool(others)
    )


def _limit_sentence(row: dict[str, Any], table: xr.Dataset) -> str:
    name = listed([row["limit_feature"]])
    limit = "limit of " + _with(f"{row['limit_value']:g}", readable_units(row["limit_units"]))
    time, earliest, latest = (
        when(row[f"limit_{n}"], table) for n in ("time", "earliest", "latest")
    )
    if row["limit_status"] == REACHED:
        return f"{name} has been beyond its {limit} since {time}."
    if row["limit_status"] != EXPECTED:
        return f"No date can be given for the {limit} on {name}: {row['limit_status']}."
    interval = f"between {earliest} and {latest}"
    if pd.isna(row["limit_latest"]):
        interval = f"not before {earliest}"
    return f"If it goes on so, {name} will reach its {limit} at about {time}; {interval}."


def _rows(table: xr.Dataset, dim: str) -> Iterator[dict[Any, Any]]:
    columns = {name: v.values for name, v in table.variables.items() if v.dims == (dim,)}
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _with(number: str, units: str) -> str:
    return f"{number} {units}".strip()


def readable_units(units: str) -> str:
    """``bar s-1`` as ``bar/s``. A time with no units has none."""
    if units[-2:] in ("-1", "-2"):
        return words.rate_unit(math.inf, units, int(units[-1]))[0]
    return units.removesuffix("step").strip()


def when(time: Any, table: xr.Dataset) -> str:
    """With its weekday, and on the input's clock where that is known."""
    if time.dtype.kind != "M" or np.isnat(time):
        units = table["duration" if "duration" in table else "onset_sd"].attrs.get("units", "")
        if time.dtype.kind == "f" and np.isfinite(time):
            if units in ("ms", "us"):  # such counts soon grow beyond reading
                time, units = time / {"ms": 1e3, "us": 1e6}[units], "s"
            time = np.float64(f"{time:.6g}")
        return words.moment(time, units=units)
    moment = pd.Timestamp(time)
    if zone := table.attrs.get(ZONE):
        moment = moment.tz_localize("UTC").tz_convert(zone)
    return moment.strftime("%a %Y-%m-%d %H:%M:%S %Z").strip()
