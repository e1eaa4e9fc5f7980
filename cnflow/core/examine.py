"""Let all explanations of one window compete by one criterion, and give the winner a verdict."""

import math

import numpy as np

from cnflow.core.cells import Cells, cut_around, fill, fit_column, put_polynomials, solve
from cnflow.core.compete import (
    BACKGROUND_DEGREE,
    HIGHEST,
    KINK,
    KINK_CURVE,
    LOWEST,
    SHAPES,
    SMOOTH_DEGREE,
    STEP_KINK,
    fit_knots,
)
from cnflow.core.compiled import Record, inner
from cnflow.core.knots import ANY_ORDER, CLOSE_FIT, FAINT, REJECTED, SHARP, Rules, Work
from cnflow.core.noise import SPAN, STEEPEST, spectrum, typical_energy
from cnflow.core.rounded import fit_rounded
from cnflow.core.series import PATCH, Series, gap_before

# Prices in chi-square. Between knots, a further term must clearly pay for itself ...
_DEGREE_PRICE = 8.0
_SECOND_JUMP_PRICE = 16.0
# ... and against a smooth curve every parameter costs a little more than chance gains.
_PARAMETER_PRICE = 3.0
SHARP_EVIDENCE = 16.0  # a smooth curve loses by this much about once in 10,000 windows at worst
_MISFIT_DOUBT = 16.0
_SMOOTH_NOISE_RATIO = 2.5
_LEAST_EVIDENCE = -12.0  # below this no neighbour can save a knot
_MISFIT_RATIO = 2.0  # residual variance over noise; chance exceeds it in 1 of 500 windows
_LOUDER_RATIO = 2.5  # the same for the few differences on one side of a knot
_TRUSTED_SHARE = 1e-8  # of a window's sum of squares: cell means are not more exact than this
_NOISE_REACH = 4  # times max_support
_BLOCK_SHARE = 0.6  # of a side: the longest blocks on which the noise is measured
_SHORT_BLOCK_SHARE = 0.1  # on blocks this short, a faint knot leaves no trace
_RESIDUAL_TO_WANDER = 30.0
_EXCESS_TO_WANDER = 200.0  # a random walk's variance over its residual's is about 15
_SHARPNESS_SCALE = 0.5
_RESIDUAL_TO_SHARPNESS = 4.0
_OWN_SCALE = 3.0
_LEAST_CREDIBLE = 6.0  # so much colour can hide behind white noise in a residual
_ROUNDING_HOPE = 30.0  # a sharp knot this much worse than a smooth curve is not worth rounding
_REALIGNMENTS = 4
_SLIGHT_STEP = 0.05  # of the effect of the corner at which it lies
_REFUTED = 30.0  # by this chi-square the next higher polynomial never beats a true knot
_WANDER_SDS = 4.0  # a change across a gap must exceed the signal's own excursions by this


