"""``cn.windows``: each channel's level and scatter in windows of the clock, or in snapshots."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels.groups import ChannelGroup, channel_groups
from cnflow.channels.record import PIECE
from cnflow.channels.samples import Samples, elapsed, shared_axis_units
from cnflow.condition import summaries
from cnflow.condition.summaries import MOST_WINDOWS, SUMMARY, round_width, window_numbers
from cnflow.errors import InputError, OptionError
from cnflow.missing import OVERFLOW
from cnflow.options import checked_number
from cnflow.phrases import counted
from cnflow.results.windows import window_table

MEAN, SCATTER = "mean", "scatter"
# Smaller changes mean nothing, as shares of the early value: in a waveform's measures, and in the
# scatter of a slow value.
_OF_WAVEFORM, _OF_SCATTER = 0.12, 0.5


@dataclass(frozen=True)
class Summaries:
    """Of all channels, with what it takes to make a table of them."""

    rows: np.ndarray
    units: dict[str, str]  # by channel, in the order by which `rows` count them
    width: float
    kind: str  # of the time axis: "M" for dates, "m" for durations, or "f"
    axis_units: str
    attrs: dict[str, str]

    def __add__(self, other: "Summaries") -> "Summaries":
        units = self.units | {n: u or self.units.get(n, "") for n, u in other.units.items()}
        rows, place = other.rows.copy(), {name: i for i, name in enumerate(units)}
        rows["channel"] = np.array([place[name] for name in other.units], int)[rows["channel"]]
        both = np.concatenate([self.rows, rows])
        return replace(other, rows=both, units=units, width=max(self.width, other.width))

    def in_windows(self, fixed: bool) -> tuple["Summaries", np.ndarray]:
        """With one row for each window and channel, and the starts of those windows.

        Unless their width is `fixed`, windows are snapshots where the record is made of them, and
        grow until there are few enough.
        """
        rows, width = self.rows, self.width
        starts = None if fixed else summaries.snapshot_starts(rows)
        if starts is not None and len(np.unique(starts)) <= MOST_WINDOWS:
            return replace(self, rows=summaries.merged(rows, starts)), np.unique(starts)
        if not fixed:
            width = summaries.coarsened(rows, width, self.kind != "f")
        rows = summaries.merged(rows, window_numbers(rows["first"], width))
        numbers = window_numbers(rows["first"], width)
        starts = np.unique(numbers) * width
        if not fixed and rows["samples"].max(initial=0) <= 1:
            starts = np.minimum.reduceat(rows["first"], np.unique(numbers, return_index=True)[1])
        return replace(self, rows=rows, width=width), starts


def windows(data: xr.DataArray | xr.Dataset, every: Any, dim: str | None) -> xr.Dataset:
    groups = channel_groups(data, dim)
    width = checked_every(every, _kind(groups[0]))
    table = tabulated(summarise(groups, width), every is not None)
    return table.assign_attrs(cnflow_inputs=data.attrs.get("cnflow_inputs", "[]"))


def checked_every(every: Any, kind: str) -> float | None:
    """In seconds, or in the units of a numeric axis."""
    if every is None:
        return None
    width = every
    # pandas would take text with no unit for nanoseconds.
    if isinstance(every, str | timedelta | np.timedelta64) and not str(every).strip().isdigit():
        if kind == "f":
            raise OptionError(f"every is {every!r}, but time is a number; give a number too")
        with suppress(ValueError):
            width = pd.Timedelta(
                every.replace("d", "D")
                if str(every)[-1] == "d" and isinstance(every, str)
                else every
            ).total_seconds()
    if isinstance(width, str) or not (width := checked_number("every", width)):
        raise OptionError(f"every is {every!r}; give the length of a window, such as '1h'")
    return width


def summarise(groups: list[ChannelGroup], every: float | None, least: float = 0) -> Summaries:
    """Piece by piece, in windows of `every`; or else of a round width, `least` or more."""
    units = {name: group.units for group in groups for name in group.names}
    attrs = {key: value for group in groups for key, value in group.zone.items()}
    empty, per = np.zeros(0, SUMMARY), shared_axis_units(groups)
    whole = Summaries(empty, units, every or least, _kind(groups[0]), per, attrs)
    for size, x, channels in _pieces(groups):
        pauses = np.diff(x[:4096])
        step = float(np.median(pauses[pauses > 0])) if (pauses > 0).any() else whole.width or 1.0
        width = every or max(whole.width, first_width(step, size, whole.kind))
        borders, found = {width: summaries.borders(x, width, step)}, [whole.rows]
        for name, y in channels:
            waveform = summaries.is_waveform(y, step)
            if waveform and not every:
                width = max(width, round_width(summaries.wave_width(step), whole.kind != "f"))
            if width not in borders:
                borders[width] = summaries.borders(x, width, step)
            found.append(summaries.summarised(x, y, borders[width], waveform))
            found[-1]["channel"] = list(units).index(name)
        whole = replace(whole, rows=np.concatenate(found), width=width)
        if len(whole.rows) > 4 * MOST_WINDOWS * len(units):
            whole = whole.in_windows(every is not None)[0]
    return whole


def _kind(group: ChannelGroup) -> str:
    return (
        group.axis.dtype.kind if group.axis is not None and group.axis.dtype.kind in "mM" else "f"
    )


def first_width(step: float, size: int, kind: str) -> float:
    """Short records keep a window for each sample."""
    return round_width(step * (size / MOST_WINDOWS if size > MOST_WINDOWS else 0.2), kind != "f")


def _pieces(
    groups: list[ChannelGroup],
) -> Iterator[tuple[int, np.ndarray, Iterator[tuple[str, np.ndarray]]]]:
    """For each piece of each clock: the clock's length, the times, and each channel's values."""
    for dim in dict.fromkeys(group.dim for group in groups):
        own = [group for group in groups if group.dim == dim]
        size, axis, latest = own[0].variable.sizes[dim], own[0].axis, -np.inf
        for first in range(0, size, PIECE):
            part = slice(first, min(first + PIECE, size))
            times = np.arange(part.start, part.stop) if axis is None else axis[part].values
            clock = Samples.of(times, np.zeros(len(times), np.float32))
            if not clock.timed.any():
                continue
            x = clock.x[clock.timed] + _as_float(clock.origin)
            if x[0] < latest:
                raise InputError(
                    f"time runs backwards at {clock.origin}; sort the data with sortby"
                )
            latest = x[-1]
            yield size, x, _values(own, part, clock.timed)


def _values(
    groups: list[ChannelGroup], part: slice, timed: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    for group in groups:
        variable = group.variable.transpose(..., group.dim)
        for name, index in zip(group.names, np.ndindex(variable.shape[:-1]), strict=True):
            y = np.asarray(variable[(*index, part)].values, np.float64)
            y = y if timed.all() else y[timed]
            yield name, y if (valid := np.abs(y) < OVERFLOW).all() else np.where(valid, y, np.nan)


def _as_float(time: Any) -> float:
    return float(elapsed(np.array([time]), np.zeros((), time.dtype)[()])[0])


def _as_times(x: np.ndarray, kind: str) -> np.ndarray:
    return (
        x
        if kind == "f"
        else np.rint(x * 1e6).astype(np.int64).view(f"{kind}8[us]").astype(f"{kind}8[ns]")
    )


def tabulated(found: Summaries, fixed: bool) -> xr.Dataset:
    found, starts = found.in_windows(fixed)
    grid = np.zeros((len(starts), len(found.units)), SUMMARY)
    at = np.searchsorted(starts, found.rows["first"] + 1e-5 * found.width, "right") - 1
    grid[at, found.rows["channel"]] = found.rows
    lasts = np.full(len(starts), -np.inf)
    np.maximum.at(lasts, at, found.rows["last"])
    snapshots = not fixed and summaries.snapshot_starts(found.rows) is not None
    features = [
        (name, measure, "" if measure == "kurtosis" else units, values, resolution)
        for (name, units), own in zip(found.units.items(), grid.T, strict=True)
        for measure, values, resolution in _features(own)
    ]
    channels, measures, units, values, resolutions = zip(*features, strict=True)
    columns: Mapping[str, Any] = {
        "start": _as_times(starts, found.kind),
        "duration": lasts - starts if snapshots else np.full(len(starts), found.width),
        "value": np.transpose(values),
        "feature": [f"{name}: {measure}" for name, measure, *_ in features],
        "feature_channel": channels,
        "feature_part": ["window"] * len(features),
        "feature_measure": measures,
        "feature_units": units,
        "feature_resolution": resolutions,
        "channel_id": list(found.units),
        "samples": grid["samples"],
        "changes": grid["changes"],
    }
    status = counted(len(starts), "snapshot" if snapshots else "window")
    return window_table(columns, found.axis_units, {"status": status} | found.attrs)


def _features(rows: np.ndarray) -> Iterator[tuple[str, np.ndarray, float]]:
    """One channel's, each with the least difference that counts."""
    counts = np.where(rows["samples"], rows["samples"], np.nan)
    mean = rows["mean"] + 0 * counts
    yield MEAN, mean, 1e-7 * np.nanmax(np.abs(mean), initial=0)
    # A window that is mostly missing would pass for a calm one.
    usual = np.nanmedian(counts) if rows["samples"].any() else 0
    full = np.where(counts >= max(usual / 2, 2), counts, np.nan)
    sizes = {SCATTER: np.sqrt(rows["variance"] * full / (full - 1))}
    if (
        waveform := np.sum(np.isfinite(rows["peak"]) & np.isfinite(full))
        > np.isfinite(full).sum() / 2
    ):
        squared = np.where(rows["variance"], rows["variance"], np.nan) ** 2
        sizes |= {"peak": rows["peak"], "kurtosis": rows["fourth_moment"] / squared}
        sizes |= {f"band {k}": np.sqrt(each) for k, each in enumerate(rows["band_power"].T, 1)}
    for measure, values in sizes.items():
        known = (values := values + 0 * full)[np.isfinite(values)]
        early = np.mean(known[: len(known) // 2 + 1]) if len(known) else 0
        yield measure, values, (_OF_WAVEFORM if waveform else _OF_SCATTER) * early
