"""The paper's detection rule, and how well it places a knot."""

from functools import lru_cache

import numpy as np
from scipy.signal import find_peaks

from cnflow.paper.fit import fit_everywhere, sample_weights, sliding_sums
from cnflow.paper.window import Window

# Noise moves the peaks of Δt and of the error separately; they count as one within this share
# of the support.
_SAME_PLACE = 0.25
_DRAWS = 400  # of noise, which give the spread of a peak's place to about 5 %
_SIGNIFICANCES = np.geomspace(1, 1e6, 40)  # at which that spread is tabulated
_LONGEST_SIMULATED = 256  # wider windows are simulated at this support, and scaled
_ROUNDING_VARIANCE = 1 / 12  # of a place that is known only to lie between two samples


def confirmed_peaks(
    delta_t: np.ndarray, extrapolation_error: np.ndarray, window: Window
) -> np.ndarray:
    """The extrema of Δt at which the extrapolation error has a peak too.

    Of two peaks less than a support apart the larger stands, since the fit cannot part them.
    """
    support = min(window.support)
    extrema, confirmations = (
        _peaks(curve, support) for curve in (np.abs(delta_t), extrapolation_error)
    )
    reach = max(1, int(_SAME_PLACE * support))
    first = np.searchsorted(confirmations, extrema - reach)
    return extrema[np.searchsorted(confirmations, extrema + reach, "right") > first]


def place_sd(significance: np.ndarray, window: Window) -> np.ndarray:
    """The standard deviation, in samples, of the place of a peak that is so many sd high."""
    scale = max(1, min(window.support) / _LONGEST_SIMULATED)
    left, right = (round(samples / scale) for samples in window.support)
    table = _simulated_variance(Window(window.order, (left, right), window.degree))
    variance = np.interp(np.log(significance), np.log(_SIGNIFICANCES), table)
    return np.sqrt(scale**2 * variance + _ROUNDING_VARIANCE)


def _peaks(curve: np.ndarray, distance: int) -> np.ndarray:
    """Local maxima; a curve that is still rising where it ends or breaks off has none there."""
    peaks = find_peaks(np.nan_to_num(curve), distance=distance)[0]
    return peaks[np.isfinite(curve[peaks - 1] + curve[peaks + 1])]


@lru_cache(maxsize=16)
def _simulated_variance(window: Window) -> np.ndarray:
    """The mean squared displacement of the peak in white noise, at each of `_SIGNIFICANCES`.

    The filter ends abruptly, which makes Δt rough on the scale of a sample: the curvature of
    its peak does not give the spread. A fixed seed keeps the table the same in every run.
    """
    x = np.arange(float(window.length))
    fit = fit_everywhere(x, np.zeros_like(x), window)
    kernel = sample_weights(x[None], fit.weights, window)[0] / fit.gain
    (left, right), reach = window.support, min(window.support)
    u = np.arange(-left - reach, right + reach) + 0.5
    response = sliding_sums(np.where(u > 0, u**window.order, 0), kernel)
    white = np.random.default_rng(0).standard_normal((_DRAWS, len(u)))
    noise = sliding_sums(white, kernel)
    places = [(z * response / response[reach] + noise).argmax(1) for z in _SIGNIFICANCES]
    return np.mean((np.array(places) - reach) ** 2, axis=1)
