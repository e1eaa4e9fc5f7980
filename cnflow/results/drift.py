"""The drift table: its variables, types and CF annotation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnflow.errors import OptionError
from cnflow.results.kinds import SPAN, TIME, Variables, built

ACTIVE, PAST = "active", "past"
DRIFT = "drift"  # the kind of a change that is no failure of the sensor
OUTAGE_SEVERITY = 10.0  # that of a plain drift, for what has no size
PICTURE_POINTS = 256
_PICTURE = ("drift", "point")

DRIFT_VARIABLES: Variables = {
    "feature_name": ("drift", str, "the feature that shows the change best"),
    "channel_name": ("drift", str, "channel of that feature"),
    "kind": ("drift", str, "drift, frozen or silent"),
    "state": ("drift", str, "active if it stands at the end of the record, or past"),
    "onset": ("drift", TIME, "start of the cycle or window from which it has changed"),
    "onset_sd": ("drift", SPAN, "standard deviation of the onset"),
    "onset_cycle": ("drift", np.int64, "index of that cycle or window"),
    "onset_cycle_sd": ("drift", np.float64, "standard deviation of onset_cycle"),
    "end": ("drift", TIME, "when a past change was over"),
    "course": ("drift", str, "sudden, steady, quickening, settled, run-in or return"),
    "before": ("drift", np.float64, "value before the onset, in change_units"),
    "change": ("drift", np.float64, "change from the onset to the end"),
    "change_sd": ("drift", np.float64, "standard deviation of the change"),
    "rate": ("drift", np.float64, "change per cycle or window, at the end"),
    "rate_sd": ("drift", np.float64, "standard deviation of the rate"),
    "change_units": ("drift", str, "units of before, change and rate"),
    "severity": ("drift", np.float64, "change over the scatter of single cycles or samples"),
    "along_with": ("drift", str, "features that change together with it, parted by semicolons"),
    "picture_time": (_PICTURE, TIME, "time of a point of the picture"),
    "picture_value": (_PICTURE, np.float64, "the feature there, corrected and averaged"),
    "picture_course": (_PICTURE, np.float64, "its fitted course there"),
    "last_start": ((), TIME, "start of the last cycle or window"),
    "watched_feature": ("watched", str, "name of a feature, changed or not"),
    "watched_channel": ("watched", str, "its channel"),
    "watched_value": ("watched", np.float64, "its present value, corrected"),
    "limit_feature": ("limit", str, "the feature that has a limit"),
    "limit_value": ("limit", np.float64, "its limit"),
    "limit_side": ("limit", str, "upper or lower"),
    "limit_units": ("limit", str, "units of the limit"),
    "limit_status": ("limit", str, "expected, reached, or why it cannot be said"),
    "limit_time": ("limit", TIME, "when the limit will be or was reached"),
    "limit_earliest": ("limit", TIME, "start of the 95 % interval of that time"),
    "limit_latest": ("limit", TIME, "end of that interval; missing if it is open"),
    "limit_cycle": ("limit", np.float64, "index of the cycle or window at that time"),
}


def checked_drift(table: xr.Dataset) -> xr.Dataset:
    if missing := set(DRIFT_VARIABLES) - set(table.variables):
        raise OptionError(f"the drift table lacks {min(missing)!r}; choose its rows with isel")
    # isel(drift=0) drops the dimension.
    return table.assign(
        {n: table.variables[n].set_dims(d) for n, (d, _, _) in DRIFT_VARIABLES.items() if d}
    )


def drift_table(
    columns: Mapping[str, ArrayLike], axis_units: str, attrs: Mapping[str, Any]
) -> xr.Dataset:
    about = {
        "title": "Drift of a machine",
        "summary": "Features of a machine that have changed, and since when.",
    }
    return built("drift", DRIFT_VARIABLES, columns, axis_units, about | dict(attrs))
