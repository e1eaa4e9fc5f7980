"""``cn.profile``: the paper's Δt and errors at every point between two samples."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cnflow.channels.groups import ChannelGroup, channel_groups
from cnflow.channels.quantities import quantity_in
from cnflow.channels.samples import Samples
from cnflow.channels.settings import aligned
from cnflow.errors import OptionError
from cnflow.options import LARGEST_SUPPORT, MAX_ORDER, checked_count, checked_number
from cnflow.paper.fit import fit_everywhere
from cnflow.paper.noise import delta_t_sd
from cnflow.paper.window import Window
from cnflow.results.labels import label_variables
from cnflow.results.table import KNOT_VARIABLES, jump_units

VARIABLES = (
    "delta_t",
    "delta_t_sd",
    "approximation_error",
    "combined_error",
    "extrapolation_error",
)
_PER_SAMPLE = "cnflow_sample"  # stands for the time dimension, until that is known
_MAX_DEGREE = 8  # above it, powers of time are too nearly dependent for float64
# Points are fitted in pieces on a grid that ignores the input's chunks, so that every chunking
# gives the same bits. A piece stays in cache, and is several windows long to keep overlap cheap.
_PIECE = 2**14
_WINDOWS_PER_PIECE = 4
_POINTS_PER_TASK = 2**19
_LONGEST_INDEX = 2**24  # beyond it, the points of lazy data with no coordinate are numbered lazily


@dataclass(frozen=True)
class Settings:
    """Checked arguments of ``profile`` and ``peaks``."""

    window: Window
    noise_sd: float | xr.DataArray | xr.Dataset | None
    correlation: np.ndarray | None  # by lag, from lag 0
    turn: float | None = None  # that of the channels at hand

    @classmethod
    def checked(
        cls, order: Any, support: Any, degree: Any, noise_sd: Any, noise_correlation: Any
    ) -> "Settings":
        order = checked_count("order", order, 0, MAX_ORDER)
        degrees = _per_side("degree", order if degree is None else degree, order, _MAX_DEGREE)
        supports = _per_side("support", support, 1, LARGEST_SUPPORT)
        if any(samples <= d for samples, d in zip(supports, degrees, strict=True)):
            raise OptionError(
                f"support is {support!r}, too few samples for degree {degrees}; "
                "give each side more samples than its degree"
            )
        window = Window(order, supports, degrees)
        if noise_sd is None and noise_correlation is not None:
            raise OptionError("noise_correlation needs the size of the noise; give noise_sd too")
        if not (noise_sd is None or isinstance(noise_sd, xr.DataArray | xr.Dataset)):
            if np.ndim(noise_sd) or quantity_in(noise_sd) is not None:
                noise_sd = xr.DataArray(
                    noise_sd, dims=[_PER_SAMPLE] if np.ndim(noise_sd) == 1 else None
                )
            else:
                noise_sd = checked_number("noise_sd", np.asarray(noise_sd).item())
        return cls(window, noise_sd, _correlation_by_lag(noise_correlation, window.length))

    @property
    def piece(self) -> int:
        return max(_PIECE, _WINDOWS_PER_PIECE * self.window.length)

    def sd_per_sample(self, group: ChannelGroup) -> xr.Variable | None:
        """The noise in the shape of the group's values; None unless it was given per sample."""
        sd, values = self.noise_sd, group.values
        if sd is None or isinstance(sd, float):
            return None
        time = {dim: group.dim for dim in sd.dims if dim in (_PER_SAMPLE, group.time_name)}
        given = aligned("noise_sd", sd.drop_vars(time, errors="ignore").rename(time), group)
        if not given.sizes.items() <= values.sizes.items():
            raise OptionError(
                f"noise_sd has shape {given.shape}; give one number, one per sample "
                f"({values.shape[-1]}), or a DataArray on the data's dimensions"
            )
        return given.set_dims(dict(values.sizes)).transpose(*values.dims)


