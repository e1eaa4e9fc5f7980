"""Measure each knot by least squares with free places, jointly with its neighbours."""

import math

import numpy as np

from cnflow.compiled import Record, inner, kernel
from cnflow.core.cells import (
    Cells,
    cut_around,
    cut_stretches,
    fill,
    fit_column,
    put_polynomials,
    put_power,
    solve,
)
from cnflow.core.compete import BACKGROUND_DEGREE, HIGHEST, LOWEST
from cnflow.core.knots import Rules, Work
from cnflow.core.noise import STEEPEST
from cnflow.core.residuals import place_step, sum_errors
from cnflow.core.rounded import put_rounded
from cnflow.core.series import PATCH, Series, count_below, gap_before, severity
from cnflow.detector import flags

RESULT_TYPE = np.dtype(
    [(name, "i8") for name in ("sample", "order", "support_left", "support_right", "quality")]
    + [
        (name, "f8")
        for name in (
            "place", "time_sd", "jump", "jump_sd", "before", "significance", "severity",
            "approximation_error", "combined_error", "extrapolation_error",
        )
    ],
    align=True,
)  # fmt: skip

_FACTORIAL = np.array([1.0, 1.0, 2.0, 6.0])
_ITERATIONS = 8
_SPARE_DEGREES = 2  # a curve has terms beyond those that were worth their price; they bias a jump
_SPARE_SUPPORT = 16
_TERMS = BACKGROUND_DEGREE + _SPARE_DEGREES + 1
_JOINT_MISFIT = 1.8  # residual variance over noise beyond which the neighbours do not belong
_STEEP_COLOUR = 0.7  # in redder noise than this a wider window tells nothing more
# Calibrated on autoregressive noise and random walks, for `_colour_corrections`.
_WALKING, _LEVELLING, _WALK_FACTOR = 1.5, 0.4, 2.5
_ROUNDED_RATIO = 5.0  # of the squared residuals beside the knot to those further out
_NEAR = 32  # samples; an end or gap further off than this hardly limits a fit


@kernel
def refit(series: Series, work: Work, rules: Rules, knots: np.ndarray, results: np.ndarray) -> None:
    """Fill `results` for the settled `knots`."""
    for i in range(len(knots)):
        knot = knots[i]
        first = i - 1 if i > 0 and _joins(series, knots[i - 1], knot) else i
        last = i + 1 if i + 1 < len(knots) and _joins(series, knot, knots[i + 1]) else i
        while not _measure(series, work, rules, knots[first : last + 1], i - first, results[i]):
            first = last = i
        _describe(series, knot, results[i])


@kernel
def restore_units(
    results: np.ndarray, origin: float, step: float, centre: float, scale: float
) -> None:
    """Undo x = (time - origin) / step and y = (value - centre) * scale."""
    for i in range(len(results)):
        result = results[i]
        result.place, result.time_sd = origin + step * result.place, step * result.time_sd
        per_unit = 1 / (scale * step**result.order)
        result.jump, result.jump_sd = result.jump * per_unit, result.jump_sd * per_unit
        result.before = result.before * per_unit + centre * (result.order == 0)
        result.approximation_error /= scale**2
        result.combined_error /= scale**2
        result.extrapolation_error /= scale**2


@inner
def _joins(series: Series, left: Record, right: Record) -> bool:
    """Whether two knots' windows share the stretch between them, and one model covers both."""
    slack = 0.25 * (right.sample - left.sample)
    if left.high < right.sample - slack or right.low > left.sample + slack:
        return False
    for knot in (left, right):
        if knot.misfit or knot.width > 0 or knot.colour > _STEEP_COLOUR or LOWEST[knot.shape] == 0:
            return False
        if gap_before(series, knot.sample) > 0 or _is_on_curve(knot):
            return False
    return True


