"""Find time and channels among variables described by the CF conventions (NetCDF and Zarr)."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.formats import packing
from cnflow.readers.limits import LAZY_LEEWAY, check_unpacked_size
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.names import is_time_name
from cnflow.readers.spelling.units import time_unit_of
from cnflow.readers.time.numeric import numeric_time
from cnflow.readers.tracks import Channel, Column, Track, after

_SINCE = re.compile(r"\s*(\w+)\s+since\s+(.*)", re.IGNORECASE)
_ZONED = re.compile(r"(Z|UTC|GMT|\d:\d\d(\.\d*)?(\s*[+-]|\s+)\d\d?(:?\d\d)?)\s*$")
_FLAG_NAME = re.compile(r"^(qc|qf|quality)(_|$)|_(qc|qf|quality|flags?)$", re.IGNORECASE)
_SAMPLE_DIMS = ("sample", "samples", "index", "obs", "record", "row", "step", "scan")
_KEPT_ATTRS = ("units", "long_name", "standard_name")


@dataclass(frozen=True)
class Stored:
    """A variable as it lies in the file. ``read(tuple_of_slices)`` gives its raw values."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    block: tuple[int, ...] | None  # the shape of its chunks; None if it is contiguous

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "fiub"

    @property
    def is_dated(self) -> bool:
        return self.dtype.kind == "M" or bool(_SINCE.match(str(self.attrs.get("units", ""))))


def cf_tracks(variables: list[Stored], size: int, reading: Reading) -> list[Track]:
    """`size` is that of the file, in bytes."""
    unpacked = sum(prod(each.shape) * each.dtype.itemsize for each in variables)
    check_unpacked_size(unpacked, size, 1 if reading.archive else LAZY_LEEWAY)
    clocks = _clocks(variables, reading)
    helpers = {
        name
        for each in variables
        for key in ("bounds", "coordinates")
        for name in str(each.attrs.get(key, "")).split()
    }
    channels: dict[str, list[Channel]] = {dim: [] for dim in clocks}
    flags, skipped = [], []
    for each in variables:
        dim = next((dim for dim in each.dims if dim in clocks), None)
        if dim is None or each is clocks[dim] or each.name in helpers or each.name in each.dims:
            continue
        if _is_flag(each):
            flags.append(each.name)
        elif not each.is_numeric or each.is_dated or 0 in each.shape:
            skipped.append(each.name)
        else:
            channels[dim].append(_channel(each, each.dims.index(dim)))
    if flags:
        reading.note(f"skipped quality flags: {listed(flags)}")
    if skipped:
        reading.note(f"skipped variables that are not measurements: {listed(skipped)}")
    tracks = []
    for dim, clock in clocks.items():
        if channels[dim]:
            others = {other for channel in channels[dim] for other in channel.other_dims}
            track = Track(channels[dim], labels=_labels(variables, others))
            if clock is not None and reading.options.time != NONE and not reading.options.rate:
                track.time, track.time_units, track.local = _time(clock, reading)
                track.dim = clock.name
            tracks.append(track)
    return tracks


def _clocks(variables: list[Stored], reading: Reading) -> dict[str, Stored | None]:
    """The time dimensions, each with the variable that holds its times, if any does."""
    lines = [v for v in variables if len(v.dims) == 1 and (v.is_numeric or v.dtype.kind in "mMOU")]
    dims = list(dict.fromkeys(d for v in variables if v.is_numeric for d in v.dims))
    asked = reading.options.time
    if asked not in (None, NONE):
        if named := [each for each in lines if each.name == asked]:
            return {named[0].dims[0]: named[0]}
        if asked in dims:
            return {asked: None}
        raise InputError(
            f"it has no time variable {asked!r}; its one-dimensional variables are "
            f"{listed(each.name for each in lines)}"
        )
    clocks: dict[str, Stored | None] = {}
    for each in sorted(filter(_time_likeness, lines), key=_time_likeness, reverse=True):
        clocks.setdefault(each.dims[0], each)
    if clocks:
        return {dim: clocks[dim] for dim in dims if dim in clocks}
    chosen = [dim for dim in dims if is_time_name(dim) or dim.lower() in _SAMPLE_DIMS] or dims
    if len(chosen) > 1:
        raise InputError(
            f"cannot tell which of {listed(chosen)} is time; name it with "
            + how_to_give("time", "NAME")
        )
    return {dim: next((v for v in lines if v.name == dim and v.is_numeric), None) for dim in chosen}


def _time_likeness(variable: Stored) -> int:
    attrs, own_dim = variable.attrs, variable.name == variable.dims[0]
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    stem = variable.name.rpartition(".")[2]
    units = str(attrs.get("units", ""))
    named = is_time_name(stem) and (not units or time_unit_of(units) or variable.is_dated)
    plainly_named = named and (own_dim or stem.lower() in ("time", "timestamp", "datetime"))
    timed = own_dim and (variable.dtype.kind == "m" or time_unit_of(units) is not None)
    if not (variable.is_dated or marked or plainly_named or timed):
        return 0
    return 1 + 4 * variable.is_dated + 2 * own_dim + bool(marked or named)


