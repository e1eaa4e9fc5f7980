"""Two ways to mark one instant in each cycle, which go on working on later data.

Both give the marks, and for each the *turn*: an instant before the next mark from which the cycle
may take longer or shorter. Cycles are compared with both parts stretched to fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from cnflow.cycling.curve import Curve, running_median

MOST_MOVES = 12  # of a cycle
_RISE_FRAMES, _LEVEL_FRAMES = 4, 97
_FEWEST_PAUSES, _PAUSE_RATIO = 6, 1.6  # of the shortest pause to the longest stay between moves
_OVERLAP = 0.3  # of a pattern, by which two matches may overlap


class Marks(NamedTuple):
    times: np.ndarray
    turns: np.ndarray  # one fewer


class Trigger(NamedTuple):
    """As on an oscilloscope: it marks each passing of `high` that follows one of `low`.

    It watches the level, or the rise over a few frames, which ignores a wandering base.
    """

    width: float
    on_rise: bool
    low: float
    high: float
    bounces: tuple[float, float] = (0, 0)  # shorter stays at `low`, and at `high`, do not count
    falling: bool = False  # it marks the passings of `low` instead

    def marks(self, curve: Curve) -> Marks:
        return self.passings(*watched(curve, self.width, self.on_rise))

    def passings(self, x: np.ndarray, y: np.ndarray) -> Marks:
        side = (y >= self.high).view(np.int8) - (y <= self.low).view(np.int8)
        at = np.flatnonzero(np.diff(side, prepend=0))
        at = at[side[at] != 0]
        at = at[1:][np.diff(side[at]) != 0]
        up = side[at] > 0
        beyond = (y[at] - np.where(up, self.high, self.low)) / (y[at] - y[at - 1])
        times = x[at] - beyond * (x[at] - x[at - 1])
        for is_high, shortest in enumerate(self.bounces):
            brief = np.flatnonzero((np.diff(times) < shortest) & (up[:-1] == is_high))
            times, up = (np.delete(each, np.append(brief, brief + 1)) for each in (times, up))
        times = times[int(len(up) and up[0] == self.falling) :]
        return Marks(times[::2], times[1:-1:2])

    def debounced(self, marks: Marks) -> Iterator["Trigger"]:
        """Deaf to stays that are brief beside the usual ones of `marks`, and beside the others.

        Then, where stays are either short or long, to all short ones: they part a cycle's moves.
        """
        stays = np.array([marks.times[1:] - marks.turns, marks.turns - marks.times[:-1]])
        low, high = np.median(stays, 1).tolist()
        bounces = min(low / 10, high / 2), min(high / 10, low / 2)
        yield self._replace(bounces=bounces)
        count = len(marks.turns)
        for is_high, own in enumerate([] if self.on_rise else stays):
            ranked = np.sort(own)[count // 4 : -max(count // MOST_MOVES, _FEWEST_PAUSES)]
            ratios = ranked[1:] / ranked[:-1]
            if ratios.max(initial=0) > _PAUSE_RATIO:
                between = float(ranked[ratios.argmax()] * ratios.max() ** 0.5)
                if are_moves(np.diff(np.flatnonzero(own > between))):
                    yield self._replace(
                        bounces=(bounces[0], between) if is_high else (between, bounces[1])
                    )


def are_moves(counts: np.ndarray) -> bool:
    """Whether most cycles hold several marks, and about as many as the one before."""
    return bool(np.mean((counts[1:] > 1) & (np.abs(np.diff(counts)) < 0.15 * counts[1:])) > 0.7)


def watched(curve: Curve, width: float, on_rise: bool) -> tuple[np.ndarray, np.ndarray]:
    """Frames in pairs, so that a brief pulse is as high wherever their borders fall."""
    x, y = curve.frames(width)
    x, y = (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2
    if on_rise:
        return (x[_RISE_FRAMES:] + x[:-_RISE_FRAMES]) / 2, y[_RISE_FRAMES:] - y[:-_RISE_FRAMES]
    return x, y


class Pattern(NamedTuple):
    """For cycles of several like moves: it fires where a whole shape fits, at any level."""

    width: float
    shape: list[list[float]]  # a row with a mean of 0 for each of the frames' `aspects`
    reach: float = 0
    anchor: int = 0  # the frame that times a match; one in a pause may have stood for any length

    def marks(self, curve: Curve) -> Marks:
        x, y = curve.frames(self.width)
        at, gains = self.matches(aspects(y, self.reach))
        before, best, after = (gains[at + k] for k in (-1, 0, 1))
        fraction = (after - before) / (2 * np.maximum(2 * best - before - after, 1e-300))
        times = x[at + self.anchor] + (fraction - self.anchor) * self.width
        rigid = np.minimum(len(self.shape[0]) * self.width, 0.95 * np.diff(times))
        return Marks(times, times[:-1] + rigid)

    def matches(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frames at which it begins, and for all how much of the squares it would explain."""
        shape = np.array(self.shape)
        if rows.shape[1] < shape.shape[1]:
            return np.zeros(0, int), rows[0]
        gains = 2 * np.sum(list(map(np.correlate, rows, shape)), 0) - np.sum(shape**2)
        return find_peaks(gains, height=0, distance=(1 - _OVERLAP) * shape.shape[1])[0], gains


def aspects(y: np.ndarray, reach: float) -> np.ndarray:
    """The frames. Or, given a `reach`, their `swings` limited to about that, and those's sizes.

    A logger that is too slow for a move catches it at any height and of either sign. All that
    repeats then is when the signal is lively, and a few spikes must not outweigh that.
    """
    if not reach:
        return y[None]
    limited = np.tanh(swings(y) / reach)
    return np.array([limited, 2 * np.abs(limited)])  # a size has half the range


def swings(y: np.ndarray) -> np.ndarray:
    return y - running_median(y, _LEVEL_FRAMES, "symmetric")


Marker = Trigger | Pattern
