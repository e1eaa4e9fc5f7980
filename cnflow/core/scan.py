"""Slide the paper's operator over one level of block means, and list where it responds."""

import math

import numpy as np

from cnflow.core.compiled import inner, kernel
from cnflow.core.noise import STEEPEST, effective_block, typical_energy
from cnflow.core.series import PATCH

SIDE = 8  # blocks on each side of the operator
STRETCH = 128  # positions that share a noise estimate
_SMOOTH_MARGIN = 6.0  # chi-square by which a polynomial may beat a knot that is still looked at
_COLOUR_RATIO = 1.6  # a smaller rise of energy from level to level may be chance

TRIGGER_TYPE = np.dtype([("sample", "i8"), ("level", "i8"), ("strength", "f8"), ("variance", "f8")])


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
def measure_level(energy: np.ndarray, uncovered: np.ndarray, typical: np.ndarray) -> None:
    """The typical energy of each stretch of one level."""
    for k in range(len(typical)):
        low = max(min(k * STRETCH, len(energy) - STRETCH), 0)
        part = energy[low : low + STRETCH]
        typical[k] = typical_energy(part, uncovered[: len(part)])[0]


@kernel
def scan_level(
    x: np.ndarray,
    y: np.ndarray,
    regular: bool,
    level: int,
    typical: np.ndarray,
    other_typical: np.ndarray,
    patches: np.ndarray,
    known_variance: float,
    threshold: float,
    triggers: np.ndarray,
    count: int,
    scratch: np.ndarray,
) -> int:
    """Append the peaks of the response above `threshold` to `triggers`; return the new count.

    `other_typical` is that of the next finer level, or for level 0 of the next coarser one.
    """
    positions = len(y) - 2 * SIDE + 1
    straightened, response = scratch[0], scratch[1]
    for start in range(0, positions, STRETCH):
        sample = (start + SIDE) << level
        variance = known_variance
        if variance == 0:
            variance = _operator_variance(typical, other_typical, start // STRETCH, level)
            variance = max(variance, patches[sample // PATCH].floor)
        # Two more positions on each side let a peak at the stretch's edge be recognised.
        low, high = max(start - 2, 0), min(start + STRETCH + 2, positions)
        window = y[low : high + 2 * SIDE - 1]
        if not regular:
            _straighten(x[low : high + 2 * SIDE - 1], window, straightened)
            window = straightened[: len(window)]
        if not _respond(window, (1 << level) / variance, threshold, response[: high - low]):
            continue
        for i in range(start - low, min(start + STRETCH, positions) - low):
            peak = response[i] > threshold
            if peak:
                for j in range(max(i - 2, 0), min(i + 3, high - low)):
                    peak &= response[j] < response[i] or (response[j] == response[i] and j >= i)
            if peak and count < len(triggers):
                trigger = triggers[count]
                trigger.sample, trigger.level = (low + i + SIDE) << level, level
                trigger.strength, trigger.variance = response[i], variance
                count += 1
    return count


@inner
def _mean_around(typical: np.ndarray, first: int, last: int) -> float:
    """The geometric mean, which one stretch full of knots does not take over."""
    last = min(last, len(typical) - 1)
    first = max(min(first, last), 0)
    product = 1.0
    for k in range(first, last + 1):
        product *= typical[k]
    return product ** (1 / (last - first + 1))


@inner
def _operator_variance(typical: np.ndarray, other: np.ndarray, k: int, level: int) -> float:
    """This level's energy, extrapolated to the operator's own, longer, scale."""
    if level == 0:
        fine, coarse = (
            _mean_around(typical, k - 2, k + 2),
            _mean_around(other, k // 2 - 1, k // 2 + 1),
        )
        here, finer_level = _mean_around(typical, k - 1, k + 1), 0
    else:
        fine, coarse = (
            _mean_around(other, 2 * k - 2, 2 * k + 3),
            _mean_around(typical, k - 1, k + 1),
        )
        here, finer_level = coarse, level - 1
    here = max(here, 0.7 * typical[min(k, len(typical) - 1)])
    if coarse < _COLOUR_RATIO * fine:
        return here
    stride = effective_block(finer_level + 1.0) / effective_block(float(finer_level))
    exponent = min(math.log(coarse / fine) / math.log(stride), STEEPEST)
    return here * (0.7 * (SIDE << level) / effective_block(float(level))) ** exponent


@inner
def _straighten(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """Move each value along the local slope to where equal steps would have put it."""
    n = len(y)
    out[0] = y[0]
    for i in range(1, n):
        low, high = max(i - SIDE, 0), min(i + SIDE - 1, n - 1)
        span = x[high] - x[low] + 1e-12
        unevenness = x[i] - x[i - 1] - (x[n - 1] - x[0]) / (n - 1)
        out[i] = out[i - 1] + y[i] - y[i - 1] - (y[high] - y[low]) / span * unevenness


@inner
def _respond(y: np.ndarray, precision: float, threshold: float, response: np.ndarray) -> int:
    """The largest chi-square of any order at each position; counts those above `threshold`."""
    margin, above = _SMOOTH_MARGIN / precision, 0
    for i in range(len(response)):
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
        best = _chi_square(slope, step, _MIXING[0, 0], _MIXING[0, 1], margin)
        other = _chi_square(bend, kink, _MIXING[1, 0], _MIXING[1, 1], margin)
        best = best if best > other else other
        other = _chi_square(twist, curve, _MIXING[2, 0], _MIXING[2, 1], margin)
        best = best if best > other else other
        response[i] = best * precision
        above += best * precision > threshold
    return above


@inner
def _chi_square(smooth: float, sharp: float, cos: float, sin: float, margin: float) -> float:
    """That of the whole filter, or of its sharp part where the smooth part explains more."""
    whole = (cos * smooth + sin * sharp) ** 2
    return whole if (whole + margin > smooth * smooth) & (whole > sharp * sharp) else sharp * sharp
