"""Bridge lone spikes and short bursts of outliers, and leave steps and corners alone."""

import numpy as np

from cnflow.compiled import inner, kernel

LONGEST_BURST = 8
_STRETCH = 128  # samples that share one estimate of the noise
_SHORE = 4  # samples on each side of a burst that show the signal's course
_BEND_SDS = 1.95  # the mean size of white noise's second difference
_SUSPECT = 4.0  # mean bends
_OUTLYING, _CALM = 4.5, 2.0  # standard deviations from the shores' line: of a burst; of the shores


@kernel
def bridge_spikes(x: np.ndarray, y: np.ndarray, longest: int) -> None:
    """Replace in `y` each excursion of up to `longest` samples that returns to its course, or
    that an end of the record cuts short."""
    start = 1
    while start < len(y) - 1:
        stretch = y[min(start - 1, max(len(y) - _STRETCH - 2, 0)) : start + _STRETCH + 1]
        total = largest = 0.0
        for i in range(len(stretch) - 2):
            bend = abs(stretch[i] - 2 * stretch[i + 1] + stretch[i + 2])
            total, largest = total + bend, max(largest, bend)
        mean, bridged = total / (len(stretch) - 2), False
        if largest > _SUSPECT * mean:
            for i in range(start, min(start + _STRETCH, len(y) - 1)):
                if abs(y[i - 1] - 2 * y[i] + y[i + 1]) > _SUSPECT * mean:
                    bridged |= i <= longest and _bridge(x, y, 0, i, mean / _BEND_SDS)
                    for k in range(2 * longest):  # from this sample or the next, shortest first
                        if _bridge(x, y, i + k % 2, i + k % 2 + k // 2 + 1, mean / _BEND_SDS):
                            bridged = True
                            break
        if not bridged:  # or else again, since a large spike hides small ones
            start += _STRETCH


@inner
def _bridge(x: np.ndarray, y: np.ndarray, first: int, stop: int, sd: float) -> bool:
    length = stop - first
    if stop > len(y) or length + 2 * _SHORE > len(y):
        return False
    # Near an end of the record, one shore lends the samples that the other lacks.
    low = max(min(first - _SHORE, len(y) - length - 2 * _SHORE), 0)
    x_left = x_right = y_left = y_right = 0.0
    for j in range(low, low + _SHORE):
        left, right = j + length * (j >= first), j + _SHORE + length * (j + _SHORE >= first)
        x_left, x_right = x_left + x[left] / _SHORE, x_right + x[right] / _SHORE
        y_left, y_right = y_left + y[left] / _SHORE, y_right + y[right] / _SHORE
    slope = (y_right - y_left) / (x_right - x_left) if x_right > x_left else 0.0
    scatter, ends = 0.0, np.inf
    for i in range(low, low + length + 2 * _SHORE):
        square = (y[i] - y_left - slope * (x[i] - x_left)) ** 2
        if i < first or i >= stop:
            scatter += square / (2 * _SHORE)
        elif i == first or i == stop - 1:
            ends = min(ends, square)
    rounding = (1e-14 * y_left) ** 2
    if scatter > (_CALM * sd) ** 2 or ends <= _OUTLYING**2 * max(scatter, sd**2, rounding):
        return False
    for i in range(first, stop):
        y[i] = y_left + slope * (x[i] - x_left)
    return True
