"""Which channels only add up the machine's work or its hours. Their growth would pass for wear."""

import numpy as np

from cnflow.cycling.curve import Curve

_TOTALS = {"wh", "kwh", "mwh", "j", "kj", "mj", "ah", "m3", "m³", "nm3", "l", "h", "min", "s"}
_CLOCK_RATES = 1 / np.array([1e-3, 1, 60, 3600, 86400])  # a second's worth of each unit of time


def only_counts(curve: Curve, starts: np.ndarray, units: str) -> bool:
    """Whether it rises in most cycles, is hardly ever reset, and does so as a meter would.

    A temperature or a filter's pressure may rise as cleanly, but pays no heed to the cycle.
    """
    rises = np.diff(np.interp(starts, curve.x, curve.y))
    steps = np.diff(curve.y[(curve.x >= starts[0]) & (curve.x <= starts[-1])])
    if np.mean(rises > 0) <= 0.7 or np.sum(steps < 0) >= len(starts) / 10:
        return False
    rate = np.mean(rises[rises >= 0]) / np.mean(np.diff(starts)[rises >= 0])
    if units.lower() in _TOTALS or np.isclose(rate, _CLOCK_RATES, 0.01, 0).any():
        return True
    if np.count_nonzero(steps) < 1.1 * len(starts) and (steps % 1).any():
        return False  # a gauge that is read once in a cycle
    # The share of a cycle's rise that has come by each share of its time; even, if it pays no heed.
    shares = np.linspace(0, 1, 9)
    rows = np.interp(starts[:-1, None] + np.outer(np.diff(starts), shares), curve.x, curve.y)
    ahead = (rows - rows[:, :1])[rises > 0] / rises[rises > 0, None] - shares
    return bool((np.abs(ahead.mean(0)) > 0.01 + 4 * ahead.std(0) / len(ahead) ** 0.5).any())
