"""The standard deviation of Δt = kᵀy, which is √(kᵀ Λ_y k).

Λ_y[i, j] = sd[i] · sd[j] · correlation[|i − j|].
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from cnflow.paper.fit import Fit, sample_weights, times
from cnflow.paper.sliding import sliding_sides
from cnflow.paper.window import Window

_BATCH = 2**18  # weights held at once where each point needs its own


def residual_freedom(y: np.ndarray, window: Window) -> np.ndarray:
    """The valid samples in each window, less the unknowns; NaN if none are left."""
    valid = np.concatenate([[0], np.cumsum(np.isfinite(y))])
    freedom = valid[window.length :] - valid[: -window.length] - window.unknowns
    return np.where(freedom > 0, freedom, np.nan)


def delta_t_sd(
    x: np.ndarray,
    y: np.ndarray,
    fit: Fit,
    window: Window,
    sd: float | np.ndarray | None,
    correlation: np.ndarray | None,
) -> np.ndarray:
    """Propagate the noise; with `sd` None it is white and as large as each window's residuals."""
    if sd is None:
        return fit.gain * np.sqrt(fit.approximation_error / residual_freedom(y, window))
    if np.ndim(sd) == 0 and correlation is None:
        return fit.gain * sd
    scale = np.where(np.isfinite(y), sd, 0.0)
    if correlation is None:
        # The weights are a polynomial, so Σ k²·sd² is its norm under the factor weighted by sd.
        sides = zip(sliding_sides(x, np.zeros_like(y), scale, window), fit.weights, strict=True)
        return np.sqrt(sum((times(side.factor, each) ** 2).sum(0) for side, each in sides))
    all_alike = fit.weights.shape[-1] == 1 and np.ndim(sd) == 0
    used = slice(window.length if all_alike else None)
    return _correlated_sd(x[used], scale[used], fit.weights, window, correlation)


def _correlated_sd(
    x: np.ndarray, scale: np.ndarray, weights: np.ndarray, window: Window, correlation: np.ndarray
) -> np.ndarray:
    """By Parseval's theorem: the weights' power at each frequency times the noise's."""
    size = fft.next_fast_len(window.length + len(correlation), real=True)
    spectrum = 2 * fft.rfft(correlation, size).real - correlation[0]
    spectrum[1 : (size + 1) // 2] *= 2  # these frequencies stand for their negatives too
    times_of, scales = (sliding_window_view(each, window.length) for each in (x, scale))
    weights = np.broadcast_to(weights, (*weights.shape[:2], len(scales)))
    variance = np.empty(len(scales))
    batch = max(1, _BATCH // size)
    for start in range(0, len(variance), batch):
        part = slice(start, start + batch)
        k = sample_weights(times_of[part], weights[..., part], window) * scales[part]
        variance[part] = (np.abs(fft.rfft(k, size)) ** 2 * spectrum).sum(1) / size
    return np.sqrt(np.maximum(variance, 0))
