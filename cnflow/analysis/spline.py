"""``cn.spline`` and ``cn.bspline``: the paper's model of a signal, built on its knots."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline

from cnflow.channels.angles import wrapped
from cnflow.channels.groups import ChannelGroup, Data, as_given
from cnflow.channels.quantities import quantity_in
from cnflow.channels.samples import KnottedChannel, Samples, knotted_channels
from cnflow.channels.settings import per_channel
from cnflow.detector.flags import COMPOUND
from cnflow.errors import InputError, OptionError
from cnflow.options import checked_count, checked_number
from cnflow.paper.spline import fit_spline, refined_spline

_MAX_DEGREE = 5
_SMOOTH_DEGREE = 3


def spline(
    data: Data, knots: xr.Dataset, degree: int | None, dim: str | None, tolerance: Any = None
) -> Data:
    fitted: dict[ChannelGroup, np.ndarray] = {}
    for channel in knotted_channels(data, knots, dim):
        group = channel.group
        if group not in fitted:
            fitted[group] = np.full((len(group.names), group.values.shape[-1]), np.nan)
        recorded = Samples.load(group, channel.position)
        samples = recorded.unwrapped(group.turn)
        if (model := fit_channel(channel, samples, degree, tolerance)) is not None:
            fit = np.where(samples.timed, model(samples.x), np.nan)
            if group.turn is not None:  # on each sample's own turn, so that residuals are true
                gaps = wrapped(fit, recorded.y, group.turn)
                fit = np.where(np.isnan(samples.y), gaps, fit - (samples.y - recorded.y))
            fitted[group][channel.position] = fit
    arrays = {group: _like(as_given(data, group), group, rows) for group, rows in fitted.items()}
    if isinstance(data, xr.DataArray):
        return next(iter(arrays.values()))
    if isinstance(data, xr.Dataset):
        return xr.Dataset({group.name: array for group, array in arrays.items()})
    base = data.path.strip("/")
    return xr.DataTree.from_dict({str(g.name).removeprefix(base): a for g, a in arrays.items()})


def _like(given: xr.DataArray, group: ChannelGroup, rows: np.ndarray) -> xr.DataArray:
    """The channels' rows with the coordinates, the zone and the units of the user's variable."""
    time = group.variable.dims.index(group.dim)
    values = np.moveaxis(rows.reshape(group.values.shape), -1, time)
    if (quantity := quantity_in(given)) is not None:
        values = type(quantity)(values, quantity.units)
    # Without its encoding, since integer packing would round the fit on saving.
    return xr.DataArray(values, given.coords, given.dims, given.name, given.attrs)


def bspline(
    data: Data, knots: xr.Dataset, degree: int | None, dim: str | None, tolerance: Any = None
) -> BSpline:
    channel, *others = knotted_channels(data, knots, dim)
    if others:
        raise OptionError(f"a BSpline models one channel, not {len(others) + 1}; select one first")
    samples = channel.load()
    model = fit_channel(channel, samples, degree, tolerance)
    if model is None:
        raise InputError(f"{channel.name!r} has no two valid samples at different times to fit")
    if samples.origin.dtype.kind == "M":
        return model
    origin = samples.origin
    shift = origin / np.timedelta64(1, "s") if origin.dtype.kind == "m" else origin
    return BSpline(model.t + shift, model.c, model.k, extrapolate=False)


def fit_channel(
    channel: KnottedChannel, samples: Samples, degree: int | None = None, tolerance: Any = None
) -> BSpline | None:
    """`fit_samples` on the channel's knots and its machine's events, to within `tolerance`."""
    knots = channel.knots if channel.events is None else _at_events(channel, samples)
    limit = per_channel("tolerance", tolerance, channel.group)[channel.position]
    least = 1 if np.isnan(limit) else _SMOOTH_DEGREE
    if (model := fit_samples(samples, knots, degree, least)) is None or np.isnan(limit):
        return model
    x, y = samples.valid()
    # A constant channel's share of its range is 0, which rounding would exceed.
    limit = max(checked_number("tolerance", limit), 1e-12 * np.abs(y).max())
    model = refined_spline(x, y, model, limit)
    if (worst := np.abs(y - model(x)).max()) > limit:
        raise OptionError(
            f"no spline comes within {limit:g} of {channel.name!r}, as happens where a time has "
            f"several values; give a tolerance above {worst:.3g}"
        )
    return model


def _at_events(channel: KnottedChannel, samples: Samples) -> xr.Dataset:
    """The channel's knots, and one of its usual order and delay at each event that it lacks."""
    knots, events = channel.knots, channel.borders
    lacking = samples.places(events)[~np.isin(events["event"], knots["event_index"])]
    delay = np.nan_to_num(knots["delay"].values).max(initial=0)
    added = {
        "time": samples.times(lacking + delay),
        "order": np.full(len(lacking), np.bincount(knots["order"].values, minlength=1).argmax()),
        "quality": np.zeros(len(lacking), int),
    }
    return xr.Dataset({n: ("knot", np.append(knots[n].values, each)) for n, each in added.items()})


def fit_samples(
    samples: Samples, knots: xr.Dataset, degree: int | None, least_degree: int = 1
) -> BSpline | None:
    """The spline in `samples.x`; None if the valid samples span no time."""
    orders = knots["order"].values
    if degree is None:
        compound = (knots["quality"].values & COMPOUND) > 0 if "quality" in knots else 0
        degree = int(np.max(orders + compound, initial=least_degree))
    else:
        degree = checked_count("degree", degree, int(np.max(orders, initial=0)), _MAX_DEGREE)
    x, y = samples.valid()
    if len(x) < 2 or x[0] == x[-1]:
        return None
    return fit_spline(x, y, samples.places(knots), orders, degree)
