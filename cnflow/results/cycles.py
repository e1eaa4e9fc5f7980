"""The cycle table: its variables, types and CF annotation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnflow.errors import OptionError
from cnflow.results.features import feature_variables
from cnflow.results.kinds import SPAN, TIME, Variables, built, kind_of

TRACE_POINTS = 400


# name: (dimensions, dtype, long_name)
CYCLE_VARIABLES: Variables = {
    "start": ("cycle", TIME, "start of the cycle"),
    "duration": ("cycle", SPAN, "time to the next start, or to the end of the record"),
    "recipe": ("cycle", np.int32, "number of the cycle's recipe, from 1"),
    "oddness": ("cycle", np.float64, "standard deviations by which the cycle is unusual"),
    "odd": ("cycle", bool, "whether the cycle is odd"),
    "odd_feature": ("cycle", str, "the feature in which the cycle is most unusual"),
    **feature_variables("cycle"),
    "channel_id": ("channel", str, "name of the channel"),
    "channel_units": ("channel", str, "units of the channel"),
    "role_channel": ("role", str, "channel of the role"),
    "role_name": ("role", str, "name of the role"),
    "role_time": ("role", SPAN, "time of the role in the typical cycle"),
    "example_start": ("example", TIME, "start of a cycle that has a trace"),
    "trace_time": (("channel", "point"), SPAN, "time since the start of the cycle"),
    "typical": (("channel", "point"), np.float32, "the typical cycle, in channel_units"),
    "trace": (("channel", "example", "point"), np.float32, "signal, in channel_units"),
}
_HOW_TO_SELECT = "choose with lists, as in cycles.isel(cycle=[...]).sel(feature=[...])"


def checked_cycles(cycles: Any) -> xr.Dataset:
    """A cycle table in its own shape and in order of time, however its rows were selected."""
    if kind_of(cycles) != "cycles":
        raise OptionError("that is not a cycle table; give what cn.cycles or open_cycles returns")
    if missing := set(CYCLE_VARIABLES) - set(cycles.variables):
        raise OptionError(f"the cycle table lacks {min(missing)!r}; {_HOW_TO_SELECT}")
    for name, (dims, _, _) in CYCLE_VARIABLES.items():
        if set(cycles[name].dims) != set(np.atleast_1d(dims)):
            raise OptionError(f"{name!r} of the cycle table has lost its shape; {_HOW_TO_SELECT}")
    if not (cycles["start"].values[1:] >= cycles["start"].values[:-1]).all():
        cycles = cycles.sortby("start")
    return cycles.transpose("cycle", "channel", "example", ...)


def with_all_recipes(tables: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Tables of one machine with the same features. A later recipe's come after all others."""
    fullest = max(tables, key=lambda each: each.sizes["feature"])
    shared = fullest.drop_dims(["cycle", "example"])

    def widened(table: xr.Dataset) -> xr.Dataset:
        more = {dim: (0, fullest.sizes[dim] - table.sizes[dim]) for dim in ("feature", "channel")}
        return table.drop_vars(list(shared.variables)).pad(more).merge(shared)

    return [
        each if each.sizes["feature"] == fullest.sizes["feature"] else widened(each)
        for each in tables
    ]


def cycle_table(
    columns: Mapping[str, ArrayLike], axis_units: str, attrs: Mapping[str, Any]
) -> xr.Dataset:
    about = {
        "title": "Cycles of a machine",
        "summary": "The cycles of a repeating machine, each described against the typical one.",
    }
    return built("cycles", CYCLE_VARIABLES, columns, axis_units, about | dict(attrs)).set_coords(
        "start"
    )
