"""The windows in which a machine stands still, which say nothing of its health."""

import numpy as np

_NOTHING, _REST, _RUNNING = 0.02, 0.1, 0.3  # of the running level
_FEWEST_RUNNING = 5


def at_rest(levels: np.ndarray) -> np.ndarray:
    """Where a current, a speed or a vibration is next to nothing. `levels` has a column for each.

    One channel that falls to zero once may be a failed sensor, so it takes two stops or two
    channels.
    """
    stopped = [each for y in levels.T if (each := _stopped(y)) is not None]
    if not stopped:
        return np.zeros(len(levels), bool)
    votes = np.sum(stopped, 0)
    resting = votes > len(stopped) / 2
    spells = np.sum(np.diff(resting, prepend=False) & resting)
    # Where it runs for only a few windows at a time, stopping is part of its work.
    lasts = np.sum(~resting) > _FEWEST_RUNNING * spells
    return resting & (lasts and (spells > 1 or len(stopped) > 1))


def _stopped(y: np.ndarray) -> np.ndarray | None:
    """None unless it is either near zero or well above."""
    known = y[np.isfinite(y)]
    if len(known) < 8:
        return None
    # A later level may be a worn machine's, unless there was next to nothing at first.
    level, later = (np.quantile(each, 0.95) for each in (known[: len(known) // 4], known))
    level = later if level < _NOTHING * later else level
    low = np.abs(known) < _REST * level
    between = (known < _RUNNING * level) & ~low
    if known.min() < -_REST * level or not low.any():
        return None
    stops = np.sum(np.diff(low))
    if between.sum() > min(stops, low.sum() / 2) + 0.01 * len(known):
        return None
    return np.abs(y) < _REST * level
