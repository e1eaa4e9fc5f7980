"""Knots whose change is spread evenly over a short time, as in any machine with inertia."""

import numpy as np

from cnflow.compiled import inner
from cnflow.core.cells import Cells

# By order, the most that half the change may take of a window's shorter side. A rounded knot of a
# higher order departs less from a sharp one, so it can take longer and still be told from a curve.
_WIDEST = (0.06, 0.15, 0.3)
_FEW_SAMPLES = 5  # on each side; a step may always take these, if they are under ...
_SHARE_OF_SHORT_SIDE = 0.3  # ... this share of a side
_WIDTHS_TRIED = 4
_WIDTH_RATIO = 0.68


@inner
def rounded_power(u: float, power: int, half_width: float) -> float:
    """The mean of u₊ to the `power` over ± `half_width`; power -1 is the derivative of power 0."""
    if u <= -half_width:
        return 0.0
    if power < 0:
        return 0.5 / half_width if u < half_width else 0.0
    if u < half_width:
        v = u + half_width
        return (v if power == 0 else v * v / 2 if power == 1 else v * v * v / 3) / (2 * half_width)
    return 1.0 if power == 0 else u if power == 1 else u * u + half_width * half_width / 3


@inner
def put_rounded(
    cells: Cells, count: int, column: int, place: float, power: int, half_width: float
) -> None:
    for j in range(count):
        u, spread = cells.centre[j] - place, cells.spread[j]
        both = rounded_power(u - spread, power, half_width) + rounded_power(
            u + spread, power, half_width
        )
        cells.columns[column, j] = 0.5 * cells.weight[j] * both


@inner
def fit_rounded(
    cells: Cells, count: int, fitted_degree: int, order: int, degree: int, place: float
) -> tuple[float, float, float, float]:
    """The gain, place, size and half width of the best rounded knot near `place`.

    The first columns must be the orthonormal polynomials up to `fitted_degree`, and the
    residual what those leave; the knot is fitted on the background `degree`.
    """
    best = (0.0, place, 0.0, 0.0)
    side, step = 1 - abs(place), 2 / (cells.edges[count] - cells.edges[0])
    half_width = max(_WIDEST[order] * side, min(_FEW_SAMPLES * step, _SHARE_OF_SHORT_SIDE * side))
    shape, slide = cells.columns[-1], cells.columns[-2]
    for _ in range(_WIDTHS_TRIED):
        if half_width < 0.6 * step:
            break
        z = best[1]
        for _ in range(2):
            for k in range(2):
                put_rounded(cells, count, len(cells.columns) - 1 - k, z, order - k, half_width)
            g11 = g10 = g00 = b1 = b0 = 0.0
            for j in range(count):
                g11, g10, g00 = g11 + shape[j] ** 2, g10 + shape[j] * slide[j], g00 + slide[j] ** 2
                b1, b0 = b1 + shape[j] * cells.residual[j], b0 + slide[j] * cells.residual[j]
            for k in range(fitted_degree + 1):
                o1 = o0 = 0.0
                for j in range(count):
                    o1, o0 = (
                        o1 + shape[j] * cells.columns[k, j],
                        o0 + slide[j] * cells.columns[k, j],
                    )
                if k <= degree:
                    g11, g10, g00 = g11 - o1 * o1, g10 - o1 * o0, g00 - o0 * o0
                else:
                    b1, b0 = b1 + o1 * cells.projection[k], b0 + o0 * cells.projection[k]
            # One Gauss-Newton step, no further than the rounding keeps it valid.
            factor = max(order, 1)
            move = (b1 * g10 - b0 * g11) / (factor * (b1 * g00 - b0 * g10))
            move = min(max(move, -half_width / 2), half_width / 2) if np.isfinite(move) else 0.0
            s = factor * move
            along, square = b1 - s * b0, g11 - 2 * s * g10 + s * s * g00
            z += move
            if abs(move) < 0.1 * half_width:
                break
        if along * along / square > best[0] and abs(z - place) < 0.5 * side:
            best = (along * along / square, z, along / square, half_width)
        half_width *= _WIDTH_RATIO
    return best
