"""The window table: its variables, types and CF annotation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnflow.results.features import feature_variables
from cnflow.results.kinds import SPAN, TIME, Variables, built, in_shape

_EACH = ("window", "channel")
WINDOW_VARIABLES: Variables = {
    "start": ("window", TIME, "start of the window"),
    "duration": ("window", SPAN, "length of the window"),
    **feature_variables("window"),
    "channel_id": ("channel", str, "name of the channel"),
    "samples": (_EACH, np.int64, "number of valid samples"),
    "changes": (_EACH, np.int64, "number of samples that differ from the one before"),
}


def checked_windows(windows: xr.Dataset) -> xr.Dataset:
    return in_shape(windows, "window", WINDOW_VARIABLES)


def window_table(
    columns: Mapping[str, ArrayLike], axis_units: str, attrs: Mapping[str, Any]
) -> xr.Dataset:
    about = {
        "title": "Windows of a recording",
        "summary": "The level and the scatter of each channel in each window of time.",
    }
    table = built("windows", WINDOW_VARIABLES, columns, axis_units, about | dict(attrs))
    return table.set_coords("start")
