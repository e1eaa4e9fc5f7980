"""Turn the scan's triggers into candidates, narrowest first."""

import numpy as np

from cnflow.core.compiled import inner, kernel
from cnflow.core.examine import examine
from cnflow.core.judge import set_window
from cnflow.core.knots import FAINT, SHARP, Rules, Work
from cnflow.core.noise import cover
from cnflow.core.scan import SIDE
from cnflow.core.series import Series, count_below

_REACH = 12  # blocks on each side of a trigger that its first examination sees
_LEEWAY = 0.5
_LEAST_SHARPNESS = -5.0
_DONE = -1


@kernel
def select(
    series: Series,
    work: Work,
    rules: Rules,
    triggers: np.ndarray,
    knots: np.ndarray,
    count: int,
    waiting: np.ndarray,
    taken: np.ndarray,
    taken_level: np.ndarray,
) -> int:
    """Append candidates to the first `count` of `knots`, unsorted, and return the new count.

    `triggers` come by level, strongest first. Those that were examined are marked, so that a
    later call tries only the ones that a knot stood in the way of. Sharp candidates are taken at
    once; faint ones wait for the room that is left, so that they cannot crowd out a sharp one.
    """
    for i in range(count):
        taken[i], taken_level[i] = knots[i].sample, _DONE
    waiting_count = 0
    for t in range(len(triggers)):
        trigger = triggers[t]
        if trigger.level == _DONE:
            continue
        sample, block = trigger.sample, 1 << trigger.level
        after = count_below(taken, count, sample)
        low, high, blocked = 0, len(series.y), False
        for j in range(max(after - 1, 0), min(after + 1, count)):
            # Within the operator's reach of a narrower knot, a response is that knot's ghost.
            ghost_reach = (SIDE - 1) * block if taken_level[j] < trigger.level else 2 * block
            blocked |= abs(taken[j] - sample) < max(ghost_reach, rules.min_support)
            if j < after:
                low = taken[j]
            else:
                high = taken[j]
        if blocked:
            continue
        knot = knots[count]
        reach = min(max(_REACH * block, rules.min_support + 2), rules.max_support)
        for _ in range(3 if trigger.level == 0 else 2):
            knot.sample, knot.width = sample, 0
            set_window(series, knot, max(low, sample - reach), min(high, sample + reach))
            examine(series, work, rules, knot, _LEEWAY, trigger.variance)
            if knot.verdict == SHARP or not knot.misfit or reach <= rules.min_support:
                break
            reach = max(2 * reach // 3 if trigger.level == 0 else reach // 2, rules.min_support)
        if knot.verdict == SHARP:
            count = _take(series, knots, count, taken, taken_level, trigger.level)
        elif knot.verdict == FAINT and knot.sharpness > _LEAST_SHARPNESS:
            waiting[waiting_count] = knot
            waiting_count += 1
        trigger.level = _DONE
    for w in range(waiting_count):
        knot = waiting[w]
        first = count_below(taken, count, (knot.sample + knot.low) // 2)
        if first == count_below(taken, count, (knot.sample + knot.high) // 2):
            knots[count] = knot
            count = _take(series, knots, count, taken, taken_level, _DONE)
    return count


@inner
def _take(
    series: Series,
    knots: np.ndarray,
    count: int,
    taken: np.ndarray,
    taken_level: np.ndarray,
    level: int,
) -> int:
    knot = knots[count]
    position = count_below(taken, count, knot.sample)
    for j in range(count, position, -1):
        taken[j], taken_level[j] = taken[j - 1], taken_level[j - 1]
    taken[position], taken_level[position] = knot.sample, level
    enlist(series, knot)
    return count + 1


@inner
def enlist(series: Series, knot: np.ndarray) -> None:
    """Make a new candidate known to the noise estimate, and due for judgement."""
    knot.stale, knot.searched, knot.failing, knot.visits = True, False, False, 0
    mark(series, knot, 1)


@inner
def mark(series: Series, knot: np.ndarray, change: int) -> None:
    cover(series, knot.sample - knot.width - 1, knot.sample + knot.width + 1, change)
