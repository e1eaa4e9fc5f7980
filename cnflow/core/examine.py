"""Let all explanations of one window compete by one criterion, and give the winner a verdict."""

import math

import numpy as np

from cnflow.core.cells import Cells, cut_around, fill, fit_column, put_polynomials
from cnflow.core.compete import (
    BACKGROUND_DEGREE,
    HIGHEST,
    LOWEST,
    SHAPES,
    SMOOTH_DEGREE,
    fit_knots,
)
from cnflow.core.compiled import inner
from cnflow.core.knots import FAINT, REJECTED, SHARP, Rules, Work
from cnflow.core.noise import SPAN, spectrum, typical_energy
from cnflow.core.series import PATCH, Series, gap_before

# Prices in chi-square. Between knots, a further term must clearly pay for itself ...
_DEGREE_PRICE = 8.0
_SECOND_JUMP_PRICE = 16.0
# ... and against a smooth curve every parameter costs a little more than chance gains.
_PARAMETER_PRICE = 3.0
SHARP_EVIDENCE = 16.0  # a smooth curve loses by this much about once in 10,000 windows at worst
_LEAST_EVIDENCE = -10.0  # below this no neighbour can save a knot
_MISFIT_RATIO = 2.0  # residual variance over noise; chance exceeds it in 1 of 500 windows
_LOUDER_RATIO = 2.5  # the same for the few differences on one side of a knot
_TRUSTED_SHARE = 1e-8  # of a window's sum of squares: cell means are not more exact than this
_NOISE_REACH = 4  # times max_support
_REALIGNMENTS = 4
_WANDER_SDS = 4.0  # a change across a gap must exceed the signal's own excursions by this


