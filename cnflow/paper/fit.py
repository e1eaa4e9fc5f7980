"""The paper's coupled polynomial fit at every point between two samples.

The work has two stages. First the samples on each side of a point are reduced to a `Side`,
a few numbers that stand in for them in any polynomial least-squares problem. On a regular
grid that is a convolution; elsewhere see `sliding`. Then `couple` ties the two sides
together. Points lie along the last axis of every array; where all points share a matrix, that
axis has length 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

# Sample times may stray from a grid by this share of a step and still count as regular.
_GRID_TOLERANCE = 1e-8
# Convolution gets a residual as the difference of two sums of squares. Where the residual is
# under this share of them, fewer than eight digits are left, and rotations are used instead.
_CANCELLATION_LIMIT = 1e-7
# A column that loses all but this share of its length to the columns before it depends on them.
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Window:
    """The shape of the fit. `support` and `degree` are (left, right)."""

    order: int
    support: tuple[int, int]
    degree: tuple[int, int]

    @property
    def length(self) -> int:
        return sum(self.support)

    @property
    def terms(self) -> int:
        """Coefficients kept for either polynomial; those above its own degree are zero."""
        return max(self.degree) + 1

    @property
    def unknowns(self) -> int:
        return sum(self.degree) + 2 - self.order

    def null_space(self) -> np.ndarray:
        """Maps the free parameters to both polynomials: (side, term, unknown), with Δt last."""
        basis = np.zeros((2, self.terms, self.unknowns))
        shared = np.arange(self.order + 1)
        basis[:, shared, shared] = 1
        own = [(side, k) for side in (0, 1) for k in range(self.order + 1, self.degree[side] + 1)]
        for column, (side, power) in enumerate([*own, (0, self.order)], self.order + 1):
            basis[side, power, column] = 1
        return basis


class Side(NamedTuple):
    """Samples reduced so that, for any coefficients c, ‖y − Vc‖² = rest + ‖z − factor·c‖²."""

    factor: np.ndarray  # (term, term, point)
    z: np.ndarray  # (term, point)
    rest: np.ndarray  # (point,)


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
        if sides is None:
            from cnflow.paper.sliding import sliding_sides

            sides = sliding_sides(x, y, np.isfinite(y).astype(float), window)
        fit = couple(sides, window)
    return fit if window.order else fit._replace(left_coefficient=fit.left_coefficient + level)


def couple(sides: list[Side], window: Window) -> Fit:
    """Solve the constrained least-squares problem in the null space of its constraints."""
    basis = window.null_space()
    design = np.concatenate(
        [np.einsum("ijp,ju->iup", side.factor, b) for side, b in zip(sides, basis, strict=True)]
    )
    q, r = _gram_schmidt(design)
    z = np.concatenate([side.z for side in sides])
    projection = np.empty((window.unknowns, z.shape[-1]))
    for k in range(window.unknowns):
        projection[k] = (q[:, k] * z).sum(0)
        z -= q[:, k] * projection[k]
    parameters = _back_substitute(r, projection)
    difference = np.einsum("ju,up->jp", basis[0] - basis[1], parameters)

    # The row of (RᵀR)⁻¹ that belongs to the last unknown, Δt.
    last = np.zeros(r.shape[1:])
    last[-1] = 1 / r[-1, -1]
    weights = np.einsum("sju,up->sjp", basis, _back_substitute(r, last))

    # Swapping the polynomials adds f − g to the left residual and takes it from the right.
    apart = np.concatenate(
        [times(sides[0].factor, difference), -times(sides[1].factor, difference)]
    )
    rest = sides[0].rest + sides[1].rest
    return Fit(
        delta_t=parameters[-1],
        left_coefficient=parameters[window.order] + parameters[-1],
        approximation_error=rest + (z**2).sum(0),
        combined_error=(apart**2).sum(0),
        extrapolation_error=rest + ((z + apart) ** 2).sum(0),
        weights=weights,
        gain=last[-1],
    )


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


def _gram_schmidt(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Modified Gram-Schmidt at every point at once, in place; NaN where the rank falls short."""
    columns = matrix.shape[1]
    lengths = np.sqrt((matrix**2).sum(0))
    r = np.zeros((columns, *matrix.shape[1:]))
    for k in range(columns):
        length = np.sqrt((matrix[:, k] ** 2).sum(0))
        r[k, k] = np.where(length > _RANK_TOLERANCE * lengths[k], length, np.nan)
        matrix[:, k] /= r[k, k]
        for j in range(k + 1, columns):
            r[k, j] = (matrix[:, k] * matrix[:, j]).sum(0)
            matrix[:, j] -= r[k, j] * matrix[:, k]
    return matrix, r


def _back_substitute(r: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    solution = np.empty_like(right_side)
    for k in reversed(range(len(r))):
        solution[k] = (right_side[k] - (r[k, k + 1 :] * solution[k + 1 :]).sum(0)) / r[k, k]
    return solution
