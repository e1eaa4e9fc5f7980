"""Find a knot's sides and its place."""

from typing import Any, NamedTuple

import numpy as np

from cnflow.compiled import inner
from cnflow.detector import sides
from cnflow.detector.sides import Frame
from cnflow.paper.coupling import Coupled, couple, weigh

_ITERATIONS = 6
_STEP_SEARCH = 4  # leeways on each side
# A step between two samples of one stamp stays there, and a corner on a sample goes before it.
_SAME_TIME, _ON_A_SAMPLE = 0.01, 1e-4  # steps
_HELD_BLOCKS = 1.5  # the standard deviation of a place that the fit could not confirm


class Located(NamedTuple):
    """The sides run from `low` to `first` and from `stop` to `high`, with these variances."""

    frame: Frame
    low: int
    first: int
    stop: int
    high: int
    tied: int  # the powers that both sides share
    left: float
    right: float
    rounded: bool
    pinned: bool  # the place has run against the end of its range, or is unknown


@inner
def locate(
    x: np.ndarray,
    y: np.ndarray,
    plan: Any,
    white: np.ndarray,
    told: bool,
    fit: Coupled,
    result: Any,
) -> Located:
    """Choose the sides, and find the place by Gauss-Newton. `fit` is left as it ends."""
    order, sample, first, stop = plan.order, plan.sample, plan.first, plan.stop
    expected, unit = (x[sample - 1] + x[sample]) / 2, (x[plan.high - 1] - x[plan.low]) / 2
    frame, terms = Frame(expected, unit, y[sample]), sides.terms_for(order)
    lowest = sides.choose(x, y, first, plan.low, plan.shortest, order, white, frame, fit, 0)
    highest = sides.choose(x, y, stop, plan.high, plan.shortest, order, white, frame, fit, 1)
    furthest = _STEP_SEARCH * plan.leeway + 4 if order == 0 else highest - lowest
    earliest = max(sample - furthest, (lowest + first + 1) // 2)
    latest = min(sample + furthest, (highest + stop) // 2)
    start, end = max(first - 2, lowest), min(stop + 1, highest - 1)
    step = (x[end] - x[start]) / (end - start)

    # The derivative by the place is the next lower power, so one constraint is let go. The
    # transition is left out, unless the fit turns out to follow it.
    tied, rounded = max(order - (plan.leeway > 0), 0), stop > first
    pinned, low, high = True, lowest, highest
    for iteration in range(_ITERATIONS):
        sides.reduce(x, y, low, first, frame, terms, fit.sides[0], fit.joint)
        sides.reduce(x, y, stop, high, frame, terms, fit.sides[1], fit.joint)
        left = sides.variance(fit, 0, first - low, white, told)
        right = sides.variance(fit, 1, high - stop, white, told)
        couple(fit, tied)
        place, place_sd = expected, _HELD_BLOCKS * plan.block * step
        if tied < order:
            pull = order * difference(fit, order) / unit
            place = frame.origin - difference(fit, tied) / pull
            place_sd = difference_sd(fit, tied, tied, left, right) / abs(pull)
        elif plan.leeway:
            sample, place, place_sd = _place_step(x, y, earliest, latest, fit, frame, left + right)
        if not np.isfinite(place):
            pinned = True
            break
        slack = step * (_ON_A_SAMPLE if order else _SAME_TIME)
        while sample < latest and x[sample] < place - slack:
            sample += 1
        while sample > earliest and x[sample - 1] > (place - slack if order else place + slack):
            sample -= 1
        low, high = max(lowest, sample - plan.longest), min(highest, sample + plan.longest)
        pinned = not x[earliest - 1] - step <= place <= x[latest] + step
        place = min(max(place, x[sample - 1]), x[sample])
        settled = abs(place - frame.origin) <= 0.2 * place_sd
        if rounded and (settled or iteration or not order):
            misses = residuals(x, y, first, sample, sample, stop, fit, frame)[0]
            rounded = misses > max(left, right) * (2 * (stop - first) + 16)
            settled = settled and rounded
        if settled or iteration == _ITERATIONS - 1:
            break
        frame = Frame(place, unit, frame.level)
        if not rounded:
            first = stop = sample

    result.sample, result.order, result.place = sample, order, place
    result.time_sd = np.sqrt(place_sd**2 + (step * (stop - first) / 2) ** 2 / 12)
    result.support_left, result.support_right = sample - low, high - sample
    return Located(frame, low, first, stop, high, tied, left, right, rounded, pinned)


@inner
def _place_step(
    x: np.ndarray,
    y: np.ndarray,
    earliest: int,
    latest: int,
    fit: Coupled,
    frame: Frame,
    twice_the_variance: float,
) -> tuple[int, float, float]:
    """The likeliest interval between samples, and the mean and spread of all by their weights."""
    left, right = fit.coefficients[0], fit.coefficients[1]
    cost = least = total = mean = spread = 0.0
    best, usual = earliest, (x[latest] - x[earliest - 1]) / (latest - earliest + 1)
    for i in range(earliest, latest + 1):
        if cost < least:
            fade = np.exp((cost - least) / twice_the_variance)
            total, spread, least, best = total * fade, spread * fade, cost, i
        length, middle = x[i] - x[i - 1], (x[i] + x[i - 1]) / 2 - frame.origin
        # A long interval is likelier; a short one is not less so, as loggers hurry at a change.
        weight = np.exp((least - cost) / twice_the_variance) * max(length, usual)
        total += weight
        away = middle - mean
        mean += away * (weight / total)
        spread += weight * (away * (middle - mean) + length**2 / 12)
        cost += _residual(x[i], y[i], left, frame) ** 2 - _residual(x[i], y[i], right, frame) ** 2
    return best, frame.origin + mean, np.sqrt(max(spread, 0.0) / total)


@inner
def difference(fit: Coupled, power: int) -> float:
    return fit.coefficients[0, power] - fit.coefficients[1, power]


@inner
def difference_sd(fit: Coupled, order: int, power: int, left: float, right: float) -> float:
    gains = weigh(fit, order, power)
    return np.sqrt(gains[0] * left + gains[1] * right)


@inner
def _residual(time: float, value: float, c: np.ndarray, frame: Frame) -> float:
    """A sample's residual about the polynomial `c`."""
    u = (time - frame.origin) * (1 / frame.unit)
    return value - frame.level - (c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * c[4]))))


@inner
def residuals(
    x: np.ndarray, y: np.ndarray, a: int, b: int, c: int, d: int, fit: Coupled, frame: Frame
) -> tuple[float, float, float]:
    """Their sum of squares, that of their changes, and the largest in the sides' inner halves.

    Of the samples from `a` to `b` about the left polynomial, and `c` to `d` about the right.
    """
    squares = changes = largest = before = 0.0
    for side in range(2):
        polynomial = fit.coefficients[side]
        for i in range(np.uint64(c if side else a), np.uint64(d if side else b)):
            now = _residual(x[i], y[i], polynomial, frame)
            squares, changes = squares + now**2, changes + (now - before) ** 2
            inner_half = 2 * i < c + d if side else 2 * i >= a + b
            largest, before = max(largest, abs(now) * inner_half), now
    return squares, changes, largest
