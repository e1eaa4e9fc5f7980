"""From the best edge between two cells to the best sample."""

import numpy as np

from cnflow.compiled import inner
from cnflow.core.cells import Cells, solve
from cnflow.core.knots import Work
from cnflow.core.series import Series


@inner
def edges_within(cells: Cells, left: int, count: int, leeway: float, least: int) -> tuple[int, int]:
    """The edges to try: those beside the middle one, and all within `leeway`."""
    edges = cells.edges
    low, middle, high = edges[0], edges[left], edges[count]
    first = last = left
    while first > 1 and edges[first - 1] >= low + least:
        if first < left - 1 and edges[first - 1] < middle - leeway * (middle - low):
            break
        first -= 1
    while last < count - 1 and edges[last + 1] <= high - least:
        if last > left + 1 and edges[last + 1] > middle + leeway * (high - middle):
            break
        last += 1
    return first, last


@inner
def slide_error(cells: Cells, edge: int, count: int, gain: float) -> float:
    """A bound on the sum of squares lost by treating the knot's own cell as wholly on one side."""
    edges = cells.edges
    side = min(edges[edge] - edges[0], edges[count] - edges[edge])
    return 0.2 * gain * (0.5 * (edges[edge + 1] - edges[edge - 1]) / side) ** 3


@inner
def sample_after(series: Series, first: int, stop: int, place: float) -> int:
    """The first sample later than `place`, between `first` + 1 and `stop` - 1."""
    low, high = first + 1, stop - 1
    while low < high:
        middle = (low + high) // 2
        if series.x[middle] <= place:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def best_step_sample(series: Series, work: Work, edge: int, level: float, sloped: bool) -> int:
    """Place a step to the sample within its two cells, by what the polynomial leaves."""
    cells, coefficients, window = work.cells, work.numbers[4], work.window
    count, top, origin, unit = window.count, window.top, window.origin, window.unit
    first, stop = cells.edges[edge - 1], cells.edges[edge + 1]
    if stop - first == 2 or edge < 3 or edge > count - 3:
        return cells.edges[edge]
    solve(cells, top + 1, coefficients)
    reach = 2 if sloped else 4
    u0, y0, slope0 = _residual_line(cells, max(edge - 1 - reach, 0), edge - 1, sloped)
    u1, y1, slope1 = _residual_line(cells, edge + 1, min(edge + 1 + reach, count), sloped)
    cost, best, best_sample = 0.0, np.inf, cells.edges[edge]
    for i in range(first, stop - 1):
        u, smooth = (series.x[i] - origin) / unit, 0.0
        for k in range(top, -1, -1):
            smooth = smooth * u + coefficients[k]
        rest = series.y[i] - level - smooth
        cost += (rest - y0 - slope0 * (u - u0)) ** 2 - (rest - y1 - slope1 * (u - u1)) ** 2
        if cost < best:
            best, best_sample = cost, i + 1
    return best_sample


@inner
def _residual_line(cells: Cells, first: int, stop: int, sloped: bool) -> tuple[float, float, float]:
    """The mean time and residual of some cells, and the slope from the first to the last."""
    samples = time = mean = 0.0
    for j in range(first, stop):
        samples += cells.weight[j] ** 2
        time += cells.weight[j] ** 2 * cells.centre[j]
        mean += cells.weight[j] * cells.residual[j]
    rise = (
        cells.residual[stop - 1] / cells.weight[stop - 1]
        - cells.residual[first] / cells.weight[first]
    )
    slope = rise / max(cells.centre[stop - 1] - cells.centre[first], 1e-12) if sloped else 0.0
    return time / samples, mean / samples, slope
