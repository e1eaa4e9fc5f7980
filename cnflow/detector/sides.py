"""One side of a knot's fit: how many samples it takes, its degree, and its noise.

A side is cut into at most 16 equal parts, whose means are fitted. Their scatter shows the noise
at the scale that matters to the fit, whatever its colour.
"""

from typing import NamedTuple

import numpy as np

from cnflow.compiled import inner
from cnflow.paper.coupling import Coupled, triangulate

TERMS = 7  # up to degree 4, and two more that show what it leaves out
PARTS = 2 * TERMS + 2  # as many as a row of `Coupled.joint` holds
_SPARE_DEGREES = 2  # above the order, for a side that curves
_CHANCE = 9.0  # variances: two further terms reach this in one draw of a hundred
_COLOUR = 1.45  # parts are shorter than the side, so they show too little of a noise's colour


class Frame(NamedTuple):
    """A fit sees (time - origin) / unit and value - level, so that it loses no digits."""

    origin: float
    unit: float
    level: float


@inner
def reduce(
    x: np.ndarray,
    y: np.ndarray,
    first: int,
    stop: int,
    frame: Frame,
    terms: int,
    side: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Fill `side` from the samples `first` to `stop`. `columns` is room for the parts."""
    parts, per_unit, low = min(stop - first, PARTS), 1 / frame.unit, first
    for part in range(parts):
        count = first + (stop - first) * (part + 1) // parts - low
        mean = square = value = 0.0
        for i in range(np.uint64(low), np.uint64(low + count)):
            u = x[i] - x[low]
            mean, square, value = mean + u, square + u * u, value + (y[i] - frame.level)
        spread = (square / count - (mean / count) ** 2) * per_unit**2
        mean = (mean / count + (x[low] - frame.origin)) * per_unit
        # The mean powers of the part's times, from their first two moments.
        lower, power = 0.0, np.sqrt(count)
        columns[terms, part] = value / power
        for k in range(terms):
            columns[k, part] = power
            lower, power = power, mean * power + k * spread * lower
        low += count
    triangulate(columns, terms, parts, side)


@inner
def terms_for(order: int) -> int:
    return min(order + _SPARE_DEGREES + 3, TERMS)


@inner
def _white(whites: np.ndarray, samples: int) -> float:
    """Of `whites`, one for each level, that on the scale of a side's parts."""
    level = 0
    while level + 1 < len(whites) and PARTS << (level + 1) <= samples:
        level += 1
    return whites[level]


@inner
def _noise(side: np.ndarray, samples: int, degree: int, white: float) -> float:
    """The variance of a sample as the parts show it, plus what a bent course adds to that."""
    next_two, beyond = 0.0, side[TERMS, TERMS]
    for k in range(degree + 1, TERMS):
        if k <= degree + 2:
            next_two += side[k, TERMS] ** 2
        else:
            beyond += side[k, TERMS] ** 2
    freedom = min(samples, PARTS) - degree - 1
    rough = max(white, beyond / max(freedom - 2, 1))
    excess = max((next_two + beyond) / max(freedom, 1) - white, 0.0)
    return white + _COLOUR * excess + max(next_two - _CHANCE * rough, 0.0)


@inner
def variance(fit: Coupled, side: int, samples: int, whites: np.ndarray, told: bool) -> float:
    """The variance that a sample of this side counts with, a model's misfit included."""
    white = _white(whites, samples)
    return white if told else _noise(fit.sides[side], samples, fit.degrees[side], white)


@inner
def choose(
    x: np.ndarray,
    y: np.ndarray,
    near: int,
    far: int,
    shortest: int,
    order: int,
    whites: np.ndarray,
    frame: Frame,
    fit: Coupled,
    which: int,
) -> int:
    """Set the degree, and return the far end, that give the derivative with the least error."""
    side, row, terms = fit.sides[which], fit.row, terms_for(order)
    least, best, samples, fit.degrees[which] = np.inf, far, abs(far - near), order
    while True:
        end = near + samples if far > near else near - samples
        reduce(x, y, min(near, end), max(near, end), frame, terms, side, fit.joint)
        white, gain = _white(whites, samples), 0.0
        for degree in range(order, min(terms - 2, max(samples - 3, order + 1))):
            # Row `order` of R⁻¹ gains one element with each degree.
            row[degree] = degree == order
            for j in range(order, degree):
                row[degree] -= row[j] * side[j, degree]
            row[degree] /= side[degree, degree]
            gain += row[degree] ** 2
            error = gain * _noise(side, samples, degree, white)
            if error < least:
                least, best, fit.degrees[which] = error, end, degree
        samples //= 2
        # A side half as long has at least twice the gain, and no less than white noise.
        if samples < shortest or least < (2 << 2 * order) * row[order] ** 2 * white:
            return best
