"""One channel of one tile, with all that the detector derives from it before it looks for knots."""

from typing import NamedTuple

import numpy as np

from cnflow.compiled import Record, inner, kernel

PATCH = 128  # samples that share one entry of the slowly varying properties
SEVERITY_REACH = 4096  # samples on each side that count as near
_FAR_REACH = 24576  # what happens this far away still counts, with ...
_FAR_SHARE = 0.1  # ... this weight, so that ripples on a long plateau are not blown up
_PATCH_GROUP = 8
HALF_SURE = 50.0  # the chi-square at which severity is halved
GAP_STEPS = 10  # a step this many times longer than those on both sides of it is a gap
_GAP_CONTEXT = 8  # steps on each side that say what is usual there
_ROUNDING = 4e-15  # of a value's size: what float64 arithmetic upstream may have lost
_SMALLEST_SD = 1e-9  # of the tile's largest deviation: what the running sums can resolve


class Series(NamedTuple):
    """The valid samples, scaled to about unit step and unit size."""

    x: np.ndarray
    y: np.ndarray  # with spikes replaced
    x_sums: np.ndarray  # running sums, so that any block mean costs one subtraction
    y_sums: np.ndarray
    gaps: np.ndarray  # the first sample after each gap
    patches: np.ndarray  # of PATCH_TYPE
    energy: np.ndarray  # squared fourth differences of block means, level after level
    covered: np.ndarray  # for each of those, the number of knots that touch it
    level_start: np.ndarray  # where each level begins in `energy` and `covered`


PATCH_TYPE = np.dtype(
    [
        ("low", "f8"),
        ("high", "f8"),
        ("extent", "f8"),  # the range of the values nearby
        ("floor", "f8"),  # the least variance per sample that a fit may assume
        ("hold", "f8"),  # samples per independent stored value
        ("least_effect", "f8"),  # what rounding to the sensor's resolution can fake
    ]
)


@kernel
def is_regular(x: np.ndarray) -> bool:
    """Whether the times increase in equal steps, to a thousandth of a step."""
    step = (x[-1] - x[0]) / (len(x) - 1)
    start, strays = x[0], 0
    for i in range(len(x)):
        strays += not abs(x[i] - start - i * step) < 1e-3 * step
    return strays == 0


@kernel
def find_gaps(x: np.ndarray, gaps: np.ndarray) -> int:
    """List the first sample after each gap. A change of sampling rate is none."""
    count = 0
    for i in range(2, len(x) - 1):
        step = x[i] - x[i - 1]
        if step <= 2 * min(x[i - 1] - x[i - 2], x[i + 1] - x[i]):
            continue
        before, after = max(i - 1 - _GAP_CONTEXT, 0), min(i + _GAP_CONTEXT, len(x) - 1)
        usual = max((x[i - 1] - x[before]) / (i - 1 - before), (x[after] - x[i]) / (after - i))
        if step > GAP_STEPS * usual > 0:
            gaps[count] = i
            count += 1
    return count


@kernel
def normalise(values: np.ndarray, centre: float, scale: float, y: np.ndarray) -> None:
    for i in range(len(values)):
        y[i] = (values[i] - centre) * scale


@kernel
def reset_patches(patches: np.ndarray, offset: float) -> None:
    """Start from the floor that arithmetic sets, for values scaled to 1 around `offset`."""
    for i in range(len(patches)):
        patches[i].floor = (_SMALLEST_SD + _ROUNDING * abs(offset)) ** 2
        patches[i].hold = 1.0
        patches[i].least_effect = 0.0


@kernel
def accumulate(values: np.ndarray, sums: np.ndarray) -> None:
    total = sums[0] = 0.0
    for i in range(len(values)):
        total += values[i]
        sums[i + 1] = total


@kernel
def bound_patches(y: np.ndarray, patches: np.ndarray) -> None:
    """Note each patch's range, from every fourth sample: a shorter excursion is a spike."""
    for p in range(len(patches)):
        part = y[p * PATCH : (p + 1) * PATCH]
        low = high = part[-1]
        for i in range(0, len(part), 4):
            low, high = min(low, part[i]), max(high, part[i])
        patches[p].low, patches[p].high = low, high
    for first in range(0, len(patches), _PATCH_GROUP):
        extent = 0.0
        for reach, share in ((SEVERITY_REACH, 1.0), (_FAR_REACH, _FAR_SHARE)):
            low, high = np.inf, -np.inf
            stop = min(first + _PATCH_GROUP + reach // PATCH, len(patches))
            for p in range(max(first - reach // PATCH, 0), stop):
                low, high = min(low, patches[p].low), max(high, patches[p].high)
            extent = max(extent, share * (high - low))
        for p in range(first, min(first + _PATCH_GROUP, len(patches))):
            patches[p].extent = extent


@inner
def severity(series: Series, knot: Record) -> float:
    """A knot's effect as a share of the range near it, discounted where it is hardly sure."""
    share = knot.effect / (series.patches[knot.sample // PATCH].extent + knot.effect + 1e-300)
    return share * knot.chi_square / (abs(knot.chi_square) + HALF_SURE)


@inner
def count_below(ascending: np.ndarray, count: int, value: float) -> int:
    """How many of the first `count` entries are less than `value`."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def gap_before(series: Series, sample: int) -> float:
    """The length of the gap that ends at `sample`, or 0."""
    i = count_below(series.gaps, len(series.gaps), sample)
    if i < len(series.gaps) and series.gaps[i] == sample:
        return series.x[sample] - series.x[sample - 1]
    return 0.0


@inner
def median(values: np.ndarray) -> float:
    """The median of a few values, which are sorted in place."""
    for i in range(1, len(values)):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return 0.5 * (values[len(values) // 2] + values[(len(values) - 1) // 2])