@inner
def _is_on_curve(knot: Record) -> bool:
    """Whether a knot lies on a smooth curve that a polynomial follows within white noise."""
    roomy = min(knot.sample - knot.low, knot.high - knot.sample) >= _SPARE_SUPPORT
    curved = knot.degree > max(HIGHEST[knot.shape], 1)
    return curved and roomy and knot.white and knot.width == 0 and not knot.misfit


@inner
def _measure(
    series: Series, work: Work, rules: Rules, group: np.ndarray, own: int, result: Record
) -> bool:
    """Gauss-Newton on the places of `group`; false if a joint model does not fit."""
    cells, knot = work.cells, group[own]
    low, high = group[0].low, group[-1].high
    places, coefficients, starts = work.numbers[0], work.numbers[1], work.numbers[2]
    degree = 0
    for k in range(len(group)):
        places[k], degree = group[k].place, max(degree, group[k].degree)
    degree += _SPARE_DEGREES * _is_on_curve(knot)
    order, unit = LOWEST[knot.shape], 0.5 * (series.x[high - 1] - series.x[low])
    origin, level, sample = knot.place, series.y[knot.sample], knot.sample
    count = columns = own_column = 0
    squares = place_sd = 0.0
    rounded = int(knot.rounding > 0)  # and then it is alone
    slides = order > 0 or rounded > 0
    for _ in range(_ITERATIONS):
        origin = places[own]
        if slides:
            sample = min(max(count_below(series.x, len(series.x), origin), low + 1), high - 1)
        if len(group) == 1:
            count = cut_around(cells, low, sample, high)[1]
        else:
            count = cut_stretches(series, cells, low, high, places[: len(group)])
        fill(series, cells, count, origin, unit, level)
        put_polynomials(cells, count, 0, degree)
        columns = degree + 1
        for k in range(len(group)):
            # The next lower power is the derivative by the place. The left neighbour's powers
            # point left, so that the background is this knot's own left polynomial.
            starts[k] = columns
            boundary = sample if k == own else count_below(series.x, len(series.x), places[k])
            for power in range(
                max(LOWEST[group[k].shape] - 1, -rounded), HIGHEST[group[k].shape] + 1
            ):
                if rounded:
                    put_rounded(cells, count, columns, 0.0, power, knot.rounding / unit)
                    columns += 1
                    continue
                put_power(
                    cells, count, columns, (places[k] - origin) / unit, boundary, power, k < own
                )
                columns += 1
        for k in range(columns):
            squares = fit_column(cells, count, k)
        solve(cells, columns, coefficients)
        own_column = int(starts[own]) + slides
        if not slides:
            break
        size = max(order, 1) * abs(coefficients[own_column])
        place_sd = (
            unit
            * _sd(cells, columns, own_column - 1, work.numbers[3])
            * math.sqrt(knot.variance)
            / size
        )
        own_move = 0.0
        for k in range(len(group)):
            column, other = int(starts[k]), group[k]
            move = (
                -unit
                * coefficients[column]
                / (max(LOWEST[other.shape], 1) * coefficients[column + 1])
            )
            earliest = 0.5 * (other.place + series.x[other.low])
            latest = 0.5 * (other.place + series.x[other.high - 1])
            if rounded:
                earliest, latest = knot.place - knot.rounding, knot.place + knot.rounding
            if np.isfinite(move):
                places[k] = min(max(places[k] + move, earliest), latest)
                own_move = abs(move) if k == own else own_move
        if own_move < 0.3 * min(place_sd, 1e-3 + math.sqrt(squares / knot.variance) * place_sd):
            break
    if len(group) > 1 and not squares < _JOINT_MISFIT * knot.variance * (count - columns):
        return False

    left, jumps = work.numbers[4], work.numbers[5]
    for k in range(_TERMS):
        left[k] = coefficients[k] if k <= degree else 0.0
        jumps[k] = (
            coefficients[own_column + k - order] if order <= k <= HIGHEST[knot.shape] else 0.0
        )
    left[0] += level
    to_derivative, doubt = _FACTORIAL[order] / unit**order, _colour_corrections(knot)
    result.order, result.jump, result.before = (
        order,
        jumps[order] * to_derivative,
        left[order] * to_derivative,
    )
    result.jump_sd = (
        _sd(cells, columns, own_column, work.numbers[3])
        * math.sqrt(knot.variance * doubt[1])
        * to_derivative
    )
    result.quality = flags.ROUNDED * (
        knot.width > 0 or (len(group) == 1 and _is_rounded(cells, count, knot))
    )
    result.place, result.time_sd = places[own], place_sd * math.sqrt(doubt[0])
    sum_errors(series, knot, sample, origin, unit, left, jumps, result)
    if not slides:
        place_step(series, knot, origin, unit, left, jumps, result)
    return True


