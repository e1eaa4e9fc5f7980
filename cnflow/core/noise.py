"""The noise at every scale, from fourth differences of block means.

Level l holds the means of blocks of 2**l samples. Their fourth differences ignore any cubic, and
are scaled so that white noise of variance s2 has the mean square, or energy, s2 on every level.
Energy that rises with the level is coloured noise; a random walk gains a factor of 4 per level.
"""

import math

import numpy as np

from cnflow.compiled import inner, kernel
from cnflow.core.series import Series

SPAN = 5  # blocks in a fourth difference
STEEPEST = 2.0  # noise is extrapolated as a random walk at most: energy ~ block length ** 2
OVERLAP = 2.63  # neighbouring differences share blocks: this many make one degree of freedom
_REACH = 192  # differences on each side that enter an estimate
_LEVELS_COMPARED = 4
_LEAST_DIFFERENCES = 8
_COLOUR_Z = 3.5  # standard errors by which the energy must rise before noise counts as coloured
_OUTLYING = 11.0  # energies above this multiple of the mean belong to events, not to noise
_KEPT_SHARE = 0.9892  # of the mean of a chi-square variable, when those are left out
_GEOMETRIC_SHARE = 0.2807  # the geometric mean of a chi-square variable over its mean
_TINY = 1e-30


@inner
def _halve(values: np.ndarray, means: np.ndarray) -> None:
    for i in range(len(means)):
        means[i] = 0.5 * (values[2 * i] + values[2 * i + 1])


@inner
def _regular_energy(y: np.ndarray, block: float, energy: np.ndarray) -> None:
    for i in range(len(energy)):
        difference = (y[i] + y[i + 4]) - 4 * (y[i + 1] + y[i + 3]) + 6 * y[i + 2]
        energy[i] = difference * difference * (block / 70) + _TINY


@inner
def _irregular_energy(x: np.ndarray, y: np.ndarray, block: float, energy: np.ndarray) -> None:
    """Divided differences, multiplied out so that repeated times divide by nothing."""
    for i in range(len(energy)):
        tie = 1e-9 * (x[i + 4] - x[i]) + 1e-12
        ab, bc = x[i + 1] - x[i] + tie, x[i + 2] - x[i + 1] + tie
        cd, de = x[i + 3] - x[i + 2] + tie, x[i + 4] - x[i + 3] + tie
        ac, bd, ce = ab + bc, bc + cd, cd + de
        ad, be, ae = ac + cd, bd + de, ac + ce
        a, b = bc * bd * be * cd * ce * de, ac * ad * ae * cd * ce * de
        c, d = ab * ad * ae * bd * be * de, ab * ac * ae * bc * be * ce
        e = ab * ac * ad * bc * bd * cd
        middle = y[i + 2]
        difference = a * (y[i] - middle) - b * (y[i + 1] - middle)
        difference += e * (y[i + 4] - middle) - d * (y[i + 3] - middle)
        norm = a * a + b * b + c * c + d * d + e * e
        energy[i] = difference * difference * block / norm + _TINY


@inner
def typical_energy(energy: np.ndarray, covered: np.ndarray) -> tuple[float, int]:
    """The mean of the energies that no knot covers and no event raises, and their number."""
    # A float's bits are nearly its logarithm, which gives a robust start without a sort.
    bits = energy.view(np.int32)
    log_sum, free = np.int32(0), np.int32(0)
    for i in range(len(energy)):
        counts = np.int32(covered[i] == 0)
        log_sum = np.int32(log_sum + np.int32(counts * np.int32(bits[i] >> 16)))
        free = np.int32(free + counts)
    if free == 0:
        return 0.0, 0
    mean: float = 2.0 ** (float(log_sum) / float(free) / 128 - 126.94) / _GEOMETRIC_SHARE
    for _ in range(8):
        limit, total, kept = np.float32(_OUTLYING * mean), np.float32(0), np.int32(0)
        for i in range(len(energy)):
            keep = (covered[i] == 0) & (energy[i] <= limit)
            total += energy[i] if keep else np.float32(0)
            kept = np.int32(kept + np.int32(keep))
        previous, mean = mean, float(total) / max(int(kept), 1) / _KEPT_SHARE
        if kept < 0.6 * free:  # exact zeros dragged the start down
            mean = max(mean, previous * 1e4)
        elif kept == free or 0.7 < mean / previous < 1.4:
            break
    return mean, int(free)


@inner
def effective_block(level: float) -> float:
    """A block's length, corrected so that a random walk's energy is proportional to its square."""
    return math.sqrt(4.0**level + 1.4)


