"""Signals with known knots, and knot tables that hold the truth."""

import numpy as np
import xarray as xr

from cnflow.results.table import CHANNEL_VARIABLES, KNOT_VARIABLES, build_table

START = np.datetime64("2026-03-01T08:00", "ns")


def signal(y, x=None, name="y", **attrs):
    coords = {} if x is None else {"time": x}
    return xr.DataArray(y, coords, "time", name, attrs)


def stamps(seconds):
    return START + np.round(np.asarray(seconds) * 1e9).astype("timedelta64[ns]")


def steps_at(samples, length=400, size=20, seed=0):
    """In white noise, one step in each row."""
    clean = size * (np.arange(length) >= np.asarray(samples)[..., None])
    return clean + np.random.default_rng(seed).standard_normal(clean.shape)


def fleet():
    """Two machines with two sensors each, which step at 60, 140, 220 and 300."""
    coords = {
        "machine": ["A", "B"],
        "sensor": ["p", "q"],
        "site": ("machine", ["north", "south"]),
        "time": np.arange(400.0),
    }
    values = steps_at([[60, 140], [220, 300]])
    return xr.DataArray(values, coords, ("machine", "sensor", "time"), "x", {"units": "bar"})


def bump(x):
    """The paper's test curve: three parabolas of height 1 that meet at 0.3 and 0.7."""
    return np.select(
        [x < 0.3, x < 0.7], [x**2 / 0.15, 1 - 10 * (x - 0.5) ** 2], (1 - x) ** 2 / 0.15
    )


def table_of(time, order, channel="y", channels=None, axis_units="", **columns):
    """A knot table with these columns; the others hold harmless values."""
    time = np.asarray(time)
    time = time if time.dtype.kind in "mM" else time.astype(float)
    names = np.broadcast_to(channel, time.shape)
    channels = channels or list(dict.fromkeys(np.atleast_1d(channel)))
    given = {
        "time": time,
        "order": order,
        "channel_name": names,
        "channel_index": [channels.index(name) for name in names],
        "jump_units": "",
        "quality": 0,
    } | columns
    known = time if len(time) else np.zeros(1, time.dtype)
    about = {
        "channel_id": channels,
        "channel_units": "",
        "channel_start": known.min(),
        "channel_end": known.max(),
        "samples_missing": 0,
        "status": "analysed",
    } | columns
    return build_table(
        {name: np.broadcast_to(given.get(name, 1), time.shape) for name in KNOT_VARIABLES},
        {name: np.broadcast_to(about.get(name, 1), len(channels)) for name in CHANNEL_VARIABLES},
        axis_units="s" if time.dtype.kind in "mM" else axis_units,
        method="a test",
        options="{}",
    )
