"""Choose a knot table's rows by machine, channel and time."""

import json
import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.errors import OptionError
from cnflow.patterns import Patterns, matching
from cnflow.results.labels import as_text
from cnflow.results.layout import Tick, ticks

_RANGE = "cnflow_selected_range"  # an attribute: as JSON, the ticks of start and end, or null
_EXAMPLE = {
    "M": "a date such as 2024-03-01T06:00",
    "m": "a duration such as 90min",
    "f": "a number",
}


def tick_range(start: Any, end: Any, kind: str) -> tuple[Tick, Tick]:
    """A user's bounds as ticks on an axis of numpy's dtype `kind`; None is no bound."""
    low = -np.inf if start is None else tick("start", start, kind)
    high = np.inf if end is None else tick("end", end, kind)
    if high <= low:
        raise OptionError(f"end ({end}) is not after start ({start}); swap them or widen the range")
    return low, high


def tick(name: str, value: Any, kind: str) -> Tick:
    try:
        if kind == "f":
            return float(value)
        # pandas would take 01.03.2024 for the third of January.
        ambiguous = kind == "M" and isinstance(value, str) and not re.match(r"\s*\d{4}", value)
        if not ambiguous and (isinstance(value, np.timedelta64) or not isinstance(value, Real)):
            moment = pd.Timestamp(value) if kind == "M" else pd.Timedelta(value)
            if not pd.isna(moment):
                return moment.as_unit("ns").value  # in UTC, if it has a zone
    except (TypeError, ValueError):
        pass
    raise OptionError(f"{name} is {value!r}; for this time axis give {_EXAMPLE[kind]}")


def selected_range(table: xr.Dataset) -> tuple[Tick, Tick]:
    """The times to which `select` has cut a table."""
    low, high = json.loads(table.attrs.get(_RANGE, "[null, null]"))
    return -np.inf if low is None else low, np.inf if high is None else high


def select(
    table: xr.Dataset, machine: Patterns, channel: Patterns, start: Any, end: Any
) -> xr.Dataset:
    """The chosen channels, and their knots from `start` up to but not including `end`."""
    names = table["channel_id"].values
    chosen = np.isin(names, matching("channel", names.tolist(), channel))
    if machine is not None:
        if "channel_machine" not in table:
            raise OptionError("this table has no machines; leave machine out")
        owners = as_text(table["channel_machine"])
        machine = str(machine) if isinstance(machine, Real) else machine
        chosen &= np.isin(owners, matching("machine", owners.tolist(), machine))
    low, high = tick_range(start, end, table["time"].dtype.kind)
    times = ticks(table["time"])
    rows = chosen[table["channel_index"].values] & (times >= low) & (times < high)
    table = table.isel(knot=rows, channel=chosen)
    if start is not None or end is not None:
        earlier = selected_range(table)
        bounds = max(low, earlier[0]), min(high, earlier[1])
        noted = json.dumps([each if abs(each) < np.inf else None for each in bounds])
        table = table.assign_attrs({_RANGE: noted})
    renumbered = (np.cumsum(chosen) - 1)[table["channel_index"].values].astype(np.int32)
    return table.assign(channel_index=table["channel_index"].copy(data=renumbered))