@inner
def cover(series: Series, first: int, last: int, change: int) -> None:
    """Count a knot between samples `first` and `last` in or out of the differences it touches."""
    for level in range(len(series.level_start) - 1):
        start, stop = series.level_start[level], series.level_start[level + 1]
        low = start + max((max(first, 0) >> level) - SPAN + 1, 0)
        for i in range(low, min(start + (max(last - 1, 0) >> level) + 1, stop)):
            series.covered[i] += change


@inner
def spectrum(
    series: Series, sample: int, longest_block: float, reach: int, scratch: np.ndarray
) -> tuple[float, float, float, float]:
    """The noise round `sample` as (energy, block, exponent, degrees of freedom).

    On blocks of length b, the variance per sample is energy * (b / block) ** exponent. It is
    measured on the longest blocks up to `longest_block` that fit between the known knots.
    """
    logs, freedoms, levels = scratch[0], scratch[1], scratch[2]
    level = min(max(int(math.log2(max(longest_block, 1.0))), 1), len(series.level_start) - 2)
    found = 0
    while level >= 0 and found < _LEVELS_COMPARED:
        start, stop = series.level_start[level], series.level_start[level + 1]
        half = min(_REACH, reach >> level)
        centre = min(max(start + (sample >> level) - 2, start + half), stop - half)
        low, high = max(centre - half, start), min(centre + half, stop)
        energy, count = typical_energy(series.energy[low:high], series.covered[low:high])
        if count >= _LEAST_DIFFERENCES or (level == 0 and count > 0 and found == 0):
            logs[found], freedoms[found], levels[found] = math.log(energy), count / OVERLAP, level
            found += 1
        level -= 1
    if found == 0:
        return 0.0, 1.0, 0.0, 0.0

    # White unless some level, or all levels from it upwards, stand above the finer ones.
    total, weighted = 0.0, 0.0
    for i in range(found):
        total += freedoms[i]
        weighted += freedoms[i] * math.exp(logs[i])
    coarse_freedom, coarse_sum, rise, fall = 0.0, 0.0, 0.0, 0.0
    for i in range(found - 1):
        coarse_freedom += freedoms[i]
        coarse_sum += freedoms[i] * math.exp(logs[i])
        fine_freedom = total - coarse_freedom
        coarse = coarse_sum / coarse_freedom
        fine = max(weighted - coarse_sum, 1e-12 * weighted) / fine_freedom
        pooled = weighted / total
        deviance = -coarse_freedom * math.log(coarse / pooled) - fine_freedom * math.log(
            fine / pooled
        )
        if coarse > fine:
            rise = max(rise, deviance)
        else:
            fall = max(fall, deviance)
    if max(rise, fall) < _COLOUR_Z**2:
        return weighted / total, 1.0, 0.0, total

    # Coloured: a power law through the levels, in which the coarsest count the most.
    weight_sum = mean_x = mean_y = xx = xy = 0.0
    for i in range(found):
        weight = freedoms[i] * 0.25**i
        position = math.log(effective_block(levels[i]))
        value = logs[i] + 1 / freedoms[i]  # the logarithm of a mean square is biased low
        weight_sum += weight
        mean_x += weight * position
        mean_y += weight * value
        xx += weight * position * position
        xy += weight * position * value
    mean_x, mean_y = mean_x / weight_sum, mean_y / weight_sum
    exponent = (xy - weight_sum * mean_x * mean_y) / (xx - weight_sum * mean_x * mean_x)
    top = math.log(effective_block(levels[0]))
    energy = math.exp(mean_y + exponent * (top - mean_x))
    return energy, math.exp(top), min(max(exponent, 0.0), STEEPEST), freedoms[0] + freedoms[1]


@kernel
def build_levels(series: Series, x_means: np.ndarray, y_means: np.ndarray) -> None:
    """Fill `y_means` with the block means of level 1 and up, and the series' energies."""
    x, y, offset = series.x, series.y, 0
    for level in range(len(series.level_start) - 1):
        if level > 0:
            size = len(y) // 2
            means = y_means[offset : offset + size]
            _halve(y, means)
            x, y, offset = x_means[offset : offset + size], means, offset + size
        energy = series.energy[series.level_start[level] : series.level_start[level + 1]]
        if len(x_means):
            _irregular_energy(x, y, float(1 << level), energy)
        else:
            _regular_energy(y, float(1 << level), energy)


@kernel
def block_means(values: np.ndarray, means: np.ndarray) -> None:
    """The block means of level 1 and up, end to end."""
    offset = 0
    while len(values) > 1:
        level = means[offset : offset + len(values) // 2]
        _halve(values, level)
        values, offset = level, offset + len(level)
