"""Values as the CF conventions pack them, in NetCDF, Zarr and plain HDF5."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from cnflow.readers.tracks import able_to_miss, without_overflow

ATTRIBUTES = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
ATTRIBUTES |= {"valid_range", "valid_min", "valid_max"}


def blanks(attrs: dict[str, Any], dtype: np.dtype) -> np.ndarray:
    """The raw values that mean "missing"."""
    values = np.append(_numbers(attrs, "_FillValue"), _numbers(attrs, "missing_value"))
    with np.errstate(over="ignore"):
        return np.array([v for v in values if dtype.kind == "f" or v % 1 == 0]).astype(dtype)


def unpacked_type(attrs: dict[str, Any], dtype: np.dtype) -> np.dtype:
    return np.dtype(float) if _scaling(attrs) else able_to_miss(dtype)


def unpack(attrs: dict[str, Any], raw: np.ndarray) -> np.ndarray:
    """Physical values, NaN where they are marked as missing or lie outside the valid range."""
    # xarray would warn of two marks, as ARM's files have, and no filter of warnings is thread-safe.
    is_blank = np.isin(raw, blanks(attrs, raw.dtype))
    if str(attrs.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i":
        raw = raw.view(f"u{raw.itemsize}")
    values = raw
    if rules := _scaling(attrs):
        packed = xr.Dataset({"packed": ("sample", raw.ravel(), rules)})
        values = xr.decode_cf(packed)["packed"].to_numpy().reshape(raw.shape)
    values = values.astype(unpacked_type(attrs, raw.dtype), copy=False)
    values = np.where(is_blank, np.nan, values) if is_blank.any() else values
    return without_overflow(_within_range(attrs, raw, values))[0]


def _scaling(attrs: dict[str, Any]) -> dict[str, float]:
    """As doubles, since xarray unpacks to the type of the factor."""
    neutral = {"scale_factor": 1, "add_offset": 0}
    stated = {key: float(np.ravel(attrs[key])[0]) for key in neutral.keys() & attrs.keys()}
    return {key: value for key, value in stated.items() if value != neutral[key]}


def _within_range(attrs: dict[str, Any], raw: np.ndarray, values: np.ndarray) -> np.ndarray:
    """xarray leaves the valid range to its caller."""
    both = _numbers(attrs, "valid_range")
    lows = both[:1] if len(both) == 2 else _numbers(attrs, "valid_min")[:1]
    highs = both[1:] if len(both) == 2 else _numbers(attrs, "valid_max")[:1]
    for bounds, is_outside in ((lows, np.less), (highs, np.greater)):
        for bound in bounds:
            # CF wants bounds of the raw type. Floats beside packed integers are physical values.
            judged = values if isinstance(bound, float) and raw.dtype.kind != "f" else raw
            if judged.dtype.kind == "u" and bound < 0 and "_Unsigned" in attrs:
                bound %= 256**raw.itemsize
            values = np.where(is_outside(judged, bound), np.nan, values)
    return values


def _numbers(attrs: dict[str, Any], key: str) -> np.ndarray:
    """As Python's numbers, which take the type of what they are compared with. No words or NaN."""
    found = []
    for each in np.ravel(attrs.get(key, [])).tolist():
        with suppress(ValueError, TypeError):
            found.append(each if isinstance(each, int) else float(each))
    return np.array([each for each in found if each == each], object)
