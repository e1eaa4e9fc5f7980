"""Let all explanations of one window compete, and give the winner a verdict."""

import math

import numpy as np

from cnflow.compiled import Record, inline, inner
from cnflow.core.cells import cut_around, fill, fit_column, put_polynomials
from cnflow.core.choice import DEGREE_PRICE, SECOND_JUMP_PRICE, cheapest, left_over
from cnflow.core.compete import BACKGROUND_DEGREE, HIGHEST, LOWEST, SMOOTH_DEGREE, fit_knots
from cnflow.core.knots import (
    ANY_ORDER,
    CLOSE_FIT,
    LEAST_EVIDENCE,
    MISFIT_RATIO,
    REJECTED,
    Rules,
    Work,
)
from cnflow.core.local_noise import assume_noise, settle_noise
from cnflow.core.placing import best_step_sample, edges_within, sample_after, slide_error
from cnflow.core.rounded import fit_rounded
from cnflow.core.series import Series, gap_before
from cnflow.core.verdict import weigh

_REALIGNMENTS = 4
_SECOND_LEEWAY = 0.2  # for a knot with two jumps, whose place the first cells show poorly
_HOPELESS = 0.3  # of the threshold; no better place will treble a gain
_REFUTED = 30.0  # by this chi-square the next higher polynomial never beats a true knot
_ROUNDING_HOPE = 30.0  # a sharp knot this much worse than a smooth curve is not worth rounding
_ROUNDING_CELLS = 20
_TRACE = (15.0, 400.0)  # chi-square; a larger knot leaves more than noise beyond that term


