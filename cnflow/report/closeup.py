"""The signal and the fit round one knot, as the geometry of a small SVG picture."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from cnflow.analysis.samples import KnottedChannel, Samples, elapsed, knotted_channels
from cnflow.analysis.spline import fit_samples
from cnflow.core.flags import ACROSS_GAP
from cnflow.errors import InputError
from cnflow.report import words
from cnflow.report.envelope import envelope

WIDTH, HEIGHT = 340, 150  # of the plotting area, in pixels
_CONTEXT = 1.5  # the picture reaches this many supports to each side
_FEWEST = 25  # samples to each side, so that a sharp knot is still seen in its setting
_DOTS_UP_TO = 120  # so few samples are also drawn one by one
_FIT_POINTS = 40


@dataclass(frozen=True)
class CloseUp:
    signal: str  # SVG path data
    dots: str
    fit: str
    knot: float
    interval: tuple[float, float]
    neighbours: list[tuple[float, int]]  # the place and order of other knots in view
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    units: str


def close_up(recording: xr.Dataset, knots: xr.Dataset, row: int) -> CloseUp:
    """The picture of one of a channel's `knots`; `InputError` if the recording lacks it."""
    knot = knots.isel(knot=[row])
    (channel,) = knotted_channels(
        recording, knot.drop_dims("channel"), knots.attrs.get("cnflow_dim")
    )
    first_after = _first_sample_after(channel, knot)
    supports = [int(knot[side].item()) for side in ("support_left", "support_right")]
    left, right = (max(round(_CONTEXT * support), _FEWEST) for support in supports)
    part = slice(max(first_after - left, 0), first_after + right)
    samples = Samples.load(channel.group, channel.position, part)
    (x, y), place = samples.valid(), samples.places(knot)[0]
    if not len(x) or not x[0] <= place <= x[-1] or x[0] == x[-1]:
        raise InputError("it has no samples round that time")

    fit_x, fit_y = _fit(samples, knots, place, supports)
    margin = 0.06 * np.ptp(y) or 1.0
    low, high = y.min() - margin, y.max() + margin

    def across(at: Any) -> Any:
        return np.round(WIDTH * (at - x[0]) / (x[-1] - x[0]), 1)

    def down(value: Any) -> Any:
        return np.round(HEIGHT * (high - value) / (high - low), 1)

    shown_x, shown_y = envelope(x, y, WIDTH)
    half = words.INTERVAL_SD * knot["time_sd"].item()
    others = samples.places(knots)
    in_view = np.flatnonzero((others > x[0]) & (others < x[-1]) & (others != place))
    unit, size = words.span_unit((x[-1] - x[0]) / 4, channel.group.axis_units)
    offsets = _ticks((x[0] - place) / size, (x[-1] - place) / size)
    levels = _ticks(low, high)
    digits = 3 + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1))
    dotted = zip(across(x), down(y), strict=True) if len(x) <= _DOTS_UP_TO else []
    return CloseUp(
        signal=_path(across(shown_x), down(shown_y)),
        dots="".join(f"M{a:g} {b:g}h0" for a, b in dotted),
        fit=_path(across(fit_x), down(fit_y)),
        knot=across(place),
        interval=(across(max(place - half, x[0])), across(min(place + half, x[-1]))),
        neighbours=[(across(others[i]), int(knots["order"][i])) for i in in_view],
        x_ticks=[
            (across(place + offset * size), f"{offset:+,.10g} {unit}" if offset else "0")
            for offset in offsets
        ],
        y_ticks=[(down(level), words.number(level, digits)) for level in levels],
        units=channel.group.units,
    )


def _first_sample_after(channel: KnottedChannel, knot: xr.Dataset) -> int:
    """Trust the table's ``sample`` if it fits this recording; else search the time axis."""
    axis, time, sample = channel.group.axis, knot["time"].values[0], int(knot["sample"].item())
    if axis is None:
        return int(np.ceil(time))
    beside = Samples.load(channel.group, channel.position, slice(max(sample - 1, 0), sample + 1))
    if len(beside.x) == 2 and 0 <= beside.places(knot)[0] <= beside.x[1]:
        return sample
    return int((elapsed(axis.data, time) >= 0).argmax())


def _fit(
    samples: Samples, knots: xr.Dataset, place: float, supports: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The spline on the samples that measured the knot."""
    first_after = int(np.searchsorted(samples.x, place))
    part = slice(max(first_after - supports[0], 0), first_after + supports[1])
    used = Samples(samples.x[part], samples.y[part], samples.timed[part], samples.origin)
    places = samples.places(knots)
    within = knots.isel(knot=(places >= used.x[0]) & (places <= used.x[-1]))
    model = fit_samples(used, within, None)
    if model is None:
        return np.empty(0), np.empty(0)
    grid = np.linspace(model.t[0], model.t[-1], _FIT_POINTS)
    x = np.union1d(grid, [model.t, np.nextafter(model.t, -np.inf)])
    y = model(x)
    valid = used.valid()[0]
    for gap in samples.places(within)[(within["quality"].values & ACROSS_GAP) > 0]:
        after = np.clip(np.searchsorted(valid, gap), 1, len(valid) - 1)
        y[(x > valid[after - 1]) & (x < valid[after])] = np.nan  # nothing is known in there
    return x, y


def _ticks(low: float, high: float) -> list[float]:
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [tick + 0.0 for tick in ticks if low <= tick <= high]  # adding 0 turns −0 into 0


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """A line that is lifted at each NaN."""
    drawn = np.isfinite(y)
    commands = np.where(np.concatenate([[False], drawn])[:-1], "L", "M")
    return "".join(
        f"{c}{a:g} {b:g}" for c, a, b in zip(commands[drawn], x[drawn], y[drawn], strict=True)
    )
