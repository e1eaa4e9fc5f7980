"""``cn.spline`` and ``cn.bspline``: the paper's model of a signal, built on its knots."""

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline

from cnflow.channels.samples import Samples, knotted_channels
from cnflow.detector.flags import COMPOUND
from cnflow.errors import InputError, OptionError
from cnflow.options import checked_count
from cnflow.paper.spline import fit_spline

_MAX_DEGREE = 5


def spline(
    data: xr.DataArray | xr.Dataset, knots: xr.Dataset, degree: int | None, dim: str | None
) -> xr.DataArray | xr.Dataset:
    fitted: dict[object, xr.DataArray] = {}
    for channel in knotted_channels(data, knots, dim):
        values = channel.group.values
        if values.name not in fitted:
            fitted[values.name] = values.copy(deep=False, data=np.full(values.shape, np.nan))
            fitted[values.name].encoding = {}  # integer packing would round the fit on saving
        samples = channel.load()
        if (model := fit_samples(samples, channel.knots, degree)) is not None:
            row = fitted[values.name].data[np.unravel_index(channel.position, values.shape[:-1])]
            row[:] = model(samples.x)
            row[~samples.timed] = np.nan
    if isinstance(data, xr.DataArray):
        return fitted[data.name].transpose(*data.dims)
    return xr.Dataset({name: fit.transpose(*data[name].dims) for name, fit in fitted.items()})


def bspline(
    data: xr.DataArray | xr.Dataset, knots: xr.Dataset, degree: int | None, dim: str | None
) -> BSpline:
    channel, *others = knotted_channels(data, knots, dim)
    if others:
        raise OptionError(f"a BSpline models one channel, not {len(others) + 1}; select one first")
    samples = channel.load()
    model = fit_samples(samples, channel.knots, degree)
    if model is None:
        raise InputError(f"{channel.name!r} has no two valid samples at different times to fit")
    if samples.origin.dtype.kind == "M":
        return model
    origin = samples.origin
    shift = origin / np.timedelta64(1, "s") if origin.dtype.kind == "m" else origin
    return BSpline(model.t + shift, model.c, model.k, extrapolate=False)


def fit_samples(samples: Samples, knots: xr.Dataset, degree: int | None) -> BSpline | None:
    """The spline in `samples.x`; None if the valid samples span no time."""
    orders = knots["order"].values
    if degree is None:
        compound = (knots["quality"].values & COMPOUND) > 0 if "quality" in knots else 0
        degree = int(np.max(orders + compound, initial=1))
    else:
        degree = checked_count("degree", degree, int(np.max(orders, initial=0)), _MAX_DEGREE)
    x, y = samples.valid()
    if len(x) < 2 or x[0] == x[-1]:
        return None
    return fit_spline(x, y, samples.places(knots), orders, degree)