def profile(data: xr.DataArray | xr.Dataset, dim: str | None, settings: Settings) -> xr.Dataset:
    if isinstance(data, xr.DataTree):
        raise OptionError('a profile has one clock; choose a node, as in tree["press"].dataset')
    groups = channel_groups(data, dim)
    first, window = groups[0], settings.window
    if len(dims := {group.dim for group in groups}) > 1:
        raise OptionError(f"the channels have the time dimensions {sorted(dims)}; choose with dim=")
    results = [_group_profile(group, replace(settings, turn=group.turn)) for group in groups]
    units = [jump_units(group.units, group.axis_units, window.order) for group in groups]
    if isinstance(data, xr.DataArray):
        stacked, shape = results[0], first.values.dims
        coords = {k: v for k, v in data.coords.variables.items() if first.dim not in v.dims}
    else:
        shapes = [(len(VARIABLES), len(g.names), results[0].shape[-1]) for g in groups]
        stacked = np.concatenate([r.reshape(s) for r, s in zip(results, shapes, strict=True)], 1)
        shape = ("channel", first.dim)
        each_units = np.repeat(units, [len(group.names) for group in groups])
        coords = {
            "channel": xr.Variable("channel", [name for group in groups for name in group.names]),
            "delta_t_units": xr.Variable("channel", each_units),
        } | label_variables([group.layout for group in groups])
    variables = {
        name: xr.Variable(shape, stacked[i], {"long_name": KNOT_VARIABLES[name][1]})
        for i, name in enumerate(VARIABLES)
    }
    if isinstance(data, xr.DataArray) and first.units:
        for name, variable in variables.items():
            variable.attrs["units"] = f"({first.units})2" if "error" in name else units[0]
    attrs = {"order": window.order, "support": list(window.support), "degree": list(window.degree)}
    result = xr.Dataset(variables, coords, attrs).assign_coords(_between_samples(first))
    return result.transpose(*data.dims) if isinstance(data, xr.DataArray) else result


def profile_rows(
    axis: np.ndarray, values: np.ndarray, sd: np.ndarray | None, settings: Settings
) -> np.ndarray:
    """One channel's `VARIABLES`, and then α_n, at the points where the window fits."""
    window = settings.window
    rows = np.empty((len(VARIABLES) + 1, max(len(values) - window.length + 1, 0)))
    for start in range(0, rows.shape[1], settings.piece):
        part = slice(start, start + settings.piece + window.length - 1)
        samples = Samples.of(axis[part], values[part]).unwrapped(settings.turn)
        noise: Any = settings.noise_sd if sd is None else _checked_sd(sd[part], samples.y)
        fit = fit_everywhere(samples.x, samples.y, window)
        spread = delta_t_sd(samples.x, samples.y, fit, window, noise, settings.correlation)
        columns = fit._asdict() | {"delta_t_sd": spread}
        piece = rows[:, start : start + settings.piece]
        for row, name in zip(piece, (*VARIABLES, "left_coefficient"), strict=True):
            row[:] = columns[name]
        # Beside a sample with no time, the point itself has none.
        timed = samples.timed[window.support[0] - 1 :][: piece.shape[1] + 1]
        piece[:, ~(timed[1:] & timed[:-1])] = np.nan
    return rows


def _group_profile(group: ChannelGroup, settings: Settings) -> Any:
    """An array of (variable, the group's other dimensions, point); lazy if the values are."""
    size, (left, right) = group.values.shape[-1], settings.window.support
    sd = settings.sd_per_sample(group)
    lazy = group.values.chunks is not None
    numbered = (da if lazy else np).arange(size) if group.axis is None else None
    axis = numbered if group.axis is None else group.axis.data
    arrays = [axis, group.values.data, *([] if sd is None else [sd.data])]
    points = size - settings.window.length + 1
    if points < 1:
        shape = (len(VARIABLES), *group.values.shape[:-1], max(size - 1, 0))
        return (da if lazy else np).full(shape, np.nan)
    inner: Any
    if lazy:
        inner = _lazy_rows(arrays, points, settings)
    else:
        inner = _block_rows(*map(np.asarray, arrays), settings=settings)
    margins = [(0, 0)] * (inner.ndim - 1) + [(left - 1, right - 1)]
    return np.pad(inner, margins, constant_values=np.nan)


