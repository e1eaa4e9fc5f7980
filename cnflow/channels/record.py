"""A channel that is read piece by piece, so that no more than a piece is ever in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels.groups import ChannelGroup, channel_groups
from cnflow.channels.samples import Samples, elapsed, shared_axis_units

PIECE = 2**21  # samples
_SIGNPOST = 1024  # samples between two whose times are kept
_CLOSE = 1e-4  # seconds


@dataclass(frozen=True, eq=False)
class Record:
    """Its times are floats that count from `origin`, in seconds if that is a date or duration."""

    group: ChannelGroup
    position: int  # in the group
    origin: Any
    signposts: np.ndarray

    @property
    def size(self) -> int:
        return self.group.variable.sizes[self.group.dim]

    @property
    def name(self) -> str:
        return self.group.names[self.position]

    def time_at(self, index: int) -> float:
        """Of a sample shortly before this one; infinite beyond the record."""
        if not 0 <= index < self.size:
            return np.copysign(np.inf, index)
        return float(self.signposts[index // _SIGNPOST])

    def bounds(self) -> tuple[float, float]:
        """The times of the first and the last sample, valid or not."""
        known = np.flatnonzero(np.isfinite(self.signposts)) * _SIGNPOST
        if not len(known):
            return np.inf, -np.inf
        tail = Samples.load(self.group, self.position, slice(known[-1], None))
        last = tail.x[-1] + elapsed(np.array([tail.origin]), self.origin)[0]
        return float(self.signposts[known[0] // _SIGNPOST]), float(last)

    def samples(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The valid ones."""
        samples = Samples.load(self.group, self.position, slice(first, stop))
        x, y = samples.valid()
        return (x + elapsed(np.array([samples.origin]), self.origin) if len(x) else x), y

    def pieces(self, first: int, stop: int, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (self.samples(at, min(at + size, stop)) for at in range(first, stop, size))

    def indices(self, start: Any, stop: Any) -> tuple[Any, Any]:
        """Of samples at or before `start`, and after `stop`."""
        first = (np.searchsorted(self.signposts, start) - 1).clip(0)
        last = np.searchsorted(self.signposts, stop, "right")
        return first * _SIGNPOST, np.minimum(last * _SIGNPOST + 1, self.size)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Back on the data's own axis. Dates are whole microseconds, unless samples are close."""
        times, (first, last) = Samples(x, x, x, self.origin).times(x), self.bounds()
        if times.dtype.kind == "M" and last - first > _CLOSE * self.size:
            return pd.DatetimeIndex(times).round("us").to_numpy()
        return times


def records_of(data: xr.DataArray | xr.Dataset, dim: str | None) -> dict[str, Record]:
    """Each channel by its name, all with one origin."""
    groups = channel_groups(data, dim)
    shared_axis_units(groups)
    posts = {
        group.dim: np.arange(0, group.variable.sizes[group.dim], _SIGNPOST)
        if group.axis is None
        else group.axis[::_SIGNPOST].values
        for group in {group.dim: group for group in groups}.values()
    }
    known = np.concatenate([each[np.isfinite(each)] for each in posts.values()])
    origin = known.min() if len(known) else np.zeros((), known.dtype)[()]
    if known.dtype.kind not in "mM" and abs(origin) < 2**40:
        origin = np.float64(0)  # so that given starts come back to the last bit
    signposts = {
        name: np.fmax.accumulate(np.nan_to_num(elapsed(times, origin), nan=-np.inf))
        for name, times in posts.items()
    }
    return {
        name: Record(group, position, origin, signposts[group.dim])
        for group in groups
        for position, name in enumerate(group.names)
    }
