"""An event table as users hand it back. It keeps the knots that its events are made of."""

import json
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import OptionError
from cnflow.results.labels import label_names

# As JSON: each label by which the channels were parted into machines, with all its values.
PARTED_BY = "cnflow_parted_by"
_KEPT = (
    "time",
    "time_sd",
    "order",
    "quality",
    "severity",
    "significance",
    "support_left",
    "support_right",
)
_PREFIX = "knot_"


def kept_knots(knots: xr.Dataset) -> dict[str, xr.Variable]:
    """What an event table keeps of them. As coordinates, ``where`` leaves these alone."""
    names = [name for name in (*_KEPT, *label_names(knots)) if name in knots]
    kept = {_PREFIX + name: knots.variables[name] for name in names}
    return kept | {"channel_name": knots.variables["channel_name"]}


def is_events(table: Any) -> bool:
    return isinstance(table, xr.Dataset) and "first_channel" in table


def checked_events(table: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset, dict[str, list[str]]]:
    """Its events in order of time, all its knots, and its `PARTED_BY`."""
    if "event_index" not in table or PARTED_BY not in table.attrs:
        raise OptionError("the event table has lost its knots; choose with events.isel(event=...)")
    if table["channel_count"].isnull().any():
        raise OptionError("the event table has masked rows; select with drop=True")
    parted_by = json.loads(table.attrs[PARTED_BY])
    columns = {
        name: ("event", np.ravel(table[name].values)) for name in ("event", "time", *parted_by)
    }
    knots = {
        str(name).removeprefix(_PREFIX): variable
        for name, variable in table.variables.items()
        if variable.dims == ("knot",)
    }
    return xr.Dataset(columns).sortby("time"), xr.Dataset(knots), parted_by
