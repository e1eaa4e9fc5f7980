"""Fit every explanation of one window: polynomials, and polynomials with one knot in them.

A knot's shape is a sum of truncated powers (u - z)₊ⁿ. With the polynomial projected out, each
shape's gain, the drop in the sum of squares, is a small quadratic form, so all shapes, places
and background degrees come from one pass.
"""

import numpy as np

from cnflow.core.cells import Cells
from cnflow.core.compiled import Record, inner
from cnflow.core.series import Series

STEP, KINK, CURVE, CUBIC, STEP_KINK, KINK_CURVE, STEP_KINK_CURVE = range(7)
SHAPES = 7
LOWEST = np.array([0, 1, 2, 3, 0, 1, 0])  # the derivatives that jump in each shape
HIGHEST = np.array([0, 1, 2, 3, 1, 2, 2])
BACKGROUND_DEGREE = 4  # the most that the polynomial under a knot may have
SMOOTH_DEGREE = 7  # and the one that competes with it

FIT_TYPE = np.dtype(
    [
        ("gain", "f8"),
        ("edge", "i8"),  # the cell that follows the knot
        ("place", "f8"),
        ("lowest", "f8"),  # the coefficients of the shape's lowest and highest powers
        ("highest", "f8"),
    ]
)


@inner
def _offer(fit: Record, gain: float, edge: int, place: float, low: float, high: float) -> None:
    if gain > fit.gain:
        fit.gain, fit.edge, fit.place, fit.lowest, fit.highest = gain, edge, place, low, high


@inner
def _clamp(value: float, low: float, high: float) -> float:
    return low if not value > low else high if value > high else value


@inner
def fit_knots(
    series: Series,
    cells: Cells,
    count: int,
    first_edge: int,
    last_edge: int,
    origin: float,
    unit: float,
    degree: int,
    cubic: bool,
    fits: np.ndarray,
) -> None:
    """Fill `fits[d, shape]` with the best knot on each background degree d up to `degree`.

    The cells' columns must be the orthonormal polynomials up to `degree`, and their residual
    what those leave. A knot above order 0 may slide from an edge to the cell centres beside it.
    """
    for d in range(degree + 1):
        for shape in range(SHAPES):
            fits[d, shape].gain = -1.0
    # Sums over the cells after the edge, of the weighted powers times each other (r), times the
    # residual (e) and times each polynomial. They grow cell by cell, from the last backwards.
    r00 = r01 = r02 = r11 = r12 = r22 = e0 = e1 = e2 = 0.0
    overlaps, z = cells.triangle[-3:], 1.0
    for k in range(degree + 1):
        overlaps[0, k] = overlaps[1, k] = overlaps[2, k] = 0.0
    for edge in range(count - 1, first_edge - 1, -1):
        after = cells.edges[edge]
        shift, z = z, (0.5 * (series.x[after - 1] + series.x[after]) - origin) / unit
        shift -= z  # which is added to every u; as it is positive, no digits cancel
        twice, square = 2 * shift, shift * shift
        early, late, w = cells.centre[edge - 1] - z, cells.centre[edge] - z, cells.weight[edge]
        p1, p2 = w * late, w * (late * late + cells.spread[edge] ** 2)
        moved02, moved12 = r02 + twice * r01 + square * r00, r12 + twice * r11 + square * r01
        r22 += twice * (r12 + moved12) + square * (r02 + moved02) + p2 * p2
        r12 = moved12 + shift * moved02 + p1 * p2
        r11 += twice * r01 + square * r00 + p1 * p1
        r00, r01, r02 = r00 + w * w, r01 + shift * r00 + w * p1, moved02 + w * p2
        rest = cells.residual[edge]
        e2 += twice * e1 + square * e0 + p2 * rest
        e0, e1 = e0 + w * rest, e1 + shift * e0 + p1 * rest
        b0, b1, b2 = e0, e1, e2
        for k in range(degree + 1):
            o0, o1, value = overlaps[0, k], overlaps[1, k], cells.columns[k, edge]
            o2 = overlaps[2, k] + twice * o1 + square * o0 + p2 * value
            o0, o1 = o0 + w * value, o1 + shift * o0 + p1 * value
            overlaps[0, k], overlaps[1, k], overlaps[2, k] = o0, o1, o2
            along = cells.projection[k]
            b0, b1, b2 = b0 + along * o0, b1 + along * o1, b2 + along * o2
        if edge > last_edge:
            continue
        g00, g01, g02, g11, g12, g22 = r00, r01, r02, r11, r12, r22
        # Below these, a power is a polynomial but for rounding.
        least0, least1, least2 = 1e-11 * g00, 1e-11 * g11, 1e-11 * g22
        for d in range(degree + 1):
            o0, o1, o2, along = overlaps[0, d], overlaps[1, d], overlaps[2, d], cells.projection[d]
            g00, g01, g02 = g00 - o0 * o0, g01 - o0 * o1, g02 - o0 * o2
            g11, g12, g22 = g11 - o1 * o1, g12 - o1 * o2, g22 - o2 * o2
            b0, b1, b2 = b0 - along * o0, b1 - along * o1, b2 - along * o2
            if g00 <= least0:
                break
            size = b0 / g00
            step_gain = size * b0
            _offer(fits[d, STEP], step_gain, edge, z, size, size)

            # Eliminate the step, then the kink: the LDL factorisation of the 3 x 3 system.
            l1, l2 = g01 / g00, g02 / g00
            h11, h12, c1 = g11 - l1 * g01, g12 - l1 * g02, b1 - l1 * b0
            if d < 1 or h11 <= least1:
                continue
            slope = c1 / h11
            both_gain = step_gain + slope * c1
            jump = size - l1 * slope
            _offer(fits[d, STEP_KINK], both_gain, edge, z, jump, slope)
            s = _clamp(-jump / slope, early, late)
            k11, k1 = g11 - 2 * s * g01 + s * s * g00, b1 - s * b0
            _offer(fits[d, KINK], k1 * k1 / k11, edge, z + s, k1 / k11, k1 / k11)

            l3 = h12 / h11
            h22, c2 = g22 - l2 * g02 - l3 * h12, b2 - l2 * b0 - l3 * c1
            if d < 2 or h22 <= least2:
                continue
            a2 = c2 / h22
            a1 = slope - l3 * a2
            a0 = size - l1 * a1 - l2 * a2
            all_gain = both_gain + a2 * c2
            _offer(fits[d, STEP_KINK_CURVE], all_gain, edge, z, a0, a2)
            if all_gain > fits[d, KINK_CURVE].gain:
                s = _clamp(-a0 / a1, early, late)
                s = _clamp(-(a0 - a2 * s * s) / (a1 + 2 * a2 * s), early, late)  # Newton's step
                k11, k1 = g11 - 2 * s * g01 + s * s * g00, b1 - s * b0
                m0, m1 = s * s * g00 - 2 * s * g01 + g02, s * s * g01 - 2 * s * g11 + g12
                k22 = s * s * m0 - 2 * s * m1 + s * s * g02 - 2 * s * g12 + g22
                k12, k2 = m1 - s * m0, b2 - 2 * s * b1 + s * s * b0
                rest = k2 - k12 * k1 / k11
                bend = rest / (k22 - k12 * k12 / k11)
                gain = min(k1 * k1 / k11 + bend * rest, all_gain)
                _offer(fits[d, KINK_CURVE], gain, edge, z + s, (k1 - k12 * bend) / k11, bend)
            if all_gain > fits[d, CURVE].gain:
                s = _clamp(0.5 * (b2 * g12 - b1 * g22) / (b2 * g11 - b1 * g12), early, late)
                m0, m1 = s * s * g00 - 2 * s * g01 + g02, s * s * g01 - 2 * s * g11 + g12
                k22 = s * s * m0 - 2 * s * m1 + s * s * g02 - 2 * s * g12 + g22
                k2 = b2 - 2 * s * b1 + s * s * b0
                _offer(fits[d, CURVE], k2 * k2 / k22, edge, z + s, k2 / k22, k2 / k22)
        if cubic:
            for z_cubic in (z + 0.5 * early, z, z + 0.5 * late):
                _fit_cubic(cells, count, edge, z_cubic, early, late, degree, fits)


