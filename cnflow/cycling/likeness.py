"""How well a set of marks cuts a signal into cycles: by how much each resembles its neighbours."""

from typing import NamedTuple

import numpy as np

from cnflow.cycling.curve import Curve, running_median
from cnflow.cycling.markers import MOST_MOVES, Marks

FEWEST_CYCLES = 3
_POINTS = 20  # on each side of the turn
_RESOLUTION = 32  # averages to a cycle
_TREND_CYCLES = 7
_PURE = 0.95  # of a shape's variance, in its fundamental
_STILL = 0.06  # of a cycle's height: the most by which a machine at rest strays
_SHORTEST_BURST = 5  # samples; anything briefer may be a fault of the sensor
_CHANCE = 4.2  # 2.4 standard deviations of the logarithm of a mean square, times the root of n
_NORMAL_IQR = 1.349  # scipy's `iqr` takes nine times as long, for each marker that is tried


class Likeness(NamedTuple):
    cycles: int
    length: float  # of the median cycle
    uneven: float  # the median of the logarithm of their lengths' ratio
    good: float  # the share of the signal's activity that lies in cycles like their neighbours
    own: float  # the share of its variance that lies within cycles rather than between them
    moves: int  # above 1 if every so many of these cycles make one true cycle
    sine: bool  # as are hum, a resonance and the day's warmth
    height: float  # of its taller cycles
    rests: bool  # at one level between bursts of work, which may then come at any time

    @property
    def evidence(self) -> float:
        """Any signal has some cuts that look alike; so where shapes differ, lengths must agree."""
        return self.good * float(np.exp(-3 * (1 - self.good) * self.irregular))

    @property
    def irregular(self) -> float:
        """Uneven lengths count for less if it rests, as noise and wander never do."""
        return min(self.uneven, 0.2) if self.rests else self.uneven

    @property
    def repeats(self) -> bool:
        """Whether the evidence is beyond that of noise, wander and random programmes."""
        luck = min(1 + 30 * self.uneven, 2.5) / self.cycles  # seldom gives equal lengths
        return self.evidence > 0.05 + 0.7 * min(self.irregular, 0.6) + luck

    @property
    def merit(self) -> float:
        """Of two ways to cut that are as good, the one with more cycles."""
        return self.evidence * self.own**0.1 * self.cycles**0.02


def stretched(curve: Curve, marks: Marks, shares: np.ndarray, width: float) -> np.ndarray:
    """A row for each cycle: its values at these shares of its first part, then of its second."""
    start, turn, end = marks.times[:-1, None], marks.turns[:, None], marks.times[1:, None]
    times = np.hstack([start + shares * (turn - start), turn + shares * (end - turn)])
    return curve.around(times, max(width, curve.step))


