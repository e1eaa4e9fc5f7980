"""Slide the paper's operator over every level of block means, and list where it responds."""

import math

import numpy as np

from cnflow.compiled import inline, inner, kernel
from cnflow.core.knots import ANY_ORDER, Rules, Work
from cnflow.core.noise import OVERLAP, SPAN, STEEPEST, effective_block, typical_energy
from cnflow.core.series import PATCH, Series

SIDE = 8  # blocks on each side of the operator
STRETCH = 128  # positions that share a noise estimate
_TRIGGER_SHARE = 0.6  # of the threshold: a knot between two levels shows no more on either
_STANDS_OUT = 10.0  # times the geometric mean response; vibration responds everywhere alike
_SMOOTHEST = 3.0  # in noise with a larger exponent, no faint knot can be told from a wiggle
_ROUNDED_LEVEL = 3  # on finer levels, looking at every wiggle would cost too much
_OPERATOR_BLOCKS = 0.7 * SIDE  # the operator sees the noise of blocks this many times longer
_WITNESSES = (2, 5)  # so many levels up, a knot shows in single fourth differences ...
_QUIET_SHARE = 0.5  # ... with at least this share of the threshold
_EVENTFUL = 3.0  # mean energy over typical energy
_OWN_SCALE = (2.6, 1.3, 1.0)  # each order's filter sees noise of so much longer a scale
_COLOUR_Z = 3.0  # standard errors; a smaller rise of energy from level to level may be chance
# The chi-square by which the next higher polynomial may beat a faint knot of each order. A slope
# is common and a step differs much from it, so there the step must win.
_SMOOTH_MARGIN = (-2.0, 5.0, 5.0)

# `order` is that of the filter, or ANY_ORDER where only a sharp remainder responded.
# `variance` is 0 where the scan could not tell noise from knots, and listed every peak.
TRIGGER_TYPE = np.dtype(
    [("sample", "i8"), ("level", "i8"), ("order", "i8"), ("strength", "f8"), ("variance", "f8")]
)


def _design_filters() -> tuple[np.ndarray, np.ndarray]:
    """Unit filters for orders 0 to 2, each split into a smooth and a sharp part.

    With both degrees equal to the order n, the paper's Δt filter is the truncated power u₊ⁿ less
    its projection on the polynomials up to degree n. That is cos · (the orthonormal polynomial of
    degree n + 1) + sin · (a sharp remainder). The right halves are returned; the left ones
    follow by symmetry.
    """
    u = np.arange(-SIDE, SIDE) + 0.5
    polynomials = np.linalg.qr(np.vander(u, 4, increasing=True))[0]
    filters, mixing = [], []
    for order in range(3):
        power = np.where(u > 0, u**order, 0)
        parts = polynomials.T @ power
        sharp = power - polynomials[:, : order + 2] @ parts[: order + 2]
        filters += [polynomials[SIDE:, order + 1], sharp[SIDE:] / np.linalg.norm(sharp)]
        shares = np.array([parts[order + 1], np.linalg.norm(sharp)])
        mixing.append(shares / np.linalg.norm(shares))
    return np.array(filters), np.array(mixing)


_FILTERS, _MIXING = _design_filters()


@kernel
def scan(
    series: Series,
    work: Work,
    rules: Rules,
    x_means: np.ndarray,
    y_means: np.ndarray,
    typical: np.ndarray,
    triggers: np.ndarray,
) -> int:
    """Fill `triggers`, level after level, and return their count.

    The block means of levels 1 and up lie end to end; `x_means` is empty on a regular axis.
    `typical[level, k]` receives the typical energy of each stretch; a blurred scan reuses it.
    """
    starts = series.level_start
    levels = len(starts) - 1
    for level in range(0 if rules.blur > 0 else levels):
        energy = series.energy[starts[level] : starts[level + 1]]
        for k in range(_stretches(series, level)):
            low = max(min(k * STRETCH, len(energy) - STRETCH), 0)
            part = energy[low : low + STRETCH]
            typical[level, k] = typical_energy(part, series.covered[: len(part)])[0]
    count = offset = 0
    x, y = series.x[: len(x_means)], series.y
    for level in range(levels):
        if level > 0:
            size = len(series.y) >> level
            x, y, offset = (
                x_means[offset : offset + size],
                y_means[offset : offset + size],
                offset + size,
            )
        if level > 0 and SIDE << level > 2 * rules.max_support:
            break
        for start in range(0, len(y) - 2 * SIDE + 1, STRETCH):
            if not _is_quiet(series, rules, typical, level, start):
                count = _scan_stretch(
                    series, work, rules, x, y, typical, level, start, triggers, count
                )
    return count


def narrowest_first(triggers: np.ndarray) -> np.ndarray:
    """The order of selection: by level, and within a level by falling strength."""
    if len(triggers) < 2:
        return triggers
    return triggers.take(np.lexsort((-triggers["strength"], triggers["level"])))