def _is_flag(variable: Stored) -> bool:
    attrs = variable.attrs
    if str(attrs.get("standard_name", "")).endswith(("status_flag", "quality_flag")):
        return True
    if {"flag_values", "flag_masks", "flag_meanings"} & attrs.keys():
        return True
    has_units = str(attrs.get("units", "")).lower() not in ("", "1", "unitless", "none")
    return bool(_FLAG_NAME.search(variable.name.rpartition(".")[2])) and not has_units


def _raw(variable: Stored, axis: int = 0) -> Column:
    shape = list(variable.shape)
    shape.insert(0, shape.pop(axis))
    return Column(partial(_read_time_first, variable.read, axis), tuple(shape), variable.dtype)


def _read_time_first(read: Callable, axis: int, start: int, stop: int, *others: slice) -> Any:
    return np.moveaxis(read((*others[:axis], slice(start, stop), *others[axis:])), axis, 0)


def _unpacked(variable: Stored, axis: int = 0) -> Column:
    rules = {key: variable.attrs[key] for key in packing.ATTRIBUTES & variable.attrs.keys()}
    dtype = packing.unpacked_type(rules, variable.dtype)
    return _raw(variable, axis).map(partial(packing.unpack, rules), dtype)


def _channel(variable: Stored, axis: int) -> Channel:
    attrs = {key: str(variable.attrs[key]) for key in _KEPT_ATTRS if key in variable.attrs}
    if "units" not in attrs and (units := variable.attrs.get("unit", variable.attrs.get("Units"))):
        attrs["units"] = str(units)
    # In a contiguous array, what follows the time axis is interleaved.
    block = list(variable.block or (1,) * (axis + 1) + variable.shape[axis + 1 :])
    del block[axis]
    others = variable.dims[:axis] + variable.dims[axis + 1 :]
    return Channel(variable.name, _unpacked(variable, axis), attrs, others, axis, prod(block))


def _labels(variables: list[Stored], dims: set[str]) -> dict[str, tuple[np.ndarray, dict]]:
    labels = {}
    for each in variables:
        if each.name in dims and each.dims[:1] == (each.name,):
            values = each.read(tuple(slice(0, length) for length in each.shape))
            if values.ndim == 2 and values.dtype == "S1":  # NetCDF-3 spells out each character
                values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")[:, 0]
            if values.dtype.kind == "S":
                values = np.char.decode(values, "utf-8", "replace")
            attrs = {key: str(each.attrs[key]) for key in _KEPT_ATTRS if key in each.attrs}
            if values.ndim == 1:
                labels[each.name] = (values if each.is_numeric else values.astype(str), attrs)
    return labels


def _time(clock: Stored, reading: Reading) -> tuple[Column, str, bool]:
    """The times, their units if they are numbers, and whether they are datetimes with no zone."""
    # A logger's times soon outrun any range that was stated when the file was made.
    clock = replace(clock, attrs={k: v for k, v in clock.attrs.items() if "valid_" not in k})
    raw, units = _raw(clock), str(clock.attrs.get("units", ""))
    if clock.dtype.kind in "OU":
        from cnflow.readers.time.clocks import time_from_text  # brings in the table machinery

        return time_from_text(clock.name, raw, reading)
    if clock.dtype.kind == "M":
        return raw.as_type("M8[ns]"), "", True
    if clock.dtype.kind == "m":
        return raw.map(_in_seconds, float), "s", False
    packed = {"scale_factor", "add_offset"} & clock.attrs.keys()
    exact = clock.dtype.kind in "iu" and not packed  # nanoseconds do not fit a float
    if not clock.is_dated or reading.options.time_unit:
        whole = exact and clock.dtype.itemsize == 8 and raw.read(0, 1)[0] > 2**53
        return numeric_time(raw if whole else _unpacked(clock), clock.name, units, reading)
    counts = raw if exact else _unpacked(clock).as_type(float)
    marks = packing.blanks(clock.attrs, clock.dtype)
    blanks = np.append(marks, np.int64(-(2**63))) if exact else np.empty(0)
    # The calendar is consulted once, for a first valid count; the rest is arithmetic.
    head = counts.read(0, min(len(counts), 1024))
    anchor = int(next((c for c in head if c == c and c not in blanks), 0))
    pair = xr.Variable("time", np.array([anchor, anchor + 1]), {"units": units})
    pair.attrs["calendar"] = str(clock.attrs.get("calendar", "standard"))
    try:
        first, second = xr.coders.CFDatetimeCoder(time_unit="ns").decode(pair).values
        each = int((second - first).astype("m8[ns]").astype(np.int64))
    except (ValueError, OverflowError, AttributeError):
        reading.note(f"times in {units!r} are not dates of the usual calendar: kept as numbers")
        return _unpacked(clock).as_type(float), units.split()[0], False
    decode = partial(_dated, blanks, anchor, first, each)
    return counts.map(decode, "M8[ns]"), "", not _ZONED.search(units)


def _in_seconds(durations: np.ndarray) -> np.ndarray:
    return durations / np.timedelta64(1, "s")


def _dated(blanks: np.ndarray, anchor: int, first: Any, each: int, counts: np.ndarray) -> Any:
    wide = counts if counts.dtype.kind == "f" else counts.astype(np.int64, copy=False)
    times = after(first, wide - anchor, each)
    for blank in blanks:
        times[counts == blank] = "NaT"
    return times