def likeness(curve: Curve, marks: Marks) -> Likeness:
    lengths = np.diff(marks.times)
    firsts = (marks.turns - marks.times[:-1]) / lengths
    length, first = float(np.median(lengths)), float(np.median(firsts))
    width = length * min(1 / _RESOLUTION, first / 3, (1 - first) / 3)
    rows = stretched(curve, marks, (np.arange(_POINTS) + 0.5) / _POINTS, width)
    weights = np.repeat([first, 1 - first], _POINTS) / _POINTS
    phases = np.cumsum(weights) - weights / 2
    usual, height = np.quantile(np.ptp(rows, 1), [0.5, 0.9]).tolist()
    rests = min(first, 1 - first) * length >= _SHORTEST_BURST * curve.step and any(
        share > 0.25 and max(_strays(part), curve.quantum / 2) < _STILL * usual
        for share, part in zip((first, 1 - first), np.split(rows, 2, 1), strict=True)
    )
    levels, number = rows @ weights, np.arange(len(rows)) - (len(rows) - 1) / 2
    levels -= number * (levels @ number) / (number @ number)
    between = (np.ptp(np.quantile(levels, [0.25, 0.75])) / _NORMAL_IQR) ** 2
    levelled = _levelled(rows, weights, phases)
    if np.median(np.ptp(levelled, 1)) > 1.5 * curve.quantum:  # any slope rounds to a staircase
        rows = levelled
    low, high = np.quantile(rows, [0.01, 0.99])
    rows = rows.clip(low - (high - low) / 4, high + (high - low) / 4)  # faults of the sensor
    means = rows @ weights
    variances = (rows - means[:, None]) ** 2 @ weights + 1e-300

    def unlike(lag: int) -> np.ndarray:
        squares = (rows[lag:] - rows[:-lag]) ** 2 @ weights
        return np.minimum(squares / (variances[lag:] + variances[:-lag]), 1)

    def uneven(lag: int) -> np.ndarray:
        return np.abs(np.log(lengths[lag:] / lengths[:-lag]))

    shapes, spans = unlike(1), uneven(1)
    good = (1 - np.median(shapes)) ** 3 * _usual(shapes, 0.02) * _usual(spans, 0.2)
    activity = _activity(curve, marks, rows, firsts, width)
    covered = good @ activity[1:-1] / (activity.sum() + 1e-300)

    lags = range(1, min(MOST_MOVES, len(rows) // FEWEST_CYCLES) + 1)
    apart = [np.mean(unlike(k) + np.minimum(uneven(k), 0.5) ** 2) + 0.02 for k in lags]
    # Among few cycles, one of the lags is often closer by chance.
    closer = min(0.6, np.exp(-_CHANCE / len(rows) ** 0.5))
    moves = 1 + int(np.argmax(np.array(apart) < min(1.3 * min(apart), closer * apart[0])))
    within, shape = np.median(variances), rows.mean(0) - means.mean()
    fundamental = 2 * abs(shape * np.exp(2j * np.pi * phases) @ weights) ** 2
    return Likeness(
        len(rows),
        length,
        float(np.median(spans)),
        float(covered * good.mean() ** 0.05),
        float(within / (within + between)),
        moves,
        bool(fundamental > _PURE * (shape**2 @ weights)),
        height,
        rests,
    )


def _strays(part: np.ndarray) -> float:
    """How far this part of a cycle, once it has settled, is from one level with the last one's."""
    late = part[:, _POINTS // 2 : -2]
    return float(np.median(np.ptp(np.hstack([late[1:], late[:-1]]), 1))) / 2


def _levelled(rows: np.ndarray, weights: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Without the trend that several cycles share. A level of a cycle's own still tells it apart.

    The trend is taken out within the cycles too, or any cuts of a slope would look alike.
    """
    climbs = running_median(np.diff(rows @ weights), _TREND_CYCLES, "reflect")
    climbs = np.append(climbs, climbs[-1])[:, None]
    return rows - (np.cumsum(climbs, 0) - climbs) - climbs * phases


def _usual(differences: np.ndarray, slight: float) -> np.ndarray:
    """Near 1 for a cycle that is as like one of its neighbours as most are, and else near 0."""
    nearest = np.minimum(np.append(differences, 9), np.append(9, differences))
    return 1 / (1 + (nearest / (slight + 3 * np.median(differences))) ** 4)


def _activity(
    curve: Curve, marks: Marks, rows: np.ndarray, firsts: np.ndarray, width: float
) -> np.ndarray:
    """In usual cycles: before the first mark, in each cycle, and after the last mark.

    Idle time counts for nothing, and a wild stretch for little more than its samples.
    """
    weights = np.repeat(np.c_[firsts, 1 - firsts], _POINTS, 1) / _POINTS
    spreads = ((rows - (rows * weights).sum(1, keepdims=True)) ** 2 * weights).sum(1)
    ends = np.linspace([curve.x[0], marks.times[-1]], [marks.times[0], curve.x[-1]], 64).T
    before, after = curve.around(ends, max(width, curve.step)).var(1)
    samples = np.diff(np.searchsorted(curve.x, marks.times), prepend=0, append=len(curve.x))
    usual = np.median(spreads) + 1e-300
    activity = np.minimum(np.r_[before, spreads, after], 4 * usual) / usual
    activity *= samples / max(np.median(samples[1:-1]), 1)
    activity[[0, -1]] = np.maximum(activity[[0, -1]] - 1, 0)
    return activity
