"""``cn.phases``: the stretches between knots or events, each summed up by a straight line."""

from itertools import pairwise

import numpy as np
import xarray as xr

from cnflow.channels.angles import wrapped
from cnflow.channels.groups import Data, zone_of
from cnflow.channels.samples import KnottedChannel, Samples, knotted_channels, shared_axis_units
from cnflow.results.labels import label_variables
from cnflow.results.table import jump_units

_LONG_NAMES = {
    "channel_name": "name of the channel",
    "phase_number": "number of knots or events before the phase",
    "start": "the knot, or first valid sample, that opens the phase",
    "end": "the knot, or last valid sample, that closes the phase",
    "duration": "length of the phase",
    "samples": "number of valid samples",
    "mean": "mean of the samples",
    "slope": "slope of the least-squares line",
    "slope_sd": "standard deviation of the slope",
    "scatter": "standard deviation of the samples about the line",
    "units": "units of mean and scatter",
    "slope_units": "units of slope and slope_sd",
}
# The noise that matters to a slope is that of the slowest swings about the line, which
# correlated noise makes larger than the scatter suggests. It is measured on this many blocks.
_BLOCKS = 12


def phases(data: Data, knots: xr.Dataset, dim: str | None) -> xr.Dataset:
    channels = knotted_channels(data, knots, dim)
    axis_units = shared_axis_units([channel.group for channel in channels])
    tables = []
    for channel in channels:
        columns, group = _channel_phases(channel), channel.group
        labels = {
            "channel_name": channel.name,
            "units": group.units,
            "slope_units": jump_units(group.units, group.axis_units, 1),
        }
        tables.append(columns | {k: np.full(len(columns["start"]), v) for k, v in labels.items()})
    result = xr.Dataset(
        {
            name: ("phase", np.concatenate([each[name] for each in tables]), {"long_name": text})
            for name, text in _LONG_NAMES.items()
        }
    )
    if axis_units:
        result["duration"].attrs["units"] = axis_units
    groups = list(dict.fromkeys(channel.group for channel in channels))
    firsts = dict(zip(groups, np.cumsum([0, *(len(each.names) for each in groups)]), strict=False))
    rows = np.repeat(
        [firsts[channel.group] + channel.position for channel in channels],
        [len(each["start"]) for each in tables],
    )
    for name, label in label_variables([group.layout for group in groups]).items():
        result.coords[name] = "phase", label.values[rows], label.attrs
    return result.set_coords("channel_name").assign_attrs(zone_of(groups))


def _channel_phases(channel: KnottedChannel) -> dict[str, np.ndarray]:
    samples, turn = Samples.load(channel.group, channel.position), channel.group.turn
    x, y = samples.unwrapped(turn).valid()
    places = borders = np.empty(0)
    if len(x):
        places = np.unique(samples.places(channel.borders))
        borders = np.concatenate([x[:1], places[(places > x[0]) & (places < x[-1])], x[-1:]])
    cuts = np.searchsorted(x, borders)
    cuts[-1:] = len(x)
    lines = np.array([_line(x[a:b], y[a:b]) for a, b in pairwise(cuts)]).reshape(-1, 4)
    lines[:, 0] = wrapped(lines[:, 0], samples.y, turn)
    return {
        "phase_number": np.searchsorted(places, borders[:-1], "right"),
        "start": samples.times(borders[:-1]),
        "end": samples.times(borders[1:]),
        "duration": np.diff(borders),
        "samples": np.diff(cuts),
        **dict(zip(["mean", "slope", "slope_sd", "scatter"], lines.T, strict=True)),
    }


def _line(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float, float]:
    """Mean, slope, its standard deviation and scatter; NaN for what too few samples leave open."""
    mean = y.mean() if len(y) else np.nan
    if len(y) < 2 or x[0] == x[-1]:
        return mean, np.nan, np.nan, np.nan
    x, y = x - x.mean(), y - mean
    leverage = np.sum(x * x)
    slope = np.sum(x * y) / leverage
    if len(y) < 3:
        return mean, slope, np.nan, np.nan
    residual = y - slope * x
    variance = np.sum(residual**2) / (len(y) - 2)
    blocks = min(_BLOCKS, len(y))
    starts = np.arange(blocks) * len(y) // blocks
    sizes = np.diff(starts, append=len(y))
    slow_variance = np.sum(np.add.reduceat(residual, starts) ** 2 / sizes) / (blocks - 2)
    return mean, slope, np.sqrt(max(variance, slow_variance) / leverage), np.sqrt(variance)
