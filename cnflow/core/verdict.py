"""Whether the best explanation of a window is significant, and sharper than a smooth curve."""

import math

import numpy as np

from cnflow.compiled import Record, inline, inner
from cnflow.core.cells import Cells, fit_column
from cnflow.core.choice import SECOND_JUMP_PRICE, parameters
from cnflow.core.compete import HIGHEST, LOWEST
from cnflow.core.knots import (
    ANY_ORDER,
    FAINT,
    LEAST_EVIDENCE,
    MISFIT_RATIO,
    PARAMETER_PRICE,
    REJECTED,
    RESIDUAL_TO_WANDER,
    SHARP,
    SHARP_EVIDENCE,
    Rules,
    Work,
)
from cnflow.core.noise import STEEPEST
from cnflow.core.series import PATCH, Series, gap_before

_MISFIT_DOUBT = 16.0  # further evidence, since a misfit may hide knots that flatter this one
_SMOOTH_NOISE_RATIO = 1.8  # the roughness that corners of smooth noise stay under
# What makes a knot sharp lies at half the knot's scale, where coloured noise is weaker ...
_SHARPNESS_SCALE = 0.5
_RESIDUAL_TO_SHARPNESS = 4.0  # ... and at most this many times the residual variance
_OWN_SCALE = 3.0  # the most by which a knot's own filter sees more wander than its window
_COLOUR_DOUBT = 0.2  # share of the threshold per unit of the exponent, which is itself estimated
_WANDER_SDS = 4.0  # a change across a gap must exceed the signal's own excursions by this
_ORDINARY = 4.5  # standard deviations within which a noisy sensor's readings lie
_FROZEN = 64  # samples that show whether a sensor is frozen or live
_SEEN_SHARE = 0.3  # of a step across a gap, which the two samples beside it must show


@inline
def weigh(series: Series, work: Work, rules: Rules, knot: Record) -> None:
    """Give its evidence and its verdict to a knot whose shape and degree are chosen."""
    window, shape = work.window, knot.shape
    fit, residual = work.fits[knot.degree, shape], window.residual
    residual_variance = residual / (window.count - parameters(shape, knot.degree))
    if window.colour > 0 and knot.rounding > 0:
        wander = min(window.noise, RESIDUAL_TO_WANDER * residual_variance)
        window.noise = max(wander, window.least_noise)
    knot.colour, knot.excess = window.colour, residual_variance / window.noise
    knot.misfit = knot.excess > MISFIT_RATIO
    knot.roughness = work.squares[window.smooth_degree] / residual
    reach = 1 - fit.place**2  # the harmonic mean of the two sides
    knot.effect = max(
        abs(fit.lowest) * reach ** LOWEST[shape], abs(fit.highest) * reach ** HIGHEST[shape]
    )
    scale = _weigh_sharpness(work, knot, residual_variance)

    gap = gap_before(series, knot.sample)
    knot.noise = _own_noise(window, knot.degree, residual_variance, gap)
    knot.variance = max(knot.noise, scale)
    second_jumps = HIGHEST[shape] - LOWEST[shape]
    knot.chi_square = fit.gain / knot.variance - SECOND_JUMP_PRICE / 2 * second_jumps
    # Student's correction for a variance that is itself estimated.
    needed = window.freedom * math.expm1(rules.threshold / window.freedom)
    knot.significant = (
        knot.chi_square > needed * (1 + _COLOUR_DOUBT * window.colour)
        and knot.effect > _least_effect(series, work, rules, knot, gap)
        and not _is_sticking(series, knot)
    )
    if knot.significant:
        knot.verdict = _verdict(knot, gap)
        if knot.only != ANY_ORDER:
            wave = _wave_residual(work.cells, window.count, window.smooth_degree)
            knot.wave_sharpness = (wave - residual) / scale


@inner
def _weigh_sharpness(work: Work, knot: Record, residual_variance: float) -> float:
    """Set the evidence against polynomials, and return the variance by which it is measured."""
    window, squares, order = work.window, work.squares, LOWEST[knot.shape]
    scale = window.noise
    if knot.misfit:
        scale = residual_variance
    elif window.colour > 0:
        finer = min(
            scale * _SHARPNESS_SCALE**window.colour, _RESIDUAL_TO_SHARPNESS * residual_variance
        )
        scale = min(max(finer, residual_variance, window.least_noise), scale)
    smooth = plain = np.inf
    for d in range(window.smooth_degree + 1):
        smooth = min(smooth, squares[d] / scale + PARAMETER_PRICE * (d + 1))
    price = PARAMETER_PRICE * parameters(knot.shape, knot.degree)
    knot.sharpness = smooth - window.residual / scale - price
    for d in range(order, min(max(order, 1), knot.degree) + 1):
        cost = (squares[d] - work.fits[d, order].gain) / scale
        plain = min(plain, cost + PARAMETER_PRICE * parameters(order, d))
    knot.plain_sharpness = smooth - plain
    return scale


