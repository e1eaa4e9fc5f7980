"""Fit every explanation of one window: polynomials, and polynomials with one knot in them.

A knot's shape is a sum of truncated powers (u - z)₊ⁿ. With the polynomial projected out, each
shape's gain, the drop in the sum of squares, is a small quadratic form, so all shapes, places
and background degrees come from one pass.
"""

import numpy as np

from cnflow.compiled import Record, inner
from cnflow.core.cells import Cells
from cnflow.core.series import Series

STEP, KINK, CURVE, CUBIC, STEP_KINK, KINK_CURVE, STEP_KINK_CURVE = range(7)
SHAPES = 7
LOWEST = np.array([0, 1, 2, 3, 0, 1, 0])  # the derivatives that jump in each shape
HIGHEST = np.array([0, 1, 2, 3, 1, 2, 2])
BACKGROUND_DEGREE = 4  # the most that the polynomial under a knot may have
SMOOTH_DEGREE = 7  # and the one that competes with it
_SPANNED = 1e-11  # of its own square: what rounding leaves of a power that is a polynomial

# Rows of `by_edge`. With one column for each edge, the loops over the edges vectorise.
_G00, _G01, _G02, _G11, _G12, _G22, _B0, _B1, _B2 = range(9)
_LEAST0, _LEAST1, _LEAST2, _Z, _EARLY, _LATE = range(9, 15)
_OVERLAP = 15  # three rows, of the polynomial that is projected out next
_RESULTS = 18  # gain, slide and two coefficients, for each of three shapes
_OVERLAPS = 30  # three rows for each background degree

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
    table, edges = cells.by_edge, last_edge + 1 - first_edge
    lanes = (edges + 7) // 8 * 8  # whole vectors; what lies in the spare ones is never read
    _sum_powers(series, cells, count, first_edge, last_edge, origin, unit, degree)
    for d in range(degree + 1):
        for shape in range(SHAPES):
            fits[d, shape].gain = -1.0
        for k in range(3):
            for e in range(lanes):
                table[_OVERLAP + k, e] = table[_OVERLAPS + 3 * d + k, e]
        _fit_steps(cells, lanes, cells.projection[d])
        _keep_best(cells, 0, edges, first_edge, fits[d, STEP])
        if d >= 1:
            _fit_kinks(cells, lanes)
            _keep_best(cells, 0, edges, first_edge, fits[d, STEP_KINK])
            _keep_best(cells, 1, edges, first_edge, fits[d, KINK])
        if d >= 2:
            _fit_curves(cells, lanes)
            _keep_best(cells, 0, edges, first_edge, fits[d, STEP_KINK_CURVE])
            _keep_best(cells, 1, edges, first_edge, fits[d, KINK_CURVE])
            _keep_best(cells, 2, edges, first_edge, fits[d, CURVE])
    for e in range(edges if cubic else 0):
        z, early, late = table[_Z, e], table[_EARLY, e], table[_LATE, e]
        for place in (z + 0.5 * early, z, z + 0.5 * late):
            _fit_cubic(cells, count, first_edge + e, place, early, late, degree, fits)


