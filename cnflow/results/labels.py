"""A table's labels: the input's coordinates along its channels, such as ``machine`` or ``site``.

Each is a variable on the dimension ``knot``, with a twin ``channel_NAME`` on ``channel``.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.results.table import CHANNEL_VARIABLES, KNOT_VARIABLES

COORDINATE = "cnflow_coordinate"  # the attribute that marks a label, and holds its first name
POSITIONS = "cnflow_positions"  # of a dimension that had no labels: its size
_KEPT_ATTRIBUTES = ("long_name", "units", POSITIONS)
# CF knows these by their units, and then wants them named.
_PLACES = {"latitude": r"degrees?_?(north|N)", "longitude": r"degrees?_?(east|E)"}
# The names that the tables of knots, phases and events use themselves.
_TAKEN = {
    *KNOT_VARIABLES,
    *CHANNEL_VARIABLES,
    *("knot", "channel", "id", "name", "index", "units", "asked", "reported", "reason"),
    *("phase", "phase_number", "start", "end", "duration", "samples", "mean", "scatter"),
    *("slope", "slope_sd", "slope_units", "event", "event_index", "channels", "first_channel"),
    *("lead", "lead_sd", "lead_is_certain", "delay"),
}


class Layout(NamedTuple):
    """The channels of one variable: their dimensions' sizes, and the coordinates along those."""

    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]

    def columns(self) -> dict[str, np.ndarray]:
        """Each label, with one value for each channel."""
        return {
            label_name(name): _storable(each.to_base_variable().set_dims(self.sizes).values).ravel()
            for name, each in self.coords.items()
        }


def label_name(coordinate: Hashable) -> str:
    """A name that CF allows, and that no other variable of a table has."""
    name = re.sub(r"\W", "_", str(coordinate))
    is_free = name[:1].isalpha() and not name.startswith(("channel_", "knot_"))
    return name if is_free and name not in _TAKEN else f"label_{name}"


def label_names(table: xr.Dataset) -> list[str]:
    """Those of a knot table. A plant's ``machine`` is one."""
    return [
        str(name)
        for name, variable in table.variables.items()
        if (COORDINATE in variable.attrs or name == "machine")
        and variable.dims == ("knot",)
        and not str(name).startswith("knot_")  # an event table's copy, which indexing brings along
    ]


def label_variables(layouts: Sequence[Layout]) -> dict[str, xr.Variable]:
    """Each label on the dimension ``channel``; empty or NaN where a channel lacks it."""
    coords = {name: each for layout in layouts for name, each in layout.coords.items()}
    columns, counts = [each.columns() for each in layouts], [prod(s.values()) for s, _ in layouts]
    variables = {}
    for coordinate, given in coords.items():
        name = label_name(coordinate)
        values = stacked([each.get(name, n) for each, n in zip(columns, counts, strict=True)])
        kept = _KEPT_ATTRIBUTES if values.dtype.kind in "fiu" else ("long_name",)
        attrs = {"long_name": str(coordinate), "coverage_content_type": "coordinate"}
        attrs |= {key: given.attrs[key] for key in kept if key in given.attrs}
        for place, units in _PLACES.items():
            if re.fullmatch(units, str(attrs.get("units"))):
                attrs["standard_name"] = place
        variables[name] = xr.Variable("channel", values, attrs | {COORDINATE: str(coordinate)})
    return variables


def with_labels(table: xr.Dataset, layouts: Sequence[Layout]) -> xr.Dataset:
    """A knot table whose channels are those of `layouts`, with their labels."""
    return labelled(table, label_variables(layouts))


def labelled(table: xr.Dataset, labels: Mapping[str, xr.Variable]) -> xr.Dataset:
    """A knot table with these labels of its channels."""
    rows, coords = table["channel_index"].values, {}
    for name, label in labels.items():
        coords[name] = xr.Variable("knot", label.values[rows], label.attrs)
        coords[f"channel_{name}"] = label
    return table.assign_coords(coords) if coords else table


def stacked(parts: Sequence[np.ndarray | int]) -> np.ndarray:
    """One column from several. A number in place of a part stands for so many missing labels."""
    given = [each for each in parts if isinstance(each, np.ndarray)]
    kinds = {each.dtype.kind for each in given}
    blank: Any = np.nan
    if kinds in ({"M"}, {"m"}):
        blank = np.array("NaT", given[0].dtype)
    elif not kinds <= set("fiub"):
        blank, parts = "", [p.astype(str) if isinstance(p, np.ndarray) else p for p in parts]
    return np.concatenate([p if isinstance(p, np.ndarray) else np.full(p, blank) for p in parts])


def as_text(labels: Any) -> np.ndarray:
    """For comparing: 2 and 2.0 are spelt alike, and a missing label is empty."""
    labels = _storable(np.asarray(labels))
    if labels.dtype.kind in "fb":  # as they are in a column where some labels are missing
        labels = labels.astype(np.float64)
    distinct, rows = np.unique(labels, return_inverse=True)
    spelt = ["" if pd.isna(each) else re.sub(r"\.0+$", "", str(each)) for each in distinct]
    return np.array(spelt, str)[rows]


def _storable(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "mM":
        return values.astype(f"{values.dtype.kind}8[ns]")
    if values.dtype.kind in "OT":
        texts = ["" if pd.isna(each) is True else str(each) for each in values.flat]
        return np.array(texts, str).reshape(values.shape)
    return values if values.dtype.kind in "fiub" else values.astype(str)
