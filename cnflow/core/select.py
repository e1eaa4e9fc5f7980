"""Turn the scan's triggers into candidates, narrowest first."""

import numpy as np

from cnflow.compiled import Record, inner, kernel
from cnflow.core.examine import examine
from cnflow.core.judge import set_window
from cnflow.core.knots import ANY_ORDER, FAINT, LEAST_EVIDENCE, SHARP, Rules, Work
from cnflow.core.noise import cover
from cnflow.core.scan import SIDE
from cnflow.core.series import Series, count_below, severity

_REACH = 12  # blocks on each side of a trigger that its first examination sees
_WEAK = 24.0  # a trigger with a lower chi-square needs twice that to show itself sharp
_LEEWAY = 0.3  # share of a side by which a knot may lie off its trigger
_GROWTH = 1.6  # of a window that holds one plain knot, but is too short to show it sharp
_RAMP_CELLS, _RAMP_CELL_BLOCKS = 16, 4
_RAMP_RESIDUAL, _RAMP_LEAD = 36.0, 10.0  # chi-squares: of a line, and of its lead over a step
_SETTLED = -1  # in place of a level: narrower than any


@kernel
def select(
    series: Series,
    work: Work,
    rules: Rules,
    triggers: np.ndarray,
    knots: np.ndarray,
    count: int,
    taken: np.ndarray,
    taken_level: np.ndarray,
) -> int:
    """Append candidates to the first `count` of `knots`, unsorted, and return the new count.

    `triggers` come by level, strongest first. One of ANY_ORDER must yield a sharp knot; any
    other a significant one of its own order.
    """
    for i in range(count):
        taken[i], taken_level[i] = knots[i].sample, _SETTLED
    for t in range(len(triggers)):
        trigger = triggers[t]
        sample, block = trigger.sample, 1 << trigger.level
        after = count_below(taken, count, sample)
        low, high, blocked = 0, len(series.y), False
        for j in range(max(after - 1, 0), min(after + 1, count)):
            # Within the operator's reach of a narrower knot, a response is that knot's ghost.
            beside_peer = taken_level[j] == trigger.level and trigger.order == ANY_ORDER
            ghost_reach = (2 if beside_peer else SIDE - 2) * block
            blocked |= abs(taken[j] - sample) < max(ghost_reach, rules.min_support)
            if j < after:
                low = taken[j]
            else:
                high = taken[j]
        if blocked or (trigger.order == 0 and _is_ramp(series, trigger, low, high)):
            continue
        knot = knots[count]
        reach = _REACH if trigger.order == ANY_ORDER else SIDE
        weak = trigger.order == ANY_ORDER and trigger.variance > 0 and trigger.strength < _WEAK
        reach, leeway = (2 * reach, _LEEWAY / 2) if weak else (reach, _LEEWAY)
        reach = min(max(reach * block, rules.min_support + 2), rules.max_support)
        for attempt in range(3):
            knot.sample, knot.merged_width, knot.only = sample, 0, trigger.order
            set_window(series, knot, max(low, sample - reach), min(high, sample + reach))
            examine(series, work, rules, knot, leeway, trigger.variance, trigger.variance == 0)
            if knot.verdict == SHARP or (attempt > 0 and trigger.level > 0):
                break
            if knot.misfit and reach > rules.min_support:
                reach = max(2 * reach // 3 if trigger.level == 0 else reach // 2, rules.min_support)
            elif trigger.order == ANY_ORDER and knot.verdict == FAINT and knot.plain_sharpness > 0:
                sample, reach = knot.sample, min(int(_GROWTH * reach), rules.max_support)
            else:
                break
        faint = knot.verdict == FAINT and (
            trigger.order != ANY_ORDER and knot.sharpness > (LEAST_EVIDENCE if trigger.order else 0)
        )
        if (knot.verdict == SHARP or faint) and (
            rules.provisional or severity(series, knot) > rules.min_severity
        ):
            position = count_below(taken, count, knot.sample)
            for j in range(count, position, -1):
                taken[j], taken_level[j] = taken[j - 1], taken_level[j - 1]
            taken[position], taken_level[position] = knot.sample, trigger.level
            enlist(series, knot)
            count += 1
    return count


@inner
def _is_ramp(series: Series, trigger: Record, low: int, high: int) -> bool:
    """Whether a wider look shows a line, on which noise makes faint steps all along."""
    size = _RAMP_CELL_BLOCKS << trigger.level
    first = max(min(trigger.sample - _RAMP_CELLS // 2 * size, high - _RAMP_CELLS * size), low)
    if first + _RAMP_CELLS * size > high:
        return False
    xs, ys, sample = series.x_sums, series.y_sums, trigger.sample
    x_total = y_total = xx = xy = yy = 0.0
    for j in range(_RAMP_CELLS):
        start = first + j * size
        x = (xs[start + size] - xs[start]) / size - series.x[sample]
        y = (ys[start + size] - ys[start]) / size - series.y[sample]
        x_total, y_total, xx, xy, yy = x_total + x, y_total + y, xx + x * x, xy + x * y, yy + y * y
    covariance = xy - x_total * y_total / _RAMP_CELLS
    line_gain = size * covariance**2 / (xx - x_total**2 / _RAMP_CELLS)
    residual = size * (yy - y_total**2 / _RAMP_CELLS) - line_gain
    left, right = sample - first, first + _RAMP_CELLS * size - sample
    step = (ys[sample + right] - ys[sample]) / right - (ys[sample] - ys[first]) / left
    lead = line_gain - step**2 * left * right / (left + right)
    return residual < _RAMP_RESIDUAL * trigger.variance and lead > _RAMP_LEAD * trigger.variance


@inner
def enlist(series: Series, knot: Record) -> None:
    """Make a new candidate known to the noise estimate, and due for judgement."""
    knot.stale, knot.searched, knot.failing, knot.visits = True, False, False, 0
    knot.proven = knot.settled = False
    mark(series, knot, 1)


@inner
def mark(series: Series, knot: Record, change: int) -> None:
    if change > 0:
        knot.covered_low, knot.covered_high = (
            knot.sample - knot.width - 1,
            knot.sample + knot.width + 1,
        )
    cover(series, knot.covered_low, knot.covered_high, change)


@kernel
def mark_all(series: Series, knots: np.ndarray, change: int) -> None:
    for i in range(len(knots)):
        mark(series, knots[i], change)
