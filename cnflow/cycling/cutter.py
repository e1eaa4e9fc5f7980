"""Where a cycle begins: as the machine leaves its rest, or else at the signal's lowest point."""

from typing import NamedTuple

import numpy as np
from scipy.stats import iqr

from cnflow.cycling.curve import Curve
from cnflow.cycling.likeness import stretched
from cnflow.cycling.markers import Marker, Marks, Trigger

_SHARES = (1 - np.cos(np.pi * (np.arange(96) + 0.5) / 96)) / 2  # closest near the marks
_AT_REST = 0.03  # of the range
_SHORTEST_REST = 0.06  # of a cycle


class Cutter(NamedTuple):
    marker: Marker
    offset: float  # from a mark to the start of its cycle
    length: float  # of the median cycle
    fold: float | None = None  # the level about which the marker needs the signal `folded`

    def starts(self, curve: Curve) -> np.ndarray:
        return self.marker.marks(curve.folded(self.fold)).times + self.offset


def cutter_of(curve: Curve, marker: Marker, fold: float | None) -> Cutter:
    curve = curve.folded(fold)
    marks = marker.marks(curve)
    marks = Marks(marks.times[:2001], marks.turns[:2000])
    parts = np.array([marks.turns - marks.times[:-1], marks.times[1:] - marks.turns])
    first, second = np.median(parts, 1)
    times = np.append(_SHARES * first, first + _SHARES * second)
    rows = stretched(curve, marks, _SHARES, min(first, second) / 64)
    doubts = np.repeat(iqr(parts, 1), len(_SHARES))
    start = times[_opening(rows, np.gradient(times), doubts)]
    # The nearer edge leaves less that may vary between the mark and the start.
    offset = start if start < first else start - first - second
    if isinstance(marker, Trigger) and abs(start - first) < min(start, first + second - start):
        marker, offset = marker._replace(falling=True), start - first
    return Cutter(marker, float(offset), float(first + second), fold)


def _opening(rows: np.ndarray, durations: np.ndarray, doubts: np.ndarray) -> int:
    """The point at which cycles open. `doubts` say how much each point's part varies in length."""
    shape, spread = np.median(rows, 0), iqr(rows - np.median(rows, 1, keepdims=True), 0)
    low, extent = shape.min(), np.ptp(shape)
    noise = np.median(np.abs(np.diff(shape)))
    tolerance = max(_AT_REST * extent, 4 * noise)
    middle = np.quantile(shape, 0.5, weights=durations * (doubts + 1e-300), method="inverted_cdf")
    best, most = int(shape.argmin()), 0.0
    for level in (low + noise, middle, shape.max() - noise, 0.0):
        resting = np.abs(shape - level) <= tolerance
        if resting.all():
            continue
        order = np.roll(np.arange(len(shape)), -int(resting.argmin()))
        for run in np.split(order, np.flatnonzero(np.diff(resting[order])) + 1):
            dwell = durations[run].sum()
            if not resting[run[0]] or dwell < _SHORTEST_REST * durations.sum():
                continue
            # A load that differs from cycle to cycle is work, however steady it is.
            steady = iqr(rows[:, run], 0).mean() <= _AT_REST * extent + 1.5 * spread.min()
            lowest = level - low <= tolerance
            odds = 30 if abs(level) <= tolerance else 3 if lowest else 1 if steady else 0
            if (weight := odds * (doubts[run].mean() + 0.05 * dwell)) > most:
                best, most = int(run[-1]), weight
    return best
