"""What is measured in each cycle of a channel."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cnflow.cycling.alignment import LONGEST, align
from cnflow.cycling.curve import Curve
from cnflow.cycling.timing import role_timings
from cnflow.cycling.typical import Typical, longest_steps

WHOLE = "cycle"
DURATION = f"{WHOLE}, duration"
_TRIM = 0.1  # of a phase: what belongs to the roles at its ends
# Smaller differences mean nothing: shares of the range, of the span, and of a sample.
_OF_RANGE, _OF_SPAN, _OF_SAMPLE = 0.005, 0.001, 0.3


class Feature(NamedTuple):
    part: str  # a role, a phase or the whole
    measure: str
    level_power: int  # its units are the channel's to this power
    time_power: int  # times those of time to this one
    resolution: float
    values: np.ndarray

    @property
    def name(self) -> str:
        return f"{self.part}, {self.measure}"


def measure(curve: Curve, typical: Typical, starts: np.ndarray, ends: np.ndarray) -> list[Feature]:
    """All values are NaN for a cycle of which a part was not recorded."""
    seen = np.minimum(ends, starts + LONGEST * typical.span)
    gaps = longest_steps(curve, starts, np.minimum(seen, starts + typical.work))
    whole = gaps <= max(3 * typical.longest_step, 0.1 * typical.work)
    return [
        feature._replace(values=np.where(whole, feature.values, np.nan))
        for feature in _features(curve, typical, starts, ends, seen)
    ]


def _features(
    curve: Curve, typical: Typical, starts: np.ndarray, ends: np.ndarray, seen: np.ndarray
) -> Iterator[Feature]:
    level = _OF_RANGE * typical.extent or 1e-9 * abs(typical.shape[0]) or 1e-9
    instant = max(_OF_SPAN * typical.span, _OF_SAMPLE * typical.width)
    delays = align(curve, starts, ends, typical.outline, typical.frame)
    borders = [] if typical.opens_with_role else [starts]
    timings = role_timings(curve, typical, starts, delays)
    at, first = _samples(curve, starts - typical.frame, seen + typical.frame)
    extents = np.maximum.reduceat(curve.y[at], first) - np.minimum.reduceat(curve.y[at], first)
    for role, (times, gains, fits) in zip(typical.roles, timings, strict=True):
        borders.append(times)
        if role.time:  # or it is the start
            yield Feature(
                role.name, "time", 0, 1, instant, np.where(fits > 0, times - starts, np.nan)
            )
        least = 4 * _OF_RANGE * abs(role.size) if role.order else level
        # The gain is that of the tip alone, which in a quicker cycle is sharper but no higher.
        most = np.inf if role.order else extents
        yield Feature(
            role.name, "size", 1, -role.order, least, np.clip(gains * role.size, -most, most)
        )

    limits = np.maximum.accumulate(np.minimum([*borders, ends], ends))
    lengths = typical.lengths
    for name, length, (start, stop) in zip(typical.phases, lengths, pairwise(limits), strict=True):
        yield Feature(name, "duration", 0, 1, instant, stop - start)
        stop = np.minimum(stop, np.maximum(seen, start))
        trim = np.clip((stop - start - 3 * curve.step) / 2, 0, max(_TRIM * length, curve.step))
        mean, slope, scatter = _lines(curve, start + trim, stop - trim)
        yield Feature(name, "level", 1, 0, level, mean)
        if name != "pause":  # whose slope would scatter with its length
            yield Feature(name, "slope", 1, -1, 2 * level / length, slope)
        yield Feature(name, "scatter", 1, 0, level / 4, scatter)

    # The pause is left out, or its length would move all these.
    stop = np.maximum(limits[-2] if typical.pauses else seen, starts + typical.width)
    rest = np.interp(typical.span - lengths[-1] / 2, typical.curve.x, typical.curve.y)
    mean = curve.means(np.c_[starts, stop])[:, 0]
    at, first = _samples(curve, starts, stop)
    y = curve.y[at]
    squares = np.add.reduceat((y - np.repeat(mean, np.diff(first, append=len(y)))) ** 2, first)
    yield Feature(WHOLE, "duration", 0, 1, instant, ends - starts)
    yield Feature(WHOLE, "mean", 1, 0, level, mean)
    least = max(level * typical.work, instant * abs(typical.outline.mean() - rest * typical.pauses))
    yield Feature(WHOLE, "area", 1, 1, least, (mean - rest * typical.pauses) * (stop - starts))
    yield Feature(WHOLE, "scatter", 1, 0, level, np.sqrt(squares / np.diff(first, append=len(y))))
    yield Feature(WHOLE, "highest", 1, 0, level, np.maximum.reduceat(y, first))
    yield Feature(WHOLE, "lowest", 1, 0, level, np.minimum.reduceat(y, first))
    times = starts[:, None] + (np.arange(delays.shape[1]) + 0.5) * typical.frame + delays
    misfits = curve.around(times, typical.frame) - typical.outline
    yield Feature(WHOLE, "misfit", 1, 0, level, np.sqrt(np.mean(misfits**2, 1)))


def _samples(curve: Curve, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of all stretches' samples, at least one each, and where each stretch's begin."""
    low, high = np.searchsorted(curve.x, [starts, stops])
    held = np.searchsorted(curve.x, starts + curve.step / 2) - 1
    low, counts = np.where(high > low, low, held.clip(0)), np.maximum(high - low, 1)
    first = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(low - first, counts), first


def _lines(curve: Curve, starts: np.ndarray, stops: np.ndarray) -> list[np.ndarray]:
    """Each stretch's mean, slope and scatter about that line; NaN if it has too few samples."""
    at, first = _samples(curve, starts, stops)
    counts = np.diff(first, append=len(at))
    x, y = curve.x[at] - np.repeat(starts, counts), curve.y[at]
    mean = np.add.reduceat(y, first) / counts
    x, y = x - np.repeat(np.add.reduceat(x, first) / counts, counts), y - np.repeat(mean, counts)
    xx, xy, yy = (np.add.reduceat(each, first) for each in (x * x, x * y, y * y))
    slope = xy / np.where(xx > 0, xx, np.nan)
    scatter = np.sqrt((yy - slope * xy).clip(0) / np.where(counts > 2, counts - 2, np.nan))
    return [mean, slope, scatter]
