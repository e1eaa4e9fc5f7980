"""The paper's coupled polynomial fit at every point between two samples.

The work has two stages. First the samples on each side of a point are reduced to a `Side`,
a few numbers that stand in for them in any polynomial least-squares problem. On a regular
grid that is a convolution; elsewhere see `sliding`. Then `coupling` ties the two sides
together. Points lie along the last axis of every array; where all points share a matrix, that
axis has length 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from cnflow.compiled import kernel
from cnflow.paper import sliding
from cnflow.paper.coupling import Coupled, couple, errors, weigh
from cnflow.paper.window import Side, Window

# Sample times may stray from a grid by this share of a step and still count as regular.
_GRID_TOLERANCE = 1e-8
# Convolution gets a residual as the difference of two sums of squares. Where the residual is
# under this share of them, fewer than eight digits are left, and rotations are used instead.
_CANCELLATION_LIMIT = 1e-7


class Fit(NamedTuple):
    """The coupled fit at each point; NaN where the samples do not determine it."""

    delta_t: np.ndarray
    left_coefficient: np.ndarray  # α_n
    approximation_error: np.ndarray
    combined_error: np.ndarray
    extrapolation_error: np.ndarray
    # Δt is a weighted sum of the samples; on each side the weights are a polynomial in time.
    weights: np.ndarray  # its coefficients: (side, term, point)
    gain: np.ndarray  # the norm of the weights: the sd of Δt in white noise of sd 1


def fit_everywhere(x: np.ndarray, y: np.ndarray, window: Window) -> Fit:
    """Fit wherever the window lies inside the samples: at len(y) − window.length + 1 points.

    `x` is finite and does not decrease; missing samples are NaN in `y`.
    """
    # The value in the data's range that is nearest 0: taking it off makes no sample larger.
    level = np.nan_to_num(np.clip(0, np.fmin.reduce(y), np.fmax.reduce(y)))
    y = y - level
    with np.errstate(all="ignore"):
        sides = _convolved_sides(x, y, window)
    left, right = sides or sliding.sliding_sides(x, y, np.isfinite(y).astype(float), window)
    room, points = Coupled.empty(window.terms), len(left.rest)
    room.degrees[:] = window.degree
    columns, weights = np.empty((6, points)), np.empty((2, window.terms, left.factor.shape[-1]))
    factors, z = np.stack([left.factor, right.factor]), np.stack([left.z, right.z])
    _couple_everywhere(factors, z, left.rest + right.rest, window.order, room, columns, weights)
    columns[1] += level * (window.order == 0)
    delta_t, coefficient, approximation, combined, extrapolation, gain = columns
    return Fit(delta_t, coefficient, approximation, combined, extrapolation, weights, gain)


@kernel
def _couple_everywhere(
    factors: np.ndarray,
    z: np.ndarray,
    rest: np.ndarray,
    order: int,
    fit: Coupled,
    columns: np.ndarray,
    weights: np.ndarray,
) -> None:
    terms, gain = z.shape[1], 0.0
    for point in range(len(rest)):
        own_factor = point < factors.shape[-1]
        for side in range(2):
            for j in range(terms):
                fit.sides[side, j, terms] = z[side, j, point]
                for k in range(j, terms * own_factor):
                    fit.sides[side, j, k] = factors[side, j, k, point]
        fit.sides[0, terms, terms] = rest[point]
        couple(fit, order)
        if own_factor:
            left, right = weigh(fit, order, order)
            gain = np.sqrt(left + right)
            for j in range(terms):
                weights[0, j, point], weights[1, j, point] = fit.weights[0, j], fit.weights[1, j]
        columns[0, point] = fit.coefficients[0, order] - fit.coefficients[1, order]
        columns[1, point], columns[5, point] = fit.coefficients[0, order], gain
        columns[2, point], columns[3, point], columns[4, point] = errors(fit)


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The product of a matrix and a vector at each point."""
    return np.einsum("ij...,j...->i...", matrix, vector)


def sample_weights(x: np.ndarray, weights: np.ndarray, window: Window) -> np.ndarray:
    """Evaluate `Fit.weights` on the windows' sample times `x`, which are (point, sample)."""
    left = window.support[0]
    u = x - (x[:, left - 1, None] + x[:, left, None]) / 2
    polyval = np.polynomial.polynomial.polyval
    halves = zip(np.split(u, [left], axis=1), weights, strict=True)
    return np.hstack([polyval(half, each[..., None], tensor=False) for half, each in halves])


def sliding_sums(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights[j] · y[i + j] for each i at which all terms exist, along the last axis, by FFT."""
    size = fft.next_fast_len(y.shape[-1], real=True)
    sums = fft.irfft(fft.rfft(y, size) * fft.rfft(weights, size).conj(), size)
    return sums[..., : y.shape[-1] - weights.shape[-1] + 1]


def _convolved_sides(x: np.ndarray, y: np.ndarray, window: Window) -> list[Side] | None:
    """Both sides by convolution; None if times are uneven, samples missing or digits lost."""
    step = (x[-1] - x[0]) / (len(x) - 1)
    stray = np.abs(x - x[0] - step * np.arange(len(x))).max()
    if not stray < _GRID_TOLERANCE * step or np.isnan(y).any():
        return None
    if min(window.support) < window.terms:
        return None
    left, right = window.support
    sides = []
    for samples, u in [
        (y[:-right], np.arange(-left, 0) + 0.5),
        (y[left:], np.arange(right) + 0.5),
    ]:
        # The columns of q are discrete orthogonal polynomials.
        q, factor = np.linalg.qr(np.vander(u * step, window.terms, increasing=True))
        z = sliding_sums(samples, q.T)
        energy = sliding_sums(samples**2, np.ones(len(u)))
        sides.append(Side(factor[..., None], z, np.maximum(energy - (z**2).sum(0), 0)))
    rest = sides[0].rest + sides[1].rest
    accurate = rest.min() >= _CANCELLATION_LIMIT * window.length * np.max(y**2)
    return sides if accurate else None
