"""The cycle table and the drift table: their variables, types and CF annotation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnflow._version import __version__
from cnflow.errors import OptionError
from cnflow.results.table import FORMAT_VERSION

TRACE_POINTS = 400
_TIME, _SPAN = "time", "span"  # in place of a dtype: an instant, and a length of time

# name: (dimensions, dtype, long_name)
CYCLE_VARIABLES: dict[str, tuple[Any, Any, str]] = {
    "start": ("cycle", _TIME, "start of the cycle"),
    "duration": ("cycle", _SPAN, "time to the next start, or to the end of the record"),
    "oddness": ("cycle", np.float64, "standard deviations by which the cycle is unusual"),
    "odd": ("cycle", bool, "whether the cycle is odd"),
    "odd_feature": ("cycle", str, "the feature in which the cycle is most unusual"),
    "value": (("cycle", "feature"), np.float64, "value of the feature, in feature_units"),
    "feature": ("feature", str, "name of the feature"),
    "feature_units": ("feature", str, "units of the feature"),
    "feature_resolution": ("feature", np.float64, "least difference that counts"),
    "channel_id": ("channel", str, "name of the channel"),
    "channel_units": ("channel", str, "units of the channel"),
    "role_channel": ("role", str, "channel of the role"),
    "role_name": ("role", str, "name of the role"),
    "role_time": ("role", _SPAN, "time of the role in the typical cycle"),
    "example_start": ("example", _TIME, "start of a cycle that has a trace"),
    "trace_time": (("channel", "point"), _SPAN, "time since the start of the cycle"),
    "typical": (("channel", "point"), np.float32, "the typical cycle, in channel_units"),
    "trace": (("channel", "example", "point"), np.float32, "signal, in channel_units"),
}
DRIFT_VARIABLES: dict[str, tuple[Any, Any, str]] = {
    "feature_name": ("drift", str, "the feature that shows the change best"),
    "onset": ("drift", _TIME, "start of the cycle from which it has changed"),
    "onset_sd": ("drift", _SPAN, "standard deviation of the onset"),
    "onset_cycle": ("drift", np.int64, "index of that cycle"),
    "onset_cycle_sd": ("drift", np.float64, "standard deviation of onset_cycle"),
    "course": ("drift", str, "sudden, steady, quickening or settled"),
    "before": ("drift", np.float64, "value before the onset, in change_units"),
    "change": ("drift", np.float64, "change from the onset to the last cycle"),
    "change_sd": ("drift", np.float64, "standard deviation of the change"),
    "rate": ("drift", np.float64, "change per cycle at the last cycle"),
    "rate_sd": ("drift", np.float64, "standard deviation of the rate"),
    "change_units": ("drift", str, "units of before, change and rate"),
    "severity": ("drift", np.float64, "change over the scatter from cycle to cycle"),
    "along_with": ("drift", str, "features that change together with it, parted by semicolons"),
    "limit_feature": ("limit", str, "the feature that has a limit"),
    "limit_value": ("limit", np.float64, "its limit"),
    "limit_units": ("limit", str, "units of the limit"),
    "limit_status": ("limit", str, "expected, reached, or why it cannot be said"),
    "limit_time": ("limit", _TIME, "when the limit will be or was reached"),
    "limit_earliest": ("limit", _TIME, "start of the 95 % interval of that time"),
    "limit_latest": ("limit", _TIME, "end of that interval; missing if it is open"),
    "limit_cycle": ("limit", np.float64, "index of the cycle at that time"),
}
_HOW_TO_SELECT = "choose with lists, as in cycles.isel(cycle=[...]).sel(feature=[...])"
STORED_NAMES = {"feature": "feature_name"}  # CF allows no text in the index of a dimension
LIMITS = "cnflow_limits"  # an attribute of a cycle table: as JSON, what `cn.drift` takes by default
TABLE_KIND = "cnflow_table"  # an attribute; knot tables have none


def kind_of(table: Any) -> str:
    """``cycles``, ``drift``, or for anything else ``knots``."""
    return str(table.attrs.get(TABLE_KIND, "knots")) if isinstance(table, xr.Dataset) else "knots"


def stored_form(table: xr.Dataset) -> xr.Dataset:
    if kind_of(table) == "drift":
        return checked_drift(table)
    table = checked_cycles(table)
    return table.assign_coords(feature_name=table.variables["feature"]).drop_vars("feature")


def checked_drift(table: xr.Dataset) -> xr.Dataset:
    if missing := set(DRIFT_VARIABLES) - set(table.variables):
        raise OptionError(f"the drift table lacks {min(missing)!r}; choose its rows with isel")
    # isel(drift=0) drops the dimension.
    return table.assign(
        {n: table.variables[n].set_dims(d) for n, (d, _, _) in DRIFT_VARIABLES.items()}
    )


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


def feature_units(level: str, level_power: int, time: str, time_power: int) -> str:
    """In CF's spelling, such as ``bar s-1``."""
    time = time or "step"
    if time_power and (level_power or time_power < 0) and not time.isalpha():
        time = f"({time})"
    per = "" if not time_power else time if time_power == 1 else f"{time}{time_power}"
    return f"{level * level_power} {per}".strip()


def cycle_table(
    columns: Mapping[str, ArrayLike], axis_units: str, attrs: Mapping[str, Any]
) -> xr.Dataset:
    about = {
        "title": "Cycles of a machine",
        "summary": "The cycles of a repeating machine, each described against the typical one.",
    }
    return _table("cycles", CYCLE_VARIABLES, columns, axis_units, about | dict(attrs)).set_coords(
        "start"
    )


def drift_table(
    columns: Mapping[str, ArrayLike], axis_units: str, attrs: Mapping[str, Any]
) -> xr.Dataset:
    about = {
        "title": "Drift of a machine's cycles",
        "summary": "Features of a machine's cycles that have changed, and since when.",
    }
    return _table("drift", DRIFT_VARIABLES, columns, axis_units, about | dict(attrs))


def _table(
    kind: str,
    specification: Mapping[str, tuple[Any, Any, str]],
    columns: Mapping[str, ArrayLike],
    axis_units: str,
    attrs: dict[str, Any],
) -> xr.Dataset:
    variables = {}
    for name, (dims, dtype, long_name) in specification.items():
        values = np.asarray(columns[name], {_TIME: None, _SPAN: np.float64}.get(dtype, dtype))
        own = {"long_name": long_name}
        if dtype in (_TIME, _SPAN) and axis_units and values.dtype.kind == "f":
            own["units"] = axis_units
        variables[name] = (dims, values, own)
    common = {
        "Conventions": "CF-1.11",
        "history": f"cnflow {__version__}: {kind}",
        "source": f"cnflow {__version__}",
        "cnflow_version": __version__,
        "cnflow_format_version": FORMAT_VERSION,
        TABLE_KIND: kind,
    }
    return xr.Dataset(variables, attrs=common | attrs)
