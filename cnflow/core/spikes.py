"""Replace lone spikes and short bursts of outliers, and leave steps and corners alone."""

import numpy as np

from cnflow.core.compiled import inner, kernel
from cnflow.core.noise import typical_energy
from cnflow.core.series import PATCH, median

LONGEST_BURST = 8
_SUSPECT = 3.3**2  # squared standard deviations from the chord; cheap to test, so lenient
_OUTLIER_SDS = 4.2
_OUTLIER_MADS = 4.0  # the tip of a corner lies 2 median deviations from its window's median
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
        for i in range(len(stretch)):
            if stretch[i] > limit:
                _replace_if_outlying(x, y, start + i, burst, variance**0.5, scratch)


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
