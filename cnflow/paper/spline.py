"""The least-squares B-spline on given knots, in time linear in the samples."""

import numpy as np
from scipy.interpolate import BSpline, generate_knots
from scipy.linalg import solveh_banded

_BATCH = 2**16  # samples whose basis functions are held at once
# Neighbouring coefficients are tied together with this share of their weight. That is too little
# to move a coefficient that samples determine, and settles those that none do, as in a gap.
_TIE = 1e-11
_MOST_ADDED = 8  # knots to one interval in a round, since SciPy fits anew for each
_PEAK_OVER_RMS = 2  # SciPy aims at the mean square of the errors, and the tolerance is their peak


def fit_spline(
    x: np.ndarray, y: np.ndarray, places: np.ndarray, orders: np.ndarray, degree: int
) -> BSpline:
    """Fit valid samples, sorted in `x`, with a spline whose derivative `orders[i]` and all above
    may jump at `places[i]`. Knots outside the samples or above the degree have no effect.
    """
    return _least_squares(x, y, knot_vector(x[0], x[-1], places, orders, degree), degree)


def refined_spline(x: np.ndarray, y: np.ndarray, model: BSpline, tolerance: float) -> BSpline:
    """`model` with simple knots added until it is within `tolerance` of every sample.

    Where that cannot be, it ends with a knot at every sample near those that are too far off.
    """
    times, degree = np.unique(x), model.k
    sites = times[1:-1] if degree else (times[1:] + times[:-1]) / 2
    while (far := np.abs(errors := y - model(x)) > tolerance).any():
        starts = np.append(np.searchsorted(x, np.unique(model.t)[:-1]), len(x))
        free, added = np.setdiff1d(sites, model.t), []
        for k in np.unique(np.searchsorted(starts, np.flatnonzero(far), "right")):
            part = slice(starts[k - 1], starts[k])
            added += _proposed(x[part], errors[part], degree, tolerance) or _nearest(
                free, x[part], degree, model.t
            )
        if not added:
            break
        model = _least_squares(x, y, np.sort(np.r_[model.t, np.unique(added)]), degree)
    return model


def _proposed(x: np.ndarray, errors: np.ndarray, degree: int, tolerance: float) -> list[float]:
    """Where FITPACK would put knots in one interval."""
    x, first = np.unique(x, return_index=True)
    if not degree or len(x) <= 2 * (degree + 1):
        return []
    ends = degree + 1
    room, aim = min(2 * ends + _MOST_ADDED, len(x)), len(x) * (tolerance / _PEAK_OVER_RMS) ** 2
    *_, knots = generate_knots(x, errors[first], k=degree, s=aim, nest=room)
    return knots[ends:-ends].tolist()


def _nearest(free: np.ndarray, x: np.ndarray, degree: int, knots: np.ndarray) -> list[float]:
    """The free site nearest to an interval's middle, if a knot there could change its fit."""
    middle = x[len(x) // 2]
    at, among = np.searchsorted(free, middle), np.searchsorted(knots, middle)
    near = free[max(at - 1, 0) : at + 1]
    near = near[np.abs(np.searchsorted(knots, near) - among) <= 4 * (degree + 1)]
    return near[np.argsort(np.abs(near - middle))[:1]].tolist()


def _least_squares(x: np.ndarray, y: np.ndarray, knots: np.ndarray, degree: int) -> BSpline:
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
