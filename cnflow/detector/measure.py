"""Measure knots by the paper's coupled fit: place, Δt, the three errors and their uncertainties."""

from typing import Any, NamedTuple

import numpy as np

from cnflow.compiled import inner, kernel
from cnflow.detector import flags, sides
from cnflow.detector.sides import Frame
from cnflow.paper.coupling import Coupled, couple, errors, weigh

# Beside the table's columns: how far the knot moves the signal (`effect`), Δt over its standard
# deviation with any misfit counted as noise (`precision`), and whether the fit holds in white noise
# over much of its room (`plain`), or over nearly all with no spare degree (`exact`).
RESULT_TYPE = np.dtype(
    [(name, "i8") for name in ("sample", "order", "support_left", "support_right", "quality")]
    + [
        (name, "f8")
        for name in (
            "place", "time_sd", "jump", "jump_sd", "before", "significance", "severity",
            "approximation_error", "combined_error", "extrapolation_error", "effect", "precision",
        )
    ]
    + [("plain", "?"), ("exact", "?")],
    align=True,
)  # fmt: skip
# What a fit is given, in samples. The knot lies before `sample`, to about a `block`, and may move
# by `leeway`. From `first` to `stop` is its transition, and from `low` to `high` its room, of which
# a side takes `shortest` to `longest`. If `lenient`, its significance allows for the noise alone.
PLAN_TYPE = np.dtype(
    [(name, "i8") for name in ("sample", "order", "block", "leeway", "lenient")]
    + [(name, "i8") for name in ("first", "stop", "low", "high", "shortest", "longest")]
)

_WITHIN = 3.0  # times the variance of the noise: a fit with less follows the samples
_FACTORIAL = np.array([1.0, 1.0, 2.0, 6.0])
_ITERATIONS = 6
_STEP_SEARCH = 4  # leeways on each side
_EXACT_LEEWAYS, _LINE_LEEWAYS = 6, 3  # the better a model holds, the further its fit may go
_SAME_TIME = 0.01  # steps; a knot between two samples of one stamp stays there
_HELD_BLOCKS = 1.5  # the standard deviation of a place that the fit could not confirm
_COMPOUND_SDS = 4.0


class _Located(NamedTuple):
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


@kernel
def measure(
    x: np.ndarray,
    y: np.ndarray,
    plans: np.ndarray,
    noises: np.ndarray,
    told: bool,
    fit: Coupled,
    results: np.ndarray,
) -> None:
    """Fill `results`. A fit that leaves its leeway has found something else: its significance is 0.

    `noises` are `pyramid.variances` at the knots, and `told` says that they were given.
    """
    for i in range(len(plans)):
        plan, white = plans[i], noises[i, 1]
        found = _locate(x, y, plan, white, told, fit, results[i])
        _describe(x, y, plan, found, noises[i, 0], white, told, fit, results[i])


@inner
def _locate(
    x: np.ndarray,
    y: np.ndarray,
    plan: Any,
    white: np.ndarray,
    told: bool,
    fit: Coupled,
    result: Any,
) -> _Located:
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
            pull = order * _difference(fit, order) / unit
            place = frame.origin - _difference(fit, tied) / pull
            place_sd = _sd(fit, tied, tied, left, right) / abs(pull)
        elif plan.leeway:
            sample, place, place_sd = _place_step(x, y, earliest, latest, fit, frame, left + right)
        if not np.isfinite(place):
            pinned = True
            break
        while sample < latest and x[sample] < place - _SAME_TIME * step:
            sample += 1
        while sample > earliest and x[sample - 1] > place + _SAME_TIME * step:
            sample -= 1
        low, high = max(lowest, sample - plan.longest), min(highest, sample + plan.longest)
        pinned = not x[earliest - 1] - step <= place <= x[latest] + step
        place = min(max(place, x[sample - 1]), x[sample])
        settled = abs(place - frame.origin) <= 0.2 * place_sd
        if rounded and (settled or iteration or not order):
            misses = _squares(x, y, first, sample, sample, stop, fit, frame)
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
    return _Located(frame, low, first, stop, high, tied, left, right, rounded, pinned)