def _lazy_rows(arrays: list[Any], points: int, settings: Settings) -> da.Array:
    """One task per channel and run of pieces, reading the samples that its windows reach."""
    halo = settings.window.length - 1
    per_task = settings.piece * max(1, _POINTS_PER_TASK // settings.piece)
    whole, rest = divmod(points, per_task)
    counts = (per_task,) * whole + ((rest,) if rest else ())
    chunks = (*counts[:-1], counts[-1] + halo)
    channels_per_task = max(1, _POINTS_PER_TASK // points)
    blocks = []
    for array in arrays:
        last = array.ndim - 1
        wanted = dict.fromkeys(range(last), 1) | {last: chunks}
        if last:
            wanted[last - 1] = channels_per_task
        tiled = da.asarray(array).rechunk(wanted)
        depth = dict.fromkeys(range(last), 0) | {last: (0, halo)}
        blocks.append(da.overlap.overlap(tiled, depth, "none", allow_rechunk=False))
    if len(arrays) > 2:  # the noise comes in blocks, and must not go whole into every task
        settings = replace(settings, noise_sd=None)
    return da.map_blocks(
        _block_rows,
        *blocks,
        settings=settings,
        new_axis=0,
        chunks=((len(VARIABLES),), *blocks[1].chunks[:-1], counts),
        meta=np.empty((0,) * (blocks[1].ndim + 1)),
    )


def _block_rows(
    axis: np.ndarray, values: np.ndarray, sd: np.ndarray | None = None, *, settings: Settings
) -> np.ndarray:
    rows = np.empty((len(VARIABLES), *values.shape[:-1], len(axis) - settings.window.length + 1))
    for channel in np.ndindex(values.shape[:-1]):
        own_sd = None if sd is None else sd[channel]
        rows[:, *channel] = profile_rows(axis, values[channel], own_sd, settings)[:-1]
    return rows


def _between_samples(group: ChannelGroup) -> xr.Coordinates:
    """The time half-way between each two samples; lazy if the samples' times are."""
    size = group.values.shape[-1]
    numbers: Any = da if group.values.chunks and size > _LONGEST_INDEX else np
    axis = xr.Variable(group.dim, numbers.arange(size)) if group.axis is None else group.axis
    kind = axis.dtype.kind
    times = axis.data.astype(f"{kind}8[ns]" if kind in "mM" else np.float64)
    between = xr.Variable(group.dim, times[:-1] + (times[1:] - times[:-1]) / 2, axis.attrs)
    return xr.Coordinates({group.dim: between}, indexes={} if between.chunks else None)


def _per_side(name: str, value: Any, least: int, most: int) -> tuple[int, int]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    sides = list(value) if several else [value, value]
    if len(sides) != 2:
        raise OptionError(f"{name} is {value!r}; give one number, or two as (left, right)")
    return checked_count(name, sides[0], least, most), checked_count(name, sides[1], least, most)


def _checked_sd(sd: np.ndarray, y: np.ndarray) -> np.ndarray:
    if not np.all(np.isnan(y) | (np.isfinite(sd) & (sd >= 0))):
        raise OptionError("noise_sd is negative or missing at a valid sample; give one for each")
    return sd.astype(np.float64)


def _correlation_by_lag(correlation: Any, lags: int) -> np.ndarray | None:
    if correlation is None:
        return None
    given = np.asarray(correlation)
    if given.dtype.kind in "fiu":
        if given.ndim == 0 and abs(given) < 1:
            return given.astype(np.float64) ** np.arange(lags)
        if given.ndim == 1 and given.size and np.isclose(given[0], 1):
            by_lag = given[:lags].astype(np.float64)
            if _is_a_correlation(np.pad(by_lag, (0, lags - len(by_lag)))):
                return by_lag
            raise OptionError(
                "no noise has this noise_correlation, as it gives negative variances; "
                "give more lags, or taper them"
            )
    raise OptionError(
        "give noise_correlation as the lag-1 correlation of AR(1) noise, between -1 and 1, "
        "or as the correlations at lags 0, 1, 2 and so on, starting with 1"
    )


def _is_a_correlation(by_lag: np.ndarray) -> bool:
    """Levinson's recursion: the Toeplitz matrix is positive if every prediction error is."""
    error, predictor = by_lag[0] * (1 + 1e-8), np.empty(0)  # the margin admits singular matrices
    for lag in range(1, len(by_lag)):
        reflection = (by_lag[lag] - predictor @ by_lag[lag - 1 : 0 : -1]) / error
        predictor = np.append(predictor - reflection * predictor[::-1], reflection)
        error *= 1 - reflection**2
        if not error > 0:
            return False
    return True