@inner
def _own_noise(window: Record, degree: int, residual_variance: float, gap: float) -> float:
    """The variance per sample that the knot's own filter sees."""
    if window.colour == 0:
        return window.noise
    # A filter orthogonal to degree d responds like a fourth difference of blocks this long.
    block = window.half_length * math.sqrt(16.8 / ((2 * degree + 1) * (2 * degree + 5)))
    noise = window.variance * max(block / window.block, 1.0) ** window.colour
    noise = max(window.noise, min(noise, _OWN_SCALE * RESIDUAL_TO_WANDER * residual_variance))
    if gap > 0:  # a random walk goes on walking unseen
        noise *= (1 + 3 * gap / max(2 * window.unit - gap, 1e-3 * gap)) ** (window.colour / 2)
    return noise


@inner
def _least_effect(series: Series, work: Work, rules: Rules, knot: Record, gap: float) -> float:
    """What the sensor's resolution, or the signal's course inside a gap, can fake."""
    window, sample = work.window, knot.sample
    least = series.patches[sample // PATCH].least_effect
    if gap > 0:
        unexplained = max(window.residual - window.count * window.noise, 0.0)
        least = max(least, _WANDER_SDS * math.sqrt(unexplained / (knot.high - knot.low)))
        seen = abs(series.y[sample] - series.y[sample - 1]) + 3 * math.sqrt(window.noise)
        size = abs(work.fits[knot.degree, knot.shape].lowest)
        if LOWEST[knot.shape] == 0 < knot.degree and seen < _SEEN_SHARE * size:
            return np.inf  # a ramp that paused in the gap made no step
    return 0.0 if rules.known_variance > 0 else least


@inner
def _verdict(knot: Record, gap: float) -> int:
    # Noise smoother than a random walk has corners of its own.
    smooth_noise = knot.colour >= STEEPEST and not knot.white and LOWEST[knot.shape] > 0
    usual_corner = smooth_noise and knot.roughness < _SMOOTH_NOISE_RATIO
    if knot.sharpness > SHARP_EVIDENCE + _MISFIT_DOUBT * knot.misfit and not usual_corner:
        return SHARP
    hopeless = knot.sharpness <= LEAST_EVIDENCE and knot.only == ANY_ORDER  # else the vote decides
    if hopeless or (gap > 0 and knot.shape > 0):
        return REJECTED
    doubtful = smooth_noise or (knot.misfit and (gap == 0 or knot.degree > 0))
    return REJECTED if doubtful and knot.only == ANY_ORDER else FAINT


@inner
def _wave_residual(cells: Cells, count: int, fitted_degree: int) -> float:
    """The sum of squares that a line and a sine, whose period is the window, leave."""
    for k in range(2, fitted_degree + 1):
        for j in range(count):
            cells.residual[j] += cells.projection[k] * cells.columns[k, j]
    for j in range(count):
        damped = cells.weight[j] * math.cos(math.pi * cells.spread[j])
        cells.columns[2, j] = damped * math.cos(math.pi * cells.centre[j])
        cells.columns[3, j] = damped * math.sin(math.pi * cells.centre[j])
    left = 0.0
    for k in range(2, 4):
        left = fit_column(cells, count, k)
    return left


@inner
def _is_sticking(series: Series, knot: Record) -> bool:
    """Whether a noisy sensor merely froze on one of its ordinary readings, or thawed from it."""
    y, sample = series.y, knot.sample
    if series.patches[sample // PATCH].hold == 1 and knot.effect**2 < _ORDINARY**2 * knot.noise:
        first, last = max(sample - _FROZEN, knot.low), min(sample + _FROZEN, knot.high - 1)
        if _is_frozen(y, first, last):
            return True
    for direction in (-1, 1):
        own = (knot.high - sample if direction > 0 else sample - knot.low) - 1
        other = knot.high - knot.low - own - 2
        frozen, live = min(own, 4 * _FROZEN), min(other, _FROZEN)
        # So small a step is misplaced by some samples, and so is the one at the other end.
        near, far = sample + direction * (frozen // 4), sample + direction * (3 * frozen // 4)
        if min(frozen, live) <= 8 or not _is_frozen(y, min(near, far), max(near, far)):
            continue
        bends, repeats, skipped = 0.0, 0, min(frozen // 4, other - live)
        for k in range(skipped + 3, skipped + live):
            i = sample - direction * k
            bends += (y[i - 1] - 2 * y[i] + y[i + 1]) ** 2
            repeats += y[i] == y[i + 1]
        if repeats < live / 2 and knot.effect**2 < _ORDINARY**2 * bends / (6 * (live - 3)):
            return True
    return False


@inner
def _is_frozen(y: np.ndarray, first: int, last: int) -> bool:
    while first < last and y[first] == y[last]:
        first += 1
    return first == last