@inner
def _fit_cubic(
    cells: Cells,
    count: int,
    edge: int,
    z: float,
    early: float,
    late: float,
    degree: int,
    fits: np.ndarray,
) -> None:
    """A jump of the third derivative at `z`, slid by one Gauss-Newton step."""
    t2, t3 = cells.columns[-2], cells.columns[-1]
    g22 = g23 = g33 = b2 = b3 = 0.0
    for j in range(edge, count):
        u, variance = cells.centre[j] - z, cells.spread[j] ** 2
        t2[j], t3[j] = (
            cells.weight[j] * (u * u + variance),
            cells.weight[j] * u * (u * u + 3 * variance),
        )
        g22, g23, g33 = g22 + t2[j] * t2[j], g23 + t2[j] * t3[j], g33 + t3[j] * t3[j]
        b2, b3 = b2 + t2[j] * cells.residual[j], b3 + t3[j] * cells.residual[j]
    least = 1e-11 * g33
    top2 = top3 = 0.0
    for k in range(degree + 1):
        o2 = o3 = 0.0
        for j in range(edge, count):
            o2, o3 = o2 + t2[j] * cells.columns[k, j], o3 + t3[j] * cells.columns[k, j]
        g22, g23, g33 = g22 - o2 * o2, g23 - o2 * o3, g33 - o3 * o3
        top2, top3 = o2, o3
    for d in range(degree, 2, -1):
        if g33 > least:
            s = _clamp((b3 * g23 - b2 * g33) / (3 * (b3 * g22 - b2 * g23)), 0.5 * early, 0.5 * late)
            k33, k3 = g33 - 6 * s * g23 + 9 * s * s * g22, b3 - 3 * s * b2
            _offer(fits[d, CUBIC], k3 * k3 / k33, edge, z + s, k3 / k33, k3 / k33)
        # Give the top degree back, for the background of one degree less.
        g22, g23, g33 = g22 + top2 * top2, g23 + top2 * top3, g33 + top3 * top3
        b2, b3 = b2 + cells.projection[d] * top2, b3 + cells.projection[d] * top3
