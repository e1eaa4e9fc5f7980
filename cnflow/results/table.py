"""The knot table: its variables, their types and their CF annotation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnflow._version import __version__
from cnflow.detector.flags import MEANINGS

FORMAT_VERSION = 2
# An attribute of a time axis in UTC, and of the tables made from it: the zone of the input.
ZONE = "cnflow_timezone"
ANALYSED, CONSTANT, EMPTY, TOO_SHORT = "analysed", "constant", "empty", "too short"

_AXIS = None  # in place of a dtype: that of the time axis
_MEASURED, _QUALITY, _ABOUT = "physicalMeasurement", "qualityInformation", "auxiliaryInformation"

# name: (dtype, long_name, coverage_content_type)
KNOT_VARIABLES: dict[str, tuple[Any, str, str]] = {
    "time": (_AXIS, "time of the knot", "coordinate"),
    "time_sd": (np.float64, "standard deviation of the time", _QUALITY),
    "sample": (np.int64, "index of the first sample after the knot", _ABOUT),
    "channel_name": (str, "name of the channel", "coordinate"),
    "channel_index": (np.int32, "index of the channel on the channel dimension", _ABOUT),
    "order": (np.int8, "lowest derivative that jumps", _MEASURED),
    "delta_t": (np.float64, "difference of Taylor coefficients, left minus right", _MEASURED),
    "delta_t_sd": (np.float64, "standard deviation of delta_t", _QUALITY),
    "jump": (np.float64, "jump of the derivative, after minus before", _MEASURED),
    "jump_sd": (np.float64, "standard deviation of the jump", _QUALITY),
    "jump_units": (str, "units of jump, before, after and delta_t", _ABOUT),
    "before": (np.float64, "the derivative just before the knot", _MEASURED),
    "after": (np.float64, "the derivative just after the knot", _MEASURED),
    "significance": (np.float64, "evidence for the knot in standard deviations", _QUALITY),
    "severity": (np.float64, "size of the knot beside what the channel does nearby", _MEASURED),
    "support_left": (np.int32, "samples before the knot in its fit", _ABOUT),
    "support_right": (np.int32, "samples after the knot in its fit", _ABOUT),
    "approximation_error": (np.float64, "sum of squared residuals of the fit", _QUALITY),
    "combined_error": (np.float64, "sum of squared differences of the two polynomials", _QUALITY),
    "extrapolation_error": (np.float64, "sum of squared errors of extrapolation", _QUALITY),
    "quality": (np.int16, "circumstances of the knot", _QUALITY),
}
CHANNEL_VARIABLES: dict[str, tuple[Any, str, str]] = {
    "channel_id": (str, "name of the channel", _ABOUT),
    "channel_units": (str, "units of the channel", _ABOUT),
    "channel_start": (_AXIS, "time of the first valid sample", _ABOUT),
    "channel_end": (_AXIS, "time of the last valid sample", _ABOUT),
    "noise_sd": (np.float64, "standard deviation of the noise, in channel_units", _QUALITY),
    "samples_used": (np.int64, "number of valid samples", _QUALITY),
    "samples_missing": (np.int64, "number of missing samples", _QUALITY),
    "status": (str, "analysed, constant, empty or too short", _QUALITY),
}

_PER_ROW_UNITS = "The units differ from row to row and are given in jump_units."
_SQUARED_UNITS = "In the square of channel_units."
_MORE_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "time": {"ancillary_variables": "time_sd"},
    "jump": {"comment": _PER_ROW_UNITS, "ancillary_variables": "jump_sd jump_units quality"},
    "delta_t": {"comment": _PER_ROW_UNITS, "ancillary_variables": "delta_t_sd jump_units"},
    "quality": {
        "standard_name": "status_flag",
        "flag_masks": np.array(list(MEANINGS), np.int16),
        "flag_meanings": " ".join(MEANINGS.values()),
    },
    **{name: {"comment": _PER_ROW_UNITS} for name in ("jump_sd", "delta_t_sd", "before", "after")},
    **{name: {"comment": _SQUARED_UNITS} for name in KNOT_VARIABLES if name.endswith("_error")},
    **{name: {"units": "1"} for name in ("order", "significance", "severity")},
}


def jump_units(channel_units: str, axis_units: str, order: int) -> str:
    """The units of a channel's derivative in CF's spelling, such as ``bar s-2``."""
    if order == 0:
        return channel_units
    per = axis_units or "step"
    per = per if per.isalpha() else f"({per})"
    return f"{channel_units} {per}-{order}".strip()


def build_table(
    knots: Mapping[str, ArrayLike],
    channels: Mapping[str, ArrayLike],
    *,
    axis_units: str,
    method: str,
    options: str,
    inputs: str = "[]",
) -> xr.Dataset:
    """Type and annotate the columns of a knot table.

    Parameters
    ----------
    knots, channels
        One array for each name in `KNOT_VARIABLES` and `CHANNEL_VARIABLES`, with knots
        already sorted by channel and then time.
    axis_units
        The units of ``time_sd``, and of ``time`` if it is a number; "" if unknown.
    method
        The accessor method that found the knots.
    options, inputs
        JSON: the method's options, and a list of each input's name and fingerprint.
    """
    variables = {}
    layout = [("knot", KNOT_VARIABLES, knots), ("channel", CHANNEL_VARIABLES, channels)]
    for dim, specification, columns in layout:
        for name, (dtype, long_name, content) in specification.items():
            attrs = {"long_name": long_name, "coverage_content_type": content}
            values = np.asarray(columns[name], dtype)
            if axis_units and (name == "time_sd" or (dtype is _AXIS and values.dtype.kind == "f")):
                attrs["units"] = axis_units
            variables[name] = xr.Variable(dim, values, attrs | _MORE_ATTRIBUTES.get(name, {}))
    if variables["time"].dtype.kind == "M":
        variables["time"].attrs |= {"standard_name": "time", "axis": "T"}
    attributes = _global_attributes(method, options, inputs)
    return xr.Dataset(variables, attrs=attributes).set_coords(["time", "channel_name"])


def _global_attributes(method: str, options: str, inputs: str) -> dict[str, Any]:
    # No clock time enters, so that the same input always gives the same table.
    return {
        "Conventions": "CF-1.11, ACDD-1.3",
        "title": "Knots in machine signals",
        "summary": "Instants at which a signal's value or a derivative jumps, with uncertainties.",
        "keywords": "discontinuity detection, change points, condition monitoring",
        "history": f"cnflow {__version__}: {method} with {options}",
        "source": f"cnflow {__version__}",
        "institution": "not stated",
        "references": "Ninevski and O'Leary, Detection of Derivative Discontinuities in "
        "Observational Data",
        "comment": "One row of the knot dimension per knot; the channel dimension lists what was "
        "looked at.",
        "cnflow_version": __version__,
        "cnflow_format_version": FORMAT_VERSION,
        "cnflow_options": options,
        "cnflow_inputs": inputs,
    }
