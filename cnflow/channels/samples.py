"""One channel's samples as plain floats, and the way back to its own kind of time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cnflow.channels.angles import unwrapped
from cnflow.channels.groups import ChannelGroup, Data, channel_groups
from cnflow.channels.matching import events_of, matches, no_match
from cnflow.errors import InputError
from cnflow.missing import OVERFLOW
from cnflow.results.events import checked_events, is_events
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

    def unwrapped(self, turn: float | None) -> "Samples":
        """As the detector sees a channel with this `ChannelGroup.turn`."""
        return replace(self, y=unwrapped(self.y, turn))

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
    """A channel of the data, with its rows of a table of knots or events."""

    name: str
    group: ChannelGroup
    position: int  # in the group
    knots: xr.Dataset  # sorted by time
    events: xr.Dataset | None = None  # those of its machine, sorted by time, if events were given

    @property
    def borders(self) -> xr.Dataset:
        """The rows whose times part its phases."""
        return self.knots if self.events is None else self.events

    def load(self, part: slice = slice(None)) -> Samples:
        return Samples.load(self.group, self.position, part).unwrapped(self.group.turn)


def kind_of_time(dtype: np.dtype) -> str:
    return {"M": "datetimes", "m": "durations"}.get(dtype.kind, "numbers")


def elapsed(times: np.ndarray, origin: Any) -> np.ndarray:
    """`times` less `origin` as floats, in seconds if they are datetimes or durations."""
    if times.dtype.kind in "mM":
        return (times - origin) / _SECOND
    if times.dtype.kind in "iu":  # subtracted as integers, since floats would round large ones
        return (times.astype(np.int64) - np.int64(origin)).astype(np.float64)
    return times.astype(np.float64) - np.float64(origin)


def knotted_channels(data: Data, table: xr.Dataset, dim: str | None) -> list[KnottedChannel]:
    """The channels of `data` that the table covers, each with its knots.

    Knots cover the channels that were looked at, and events all those of their machine.
    """
    events, knots, parted_by = (
        checked_events(table) if is_events(table) else (None, checked_table(table), {})
    )
    candidates, found = matches(channel_groups(data, dim), knots), []
    for match in candidates:
        group, position, _, rows = match
        own_events = None if events is None else events_of(match, events, parted_by)
        if (rows if events is None else own_events) is None:
            continue
        rows = np.zeros(0, int) if rows is None else rows
        if own_events is not None:
            rows = rows[np.isin(knots["event_index"].values[rows], own_events["event"].values)]
        own = knots.isel(knot=rows[np.argsort(knots["time"].values[rows], kind="stable")])
        found.append(KnottedChannel(group.names[position], group, position, own, own_events))
    if not found:
        raise no_match(candidates, knots)
    return found


def shared_axis_units(groups: list[ChannelGroup]) -> str:
    """The units of time in a table that holds all these channels."""
    kinds = {"numbers" if g.axis is None else kind_of_time(g.axis.dtype) for g in groups}
    if len(kinds) > 1:
        raise InputError(
            f"the channels' times are {' and '.join(sorted(kinds))}; choose one kind with dim="
        )
    units = {group.axis_units for group in groups}
    return units.pop() if len(units) == 1 else ""
