"""One channel's samples as plain floats, and the way back to its own kind of time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnflow.channels.groups import ChannelGroup, channels_by_name
from cnflow.errors import InputError
from cnflow.missing import OVERFLOW
from cnflow.phrases import listed
from cnflow.results.given import checked_table

_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Samples:
    """A stretch of one channel, in memory."""

    x: np.ndarray  # time since `origin`: finite, and never decreasing
    y: np.ndarray  # NaN where the value or its time is missing
    timed: np.ndarray  # false where the time is missing, and `x` repeats its neighbour's
    origin: Any  # the first time, of the axis's own kind

    @classmethod
    def of(cls, axis: np.ndarray, values: np.ndarray) -> "Samples":
        timed = np.isfinite(axis)
        origin = axis[timed.argmax()] if len(axis) else np.zeros((), axis.dtype)[()]
        x = elapsed(axis, origin)
        if not timed.all():
            latest = np.maximum.accumulate(np.where(timed, np.arange(len(x)), 0))
            x = np.where(timed[latest], x[latest], 0)
        backwards = x[1:] < x[:-1]
        if backwards.any():
            raise InputError(
                f"time runs backwards at {axis[backwards.argmax() + 1]}; sort the data with sortby"
            )
        y = np.array(values, np.float64)
        y[~(timed & (np.abs(y) < OVERFLOW))] = np.nan
        return cls(x, y, timed, origin)

    @classmethod
    def load(cls, group: ChannelGroup, index: int, part: slice = slice(None)) -> "Samples":
        values = group.channel(index).variable[part].values
        if group.axis is None:
            return cls.of(np.arange(*part.indices(group.values.shape[-1])), values)
        return cls.of(group.axis[part].values, values)

    def take(self, rows: slice | np.ndarray) -> "Samples":
        return Samples(self.x[rows], self.y[rows], self.timed[rows], self.origin)

    def valid(self) -> tuple[np.ndarray, np.ndarray]:
        """`x` and `y` without the missing samples."""
        keep = ~np.isnan(self.y)
        return (self.x, self.y) if keep.all() else (self.x[keep], self.y[keep])

    def times(self, x: Any) -> np.ndarray:
        """The times, of the axis's own kind, that lie `x` after the origin."""
        x = np.asarray(x, np.float64)
        if self.origin.dtype.kind in "mM":
            return self.origin + np.round(x * 1e9).astype("timedelta64[ns]")
        return self.origin + x

    def places(self, knots: xr.Dataset) -> np.ndarray:
        """The knots' times on the scale of `x`."""
        times = knots["time"].values
        if not len(times):
            return np.empty(0)
        if kind_of_time(times.dtype) != kind_of_time(self.origin.dtype):
            raise InputError(
                f"the knots' times are {kind_of_time(times.dtype)}, but the data's are "
                f"{kind_of_time(self.origin.dtype)}; give the data that they were found in"
            )
        return elapsed(times, self.origin)


@dataclass(frozen=True)
class KnottedChannel:
    """A channel of the data, with its rows of a knot table."""

    name: str
    group: ChannelGroup
    position: int  # in the group
    knots: xr.Dataset  # sorted by time

    def load(self) -> Samples:
        return Samples.load(self.group, self.position)


def kind_of_time(dtype: np.dtype) -> str:
    return {"M": "datetimes", "m": "durations"}.get(dtype.kind, "numbers")


def elapsed(times: np.ndarray, origin: Any) -> np.ndarray:
    """`times` less `origin` as floats, in seconds if they are datetimes or durations."""
    if times.dtype.kind in "mM":
        return (times - origin) / _SECOND
    if times.dtype.kind in "iu":  # subtracted as integers, since floats would round large ones
        return (times.astype(np.int64) - np.int64(origin)).astype(np.float64)
    return times.astype(np.float64) - np.float64(origin)


def knotted_channels(
    data: xr.DataArray | xr.Dataset, knots: xr.Dataset, dim: str | None
) -> list[KnottedChannel]:
    """The channels of `data` that the table covers, each with its knots."""
    knots = checked_table(knots)
    channels = channels_by_name(data, dim)
    names = knots["channel_name"].values
    known = set(names) | set(knots["channel_id"].values if "channel_id" in knots else [])
    alias = {name: name for name in channels if name in known}
    if not alias:
        alias = {
            name: earlier
            for name, (group, _) in channels.items()
            if group.variable.ndim == 1 and (earlier := _name_before_selection(group.values, known))
        }
    if not alias:
        raise InputError(
            f"the knot table has no channel {listed(channels, 1)}, only "
            f"{listed(sorted(known))}; rename the data to match"
        )
    found = []
    for name, listed_as in alias.items():
        rows = np.flatnonzero(names == listed_as)
        own = knots.isel(knot=rows[np.argsort(knots["time"].values[rows], kind="stable")])
        if "machine" in own and len(set(own["machine"].values)) > 1:
            raise InputError(
                f"several machines have knots in {name!r}; choose one with open_knots(machine=...)"
            )
        found.append(KnottedChannel(name, *channels[name], own))
    return found


def _name_before_selection(data: xr.DataArray, known: set[str]) -> str:
    """The listed name of a channel picked from a larger array with ``sel``; "" if there is none."""
    labels = {str(key): str(value.values) for key, value in data.coords.items() if not value.ndim}
    pairs = {f"{key}={label}" for key, label in labels.items()}
    stem = "signal" if data.name is None else data.name
    for name in known:
        head, _, rest = name.rpartition("[")
        if head == stem and set(rest.removesuffix("]").split(",")) <= pairs:
            return name
        if data.name is None and (name in labels.values() or len(known) == 1):
            return name
    return ""


def shared_axis_units(groups: list[ChannelGroup]) -> str:
    """The units of time in a table that holds all these channels."""
    kinds = {"numbers" if g.axis is None else kind_of_time(g.axis.dtype) for g in groups}
    if len(kinds) > 1:
        raise InputError(
            f"the channels' times are {' and '.join(sorted(kinds))}; choose one kind with dim="
        )
    units = {group.axis_units for group in groups}
    return units.pop() if len(units) == 1 else ""
