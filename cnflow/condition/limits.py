"""Limits on features: whether one has been reached, or when it will be."""

import math
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from cnflow.condition.changes import FEWEST, Change
from cnflow.condition.courses import Course, binned
from cnflow.condition.features import Feature
from cnflow.errors import OptionError
from cnflow.patterns import matching, named_by

EXPECTED, REACHED = "expected", "reached"
UPPER, LOWER = "upper", "lower"
_SIDES = {">": UPPER, "<": LOWER}
_RECENT = 9  # values whose median is a feature's present one
_FURTHEST = 10  # times as far as it has grown: nothing is said of later times
_PIECES = 12
_ABSORBED = 1.6  # the fitted course has itself taken up most of the wander
_NORMAL = ndtri((np.arange(21) + 0.5) / 21)


class Limit(NamedTuple):
    value: float
    side: str  # empty if the feature's first values are to tell

    @classmethod
    def parsed(cls, name: str, limit: Any) -> "Limit":
        """From a number, or from text such as ``>38`` for an upper limit."""
        side, value = "", limit
        if isinstance(limit, str) and (side := _SIDES.get(limit.strip()[:1], "")):
            with suppress(ValueError):
                value = float(limit.strip()[1:].removeprefix("="))
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise OptionError(
                f"the limit of {name!r} is {limit!r}; give a number, or its side too, as in '>38'"
            )
        return cls(float(value), side)


def checked_limits(limits: Any, names: list[str]) -> dict[str, Limit]:
    """By the feature's name. A channel's name alone means its mean."""
    if not isinstance(limits or {}, Mapping):
        raise OptionError(
            f'limits is {limits!r}; give values by feature, as in {{"{names[0]}": 2}}'
        )
    wanted: dict[str, Limit] = {}
    for pattern, limit in (limits or {}).items():
        own = named_by(str(pattern), names) or named_by(f"{pattern}: mean", names)
        own = own or matching("feature", names, str(pattern))
        wanted |= dict.fromkeys(own, Limit.parsed(pattern, limit))
    return wanted


class Forecast(NamedTuple):
    limit: Limit
    status: str
    rows: tuple[float, ...] = (np.nan,) * 3  # of the table: the likeliest, the first and the last


def forecast(feature: Feature, change: Change | None, limit: Limit, noun: str) -> Forecast:
    """A limit is reached if the feature is beyond it as it was measured, or under its mean load."""
    measured, even = feature.measured, feature.series
    rows = np.flatnonzero(np.isfinite(measured))
    if len(rows) < _RECENT:
        return Forecast(limit, f"too few {noun}s")
    half = _RECENT // 2
    recent = median_filter(measured[rows], _RECENT)[half:-half]
    limit = limit._replace(side=limit.side or (UPPER if limit.value > recent[0] else LOWER))
    sign = 1 if limit.side == UPPER else -1
    within = sign * (recent - limit.value) < 0
    if len(even.y):
        steady = np.interp(
            rows[half:-half], even.rows, median_filter(even.y, _RECENT, mode="mirror")
        )
        within &= sign * (steady - limit.value) < 0
    if not within[-1]:
        first = np.flatnonzero(within).max(initial=-1) + 1
        return Forecast(
            limit, REACHED, tuple(rows[first + np.array([half * (first > 0), 0, 2 * half])])
        )
    if len(rows) < FEWEST:
        return Forecast(limit, f"too few {noun}s")
    if change is None:
        return Forecast(limit, "not changing")
    if change.course.size * sign < 0:
        return Forecast(limit, "moving away")
    if not change.course.rate:
        return Forecast(limit, "no longer changing")
    at = change.row(reaching(change.series.y, change.course, limit.value))
    if not np.isfinite(at[0]):
        return Forecast(limit, "too far off to tell")
    return Forecast(limit, EXPECTED, tuple(at))


def reaching(y: np.ndarray, course: Course, limit: float) -> np.ndarray:
    """If it goes on growing: the median and the 95 % interval of the place that reaches `limit`.

    Each fitted course goes on as it is, or at its present rate. Real wear comes in fits and starts,
    so the future rate also strays from the course's as far as the past rate has.
    """
    last = len(y) - 1
    weights, onsets, powers, befores, sizes, sds = course.futures.T[..., None, None]
    lead, unrest = _unrest(y, course)
    sizes = sizes + sds * _NORMAL[:, None]
    shares = ((limit - lead - befores) / sizes).clip(1)
    ahead = (last - onsets) * np.concatenate([shares ** (1 / powers) - 1, (shares - 1) / powers], 2)
    ahead = np.where(sizes * course.size > 0, ahead, np.inf)
    ahead = ahead[..., None] * np.exp(unrest * _NORMAL)
    weights = np.broadcast_to(weights[..., None], ahead.shape).ravel()
    ahead = np.quantile(ahead.ravel(), [0.5, 0.025, 0.975], weights=weights, method="inverted_cdf")
    return np.where(ahead > _FURTHEST * (last - course.onset), np.inf, last + ahead)


def _unrest(y: np.ndarray, course: Course) -> tuple[float, float]:
    """How far the feature now leads its course, and by what share its rate has strayed from it."""
    since = slice(min(max(int(course.onset), 0), len(y) - FEWEST), None)
    residuals = (y - course.fitted)[since]
    pieces = min(len(residuals) // 4, _PIECES)
    fine, coarse = (binned(residuals, count) for count in (4 * pieces, pieces))
    # Noise with a short memory falls to a quarter in pieces four times as long. Wander does not.
    chance = np.mean(np.diff(fine) ** 2) / 4
    strayed = max(np.mean(np.diff(coarse) ** 2) - 1.5 * chance, 0)
    gain = np.mean(np.diff(binned(course.fitted[since], pieces)) ** 2)
    lead = fine[-1] * strayed / (strayed + 4 * chance + 1e-300)
    return float(lead), min(_ABSORBED * math.sqrt(strayed / (gain + 1e-300)), 1)