@inner
def examine(
    series: Series,
    work: Work,
    rules: Rules,
    knot: Record,
    leeway: float,
    variance: float,
    guess: bool,
) -> None:
    """Judge the window `knot.low` to `knot.high`, starting from `knot.sample`.

    The knot may move by the share `leeway` of either side. `variance` is the noise to assume;
    0 has it estimated from between the known knots. A mere `guess` is given up where a
    polynomial leaves only noise.
    """
    knot.verdict, knot.chi_square, knot.effect, knot.misfit = REJECTED, 0.0, 0.0, True
    knot.sharpness = knot.plain_sharpness = knot.wave_sharpness = LEAST_EVIDENCE
    knot.excess, knot.white, knot.width = np.inf, True, knot.merged_width
    knot.significant = knot.provisional = False
    window, squares = work.window, work.squares
    before, after = knot.sample - knot.low, knot.high - knot.sample
    if min(before, after) < rules.min_support or series.x[knot.high - 1] <= series.x[knot.low]:
        return
    window.unit = 0.5 * (series.x[knot.high - 1] - series.x[knot.low])
    window.origin, window.half_length = series.x[knot.low] + window.unit, math.sqrt(before * after)
    assume_noise(series, work, rules, knot, variance)
    if not _locate(series, work, rules, knot, leeway, guess):
        return
    _fit_smooth(work, window.top, window.smooth_degree)
    window.residual = max(squares[knot.degree] - work.fits[knot.degree, knot.shape].gain, 0.0)
    knot.rounding = 0.0
    if knot.only == ANY_ORDER:
        _try_rounding(series, work, knot)
    elif squares[min(knot.degree + 1, window.smooth_degree)] < min(
        CLOSE_FIT * window.noise * window.count, window.residual - _REFUTED * window.noise
    ):
        knot.misfit, knot.colour = False, 0.0  # a plain ramp or bend, on any part of this window
        return
    if knot.degree > 2:  # a more flexible knot meets a more flexible rival
        fitted = window.smooth_degree
        window.smooth_degree = min(SMOOTH_DEGREE + 2 * (knot.degree - 2), window.count // 2 - 1)
        _fit_smooth(work, fitted, window.smooth_degree)
    knot.place = window.origin + window.unit * work.fits[knot.degree, knot.shape].place
    weigh(series, work, rules, knot)


@inner
def _fit_smooth(work: Work, fitted: int, degree: int) -> None:
    """Fit the polynomials above the degree `fitted`, and note the sums of squares they leave."""
    put_polynomials(work.cells, work.window.count, fitted + 1, degree)
    for k in range(fitted + 1, degree + 1):
        work.squares[k] = fit_column(work.cells, work.window.count, k)


@inline
def _locate(
    series: Series, work: Work, rules: Rules, knot: Record, leeway: float, guess: bool
) -> bool:
    """Choose shape, degree and sample, cutting the cells anew after a move; false if none fits."""
    window, cells, squares = work.window, work.cells, work.squares
    low, high = knot.low, knot.high
    for realignment in range(_REALIGNMENTS):
        left, count = cut_around(cells, low, knot.sample, high)
        fill(series, cells, count, window.origin, window.unit, series.y[knot.sample])
        top = BACKGROUND_DEGREE if knot.only == ANY_ORDER else knot.only
        top = max(min(top, count // 2 - 3), 0)
        window.count, window.top = count, top
        window.smooth_degree = min(SMOOTH_DEGREE, count // 2 - 1)
        _fit_smooth(work, -1, top)
        if guess and realignment == 0 and knot.white and _is_explained(work):
            knot.misfit, knot.colour = False, 0.0
            return False
        first, last = edges_within(cells, left, count, leeway, rules.min_support)
        fit_knots(
            series, cells, count, first, last, window.origin, window.unit, top, rules.cubic,
            work.fits,
        )  # fmt: skip
        if realignment == 0:
            settle_noise(series, work, rules, knot)
        scale = left_over(work.fits, squares, top, count)
        scale = scale if scale > MISFIT_RATIO * window.noise else window.noise
        shape = degree = knot.only
        if knot.only == ANY_ORDER:
            shape, degree = cheapest(work.fits, squares, top, count, scale)
        if shape < 0 or degree > top or work.fits[degree, shape].gain < 0:
            return False
        knot.shape, knot.degree, fit = shape, degree, work.fits[degree, shape]
        if fit.gain < _HOPELESS * rules.threshold * window.noise:
            break
        if LOWEST[shape] == 0 and gap_before(series, cells.edges[fit.edge]) > 0:
            sample = cells.edges[fit.edge]
        elif LOWEST[shape] == 0:
            sample = best_step_sample(series, work, fit.edge, series.y[knot.sample], shape > 0)
        else:
            place = window.origin + window.unit * fit.place
            sample = sample_after(
                series, cells.edges[fit.edge - 1], cells.edges[fit.edge + 1], place
            )
        sample = min(max(sample, low + rules.min_support), high - rules.min_support)
        # Within its own two cells a kink has slid to its place, unless the fit is very exact.
        settled = sample == knot.sample or (
            0 < LOWEST[shape] == HIGHEST[shape]
            and slide_error(cells, fit.edge, count, fit.gain) < scale
        )
        knot.sample = sample
        leeway = min(leeway, _SECOND_LEEWAY) * (HIGHEST[shape] > LOWEST[shape])
        if settled:
            break
    return True


@inner
def _is_explained(work: Work) -> bool:
    """Whether a polynomial leaves only noise, and has no term as small as a faint knot's trace."""
    window, squares = work.window, work.squares
    variance, explained = min(window.variance, window.mild), True
    for d in range(min(window.top, 3)):
        explained &= not _TRACE[0] * variance < squares[d] - squares[d + 1] < _TRACE[1] * variance
    return explained and squares[min(window.top, 2)] < CLOSE_FIT * variance * (window.count - 5)


@inline
def _try_rounding(series: Series, work: Work, knot: Record) -> None:
    """Let plain rounded knots compete with a sharp one that is elaborate or fits badly."""
    window, squares = work.window, work.squares
    count, shape, fit = window.count, knot.shape, work.fits[knot.degree, knot.shape]
    expected = window.least_noise if window.colour > 1 else min(window.mild, window.noise)
    misfit = window.residual > MISFIT_RATIO * expected * (count - 5)
    hope = min(_ROUNDING_HOPE * squares[window.smooth_degree], fit.gain / 4)
    if not (misfit or knot.degree > max(LOWEST[shape], 1)) or window.residual >= hope:
        return
    if count < _ROUNDING_CELLS or gap_before(series, knot.sample) > 0:
        return
    # The width is priced like a second jump.
    price = DEGREE_PRICE * knot.degree + SECOND_JUMP_PRICE * (HIGHEST[shape] - LOWEST[shape] - 1)
    sharp_place, noise = fit.place, window.least_noise if window.colour > 0 else window.noise
    for order in range(3):
        gain, place, size, half_width = fit_rounded(
            work.cells, count, window.smooth_degree, order, order, sharp_place
        )
        residual = max(squares[order] - gain, 0.0)
        lead = (window.residual - residual) / max(noise, residual / (count - 6))
        if lead > DEGREE_PRICE * order - price:
            knot.shape = knot.degree = order
            fit, window.residual, price = work.fits[order, order], residual, DEGREE_PRICE * order
            fit.gain, fit.place, fit.lowest, fit.highest = gain, place, size, size
            knot.rounding = half_width * window.unit
    if knot.rounding > 0:
        low, high = knot.low, knot.high
        knot.sample = sample_after(series, low, high, window.origin + window.unit * fit.place)
        knot.width = max(knot.width, int(knot.rounding / window.unit * (high - low) / 2 + 0.5))
