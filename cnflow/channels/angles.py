"""Angles that wrap, as a compass does at north, are analysed as if they went on turning."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import convolve1d

_DEGREES = re.compile(r"(?i)(°|º|(arc_?|angular_)?deg(rees?)?)(_?(true|T|east)|_E)?")
_RADIANS = re.compile(r"(?i)rad(ians?)?")
_STANDARD_NAMES = re.compile(
    r"(^|_)(direction|angle|azimuth|course|yaw|orientation|longitude)(_|$)"
)
# A channel wraps if it spans nearly a turn and no more. A narrower one's large steps are real.
_LEAST_SPAN, _MOST_SPAN = 5 / 6, 1.01  # turns
# These outvote one wild sample, and unlike a plain mean they never reverse a fast rotation.
_BINOMIAL = np.array([1.0, 4, 6, 4, 1])


def full_turn(attrs: Mapping[Any, Any]) -> float | None:
    """In a variable's units; None unless those, or else its CF standard name, mean an angle."""
    units = str(attrs.get("units") or "").strip()
    if _RADIANS.fullmatch(units):
        return 2 * np.pi
    by_name = not units and _STANDARD_NAMES.search(str(attrs.get("standard_name", "")))
    return 360.0 if by_name or _DEGREES.fullmatch(units) else None


def unwrapped(values: np.ndarray, turn: float | None) -> np.ndarray:
    """`values`, each moved by whole turns to lie near its neighbours; NaN is passed over."""
    if turn is None or not _wraps(values, turn):
        return values
    valid, result = ~np.isnan(values), values.copy()
    # From sample to sample, one outlier could put all that follows a turn off.
    pointers = convolve1d(np.exp(2j * np.pi / turn * values[valid]), _BINOMIAL, mode="nearest")
    turns = np.rint(np.unwrap(np.angle(pointers)) / (2 * np.pi) - values[valid] / turn)
    result[valid] += turn * (turns - turns[0])
    return result


def wrapped(levels: np.ndarray, recorded: np.ndarray, turn: float | None) -> np.ndarray:
    """Levels of the `unwrapped` channel, in the range of the `recorded` one: from 0, or about 0."""
    if turn is None or not _wraps(recorded, turn):
        return levels
    low = -turn / 2 if np.nanmin(recorded) < -turn / 4 else 0
    return low + (levels - low) % turn


def _wraps(values: np.ndarray, turn: float) -> bool:
    values = values[~np.isnan(values)]
    if len(values) < 2 or not _LEAST_SPAN < np.ptp(values) / turn <= _MOST_SPAN:
        return False
    return bool(np.abs(np.diff(values)).max() > turn / 2)
