"""The signal and the fit round one knot, as the geometry of a small SVG picture."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from cnflow.analysis.spline import fit_samples
from cnflow.channels.samples import KnottedChannel, Samples, elapsed, knotted_channels
from cnflow.detector.flags import ACROSS_GAP
from cnflow.display import words
from cnflow.display.envelope import envelope, spline_outline
from cnflow.errors import InputError

WIDTH, HEIGHT = 340, 150  # of the plotting area, in pixels
# A strong knot needs only part of its support to be seen. The picture narrows until the knot
# would be this significant in it, but not below this share, which keeps a rounded corner whole.
_PLAIN_TO_SEE, _NARROWEST = 40, 0.15
_LOPSIDED = 4  # the view reaches at most this many of the shorter support
_FEWEST = 25  # samples to each side, so that a sharp knot is still seen in its setting
_DOTS_UP_TO = 120  # so few samples are also drawn one by one
_CURVED_DEGREE, _CURVED_GAIN = 3, 1.5
_FIT_POINTS = 40  # enough for a cubic to look smooth
_WIDEST_GAP = 1 / 3  # of the picture; the view ends at a wider one
_FURTHEST = 2**20  # samples searched on each side for valid ones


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
    samples = _between_gaps(_samples_round(channel, knot, samples_in_view(knot)), knot)
    x, y, place = samples.x, samples.y, samples.places(knot)[0]
    if not len(x) or not x[0] <= place <= x[-1] or x[0] == x[-1]:
        raise InputError("it has no samples round that time")

    fit_x, fit_y = _fit(samples, knots, place, _supports(knot))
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


def samples_in_view(knot: xr.Dataset) -> int:
    """How many to show on each side of one knot."""
    supports = _supports(knot)
    # Significance grows as the support to the power order + ½.
    excess = np.fmax(knot["significance"].item() / _PLAIN_TO_SEE, 1)
    share = max(excess ** (-1 / (knot["order"].item() + 0.5)), _NARROWEST)
    return max(min(round(share * max(supports)), _LOPSIDED * min(supports)), _FEWEST)


def _supports(knot: xr.Dataset) -> list[int]:
    return [int(knot[side].item()) for side in ("support_left", "support_right")]


def _samples_round(channel: KnottedChannel, knot: xr.Dataset, reach: int) -> Samples:
    """`reach` valid samples on each side, looking further where samples are missing."""
    middle, size, span = _first_sample_after(channel, knot), channel.group.values.shape[-1], reach
    while True:
        start = max(middle - span, 0)
        samples = channel.load(slice(start, middle + span))
        valid = np.flatnonzero(~np.isnan(samples.y))
        before = int(np.searchsorted(valid, middle - start))
        left_done = before >= reach or start == 0
        right_done = len(valid) - before >= reach or middle + span >= size
        if (left_done and right_done) or span >= _FURTHEST:
            return samples.take(valid[max(before - reach, 0) : before + reach])
        span *= 4


def _between_gaps(samples: Samples, knot: xr.Dataset) -> Samples:
    """Stop at gaps that would take most of the picture, unless the knot lies in one."""
    pauses = np.diff(samples.x)
    first_after = int(np.searchsorted(samples.x, samples.places(knot)[0]))
    cuts = np.flatnonzero(pauses > _WIDEST_GAP * pauses.sum()) + 1
    start = cuts[cuts < first_after].max(initial=0)
    return samples.take(slice(start, cuts[cuts > first_after].min(initial=len(samples.x))))


def _first_sample_after(channel: KnottedChannel, knot: xr.Dataset) -> int:
    """Trust the table's ``sample`` if it fits this recording; else search the time axis."""
    axis, time = channel.group.axis, knot["time"].values[0]
    sample = max(int(knot["sample"].item()), 1)
    if axis is None:
        return int(np.ceil(time))
    beside = channel.load(slice(sample - 1, sample + 1))
    if len(beside.x) == 2 and 0 <= beside.places(knot)[0] <= beside.x[1]:
        return sample
    return int((elapsed(axis.data, time) >= 0).argmax()) if axis.size else 0


def _fit(
    samples: Samples, knots: xr.Dataset, place: float, supports: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The spline on those samples in view that measured the knot, up to its neighbours."""
    places = samples.places(knots)
    neighbours = (
        places[places < place].max(initial=-np.inf),
        places[places > place].min(initial=np.inf),
    )
    first, first_after, last = np.searchsorted(samples.x, [neighbours[0], place, neighbours[1]])
    part = slice(max(first, first_after - supports[0]), min(last, first_after + supports[1]))
    used = samples.take(part)
    used = used.take(~np.isin(used.x, places))  # a repeated time may belong to either side
    own = knots.isel(knot=places == place)
    model = fit_samples(used, own, None)
    if model is None:
        return np.empty(0), np.empty(0)
    x, y = used.valid()
    # A knot on a curve was measured with a background, which the plainest spline lacks.
    curved = fit_samples(used, own, _CURVED_DEGREE) if model.k < _CURVED_DEGREE else None
    if curved is not None and _CURVED_GAIN * np.std(y - curved(x)) < np.std(y - model(x)):
        model = curved
    x, y = spline_outline(model, _FIT_POINTS)
    if (own["quality"] & ACROSS_GAP).any():  # nothing is known in there
        y[np.searchsorted(used.x, x) == np.searchsorted(used.x, place)] = np.nan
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
