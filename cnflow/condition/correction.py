"""Take off what the load, the calendar and the machine's stops do to a feature.

They are fitted together with a free curve in time, a random walk, so that they do not take the
wear with them.
"""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from cnflow.condition.changes import FEWEST
from cnflow.condition.noise import tamed, walk_variances, waves

_FREEST = 5  # the weakest walk, under which a dozen half waves are free to be wear
_VALUES_PER_TERM, _SIGNIFICANT = 3, 3
_MOST_POINTS = 16
_JUMP_SCATTERS, _LONG_PAUSE = 5, 10
_BRIEF = 0.02  # of the record
_DAY_HARMONICS = 4
_LAGS = (2, 8, 32)  # rows, by which a temperature may follow its load


def load_terms(given: np.ndarray) -> list[np.ndarray]:
    """From the columns of `given`, the most needed first: themselves, products, and lags."""
    columns = [(each - np.nanmean(each)) / sd for each in given.T if (sd := _sd(each))]
    if columns:  # a few operating points each get a level of their own
        rounded = np.rint(4 * np.nan_to_num(np.column_stack(columns)))
        points, which = np.unique(rounded, axis=0, return_inverse=True)
        if len(points) <= _MOST_POINTS:
            return [*(1.0 * (which == k) for k in range(1, len(points))), *columns]
    products = [a * b for a, b in combinations_with_replacement(columns, 2)]
    return [*columns, *products, *(each for lag in _LAGS for each in lagged(columns, lag))]


def _sd(values: np.ndarray) -> float:
    return float(np.nanstd(values)) if np.isfinite(values).any() else 0.0


def lagged(columns: list[np.ndarray], lag: float) -> list[np.ndarray]:
    keep, filled = (
        np.exp(-1 / lag),
        (pd.Series(each).ffill().bfill().to_numpy() for each in columns),
    )
    return [y[0] + lfilter([1 - keep], [1, -keep], y - y[0]) for y in filled]


def stop_terms(resting: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
    """A machine that has stood is cold for a while. It may have stood while nothing was logged."""
    pauses = np.diff(starts, prepend=starts[:1]).astype(float)
    missed = pauses / np.median(pauses[1:]) if len(starts) > 1 else pauses
    missed = np.where(missed > _LONG_PAUSE, missed, 0)
    if not (resting.any() or missed.any()):
        return []
    return [lagged([resting + lag * -np.expm1(-missed / lag)], lag)[0] for lag in _LAGS]


def calendar_terms(clock: pd.DatetimeIndex) -> list[np.ndarray]:
    """The time of day from two days on, and the weekend or the day of the week later still."""
    days = (clock[-1] - clock[0]) / pd.Timedelta(days=1)
    angle = 2 * np.pi * ((clock - clock.normalize()) / pd.Timedelta(days=1)).to_numpy()
    daily = [f(k * angle) for k in range(1, _DAY_HARMONICS + 1) for f in (np.sin, np.cos)]
    weekend = 1.0 * (clock.day_of_week >= 5)
    terms = daily * (days >= 1.9 and len(clock) >= 3 * days) + [weekend] * (days >= 8)
    if days >= 21:
        terms += [1.0 * (clock.day_of_week == day) for day in (0, 1, 2, 3, 5)]
        terms += [weekend * each for each in daily[:4]] * (len(clock) >= 3 * days)
    return terms


def corrected(values: np.ndarray, terms: list[np.ndarray]) -> np.ndarray:
    """Each column as it would be under the record's mean conditions; NaN where they are unknown."""
    if not terms:
        return values
    design, result = np.column_stack(terms), np.full(values.shape, np.nan)
    valid = np.isfinite(values) & np.isfinite(design).all(1)[:, None]
    alike: dict[bytes, list[int]] = {}
    for column, rows in enumerate(valid.T):
        alike.setdefault(rows.tobytes(), []).append(column)
    for columns in alike.values():
        if (rows := valid[:, columns[0]]).sum() >= FEWEST:
            own = values[rows][:, columns]
            result[np.ix_(rows, columns)] = own - _effect(own, design[rows])
    return result


def _effect(y: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Least squares in white noise plus the random walk that suits each column best.

    Each term is taken less what those before it explain, and is used only if it is significant.
    """
    count = len(y)
    design = design[:, np.ptp(design, axis=0) > 1e-6][:, : count // _VALUES_PER_TERM]
    if not design.size:
        return 0 * y
    design = design - design.mean(0)
    terms, variances = waves(design), 1 + walk_variances(count)[_FREEST::2]
    grams = np.array([(terms.T / each) @ terms for each in variances])
    grams += 1e-10 * grams.max((1, 2), keepdims=True) * np.eye(len(terms.T))
    inverses = np.linalg.inv(np.linalg.cholesky(grams))

    def fit(values: np.ndarray) -> np.ndarray:
        own, columns = waves(values), np.arange(values.shape[1])
        parts = inverses @ np.array([(terms.T / each) @ own for each in variances])
        left = np.maximum((1 / variances) @ own**2 - np.sum(parts**2, 1), 1e-300)
        best = np.argmin(count * np.log(left) + np.log(variances).sum(1)[:, None], 0)
        parts, noise = parts[best, :, columns], left[best, columns] / (count - len(terms.T))
        parts *= parts**2 > _SIGNIFICANT**2 * noise[:, None]
        return design @ np.einsum("cij,ci->jc", inverses[best], parts)

    effect = fit(y)
    for _ in range(2):
        if (some := effect.any(0)).any():
            left = [_without_jumps(each) for each in (y - effect)[:, some].T]
            effect[:, some] = fit(effect[:, some] + np.column_stack(left))
    return effect


def _without_jumps(y: np.ndarray) -> np.ndarray:
    """A repair at the weekend must not pass for what weekends do, nor may an odd value.

    Nor may a rise within one morning pass for what mornings do: it is a jump over more rows.
    """
    y = tamed(y, 0)
    for span in sorted({1, max(int(_BRIEF * len(y)), 1)}):
        steps = uniform_filter1d(np.diff(y, prepend=y[0]), span)
        least = max(_JUMP_SCATTERS * np.quantile(np.abs(steps), 0.68), np.abs(steps).max() / 2)
        y = y - np.cumsum(steps * (np.abs(steps) > least))
    return y