@inner
def _describe(
    x: np.ndarray,
    y: np.ndarray,
    plan: Any,
    found: _Located,
    coloured: np.ndarray,
    white: np.ndarray,
    told: bool,
    fit: Coupled,
    result: Any,
) -> None:
    """All that follows from the fit at its place."""
    frame, low, first, stop, high, tied, left, right, rounded, pinned = found
    order = plan.order
    to_derivative = _FACTORIAL[order] / frame.unit**order
    result.jump = -_difference(fit, order) * to_derivative
    result.jump_sd = _sd(fit, tied, order, left, right) * to_derivative
    result.before = fit.coefficients[0, order] * to_derivative + frame.level * (order == 0)
    higher = abs(_difference(fit, order + 1)) / _sd(fit, tied, order + 1, left, right)
    result.quality = flags.ROUNDED * rounded + flags.COMPOUND * (higher > _COMPOUND_SDS)
    result.effect = _effect(x, y, plan.low, plan.high - 1, order, higher, fit, frame)
    # A fit of the lowest degree that takes its whole room shows that the signal is a spline.
    fits, taken = max(left, right) < _WITHIN * white[0], (high - low) / (plan.high - plan.low)
    result.plain = fits and taken > 1 / 3
    left_noise = sides.variance(fit, 0, first - low, coloured, True)
    right_noise = sides.variance(fit, 1, high - stop, coloured, True)
    simple = fit.degrees[0] == fit.degrees[1] == order and not rounded
    within = left < _WITHIN * left_noise and right < _WITHIN * right_noise
    result.exact = simple and within and taken > 0.7

    couple(fit, order)  # the paper's own fit, at the place that was found
    result.precision = abs(_difference(fit, order)) / _sd(fit, order, order, left, right)
    if plan.lenient:
        left, right = left_noise, right_noise
    significance = abs(_difference(fit, order)) / _sd(fit, order, order, left, right)
    # Lines that fit prove something; parabolas fit any short piece of a curve.
    leeway = _EXACT_LEEWAYS if result.exact else _LINE_LEEWAYS if simple and order < 2 else 1
    astray = pinned or abs(result.sample - plan.sample) > leeway * plan.leeway
    result.significance = significance if np.isfinite(significance) and not astray else 0.0
    of_means, result.combined_error, extrapolation = errors(fit)
    result.approximation_error = _squares(x, y, low, first, stop, high, fit, frame)
    result.extrapolation_error = max(extrapolation - of_means + result.approximation_error, 0.0)
    if not told and (taken < 0.5 or not (simple and within)):
        _allow_for_a_curve(found, to_derivative, fit, result)


@inner
def _allow_for_a_curve(found: _Located, to_derivative: float, fit: Coupled, result: Any) -> None:
    """A term too small to see can bias the fit. One more degree on each side shows how much."""
    order, unit = result.order, found.frame.unit
    fit.degrees[0] += found.first - found.low > fit.degrees[0] + 2
    fit.degrees[1] += found.high - found.stop > fit.degrees[1] + 2
    couple(fit, found.tied)
    bias = result.jump + _difference(fit, order) * to_derivative
    if np.isfinite(bias):
        result.jump_sd = np.sqrt(result.jump_sd**2 + bias**2)
        if found.tied < order:
            shift = _difference(fit, found.tied) * to_derivative * unit / order / result.jump
            result.time_sd = np.sqrt(result.time_sd**2 + min(abs(shift), unit / 4) ** 2)


@inner
def _difference(fit: Coupled, power: int) -> float:
    return fit.coefficients[0, power] - fit.coefficients[1, power]


@inner
def _sd(fit: Coupled, order: int, power: int, left: float, right: float) -> float:
    gains = weigh(fit, order, power)
    return np.sqrt(gains[0] * left + gains[1] * right)


@inner
def _square(time: float, value: float, c: np.ndarray, frame: Frame) -> float:
    """A sample's squared residual about the polynomial `c`."""
    u = (time - frame.origin) * (1 / frame.unit)
    return (value - frame.level - (c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * c[4]))))) ** 2


@inner
def _squares(
    x: np.ndarray, y: np.ndarray, a: int, b: int, c: int, d: int, fit: Coupled, frame: Frame
) -> float:
    """Of the samples from `a` to `b` about the left polynomial, and `c` to `d` about the right."""
    total = 0.0
    for side in range(2):
        polynomial = fit.coefficients[side]
        for i in range(c if side else a, d if side else b):
            total += _square(x[i], y[i], polynomial, frame)
    return total


@inner
def _effect(
    x: np.ndarray,
    y: np.ndarray,
    first: int,
    last: int,
    order: int,
    higher_sds: float,
    fit: Coupled,
    frame: Frame,
) -> float:
    """What the jumps add up to within the room, but at most twice the range about its chord."""
    before, after = frame.origin - x[first], x[last] - frame.origin
    reach, jump = 2 * before * after / (before + after) / frame.unit, abs(_difference(fit, order))
    higher = abs(_difference(fit, order + 1)) * reach * (higher_sds > _COMPOUND_SDS)
    slope, low, high = (y[last] - y[first]) / (x[last] - x[first]), 0.0, 0.0
    for i in range(first, last, 1 + (last - first) // 64):
        away = y[i] - y[first] - slope * (x[i] - x[first])
        low, high = min(low, away), max(high, away)
    effect = min((jump + higher) * reach**order, 2 * (high - low))
    return effect / order if order else max(effect, jump)  # the smoother, the less is seen of it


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
        cost += _square(x[i], y[i], left, frame) - _square(x[i], y[i], right, frame)
    return best, frame.origin + mean, np.sqrt(max(spread, 0.0) / total)