@inner
def examine(
    series: Series, work: Work, rules: Rules, knot: np.ndarray, leeway: float, variance: float
) -> None:
    """Judge the window `knot.low` to `knot.high`, starting from `knot.sample`.

    The knot may move by the share `leeway` of either side. `variance` is the noise to assume;
    0 has it estimated from between the known knots.
    """
    knot.verdict, knot.chi_square, knot.effect, knot.misfit = REJECTED, 0.0, 0.0, True
    knot.sharpness = knot.plain_sharpness = _LEAST_EVIDENCE
    low, high, cells, squares = knot.low, knot.high, work.cells, work.numbers[3]
    if min(knot.sample - low, high - knot.sample) < rules.min_support:
        return
    unit = 0.5 * (series.x[high - 1] - series.x[low])
    origin = series.x[low] + unit
    if unit <= 0:
        return
    half_length = math.sqrt((knot.sample - low) * (high - knot.sample))
    block, colour, freedom = 1.0, 0.0, 1e9
    if rules.known_variance > 0:
        variance = rules.known_variance
    elif variance == 0:
        reach = _NOISE_REACH * rules.max_support
        variance, block, colour, freedom = spectrum(
            series, knot.sample, 0.6 * half_length, reach, work.numbers
        )

    shape = degree = count = smooth_degree = 0
    noise = scale = 0.0
    for realignment in range(_REALIGNMENTS):
        sample = knot.sample
        left, count = cut_around(cells, low, sample, high)
        fill(series, cells, count, origin, unit, series.y[sample])
        smooth_degree = min(SMOOTH_DEGREE, count // 2 - 1)
        top = max(min(BACKGROUND_DEGREE, count // 2 - 3), 0)
        put_polynomials(cells, count, smooth_degree)
        for k in range(top + 1):
            squares[k] = fit_column(cells, count, k)
        first, last = _edges_within(cells, left, count, leeway, rules.min_support)
        fit_knots(series, cells, count, first, last, origin, unit, top, rules.cubic, work.fits)

        if realignment == 0:
            noise = variance * max(0.5 * half_length / block, 1.0) ** colour
            if rules.known_variance == 0:
                noise = max(noise, _local_noise(series, low, sample, high, noise))
            noise = max(noise, _TRUSTED_SHARE * squares[min(top, 1)], 1e-22)
        scale = _selection_variance(work.fits, squares, top, count, noise)
        shape, degree = _cheapest(work.fits, squares, top, count, scale)
        if shape < 0:
            return
        fit = work.fits[degree, shape]
        if fit.gain < 0.3 * rules.threshold * noise:
            break  # no better place will double that
        edge = fit.edge
        sample = cells.edges[edge]
        if LOWEST[shape] == 0:
            sample = _best_step_sample(series, cells, edge, count, origin, unit)
        else:
            sample = _sample_after(
                series, cells.edges[edge - 1], cells.edges[edge + 1], origin + unit * fit.place
            )
        sample = min(max(sample, low + rules.min_support), high - rules.min_support)
        # Within its own two cells a kink has slid to its place, unless the fit is very exact.
        slid = LOWEST[shape] > 0 and _slide_error(cells, edge, count, fit.gain) < scale
        settled = sample == knot.sample or slid
        knot.sample, leeway = sample, 0.0
        if settled:
            break

    for k in range(min(BACKGROUND_DEGREE, max(count // 2 - 3, 0)) + 1, smooth_degree + 1):
        squares[k] = fit_column(cells, count, k)
    fit = work.fits[degree, shape]
    residual = max(squares[degree] - fit.gain, 0.0)
    residual_variance = residual / (count - _parameters(shape, degree))
    knot.shape, knot.degree, knot.place = shape, degree, origin + unit * fit.place
    knot.misfit, knot.colour = residual_variance > _MISFIT_RATIO * noise, colour
    before, after = fit.place + 1, 1 - fit.place
    reach_in_time = before * after / 2
    knot.effect = max(
        abs(fit.lowest) * reach_in_time ** LOWEST[shape],
        abs(fit.highest) * reach_in_time ** HIGHEST[shape],
    )

    scale = max(residual_variance, noise) if knot.misfit else noise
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
    gap = gap_before(series, knot.sample)
    if gap > 0:  # a random walk goes on walking unseen
        knot.noise *= (1 + 3 * gap / max(2 * unit - gap, 1e-3 * gap)) ** (colour / 2)
    knot.variance = max(knot.noise, scale)
    chi_square = fit.gain / knot.variance
    knot.chi_square = chi_square - _SECOND_JUMP_PRICE / 2 * (HIGHEST[shape] - LOWEST[shape])
    # Student's correction for a variance that is itself estimated.
    needed = (
        freedom * math.expm1(min(rules.threshold / max(freedom, 12.0), 5.0))
        if freedom >= 12
        else 12 * math.expm1(rules.threshold / 12)
    )

    wander = math.sqrt(max(residual - count * noise, 0.0) / (high - low)) if gap > 0 else 0.0
    least_effect = max(series.patches[knot.sample // PATCH].least_effect, _WANDER_SDS * wander)
    if rules.known_variance > 0:
        least_effect = 0.0
    if knot.chi_square > needed and knot.effect > least_effect and not _is_sticking(series, knot):
        if knot.sharpness > SHARP_EVIDENCE:
            knot.verdict = SHARP
        elif knot.sharpness > _LEAST_EVIDENCE and (gap == 0 or shape == 0):
            knot.verdict = FAINT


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
def _selection_variance(
    fits: np.ndarray, squares: np.ndarray, top: int, count: int, noise: float
) -> float:
    """The noise, or what even the most flexible knot leaves if that is clearly more."""
    gain = 0.0
    for shape in range(SHAPES):
        gain = max(gain, fits[top, shape].gain)
    left_over = (squares[top] - gain) / max(count - top - 5, 2)
    return left_over if left_over > _MISFIT_RATIO * noise else noise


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
    series: Series, cells: Cells, edge: int, count: int, origin: float, unit: float
) -> int:
    """Place a step to the sample, between lines through the cells outside its own two."""
    edges = cells.edges
    first, stop = edges[edge - 1], edges[edge + 1]
    if stop - first == 2 or edge < 3 or edge > count - 3:
        return edges[edge]
    x0, y0, slope0 = _line(series, edges[max(edge - 5, 0)], first)
    x1, y1, slope1 = _line(series, stop, edges[min(edge + 5, count)])
    cost, best, best_sample = 0.0, np.inf, edges[edge]
    for i in range(first, stop - 1):
        left, right = y0 + slope0 * (series.x[i] - x0), y1 + slope1 * (series.x[i] - x1)
        cost += (series.y[i] - left) ** 2 - (series.y[i] - right) ** 2
        if cost < best:
            best, best_sample = cost, i + 1
    return best_sample


@inner
def _line(series: Series, first: int, stop: int) -> tuple[float, float, float]:
    """A point and the slope of the line through the means of two halves."""
    middle, xs, ys = (first + stop) // 2, series.x_sums, series.y_sums
    x0, y0 = (
        (xs[middle] - xs[first]) / (middle - first),
        (ys[middle] - ys[first]) / (middle - first),
    )
    x1, y1 = (xs[stop] - xs[middle]) / (stop - middle), (ys[stop] - ys[middle]) / (stop - middle)
    return 0.5 * (x0 + x1), 0.5 * (y0 + y1), (y1 - y0) / max(x1 - x0, 1e-12)


@inner
def _is_sticking(series: Series, knot: np.ndarray) -> bool:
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
