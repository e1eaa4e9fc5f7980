"""Which corners of a noise-free signal were meant.

A historian that joins or holds its stored points makes exact corners, and so does a slow drift
through a coarse converter. A programme differs from them: it repeats, it holds between its ramps,
it turns round at every corner, or it has few pieces.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

_NEAR = 16  # knots that show a pattern
_SAME = 0.02  # of the rises beside a level
_LONGEST_CYCLE = 48  # knots
_AMID, _STANDING_OUT = 100, 10.0  # usual gaps between stored points; usual rises
_LONG = 50  # samples
_FEW, _FEW_WITHIN = 48, 32_768  # knots; samples on each side


def is_meant(y: np.ndarray, fits: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """For each of `fits`, whether it is part of a programme. `linked` are the explained pieces."""
    sample, order, level = fits["sample"], fits["order"], fits["level"]
    rises = np.abs(np.diff(level, prepend=y[0], append=y[-1]))
    # A step may lie anywhere between two samples, so on a slope its level is that uncertain.
    slack = _SAME * (rises[:-1] + rises[1:]) + (order == 0) * np.abs(y[sample - 1] - y[sample - 2])
    repeats = _repeats(level, slack, linked)
    holding = _in_runs((np.minimum(rises[:-1], rises[1:]) < slack) & (order == 1), linked, _NEAR)
    turns = (np.diff(level, prepend=y[0]) * np.diff(level, append=y[-1]) < 0) & (order == 1)
    planned = repeats | holding | _in_runs(turns, linked, 3 * _NEAR) | _are_few(fits, linked)
    staircase, steps = np.zeros(len(fits), bool), order == 0
    staircase[steps] = _is_staircase(level[steps], np.abs(fits["jump"][steps]))
    staircase[~steps] = _is_staircase(level[~steps], np.maximum(rises[:-1], rises[1:])[~steps])
    return (order == 2) & linked[:-1] & linked[1:] | planned & (~staircase | repeats & ~steps)


def is_stored_point(y: np.ndarray, knots: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Which of `knots` lie amid the fits of `stored` points, and are no larger or wider than they.

    Once a historian's lines are rounded, the network takes the rounding for noise.
    """
    if len(stored) <= _FEW:
        return np.zeros(len(knots), bool)
    at = knots["fit"]["sample"]
    first = (np.searchsorted(stored["sample"], at) - _NEAR).clip(0, len(stored) - 2 * _NEAR)
    samples, levels = (
        stored[name][first[:, None] + np.arange(2 * _NEAR)] for name in ("sample", "level")
    )
    gap, rise = (np.median(np.abs(np.diff(each)), 1) for each in (samples, levels))
    amid = np.abs(samples - at[:, None]).max(1) < _AMID * gap
    near = y[(at[:, None] + gap.astype(int)[:, None] * [-1, 0, 1]).clip(0, len(y) - 1)]
    # What builds up over many stored points shows in the levels on both sides.
    trend = np.ptp(levels, axis=1) > _STANDING_OUT * rise
    sharpest = np.abs(stored["jump"])[first[:, None] + np.arange(2 * _NEAR)].max(1)
    amid &= (knots["fit"]["order"] != 1) | (np.abs(knots["fit"]["jump"]) < _STANDING_OUT * sharpest)
    return amid & ~trend & (np.ptp(near, axis=1) < _STANDING_OUT * rise)


def _in_runs(marked: np.ndarray, linked: np.ndarray, length: int) -> np.ndarray:
    """Those of `marked` that lie in an unbroken run of at least `length`."""
    run = np.cumsum(~marked | ~linked[: len(marked)] | np.append(True, ~marked[:-1]))
    return marked & (np.bincount(run)[run] >= length)


def _repeats(level: np.ndarray, slack: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """Knots whose levels come back in the same order, for a whole cycle and at least `_NEAR`."""
    repeats = np.zeros(len(level), bool)
    for cycle in range(1, min(_LONGEST_CYCLE, len(level) - _NEAR) + 1):
        same = np.abs(level[cycle:] - level[:-cycle]) < np.maximum(slack[cycle:], slack[:-cycle])
        same = _in_runs(same, linked, max(cycle, _NEAR))
        repeats[cycle:] |= same
        repeats[:-cycle] |= same
        if repeats.all():
            break
    return repeats


def _are_few(fits: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """Knots with few others in sight. Their pieces are long, or no unexplained one hides more."""
    sample, sides = fits["sample"], np.minimum(fits["support_left"], fits["support_right"])
    first, stop = (np.searchsorted(sample, sample + way * _FEW_WITHIN) for way in (-1, 1))
    is_long = (sides >= _LONG) & (fits["order"] > 0)  # a last digit may hold for long
    breaks = np.append(0, np.cumsum(~linked))
    return (stop - first <= _FEW) & ((breaks[stop + 1] == breaks[first]) | is_long)


def _is_staircase(level: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Knots among rises that are all alike and add up: the digits of a converter."""
    size = 2 * _NEAR + 1
    highest, lowest = maximum_filter1d(rises, size), minimum_filter1d(rises, size)
    span = maximum_filter1d(level, size) - minimum_filter1d(level, size)
    return (highest < 1.1 * lowest) & (span > 1.5 * highest)
