"""What a refit measures on the samples themselves: the paper's errors, and a step's place.

`left` holds the coefficients of the polynomial before the knot, and `jumps` what the one after
it adds, both in u = (x - origin) / unit.
"""

import math

import numpy as np

from cnflow.compiled import Record, inner
from cnflow.core.series import Series
from cnflow.detector import flags

_NEGLIGIBLE = 30.0  # a place this much less likely, in natural logarithms, has no weight
_HALF_WAY_SDS = 5.0  # a sample this far from both sides of a step was taken while it went on


@inner
def _polynomial(c: np.ndarray, u: float, straight: bool) -> float:
    if straight:
        return c[0] + u * c[1]
    return c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * (c[4] + u * (c[5] + u * c[6])))))


@inner
def sum_errors(
    series: Series,
    knot: Record,
    sample: int,
    origin: float,
    unit: float,
    left: np.ndarray,
    jumps: np.ndarray,
    result: Record,
) -> None:
    """The paper's three errors, on the samples of the knot's own window."""
    approximation = combined = extrapolation = 0.0
    straight = left[2] == 0 and jumps[2] == 0 and jumps[3] == 0
    for side in range(2):
        first, stop = (sample, knot.high) if side else (knot.low, sample)
        x, y = series.x[first:stop], series.y[first:stop]
        to_left = to_right = 0.0
        for i in range(len(x)):
            u = (x[i] - origin) / unit
            off_left, difference = (
                y[i] - _polynomial(left, u, straight),
                _polynomial(jumps, u, straight),
            )
            to_left += off_left**2
            to_right += (off_left - difference) ** 2
            combined += difference**2
        approximation += to_right if side else to_left
        extrapolation += to_left if side else to_right
    result.approximation_error, result.combined_error = approximation, combined
    result.extrapolation_error = extrapolation


@inner
def place_step(
    series: Series,
    knot: Record,
    origin: float,
    unit: float,
    left: np.ndarray,
    jumps: np.ndarray,
    result: Record,
) -> None:
    """The mean and spread of the step's place, weighting each interval by its likelihood."""
    x, y = series.x, series.y
    # Each sample that a place is wrong lowers its log likelihood by jump**2 / (2 variance).
    reach = 2 * _NEGLIGIBLE * knot.variance / max(jumps[0] ** 2, 1e-300)
    doubt = int(min(4 + (knot.high - knot.low) / 128 + reach, len(y)))
    first, last = max(knot.sample - doubt, knot.low + 1), min(knot.sample + doubt, knot.high - 1)
    total = mean = square = 0.0
    cost, least = 0.0, 0.0
    for i in range(first, last + 1):
        if cost < least:
            shrink, least = math.exp(cost - least), cost
            total, mean, square = total * shrink, mean * shrink, square * shrink
        if cost < least + _NEGLIGIBLE:
            length, middle = x[i] - x[i - 1], 0.5 * (x[i] + x[i - 1]) - origin
            weight = math.exp(least - cost) * (length + 1e-9)
            total, mean = total + weight, mean + weight * middle
            square += weight * (middle**2 + length**2 / 12)
        u = (x[i] - origin) / unit
        off_left = y[i] - _polynomial(left, u, False)
        off_right = off_left - _polynomial(jumps, u, False)
        cost += (off_left**2 - off_right**2) / (2 * knot.variance)
        between = off_left * off_right < 0 and knot.sample - 1 <= i <= knot.sample
        if between and min(off_left**2, off_right**2) > _HALF_WAY_SDS**2 * knot.variance:
            result.quality = flags.ROUNDED
    result.place = origin + mean / total
    result.time_sd = math.sqrt(max(square / total - (mean / total) ** 2, 0.0))
