"""Replace lone spikes and short bursts of outliers, and leave steps and corners alone."""

import numpy as np

from cnflow.compiled import inner, kernel
from cnflow.core.noise import typical_energy
from cnflow.core.series import PATCH, median

LONGEST_BURST = 8
_SUSPECT = 3.3**2  # squared standard deviations from the chord; cheap to test, so lenient
_OUTLIER_SDS = 4.2
_OUTLIER_MADS = 4.0  # the tip of a corner lies 2 median deviations from its window's median
_FLANK_SDS = 2.5  # beside an outlier, so much suffices to belong to its burst
_SHORE = 8  # samples on each side of a burst that show the signal's course
_RETURN_SHARE = 0.4  # of its peak: an excursion that leaves more behind is a change
_RAGGED_BURSTS = 3  # a ragged excursion may be this many times longer than a regular one
_RAGGED_SDS, _RAGGED_SHARE = 4.0, 0.15  # its median second difference; that of noise is 1.65 sd
_STRETCH = 2 * PATCH


@kernel
def replace_spikes(
    x: np.ndarray,
    y: np.ndarray,
    patches: np.ndarray,
    burst: int,
    energy: np.ndarray,
    uncovered: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """A Hampel filter on the locally detrended signal, for bursts of up to `burst` samples."""
    n = len(y)
    if n < 4 * burst + 2:
        return
    # A burst stands out in full from the chord between the samples `burst` away on each side.
    inside = energy[burst:]
    x_mid, y_mid, x_far, y_far = x[burst:], y[burst:], x[2 * burst :], y[2 * burst :]
    for i in range(n - 2 * burst):
        share = (x_mid[i] - x[i] + 1e-12) / (x_far[i] - x[i] + 2e-12)
        inside[i] = (y_mid[i] - y[i] - share * (y_far[i] - y[i])) ** 2 / 1.5 + 1e-30
    for i in range(burst):
        energy[i] = energy[n - 1 - i] = np.inf
    for start in range(0, n, _STRETCH):
        low = max(min(start, n - burst - _STRETCH), burst)
        high = min(low + _STRETCH, n - burst)
        variance, _ = typical_energy(energy[low:high], uncovered[: high - low])
        patch = patches[start // PATCH]
        variance = max(variance, patch.floor / patch.hold)
        limit = np.float32(_SUSPECT * variance)
        stretch = energy[start : start + _STRETCH]
        suspects = 0
        for i in range(len(stretch)):
            suspects += stretch[i] > limit
        for i in range(len(stretch) if suspects else 0):
            if stretch[i] > limit:
                _replace_if_burst(x, y, start + i, burst, variance**0.5, scratch)
                _replace_if_outlying(x, y, start + i, burst, variance**0.5, scratch)


@inner
def _replace_if_burst(
    x: np.ndarray, y: np.ndarray, i: int, burst: int, sd: float, scratch: np.ndarray
) -> None:
    """Bridge an excursion that starts soon after `i` and returns, unless it is a regular pulse."""
    longest = _RAGGED_BURSTS * burst
    inside = longest + burst + 2
    if i < _SHORE or i + inside + _SHORE > len(y):
        return
    x_left = x_right = y_left = y_right = 0.0
    for j in range(_SHORE):
        x_left, x_right = x_left + x[i - 1 - j] / _SHORE, x_right + x[i + inside + j] / _SHORE
        y_left, y_right = y_left + y[i - 1 - j] / _SHORE, y_right + y[i + inside + j] / _SHORE
    slope = (y_right - y_left) / (x_right - x_left + 1e-12)
    off, shores, peak = scratch[: inside + 2 * _SHORE], 0.0, 0.0
    for j in range(len(off)):
        off[j] = y[i - _SHORE + j] - y_left - slope * (x[i - _SHORE + j] - x_left)
        shores += off[j] ** 2 * (j < _SHORE or j >= _SHORE + inside)
        peak = max(peak, abs(off[j]))
    scatter = max(sd, (shores / (2 * _SHORE)) ** 0.5)
    if peak < _OUTLIER_SDS * scatter or abs(y_right - y_left) > _RETURN_SHARE * peak:
        return
    first, last = len(off), 0
    for j in range(len(off)):
        if abs(off[j]) > _OUTLIER_SDS * scatter:
            first, last = min(first, j), j
    while first > 0 and abs(off[first - 1]) > _FLANK_SDS * scatter:
        first -= 1
    while last + 1 < len(off) and abs(off[last + 1]) > _FLANK_SDS * scatter:
        last += 1
    if first < _SHORE or last >= _SHORE + inside or last - first >= longest:
        return
    if last - first > burst:
        bends = scratch[len(off) : len(off) + last - first - 1]
        for j in range(len(bends)):
            bends[j] = abs(off[first + j] - 2 * off[first + j + 1] + off[first + j + 2])
        if median(bends) < max(_RAGGED_SDS * sd, _RAGGED_SHARE * peak):
            return
    for j in range(first, last + 1):
        y[i - _SHORE + j] -= off[j]


@inner
def _replace_if_outlying(
    x: np.ndarray, y: np.ndarray, i: int, burst: int, sd: float, scratch: np.ndarray
) -> None:
    size = 2 * burst + 1
    first = min(max(i - burst, 0), len(y) - size)
    # The slope comes from a wider window, in which a burst spoils a minority of the steps.
    low, high = max(first - burst, 0), min(first + size + burst, len(y))
    for j in range(low, high - 1):
        scratch[j - low] = (y[j + 1] - y[j]) / max(x[j + 1] - x[j], 1e-12)
    slope = median(scratch[: high - 1 - low])
    step = (x[high - 1] - x[low]) / (high - 1 - low)
    if abs(slope) * step < 0.5 * sd:  # no more than the noise of that median
        slope = 0.0
    window = scratch[:size]
    for j in range(size):
        window[j] = y[first + j] - slope * (x[first + j] - x[i])
    expected = median(window)
    deviation = abs(y[i] - expected)
    if deviation > _OUTLIER_SDS * sd:
        for j in range(size):
            window[j] = abs(window[j] - expected)
        if deviation > _OUTLIER_MADS * median(window):
            y[i] = expected
