"""Measure and cut a recording along time without loading a long lazy axis whole."""

import json
from bisect import bisect_left
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cnflow.channels.groups import CLOCK_STEPS, time_dims
from cnflow.errors import InputError
from cnflow.results.layout import DAY, Tick, ticks
from cnflow.results.spans import Span, after, length, united

_BLOCK = 2**20  # sample numbers held at once
_MOST_GAPS = 256  # the gaps remembered for one axis, which every result repeats
_GAP_SHARE = 0.02  # the longest intervals are outages, and say nothing about the rate
_GAP_STEPS = 1000  # a shorter gap is bridged, since it empties no cell of the grid
_STRAY_STEPS, _STRAY_SHARE = 16, 0.25  # its length, and its distance as a share of all the rest
_LONGEST_STEP = 100 * DAY  # among a few rows; or an unset clock would fill decades with periods
SHORT_GAP = 4  # steps; too few samples for a knot of their own fit into a shorter one


def time_axes(data: xr.Dataset) -> dict[str, xr.Variable]:
    return {dim: data.variables[dim] for dim in time_dims(data)}


def on_clock(data: xr.Dataset, shift: Tick = 0) -> xr.Dataset:
    """`data` with its times moved by `shift` ticks, and sample numbers where it has no times."""
    moved = {}
    for dim in time_dims(data):
        if dim not in data.variables:
            arange = np.arange if data.sizes[dim] <= _BLOCK else partial(da.arange, chunks=_BLOCK)
            moved[dim] = xr.Variable(dim, arange(data.sizes[dim]) + shift, {"axis": "T"})
        elif shift:
            attrs = dict(data[dim].attrs)
            if CLOCK_STEPS in attrs:
                attrs[CLOCK_STEPS] = json.dumps(
                    np.add(json.loads(attrs[CLOCK_STEPS]), shift).tolist()
                )
            times = data[dim].data
            if times.dtype.kind == "M":
                moved[dim] = xr.Variable(dim, times + np.timedelta64(int(shift), "ns"), attrs)
            else:
                moved[dim] = xr.Variable(dim, times.astype(float) + shift, attrs)
    return data.assign_coords(xr.Coordinates(moved, indexes={})) if moved else data


def axis_kind(axis: xr.Variable) -> str:
    return "M" if axis.dtype.kind == "M" else "f"


def measure(axis: xr.Variable, gap_steps: int = _GAP_STEPS) -> tuple[float, list[Span]]:
    """The usual time between samples (0 if unknown), and the stretches between long gaps."""
    first = last = None
    intervals = 0
    gaps: list[Span] = []
    for block in _blocks(axis):
        times = ticks(block := np.asarray(block))[~np.isnan(block)]
        if not len(times):
            continue
        first = times[0].item() if first is None else first
        times = times if last is None else np.concatenate([[last], times])
        last, lengths = times[-1].item(), np.diff(times)
        if (lengths < 0).any():
            raise InputError("time runs backwards; sort the samples, or set clock_steps")
        intervals += int(np.count_nonzero(lengths))
        longest = np.arange(len(lengths))
        if len(lengths) > _MOST_GAPS:
            longest = np.argpartition(lengths, -_MOST_GAPS)[-_MOST_GAPS:]
        gaps += zip(times[longest].tolist(), times[longest + 1].tolist(), strict=True)
    if first is None or last is None:
        return 0.0, []
    outages = min(_MOST_GAPS, int(np.ceil(_GAP_SHARE * (intervals - 1))))
    if intervals < _STRAY_STEPS and axis_kind(axis) == "M":
        outages = max(outages, sum(b - a > _LONGEST_STEP for a, b in gaps))
    gaps = sorted(gaps, key=lambda gap: gap[0] - gap[1])[:outages]
    step = (last - first - length(gaps)) / max(intervals - len(gaps), 1)
    gaps = sorted(gap for gap in gaps if gap[1] - gap[0] > gap_steps * step)
    edges = [first, *(edge for gap in gaps for edge in gap), last]
    return step, list(zip(edges[::2], edges[1::2], strict=True))


def unbroken(data: xr.Dataset) -> list[Span]:
    """Where a file has rows, to within a few steps."""
    return united(s for axis in time_axes(data).values() for s in measure(axis, SHORT_GAP)[1])


def strays(axis: xr.Variable) -> list[slice]:
    """The rows of short stretches that lie far from all others, as a clock that is unset gives."""
    step, stretches = measure(axis)
    far = _STRAY_SHARE * length(stretches)
    gaps = [np.inf, *(later[0] - earlier[1] for earlier, later in pairwise(stretches)), np.inf]
    short = [high - low < _STRAY_STEPS * step for low, high in stretches]
    return [
        slice(samples_before(axis, low), samples_before(axis, after(high)))
        for i, (low, high) in enumerate(stretches)
        if short[i] and min(gaps[i : i + 2]) > far and not all(short)
    ]


def samples_before(axis: xr.Variable, time: Tick) -> int:
    """The index of the first sample at or after `time`. One without a time goes with the last."""
    if abs(time) == np.inf:
        return 0 if time < 0 else axis.size
    blocks = _blocks(axis)

    def rising(index: int) -> np.ndarray:
        times = ticks(blocks[index])
        return np.maximum.accumulate(np.nan_to_num(times, nan=-np.inf))

    if not blocks:
        return 0
    index = bisect_left(range(len(blocks) - 1), time, key=lambda i: rising(i)[-1])
    bound = time if axis_kind(axis) == "f" else round(time)  # floats lack the digits of a date
    return sum(map(len, blocks[:index])) + int(np.searchsorted(rising(index), bound))


def rows_between(data: xr.Dataset, low: Tick, high: Tick) -> dict[str, slice]:
    """The samples from `low` up to, but not including, `high`, along each time dimension."""
    return {
        dim: slice(samples_before(axis, low), samples_before(axis, high))
        for dim, axis in time_axes(data).items()
    }


def between(data: xr.Dataset, low: Tick, high: Tick) -> xr.Dataset:
    return data.isel(rows_between(data, low, high))


def _blocks(axis: xr.Variable) -> list[Any]:
    blocks = axis.data.blocks.ravel() if axis.chunks else [axis.values]
    return [block for block in blocks if len(block)]
