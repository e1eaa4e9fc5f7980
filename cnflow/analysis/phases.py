"""``cn.phases``: the stretches between knots, each summed up by a straight line."""

from itertools import pairwise

import numpy as np
import xarray as xr

from cnflow.channels.samples import Samples, knotted_channels, shared_axis_units
from cnflow.results.table import jump_units

_LONG_NAMES = {
    "channel_name": "name of the channel",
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


def phases(data: xr.DataArray | xr.Dataset, knots: xr.Dataset, dim: str | None) -> xr.Dataset:
    channels = knotted_channels(data, knots, dim)
    axis_units = shared_axis_units([channel.group for channel in channels])
    tables = []
    for channel in channels:
        columns, group = _channel_phases(channel.load(), channel.knots), channel.group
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
    return result.set_coords("channel_name")


def _channel_phases(samples: Samples, knots: xr.Dataset) -> dict[str, np.ndarray]:
    x, y = samples.valid()
    borders = np.empty(0)
    if len(x):
        places = np.unique(samples.places(knots))
        borders = np.concatenate([x[:1], places[(places > x[0]) & (places < x[-1])], x[-1:]])
    cuts = np.searchsorted(x, borders)
    cuts[-1:] = len(x)
    lines = np.array([_line(x[a:b], y[a:b]) for a, b in pairwise(cuts)]).reshape(-1, 4)
    return {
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