@inline
def _scan_stretch(
    series: Series,
    work: Work,
    rules: Rules,
    x: np.ndarray,
    y: np.ndarray,
    typical: np.ndarray,
    level: int,
    start: int,
    triggers: np.ndarray,
    count: int,
) -> int:
    """Append the triggers of one stretch of one level, and return the new count."""
    variance, colour, exponent = max(rules.known_variance, rules.blur), 1.0, 0.0
    if variance == 0:
        variance, exponent = _level_noise(series, typical, start // STRETCH, level)
        if exponent > 0:
            own_block = _OPERATOR_BLOCKS * (1 << level)
            colour = (own_block / effective_block(float(level))) ** min(exponent, STEEPEST)
        floor = series.patches[((start + SIDE) << level) // PATCH].floor
        colour, variance = max(colour * variance / max(variance, floor), 1.0), max(variance, floor)
    # Close or rounded knots pass for steeply coloured noise, so there every peak counts.
    smooth = exponent > _SMOOTHEST
    busy = (smooth and level >= _ROUNDED_LEVEL) or (
        exponent > 0 and _is_eventful(series, level, start, variance)
    )
    # Two more positions on each side let a peak at the stretch's edge be recognised.
    positions = len(y) - 2 * SIDE + 1
    low, high = max(start - 2, 0), min(start + STRETCH + 2, positions)
    window = y[low : high + 2 * SIDE - 1]
    if len(x):
        _straighten(x[low : high + 2 * SIDE - 1], window, work.numbers[4])
        window = work.numbers[4, : len(window)]
    precision, threshold = (1 << level) / (variance * colour), _TRIGGER_SHARE * rules.threshold
    lowest = threshold / colour if busy else threshold
    if not _respond(window, precision, lowest, high - low, work.numbers):
        return count
    for order in range(1 if rules.blur > 0 else ANY_ORDER, 0 if smooth and not busy else 3):
        response, least = work.numbers[order - ANY_ORDER, : high - low], lowest
        if order == ANY_ORDER and not busy:
            least = max(threshold, _STANDS_OUT * _geometric_mean(response))
        elif order != ANY_ORDER:
            least = threshold * (1.0 if busy else _OWN_SCALE[order] ** min(exponent, STEEPEST))
        above = 0
        for i in range(len(response)):
            above += response[i] > least
        for i in range(start - low, min(start + STRETCH, positions) - low if above else 0):
            if not (response[i] > least and _is_peak(response, i)):
                continue
            for faint in range(2):
                wanted = order != ANY_ORDER and not smooth if faint else busy or order == ANY_ORDER
                if wanted and count < len(triggers):
                    trigger = triggers[count]
                    trigger.sample, trigger.level = (low + i + SIDE) << level, level
                    trigger.order, trigger.strength = order if faint else ANY_ORDER, response[i]
                    trigger.variance = 0.0 if busy else variance * colour
                    count += 1
    return count


@inline
def _is_quiet(series: Series, rules: Rules, typical: np.ndarray, level: int, start: int) -> bool:
    """Whether no coarser level has a single outstanding energy here, as any knot would leave."""
    starts = series.level_start
    if rules.blur > 0:
        return not _rises_through(series, typical, start // STRETCH, level, rules.blur)
    if level + _WITNESSES[0] + 2 >= len(starts):
        return False
    variance = rules.known_variance
    if variance == 0:
        floor = series.patches[((start + SIDE) << level) // PATCH].floor
        variance = max(typical[level, start // STRETCH], floor)
    limit = np.float32(_QUIET_SHARE * rules.threshold * variance)
    for above in range(_WITNESSES[0], min(_WITNESSES[1] + 1, len(starts) - 1 - level)):
        energy = series.energy[starts[level + above] : starts[level + above + 1]]
        first = max(min(((start + SIDE) >> above) - SPAN + 1, len(energy) - SPAN), 0)
        loud = 0
        for value in energy[first : ((start + STRETCH + SIDE) >> above) + 1]:
            loud += value > limit
        if loud:
            return False
    return True


@inner
def _rises_through(series: Series, typical: np.ndarray, k: int, level: int, floor: float) -> bool:
    """Whether the energy lies under `floor` here, and rises steeply past it on the levels above."""
    top = min(level + 3, len(series.level_start) - 2)
    if top < level + 2 or typical[level, k] > 2 * floor:
        return False
    coarse = typical[top, min(k >> (top - level), _stretches(series, top) - 1)]
    finer = typical[top - 2, min(k >> (top - 2 - level), _stretches(series, top - 2) - 1)]
    return coarse > floor and coarse > 4**_SMOOTHEST * finer


@inner
def _is_eventful(series: Series, level: int, start: int, typical: float) -> bool:
    """Whether a stretch's energy comes in bursts, unlike that of noise or vibration."""
    first = series.level_start[level] + start
    part = series.energy[first : min(first + STRETCH + 2 * SIDE, series.level_start[level + 1])]
    total = np.float32(0)
    for i in range(len(part)):
        total += part[i]
    return float(total) > _EVENTFUL * typical * len(part)


@inner
def _stretches(series: Series, level: int) -> int:
    return ((len(series.y) >> level) - SPAN) // STRETCH + 1


@inner
def _geometric_mean(values: np.ndarray) -> float:
    """To a few per cent, from the floats' bits."""
    bits, total = values.view(np.int64), 0
    for i in range(len(bits)):
        total += bits[i] >> 48
    return 2.0 ** (total / len(bits) / 16 - 1023)


@inner
def _is_peak(response: np.ndarray, i: int) -> bool:
    for j in range(max(i - 2, 0), min(i + 3, len(response))):
        if response[j] > response[i] or (response[j] == response[i] and j < i):
            return False
    return True


@inner
def _mean_around(series: Series, typical: np.ndarray, level: int, first: int, last: int) -> float:
    """The geometric mean, which one stretch full of knots does not take over."""
    last = min(last, _stretches(series, level) - 1)
    first = max(min(first, last), 0)
    product = 1.0
    for k in range(first, last + 1):
        product *= typical[level, k]
    return product ** (1 / (last - first + 1))


@inner
def _level_noise(series: Series, typical: np.ndarray, k: int, level: int) -> tuple[float, float]:
    """This level's typical energy, and the exponent with which it rises from level to level."""
    here = _mean_around(series, typical, level, k - 1, k + 1)
    if level == 0:
        fine, coarse = here, _mean_around(series, typical, level + 1, k // 2 - 1, k // 2 + 1)
    else:
        fine, coarse = _mean_around(series, typical, level - 1, 2 * k - 2, 2 * k + 3), here
    here = max(here, 0.7 * typical[level, min(k, _stretches(series, level) - 1)])
    upper = max(level, 1)
    doubt = math.sqrt(3 * OVERLAP / min((len(series.y) >> upper) - SPAN + 1, 3 * STRETCH))
    rise = math.log(coarse / fine)
    if rise < _COLOUR_Z * doubt:
        return max(here, fine) if rise > -_COLOUR_Z * doubt else here, 0.0
    stride = effective_block(float(upper)) / effective_block(upper - 1.0)
    exponent = rise / math.log(stride)
    return here, exponent


@inner
def _straighten(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """Move each value along the local slope to where equal steps would have put it."""
    n = len(y)
    step, shift = (x[n - 1] - x[0]) / (n - 1), 0.0
    out[0] = y[0]
    for i in range(1, n):
        low, high = max(i - SIDE, 0), min(i + SIDE - 1, n - 1)
        shift += (y[high] - y[low]) / (x[high] - x[low] + 1e-12) * (x[i] - x[i - 1] - step)
        out[i] = y[i] - shift


@inner
def _respond(y: np.ndarray, precision: float, threshold: float, count: int, out: np.ndarray) -> int:
    """Chi-squares of the sharp remainders and of each order; counts those above `threshold`."""
    sharps, steps, kinks, curves = out[0], out[1], out[2], out[3]
    above, root = 0, math.sqrt(precision)
    for i in range(count):
        slope = step = bend = kink = twist = curve = 0.0
        for k in range(SIDE):
            right, left = y[i + SIDE + k], y[i + SIDE - 1 - k]
            odd, even = right - left, right + left
            slope += _FILTERS[0, k] * odd
            step += _FILTERS[1, k] * odd
            bend += _FILTERS[2, k] * even
            kink += _FILTERS[3, k] * even
            twist += _FILTERS[4, k] * odd
            curve += _FILTERS[5, k] * odd
        sharp = _larger(_larger(step * step, kink * kink), curve * curve) * precision
        step = _whole(slope * root, step * root, _MIXING[0, 0], _MIXING[0, 1], _SMOOTH_MARGIN[0])
        kink = _whole(bend * root, kink * root, _MIXING[1, 0], _MIXING[1, 1], _SMOOTH_MARGIN[1])
        curve = _whole(twist * root, curve * root, _MIXING[2, 0], _MIXING[2, 1], _SMOOTH_MARGIN[2])
        sharps[i], steps[i], kinks[i], curves[i] = sharp, step, kink, curve
        above += _larger(_larger(sharp, step), _larger(kink, curve)) > threshold
    return above


@inner
def _larger(a: float, b: float) -> float:
    return a if a > b else b  # unlike max(), this need not care for NaN, so it vectorises


@inner
def _whole(smooth: float, sharp: float, cos: float, sin: float, margin: float) -> float:
    """The whole filter's chi-square, or 0 where its smooth part alone explains more."""
    whole = (cos * smooth + sin * sharp) ** 2
    return whole if whole + margin > smooth * smooth else 0.0