@inner
def examine(
    series: Series, work: Work, rules: Rules, knot: Record, leeway: float, variance: float
) -> None:
    """Judge the window `knot.low` to `knot.high`, starting from `knot.sample`.

    The knot may move by the share `leeway` of either side. `variance` is the noise to assume;
    0 has it estimated from between the known knots.
    """
    knot.verdict, knot.chi_square, knot.effect, knot.misfit = REJECTED, 0.0, 0.0, True
    knot.sharpness = knot.plain_sharpness = knot.wave_sharpness = _LEAST_EVIDENCE
    knot.excess, knot.white, knot.width = np.inf, True, knot.merged_width
    knot.significant = knot.provisional = False
    low, high, cells, squares = knot.low, knot.high, work.cells, work.numbers[3]
    if min(knot.sample - low, high - knot.sample) < rules.min_support:
        return
    unit = 0.5 * (series.x[high - 1] - series.x[low])
    origin = series.x[low] + unit
    if unit <= 0:
        return
    half_length = math.sqrt((knot.sample - low) * (high - knot.sample))
    block, colour, freedom, mild, on_cells = 1.0, 0.0, 1e9, np.inf, np.inf
    if rules.known_variance > 0:
        variance = rules.known_variance
    elif rules.blur > 0:
        variance = rules.blur
    elif variance == 0:
        variance, block, colour, freedom, mild, on_cells = _noise_near(
            series, work, rules, knot, half_length
        )

    shape = degree = count = top = smooth_degree = 0
    noise = least_noise = scale = 0.0
    for realignment in range(_REALIGNMENTS):
        sample = knot.sample
        left, count = cut_around(cells, low, sample, high)
        fill(series, cells, count, origin, unit, series.y[sample])
        smooth_degree = min(SMOOTH_DEGREE, count // 2 - 1)
        top = max(
            min(BACKGROUND_DEGREE if knot.only == ANY_ORDER else knot.only, count // 2 - 3), 0
        )
        put_polynomials(cells, count, 0, smooth_degree)
        for k in range(top + 1):
            squares[k] = fit_column(cells, count, k)
        if (
            leeway == 1
            and knot.white
            and squares[min(top, 2)] < CLOSE_FIT * min(variance, mild) * (count - 5)
        ):
            knot.misfit, knot.colour = False, 0.0  # a search finds nothing in what is already noise
            return
        first, last = _edges_within(cells, left, count, leeway, rules.min_support)
        fit_knots(series, cells, count, first, last, origin, unit, top, rules.cubic, work.fits)

        if realignment == 0:
            noise = variance * max(0.5 * half_length / block, 1.0) ** colour
            # Wander that strong would show in this window's own residual too.
            left_over = _left_over(work.fits, squares, top, count)
            credible = max(_LEAST_CREDIBLE * mild, _EXCESS_TO_WANDER * (left_over - mild))
            credible = min(credible, 30.0 * left_over)
            if not knot.white:  # unless it outgrows the noise on single cells, the colour has ended
                growth = 5.0 * (left_over / on_cells) ** 1.5
                credible = min(credible, max(left_over, on_cells) * max(growth, 2.0))
            if credible < noise and colour > 0:
                variance, noise = variance * credible / noise, credible
            least_noise = max(_TRUSTED_SHARE * squares[min(top, 1)], 1e-22)
            if rules.known_variance == 0:
                least_noise = max(least_noise, _local_noise(series, low, sample, high, noise))
            noise = max(noise, least_noise)
        scale = _left_over(work.fits, squares, top, count)
        scale = scale if scale > _MISFIT_RATIO * noise else noise
        shape, degree = _cheapest(work.fits, squares, top, count, scale)
        if knot.only != ANY_ORDER:
            shape = degree = knot.only
        elif shape >= 0 and _is_overshoot(work.fits[degree, shape], shape, degree):
            shape = KINK if shape == STEP_KINK else KINK_CURVE
        if shape < 0 or degree > top or work.fits[degree, shape].gain < 0:
            return
        fit = work.fits[degree, shape]
        if fit.gain < 0.3 * rules.threshold * noise:
            break  # no better place will double that
        edge = fit.edge
        sample = cells.edges[edge]
        if LOWEST[shape] == 0:
            sample = _best_step_sample(
                series, work, edge, count, top, origin, unit, series.y[knot.sample], shape > 0
            )
        else:
            sample = _sample_after(
                series, cells.edges[edge - 1], cells.edges[edge + 1], origin + unit * fit.place
            )
        sample = min(max(sample, low + rules.min_support), high - rules.min_support)
        # Within its own two cells a kink has slid to its place, unless the fit is very exact.
        slid = (
            0 < LOWEST[shape] == HIGHEST[shape]
            and _slide_error(cells, edge, count, fit.gain) < scale
        )
        settled = sample == knot.sample or slid
        knot.sample, leeway = sample, min(leeway, 0.2) * (HIGHEST[shape] > LOWEST[shape])
        if settled:
            break

    for k in range(top + 1, smooth_degree + 1):
        squares[k] = fit_column(cells, count, k)
    fit = work.fits[degree, shape]
    residual = max(squares[degree] - fit.gain, 0.0)
    if knot.only != ANY_ORDER and squares[min(degree + 1, smooth_degree)] < min(
        CLOSE_FIT * noise * count, residual - _REFUTED * noise
    ):
        knot.misfit, knot.colour = False, 0.0  # a plain ramp or bend, on any part of this window
        return
    knot.rounding, knot.width = 0.0, knot.merged_width
    elaborate = degree > max(LOWEST[shape], 1) or residual > _MISFIT_RATIO * (
        least_noise if colour > 1 else min(mild, noise)
    ) * (count - 5)
    promising = residual < _ROUNDING_HOPE * squares[smooth_degree] and fit.gain > 4 * residual
    if (
        elaborate
        and promising
        and knot.only == ANY_ORDER
        and count >= 20
        and gap_before(series, knot.sample) == 0
    ):
        sharp_place, price = (
            fit.place,
            _DEGREE_PRICE * degree + _SECOND_JUMP_PRICE * (HIGHEST[shape] - LOWEST[shape] - 1),
        )
        for order in range(3):
            gain, place, size, half_width = fit_rounded(
                cells, count, smooth_degree, order, order, sharp_place
            )
            left = max(squares[order] - gain, 0.0)
            if (residual - left) / max(
                least_noise if colour > 0 else noise, left / (count - 6)
            ) > _DEGREE_PRICE * order - price:
                shape = degree = order
                fit, residual, price = work.fits[degree, shape], left, _DEGREE_PRICE * order
                fit.gain, fit.place, fit.lowest, fit.highest = gain, place, size, size
                knot.rounding = half_width * unit
        if knot.rounding > 0:
            knot.sample = _sample_after(series, low, high, origin + unit * fit.place)
            knot.width = max(knot.width, int(knot.rounding / unit * (high - low) / 2 + 0.5))
    residual_variance = residual / (count - _parameters(shape, degree))
    if degree > 2:  # a more flexible knot meets a more flexible rival
        fitted, smooth_degree = smooth_degree, min(SMOOTH_DEGREE + 2 * (degree - 2), count // 2 - 1)
        put_polynomials(cells, count, fitted + 1, smooth_degree)
        for k in range(fitted + 1, smooth_degree + 1):
            squares[k] = fit_column(cells, count, k)
    if colour > 0 and knot.rounding > 0 and 30.0 * residual_variance < noise:
        noise = max(30.0 * residual_variance, least_noise)
    knot.shape, knot.degree, knot.place = shape, degree, origin + unit * fit.place
    knot.misfit, knot.colour = residual_variance > _MISFIT_RATIO * noise, colour
    knot.excess, knot.roughness = residual_variance / noise, squares[smooth_degree] / residual
    before, after = fit.place + 1, 1 - fit.place
    reach_in_time = before * after  # the harmonic mean of the two sides
    knot.effect = max(
        abs(fit.lowest) * reach_in_time ** LOWEST[shape],
        abs(fit.highest) * reach_in_time ** HIGHEST[shape],
    )

    # What makes a knot sharp lies at shorter scales than the knot, where coloured noise is weaker.
    scale = noise
    if colour > 0:
        scale = min(noise * _SHARPNESS_SCALE**colour, 4.0 * residual_variance)
        scale = min(max(scale, residual_variance, least_noise), noise)
    scale = residual_variance if knot.misfit else scale
    smooth = plain = np.inf
    for d in range(smooth_degree + 1):
        smooth = min(smooth, squares[d] / scale + _PARAMETER_PRICE * (d + 1))
    knot.sharpness = smooth - residual / scale - _PARAMETER_PRICE * _parameters(shape, degree)
    for d in range(LOWEST[shape], max(LOWEST[shape], 1) + 1):
        if d <= degree:
            left_over = (squares[d] - work.fits[d, LOWEST[shape]].gain) / scale
            plain = min(plain, left_over + _PARAMETER_PRICE * (d + 3))
    knot.plain_sharpness = smooth - plain

    # A filter orthogonal to degree d responds like a fourth difference of blocks this long.
    own_block = half_length * math.sqrt(16.8 / ((2 * degree + 1) * (2 * degree + 5)))
    knot.noise = max(noise, variance * max(own_block / block, 1.0) ** colour)
    knot.noise = min(knot.noise, max(noise, 30.0 * 3.0 * residual_variance))
    gap = gap_before(series, knot.sample)
    if gap > 0:  # a random walk goes on walking unseen
        knot.noise *= (1 + 3 * gap / max(2 * unit - gap, 1e-3 * gap)) ** (colour / 2)
    knot.variance = max(knot.noise, scale)
    chi_square = fit.gain / knot.variance
    knot.chi_square = chi_square - _SECOND_JUMP_PRICE / 2 * (HIGHEST[shape] - LOWEST[shape])
    # Student's correction for a variance that is itself estimated.
    freedom = max(freedom, 12.0)
    needed = freedom * math.expm1(rules.threshold / freedom)

    wander = math.sqrt(max(residual - count * noise, 0.0) / (high - low)) if gap > 0 else 0.0
    least_effect = max(series.patches[knot.sample // PATCH].least_effect, _WANDER_SDS * wander)
    if rules.known_variance > 0:
        least_effect = 0.0
    if gap > 0 and LOWEST[shape] == 0 and degree > 0:  # a ramp that paused in the gap made no step
        seen = abs(series.y[knot.sample] - series.y[knot.sample - 1]) + 3 * math.sqrt(noise)
        least_effect = np.inf if seen < 0.3 * abs(fit.lowest) else least_effect
    if knot.chi_square > needed and knot.effect > least_effect and not _is_sticking(series, knot):
        knot.significant = True
        # A flexible background, or a misfit, may hide other knots that flatter this one.
        doubt = _MISFIT_DOUBT * knot.misfit
        # Noise smoother than a random walk has corners of its own.
        smooth_noise = colour >= STEEPEST and not knot.white and LOWEST[shape] > 0
        if smooth_noise and squares[smooth_degree] < 2.5 * residual:
            doubt = np.inf
        if knot.sharpness > SHARP_EVIDENCE + doubt:
            knot.verdict = SHARP
        elif knot.sharpness > _LEAST_EVIDENCE and (gap == 0 or shape == 0):
            knot.verdict = (
                REJECTED if (knot.misfit or smooth_noise) and knot.only == ANY_ORDER else FAINT
            )
    if knot.significant and knot.only != ANY_ORDER:
        knot.wave_sharpness = (_wave_residual(cells, count, smooth_degree) - residual) / scale


@inner
def _is_overshoot(fit: Record, shape: int, degree: int) -> bool:
    """Whether a step only patches up a corner that no plain model describes."""
    patched = LOWEST[shape] == 0 < HIGHEST[shape] < degree
    side = (1 - fit.place**2) ** HIGHEST[shape]
    return patched and abs(fit.lowest) < _SLIGHT_STEP * abs(fit.highest) * side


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
def _noise_near(
    series: Series, work: Work, rules: Rules, knot: Record, half_length: float
) -> tuple[float, float, float, float, float, float]:
    """The spectrum at the window's scale, and the variance there that short blocks predict.

    While knots may be missing, the prediction stands in for a higher measurement.
    """
    chosen, variance, reach = (0.0, 1.0, 0.0, 0.0), np.inf, _NOISE_REACH * rules.max_support
    for share in (_BLOCK_SHARE, _SHORT_BLOCK_SHARE):
        noise = spectrum(series, knot.sample, share * half_length, reach, work.numbers)
        predicted = noise[0] * max(0.5 * half_length / noise[1], 1.0) ** noise[2]
        if share == _BLOCK_SHARE or (rules.provisional and predicted < variance):
            chosen, knot.provisional = noise, share != _BLOCK_SHARE
        variance, knot.white = min(variance, predicted), noise[2] == 0
        if noise[2] == 0:
            break
    on_cells = noise[0] * max(_SHORT_BLOCK_SHARE * half_length / noise[1], 1.0) ** noise[2]
    return chosen[0], chosen[1], chosen[2], chosen[3], variance, on_cells


@inner
def _parameters(shape: int, degree: int) -> int:
    """The background's coefficients, the jumps and the place."""
    return degree + 3 + HIGHEST[shape] - LOWEST[shape]


@inner
def _edges_within(
    cells: Cells, left: int, count: int, leeway: float, least: int
) -> tuple[int, int]:
    """The edges to try: those beside the middle one, and all within `leeway`."""
    edges = cells.edges
    low, middle, high = edges[0], edges[left], edges[count]
    first = last = left
    while first > 1 and edges[first - 1] >= low + least:
        if first < left - 1 and edges[first - 1] < middle - leeway * (middle - low):
            break
        first -= 1
    while last < count - 1 and edges[last + 1] <= high - least:
        if last > left + 1 and edges[last + 1] > middle + leeway * (high - middle):
            break
        last += 1
    return first, last


@inner
def _local_noise(series: Series, low: int, sample: int, high: int, noise: float) -> float:
    """The floor, or the noise right beside the knot if that is louder than the surroundings."""
    local = series.patches[sample // PATCH].floor
    for side in range(2):
        length = high - sample if side else sample - low
        level = min(max(int(math.log2(length / 32)), 0), len(series.level_start) - 2)
        start, stop = series.level_start[level], series.level_start[level + 1]
        here, count = start + (sample >> level), max(length >> level, 24) - SPAN
        first = here + 1 if side else max(here - SPAN - count, start)
        last = min(first + count, stop) if side else min(here - SPAN, stop)
        if last - first >= 12:
            energy, free = typical_energy(series.energy[first:last], series.covered[first:last])
            if free >= 12 and energy > _LOUDER_RATIO * noise:
                local = max(local, energy)
    return local


@inner
def _left_over(fits: np.ndarray, squares: np.ndarray, top: int, count: int) -> float:
    """The residual variance of the most flexible knot."""
    gain = 0.0
    for shape in range(SHAPES):
        gain = max(gain, fits[top, shape].gain)
    return (squares[top] - gain) / max(count - top - 5, 2)


@inner
def _cheapest(
    fits: np.ndarray, squares: np.ndarray, top: int, count: int, variance: float
) -> tuple[int, int]:
    best, best_shape, best_degree = np.inf, -1, 0
    for degree in range(top + 1):
        for shape in range(SHAPES):
            if fits[degree, shape].gain < 0 or 2 * _parameters(shape, degree) > max(count, 6):
                continue
            cost = (squares[degree] - fits[degree, shape].gain) / variance + _DEGREE_PRICE * degree
            cost += _SECOND_JUMP_PRICE * (HIGHEST[shape] - LOWEST[shape])
            if cost < best:
                best, best_shape, best_degree = cost, shape, degree
    return best_shape, best_degree


@inner
def _slide_error(cells: Cells, edge: int, count: int, gain: float) -> float:
    """A bound on the sum of squares lost by treating the knot's own cell as wholly on one side."""
    edges = cells.edges
    side = min(edges[edge] - edges[0], edges[count] - edges[edge])
    return 0.2 * gain * (0.5 * (edges[edge + 1] - edges[edge - 1]) / side) ** 3


@inner
def _sample_after(series: Series, first: int, stop: int, place: float) -> int:
    """The first sample later than `place`, between `first` + 1 and `stop` - 1."""
    low, high = first + 1, stop - 1
    while low < high:
        middle = (low + high) // 2
        if series.x[middle] <= place:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def _best_step_sample(
    series: Series,
    work: Work,
    edge: int,
    count: int,
    top: int,
    origin: float,
    unit: float,
    level: float,
    sloped: bool,
) -> int:
    """Place a step to the sample within its two cells, by what the polynomial leaves."""
    cells, coefficients = work.cells, work.numbers[4]
    first, stop = cells.edges[edge - 1], cells.edges[edge + 1]
    if stop - first == 2 or edge < 3 or edge > count - 3:
        return cells.edges[edge]
    solve(cells, top + 1, coefficients)
    reach = 2 if sloped else 4
    u0, y0, slope0 = _residual_line(cells, max(edge - 1 - reach, 0), edge - 1, sloped)
    u1, y1, slope1 = _residual_line(cells, edge + 1, min(edge + 1 + reach, count), sloped)
    cost, best, best_sample = 0.0, np.inf, cells.edges[edge]
    for i in range(first, stop - 1):
        u, smooth = (series.x[i] - origin) / unit, 0.0
        for k in range(top, -1, -1):
            smooth = smooth * u + coefficients[k]
        rest = series.y[i] - level - smooth
        cost += (rest - y0 - slope0 * (u - u0)) ** 2 - (rest - y1 - slope1 * (u - u1)) ** 2
        if cost < best:
            best, best_sample = cost, i + 1
    return best_sample


@inner
def _residual_line(cells: Cells, first: int, stop: int, sloped: bool) -> tuple[float, float, float]:
    """The mean time and residual of some cells, and the slope from the first to the last."""
    samples = time = mean = 0.0
    for j in range(first, stop):
        samples += cells.weight[j] ** 2
        time += cells.weight[j] ** 2 * cells.centre[j]
        mean += cells.weight[j] * cells.residual[j]
    rise = (
        cells.residual[stop - 1] / cells.weight[stop - 1]
        - cells.residual[first] / cells.weight[first]
    )
    slope = rise / max(cells.centre[stop - 1] - cells.centre[first], 1e-12) if sloped else 0.0
    return time / samples, mean / samples, slope


@inner
def _is_sticking(series: Series, knot: Record) -> bool:
    """Whether a noisy sensor merely froze on one of its ordinary readings, or thawed from it."""
    y, sample = series.y, knot.sample
    for direction in (-1, 1):
        # The frozen side, skipping the few samples by which so small a step is misplaced.
        frozen = (knot.high - sample if direction > 0 else sample - knot.low) - 1
        if frozen < 8 or y[sample + direction * frozen] != y[sample + direction * (frozen // 2)]:
            continue
        if y[sample + direction * frozen] != y[sample + direction * (3 * frozen // 4)]:
            continue
        live = min((sample - knot.low if direction > 0 else knot.high - sample) - 1, 64)
        bends, repeats = 0.0, 0
        for k in range(3, live):
            i = sample - direction * k
            bends += (y[i - 1] - 2 * y[i] + y[i + 1]) ** 2
            repeats += y[i] == y[i + 1]
        if (
            live > 8
            and repeats < live / 2
            and knot.effect < 4.5 * math.sqrt(bends / (6 * (live - 3)))
        ):
            return True
    return False
