"""The least-squares B-spline on given knots, in time linear in the samples."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded

_BATCH = 2**16  # samples whose basis functions are held at once
# Neighbouring coefficients are tied together with this share of their weight. That is too little
# to move a coefficient that samples determine, and settles those that none do, as in a gap.
_TIE = 1e-11


def fit_spline(
    x: np.ndarray, y: np.ndarray, places: np.ndarray, orders: np.ndarray, degree: int
) -> BSpline:
    """Fit valid samples, sorted in `x`, with a spline whose derivative `orders[i]` and all above
    may jump at `places[i]`. Knots outside the samples or above the degree have no effect.
    """
    knots = knot_vector(x[0], x[-1], places, orders, degree)
    size = len(knots) - degree - 1
    level = y.mean()  # fitted apart, so that a large offset costs no digits
    # The normal equations are banded, and well conditioned in the B-spline basis.
    bands, right_side = np.zeros((degree + 1, size)), np.zeros(size)
    for start in range(0, len(x), _BATCH):
        part = slice(start, start + _BATCH)
        design = BSpline.design_matrix(x[part], knots, degree, extrapolate=True)
        basis = design.data.reshape(-1, degree + 1).T
        first = design.indices[:: degree + 1]  # each sample's first basis function
        runs = np.flatnonzero(np.diff(first, prepend=-1))
        for i in range(degree + 1):
            rows = first[runs] + i
            right_side[rows] += np.add.reduceat(basis[i] * (y[part] - level), runs)
            for j in range(i, degree + 1):
                bands[j - i, rows] += np.add.reduceat(basis[i] * basis[j], runs)
    if not degree:
        return BSpline(knots, right_side / np.maximum(bands[0], 1) + level, 0, extrapolate=False)
    tie = _TIE * (1 + np.minimum(bands[0, 1:], bands[0, :-1]))
    bands[0] += np.pad(tie, (0, 1)) + np.pad(tie, (1, 0))
    bands[1, :-1] -= tie
    coefficients = solveh_banded(bands, right_side, lower=True)
    return BSpline(knots, coefficients + level, degree, extrapolate=False)


def knot_vector(
    start: float, end: float, places: np.ndarray, orders: np.ndarray, degree: int
) -> np.ndarray:
    """A knot that is repeated m times leaves the derivatives up to degree − m continuous."""
    inside = (places > start) & (places < end)
    distinct, which = np.unique(places[inside], return_inverse=True)
    multiplicity = np.zeros(len(distinct), int)
    np.maximum.at(multiplicity, which, degree + 1 - orders[inside].astype(int))
    ends = degree + 1
    return np.concatenate([[start] * ends, np.repeat(distinct, multiplicity), [end] * ends])