@inner
def _colour_corrections(knot: Record) -> tuple[float, float]:
    """Factors from the variance that a knot was tested with to those of its place and its jump.

    The test assumes that colour goes on rising beyond the scales measured. Mild colour mostly
    levels off, while a random walk disturbs a jump more than it does a fourth difference.
    """
    if knot.colour == 0:
        return 1.0, 1.0
    walk = min(max((knot.colour - _WALKING) / (STEEPEST - _WALKING), 0.0), 1.0)
    levelled = min(knot.excess, 1.0) ** (_LEVELLING * (1 - walk))
    return levelled, levelled * _WALK_FACTOR**walk


@inner
def _sd(cells: Cells, columns: int, column: int, row: np.ndarray) -> float:
    """A coefficient's standard deviation in unit noise: the length of its row of R⁻¹."""
    square = 0.0
    for k in range(column, columns):
        rest = 1.0 if k == column else 0.0
        for earlier in range(column, k):
            rest -= row[earlier] * cells.triangle[earlier, k]
        row[k] = rest / cells.triangle[k, k] if cells.triangle[k, k] > 0 else 0.0
        square += row[k] ** 2
    return math.sqrt(square)


@inner
def _is_rounded(cells: Cells, count: int, knot: Record) -> bool:
    """Whether the residual gathers round the knot."""
    near = far = 0.0
    near_count = 0
    for j in range(count):
        if (
            7 * cells.edges[j] >= 6 * knot.sample + knot.low - 7
            and 7 * cells.edges[j] <= 6 * knot.sample + knot.high
        ):
            near, near_count = near + cells.residual[j] ** 2, near_count + 1
        else:
            far += cells.residual[j] ** 2
    beyond = max(far / max(count - near_count, 1), 0.5 * knot.noise if knot.colour == 0 else 0.0)
    return near / near_count > _ROUNDED_RATIO * beyond


@inner
def _describe(series: Series, knot: Record, result: Record) -> None:
    """Add what does not come from the fit: the sample, the ranking and the flags."""
    x, n = series.x, len(series.x)
    sample = knot.sample
    if not x[sample - 1] <= result.place <= x[sample]:
        sample = min(max(count_below(x, n, result.place), knot.low + 1), knot.high - 1)
    result.sample, result.support_left, result.support_right = (
        sample,
        sample - knot.low,
        knot.high - sample,
    )
    step = (x[knot.high - 1] - x[knot.low]) / (knot.high - knot.low - 1)
    hold = series.patches[sample // PATCH].hold
    result.time_sd = math.sqrt(result.time_sd**2 + step**2 * (knot.width**2 + hold**2 - 1) / 12)
    result.significance = math.sqrt(knot.chi_square)
    result.severity = severity(series, knot)

    quality = result.quality + flags.COMPOUND * (HIGHEST[knot.shape] > LOWEST[knot.shape])
    quality += flags.NEAR_END * (min(sample, n - sample) < _NEAR)
    gap, gaps = gap_before(series, sample), series.gaps
    if gap > 0:
        quality += flags.ACROSS_GAP
        result.time_sd = max(result.time_sd, gap / math.sqrt(12))
    elif count_below(gaps, len(gaps), sample - _NEAR) < count_below(
        gaps, len(gaps), sample + _NEAR
    ):
        quality += flags.NEAR_GAP
    result.quality = quality
