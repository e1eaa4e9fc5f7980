"""Where a cycle begins: as the machine leaves its rest, or else at the signal's lowest point."""

from typing import NamedTuple

import numpy as np
from scipy.stats import iqr

from cnflow.cycling.curve import Curve, running_median
from cnflow.cycling.likeness import stretched
from cnflow.cycling.markers import Marker, Marks, Trigger

_SHARES = (1 - np.cos(np.pi * (np.arange(96) + 0.5) / 96)) / 2  # closest near the marks
_AT_REST = 0.03  # of the range
_SHORTEST_REST, _FURTHEST_FOOT = 0.06, 0.4  # of a cycle
_ABOVE_FOOT = 0.3  # of a mark's height


class Cutter(NamedTuple):
    marker: Marker
    offset: float  # from a mark to the start of its cycle
    length: float  # of the median cycle
    fold: float | None = None  # the level about which the marker needs the signal `folded`
    # If slower cycles start further from their marks: the median length of the part before a mark
    # (negative) or after it, in proportion to which the offset grows.
    pace: float = 0
    foot: int = 0  # 1 or -1: each cycle starts where the rise or the fall of its mark begins

    def starts(self, curve: Curve) -> np.ndarray:
        marks = self.marker.marks(curve := curve.folded(self.fold))
        return marks.times + self.offsets(curve, marks)

    def offsets(self, curve: Curve, marks: Marks) -> np.ndarray:
        if not self.foot or not len(marks.times):
            return self.offset * _slowness(marks, self.pace)
        rests = np.append(self.length, marks.times[1:] - marks.turns)
        back = np.outer(np.minimum(rests, _FURTHEST_FOOT * self.length), np.linspace(0, 1, 48) ** 2)
        rows = self.foot * curve.around(marks.times[:, None] - back, self.marker.width)
        rows -= rows.min(1, keepdims=True)
        # The very foot is lost in the noise, so the edge is drawn on from some way above it.
        level, each = _ABOVE_FOOT * rows[:, 0], np.arange(len(rows))
        low = 1 + (rows[:, 1:] <= level[:, None]).argmax(1)
        beyond = (level - rows[each, low]) / (rows[each, low - 1] - rows[each, low] + 1e-300)
        passing = back[each, low] - beyond.clip(0, 1) * (back[each, low] - back[each, low - 1])
        return -passing / (1 - _ABOVE_FOOT)


def _slowness(marks: Marks, pace: float) -> np.ndarray:
    """Of each mark's cycle. One long part alone is a stop."""
    if not pace or not len(marks.turns):
        return np.ones(len(marks.times))
    parts = marks.turns - (marks.times[:-1] if pace > 0 else marks.times[1:])
    own = np.pad(parts / pace, (int(pace < 0), int(pace > 0)), "edge")
    return np.minimum(own, 2 * running_median(own, 3, "reflect"))


def cutter_of(curve: Curve, marker: Marker, fold: float | None) -> Cutter:
    curve = curve.folded(fold)
    marks = marker.marks(curve)
    marks = Marks(marks.times[:2001], marks.turns[:2000])
    parts = np.array([marks.turns - marks.times[:-1], marks.times[1:] - marks.turns])
    first, second = np.median(parts, 1)
    times = np.append(_SHARES * first, first + _SHARES * second)
    rows = stretched(curve, marks, _SHARES, min(first, second) / 64)
    doubts = np.repeat(iqr(parts, 1), len(_SHARES))
    opening, shape = _opening(rows, np.gradient(times), doubts), np.median(rows, 0)
    start, height = times[opening], (shape[opening] - shape.min()) / (np.ptp(shape) or 1)
    # The nearer edge leaves less that may vary between the mark and the start.
    offset = start if start < first else start - first - second
    if isinstance(marker, Trigger) and abs(start - first) < min(start, first + second - start):
        marker, offset = marker._replace(falling=True), start - first
        marks, first, second = marker.marks(curve), second, first
    cutter = Cutter(marker, float(offset), float(first + second), fold)
    paced = [cutter._replace(pace=float(pace)) for pace in (0, first, -second)]
    footed = cutter._replace(foot=int(height < 0.1) - int(height > 0.9))
    return footed if _has_feet(curve, marks, footed) else _paced(curve, marks, paced)


def _has_feet(curve: Curve, marks: Marks, cutter: Cutter) -> bool:
    """Whether the start lies at the foot of the mark's edge, and that is clear in each cycle."""
    if (
        not isinstance(cutter.marker, Trigger)
        or -cutter.offset > _FURTHEST_FOOT * cutter.length / 2
    ):
        return False
    offsets, slack = cutter.offsets(curve, marks), 0.2 * abs(cutter.offset) + cutter.marker.width
    early, late = np.quantile(offsets, [0.15, 0.85])
    clear = np.quantile(np.abs(np.diff(offsets)), 0.3) < slack / 5
    return bool(cutter.foot and clear and early - slack < cutter.offset < late + slack)


def _paced(curve: Curve, marks: Marks, cutters: list[Cutter]) -> Cutter:
    """That with which cycles best agree on the way from mark to start; in doubt the first."""
    misfits = []
    for cutter in cutters:
        way = np.outer(cutter.offsets(curve, marks), np.linspace(0, 1, 8))
        rows = curve.around(marks.times[:, None] + way, cutter.marker.width)
        rows -= rows[:, :1]
        misfits.append(np.abs(rows - np.median(rows, 0)).mean())
    slight = 0.01 * np.ptp(np.quantile(curve.y, [0.01, 0.99]))
    return cutters[np.argmin(misfits) if 1.5 * min(misfits) + slight < misfits[0] else 0]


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
