"""Turn the scan's triggers into candidates, narrowest first."""

import numpy as np

from cnflow.core.compiled import inner, kernel
from cnflow.core.examine import examine
from cnflow.core.judge import set_window
from cnflow.core.knots import ANY_ORDER, CLOSE_FIT, FAINT, SHARP, Rules, Work
from cnflow.core.noise import cover
from cnflow.core.scan import SIDE
from cnflow.core.series import Series, count_below, severity

_REACH = 12  # blocks on each side of a trigger that its first examination sees
_LEEWAY = 0.5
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
        if blocked:
            continue
        knot = knots[count]
        reach = _REACH if trigger.order == ANY_ORDER else SIDE
        reach = min(max(reach * block, rules.min_support + 2), rules.max_support)
        for _ in range(3 if trigger.level == 0 else 2):
            knot.sample, knot.merged_width, knot.only = sample, 0, trigger.order
            set_window(series, knot, max(low, sample - reach), min(high, sample + reach))
            examine(series, work, rules, knot, _LEEWAY, trigger.variance)
            if knot.verdict == SHARP or not knot.misfit or reach <= rules.min_support:
                break
            reach = max(2 * reach // 3 if trigger.level == 0 else reach // 2, rules.min_support)
        faint = knot.verdict == FAINT and (
            trigger.order > 0 or (trigger.order == 0 and knot.sharpness > 0)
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


@kernel
def find_unexplained(knots: np.ndarray, triggers: np.ndarray, unexplained: np.ndarray) -> None:
    """Note the triggers that lie in no window which one knot describes down to the noise."""
    for t in range(len(triggers)):
        sample = triggers[t].sample
        low, high = 0, len(knots)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if knots[middle].sample < sample else (low, middle)
        unexplained[t] = triggers[t].order != ANY_ORDER
        for j in range(max(low - 1, 0), min(low + 1, len(knots))):
            knot = knots[j]
            if knot.excess < CLOSE_FIT and knot.colour == 0 and knot.low <= sample < knot.high:
                unexplained[t] = False


@inner
def enlist(series: Series, knot: np.ndarray) -> None:
    """Make a new candidate known to the noise estimate, and due for judgement."""
    knot.stale, knot.searched, knot.failing, knot.visits = True, False, False, 0
    knot.proven = False
    mark(series, knot, 1)


@inner
def mark(series: Series, knot: np.ndarray, change: int) -> None:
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
