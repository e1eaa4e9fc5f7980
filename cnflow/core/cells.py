"""A window of any length as a few dozen block means, on which a fit costs microseconds.

A function's mean over a cell is taken as its mean at the cell's centre plus and minus the
standard deviation of the cell's times. That is exact for quadratics, and for cubics when the
samples are evenly spaced, so a weighted fit to the cells is nearly the fit to the samples.
"""

import math

import numpy as np

from cnflow.compiled import Record, inner
from cnflow.core.series import Series, count_below

SIDE_CELLS = 16
_STRETCH_CELLS = 10
MOST_CELLS = 4 * SIDE_CELLS
MOST_COLUMNS = 20

# Room for one window.
CELLS_TYPE = np.dtype(
    [
        ("edges", "i8", MOST_CELLS + 1),  # the first sample of each cell, and the end of the last
        ("centre", "f8", MOST_CELLS),
        ("spread", "f8", MOST_CELLS),
        ("weight", "f8", MOST_CELLS),  # the square root of the number of samples
        ("residual", "f8", MOST_CELLS),  # weighted; the means themselves until something is fitted
        ("columns", "f8", (MOST_COLUMNS, MOST_CELLS)),  # weighted basis functions
        ("triangle", "f8", (MOST_COLUMNS, MOST_COLUMNS)),  # R of the columns' QR factorisation
        ("projection", "f8", MOST_COLUMNS),  # of the means on each orthonormal column
        ("by_edge", "f8", (45, 2 * SIDE_CELLS)),  # for the knots that compete at each edge
    ],
    align=True,
)
Cells = Record


@inner
def cut_around(cells: Cells, low: int, sample: int, high: int) -> tuple[int, int]:
    """Cut a window into cells that grow away from `sample`; return the left and total counts."""
    left, right = min(sample - low, SIDE_CELLS), min(high - sample, SIDE_CELLS)
    for j in range(left + 1):
        share = j / left
        cells.edges[left - j] = (
            sample - j - int((sample - low - left) * share * math.sqrt(share) + 0.5)
        )
    for j in range(right + 1):
        share = j / right
        cells.edges[left + j] = (
            sample + j + int((high - sample - right) * share * math.sqrt(share) + 0.5)
        )
    return left, left + right


@inner
def fill(
    series: Series, cells: Cells, count: int, origin: float, unit: float, level: float
) -> None:
    """Average each cell's samples, with times as (x - origin) / unit and values less `level`."""
    for j in range(count):
        first, stop = cells.edges[j], cells.edges[j + 1]
        size = stop - first
        if size == 1:
            centre, mean, spread = series.x[first], series.y[first], 0.0
        else:
            centre = (series.x_sums[stop] - series.x_sums[first]) / size
            mean = (series.y_sums[stop] - series.y_sums[first]) / size
            spread = (series.x[stop - 1] - series.x[first]) * math.sqrt(
                (size + 1) / (12 * (size - 1))
            )
        cells.centre[j], cells.spread[j] = (centre - origin) / unit, spread / unit
        cells.weight[j] = math.sqrt(size)
        cells.residual[j] = cells.weight[j] * (mean - level)


@inner
def put_polynomials(cells: Cells, count: int, first: int, degree: int) -> None:
    """Make columns `first` to `degree` those powers of the time."""
    for j in range(count):
        early, late = cells.centre[j] - cells.spread[j], cells.centre[j] + cells.spread[j]
        a = b = 0.5 * cells.weight[j]
        for k in range(degree + 1):
            if k >= first:
                cells.columns[k, j] = a + b
            a, b = a * early, b * late


@inner
def cut_stretches(series: Series, cells: Cells, low: int, high: int, places: np.ndarray) -> int:
    """Cut each stretch between `places` into equal cells; return their count."""
    count = 0
    for k in range(len(places) + 1):
        stop = count_below(series.x, len(series.x), places[k]) if k < len(places) else high
        parts = min(stop - low, _STRETCH_CELLS, MOST_CELLS // (len(places) + 1))
        for j in range(parts):
            cells.edges[count] = low + (stop - low) * j // parts
            count += 1
        low = max(low, stop)
    cells.edges[count] = high
    return count


@inner
def put_power(
    cells: Cells, count: int, column: int, z: float, boundary: int, power: int, leftwards: bool
) -> None:
    """Make `column` the power of u - z, on one side of the sample `boundary` and 0 on the other."""
    for j in range(count):
        u, variance = cells.centre[j] - z, cells.spread[j] ** 2
        value = (
            1.0
            if power == 0
            else u
            if power == 1
            else u * u + variance
            if power == 2
            else u * (u * u + 3 * variance)
        )
        active = (cells.edges[j] >= boundary) != leftwards
        cells.columns[column, j] = cells.weight[j] * value if active else 0.0


@inner
def fit_column(cells: Cells, count: int, k: int) -> float:
    """Orthonormalise column `k`, take it out of the residual, and return what is left of that."""
    column, residual = cells.columns[k], cells.residual
    explained = 0.0
    for earlier in range(k):
        other, overlap = cells.columns[earlier], 0.0
        for j in range(count):
            overlap += other[j] * column[j]
        for j in range(count):
            column[j] -= overlap * other[j]
        cells.triangle[earlier, k] = overlap
        explained += overlap * overlap
    square = along = 0.0
    for j in range(count):
        square += column[j] * column[j]
        along += column[j] * residual[j]
    # A column that the earlier ones already span is left out.
    inverse = 1 / math.sqrt(square) if square > 1e-20 * explained else 0.0
    cells.triangle[k, k] = square * inverse
    along *= inverse
    cells.projection[k] = along
    left = 0.0
    for j in range(count):
        column[j] *= inverse
        residual[j] -= along * column[j]
        left += residual[j] * residual[j]
    return left


@inner
def solve(cells: Cells, columns: int, coefficients: np.ndarray) -> None:
    """The coefficients of the first `columns` columns, as they were before the fit."""
    for k in range(columns - 1, -1, -1):
        rest = cells.projection[k]
        for later in range(k + 1, columns):
            rest -= cells.triangle[k, later] * coefficients[later]
        coefficients[k] = rest / cells.triangle[k, k] if cells.triangle[k, k] > 0 else 0.0