@inner
def _sum_powers(
    series: Series,
    cells: Cells,
    count: int,
    first_edge: int,
    last_edge: int,
    origin: float,
    unit: float,
    degree: int,
) -> None:
    """For each edge, the products of its powers 0 to 2 with each other, the data and the columns.

    The sums run over the cells after the edge, and grow cell by cell from the last backwards.
    """
    g00 = g01 = g02 = g11 = g12 = g22 = r0 = r1 = r2 = 0.0
    table, overlaps, z = cells.by_edge, cells.triangle[-3:], 1.0
    for k in range(degree + 1):
        overlaps[0, k] = overlaps[1, k] = overlaps[2, k] = 0.0
    for edge in range(count - 1, first_edge - 1, -1):
        after, e = cells.edges[edge], min(edge, last_edge + 1) - first_edge
        shift, z = z, (0.5 * (series.x[after - 1] + series.x[after]) - origin) / unit
        shift -= z  # which is added to every u; as it is positive, no digits cancel
        twice, square = 2 * shift, shift * shift
        late, w = cells.centre[edge] - z, cells.weight[edge]
        p1, p2 = w * late, w * (late * late + cells.spread[edge] ** 2)
        moved02, moved12 = g02 + twice * g01 + square * g00, g12 + twice * g11 + square * g01
        g22 += twice * (g12 + moved12) + square * (g02 + moved02) + p2 * p2
        g12 = moved12 + shift * moved02 + p1 * p2
        g11 += twice * g01 + square * g00 + p1 * p1
        g00, g01, g02 = g00 + w * w, g01 + shift * g00 + w * p1, moved02 + w * p2
        rest = cells.residual[edge]
        r2 += twice * r1 + square * r0 + p2 * rest
        r0, r1 = r0 + w * rest, r1 + shift * r0 + p1 * rest
        b0, b1, b2 = r0, r1, r2
        for k in range(degree + 1):
            o0, o1, value = overlaps[0, k], overlaps[1, k], cells.columns[k, edge]
            o2 = overlaps[2, k] + twice * o1 + square * o0 + p2 * value
            o0, o1 = o0 + w * value, o1 + shift * o0 + p1 * value
            overlaps[0, k], overlaps[1, k], overlaps[2, k] = o0, o1, o2
            row, along = _OVERLAPS + 3 * k, cells.projection[k]
            table[row, e], table[row + 1, e], table[row + 2, e] = o0, o1, o2
            b0, b1, b2 = b0 + along * o0, b1 + along * o1, b2 + along * o2
        table[_G00, e], table[_G01, e], table[_G02, e] = g00, g01, g02
        table[_G11, e], table[_G12, e], table[_G22, e] = g11, g12, g22
        table[_B0, e], table[_B1, e], table[_B2, e] = b0, b1, b2
        table[_LEAST0, e], table[_LEAST1, e] = _SPANNED * g00, _SPANNED * g11
        table[_LEAST2, e] = _SPANNED * g22
        table[_Z, e], table[_EARLY, e], table[_LATE, e] = z, cells.centre[edge - 1] - z, late


@inner
def _fit_steps(cells: Cells, lanes: int, along: float) -> None:
    """Project one more polynomial out of the sums, and fit a step at each edge."""
    t = cells.by_edge
    for e in range(lanes):
        o0, o1, o2 = t[_OVERLAP, e], t[_OVERLAP + 1, e], t[_OVERLAP + 2, e]
        g00, b0 = t[_G00, e] - o0 * o0, t[_B0, e] - along * o0
        t[_G00, e], t[_B0, e] = g00, b0
        t[_G01, e] -= o0 * o1
        t[_G02, e] -= o0 * o2
        t[_G11, e] -= o1 * o1
        t[_G12, e] -= o1 * o2
        t[_G22, e] -= o2 * o2
        t[_B1, e] -= along * o1
        t[_B2, e] -= along * o2
        size = b0 / g00
        _note(cells, 0, e, g00 > t[_LEAST0, e], size * b0, 0.0, size, size)


@inner
def _fit_kinks(cells: Cells, lanes: int) -> None:
    """Fit a step with a kink at each edge, and a kink where the two lines of that fit cross."""
    t = cells.by_edge
    for e in range(lanes):
        g00, g01, g11, b0, b1 = t[_G00, e], t[_G01, e], t[_G11, e], t[_B0, e], t[_B1, e]
        size, l1 = b0 / g00, g01 / g00
        h11, c1 = g11 - l1 * g01, b1 - l1 * b0
        valid = (g00 > t[_LEAST0, e]) & (h11 > t[_LEAST1, e])
        slope = c1 / h11
        jump = size - l1 * slope
        s = _clamp(-jump / slope, t[_EARLY, e], t[_LATE, e])
        k11, k1 = g11 - 2 * s * g01 + s * s * g00, b1 - s * b0
        _note(cells, 0, e, valid, size * b0 + slope * c1, 0.0, jump, slope)
        _note(cells, 1, e, valid, k1 * k1 / k11, s, k1 / k11, k1 / k11)


@inner
def _fit_curves(cells: Cells, lanes: int) -> None:
    """Fit all three jumps at each edge, then the upper two, then the curvature's alone."""
    t = cells.by_edge
    for e in range(lanes):
        g00, g01, g02, b0, b1 = t[_G00, e], t[_G01, e], t[_G02, e], t[_B0, e], t[_B1, e]
        g11, g12, g22, b2 = t[_G11, e], t[_G12, e], t[_G22, e], t[_B2, e]
        early, late = t[_EARLY, e], t[_LATE, e]
        # Eliminate the step, then the kink: the LDL factorisation of the 3 x 3 system.
        size, l1, l2 = b0 / g00, g01 / g00, g02 / g00
        h11, h12, c1 = g11 - l1 * g01, g12 - l1 * g02, b1 - l1 * b0
        slope, l3 = c1 / h11, h12 / h11
        h22, c2 = g22 - l2 * g02 - l3 * h12, b2 - l2 * b0 - l3 * c1
        valid = (g00 > t[_LEAST0, e]) & (h11 > t[_LEAST1, e]) & (h22 > t[_LEAST2, e])
        a2 = c2 / h22
        a1 = slope - l3 * a2
        a0 = size - l1 * a1 - l2 * a2
        all_gain = size * b0 + slope * c1 + a2 * c2
        _note(cells, 0, e, valid, all_gain, 0.0, a0, a2)

        s = _clamp(-a0 / a1, early, late)
        s = _clamp(-(a0 - a2 * s * s) / (a1 + 2 * a2 * s), early, late)  # Newton's step
        k11, k1 = g11 - 2 * s * g01 + s * s * g00, b1 - s * b0
        m0, m1 = s * s * g00 - 2 * s * g01 + g02, s * s * g01 - 2 * s * g11 + g12
        k22 = s * s * m0 - 2 * s * m1 + s * s * g02 - 2 * s * g12 + g22
        k12, k2 = m1 - s * m0, b2 - 2 * s * b1 + s * s * b0
        rest = k2 - k12 * k1 / k11
        bend = rest / (k22 - k12 * k12 / k11)
        gain = _clamp(k1 * k1 / k11 + bend * rest, -1.0, all_gain)
        _note(cells, 1, e, valid, gain, s, (k1 - k12 * bend) / k11, bend)

        s = _clamp(0.5 * (b2 * g12 - b1 * g22) / (b2 * g11 - b1 * g12), early, late)
        m0, m1 = s * s * g00 - 2 * s * g01 + g02, s * s * g01 - 2 * s * g11 + g12
        k22 = s * s * m0 - 2 * s * m1 + s * s * g02 - 2 * s * g12 + g22
        k2 = b2 - 2 * s * b1 + s * s * b0
        _note(cells, 2, e, valid, _clamp(k2 * k2 / k22, -1.0, all_gain), s, k2 / k22, k2 / k22)


@inner
def _note(
    cells: Cells, slot: int, e: int, valid: bool, gain: float, slide: float, low: float, high: float
) -> None:
    t, row = cells.by_edge, _RESULTS + 4 * slot
    t[row, e], t[row + 1, e] = gain if valid else -1.0, slide
    t[row + 2, e], t[row + 3, e] = low, high


@inner
def _keep_best(cells: Cells, slot: int, edges: int, first_edge: int, fit: Record) -> None:
    t, row, gain, best = cells.by_edge, _RESULTS + 4 * slot, -1.0, 0
    for e in range(edges):
        better = t[row, e] > gain
        gain, best = t[row, e] if better else gain, e if better else best
    place = t[_Z, best] + t[row + 1, best]
    _offer(fit, gain, first_edge + best, place, t[row + 2, best], t[row + 3, best])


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
    least = _SPANNED * g33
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
