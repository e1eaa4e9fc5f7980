"""One knot per event: merge the parts of a rounded corner, and drop those of a ragged burst."""

import numpy as np

from cnflow.compiled import inline, kernel
from cnflow.core.compete import HIGHEST, LOWEST
from cnflow.core.judge import judge, room_between
from cnflow.core.knots import ANY_ORDER, CLOSE_FIT, REJECTED, SHARP, Rules, Work
from cnflow.core.select import enlist, mark
from cnflow.core.series import PATCH, Series

_CLUSTER_SHARE = 0.2  # a cluster is this much shorter than the room on each side of it
_PAIR_SHARE = 0.6  # the same for two weak knots that may be one
_WEAK = 6.0  # thresholds
_LARGEST_CLUSTER = 10
_FEW_SAMPLES = 10  # a ramp up to this long is a step that takes its time
_CRISP = 60.0  # evidence that the pieces of one slow step do not reach
_PEER = 0.1  # of the largest effect in a cluster; a smaller step belongs to that one's aftermath


@kernel
def merge(series: Series, work: Work, rules: Rules, knots: np.ndarray, count: int) -> int:
    """Replace each tight cluster that is one rounded or ragged event by one knot, or by none."""
    kept = i = 0
    while i < count:
        knots[kept] = knots[i]
        low = room_between(series, knots, kept - 1, count, count)[0]
        merged = False
        for last in range(min(i + _LARGEST_CLUSTER, count) - 1, i, -1):
            high = room_between(series, knots, -1, last + 1, count)[1]
            first_sample, last_sample = (
                knots[i].sample - knots[i].width,
                knots[last].sample + knots[last].width,
            )
            room = min(first_sample - low, high - last_sample, rules.max_support)
            tight = last_sample - first_sample <= _CLUSTER_SHARE * room
            weak = min(knots[i].chi_square, knots[last].chi_square) < _WEAK * rules.threshold
            if not (
                tight
                or (weak and last == i + 1 and last_sample - first_sample <= _PAIR_SHARE * room)
            ):
                continue
            outcome = _merge_cluster(series, work, rules, knots[i : last + 1], low, high, tight)
            if outcome >= 0:
                for j in range(i, last + 1):
                    mark(series, knots[j], -1)
                if kept > 0:
                    knots[kept - 1].stale = True
                if last + 1 < count:
                    knots[last + 1].stale = True
                if outcome == 1:
                    knots[kept] = work.trials[-1]
                    enlist(series, knots[kept])
                kept, i, merged = kept + outcome, last + 1, True
                break
        if not merged:
            kept, i = kept + 1, i + 1
    return kept


@inline
def _merge_cluster(
    series: Series, work: Work, rules: Rules, parts: np.ndarray, low: int, high: int, tight: bool
) -> int:
    """The number of knots, 0 or 1 (in `work.trials[-1]`), that replace `parts`; -1 keeps them."""
    first, last = parts[0].sample - parts[0].width, parts[-1].sample + parts[-1].width
    lowest_order, background, resolved, crisp, largest = 3, 0, True, 0, 0.0
    for j in range(len(parts)):
        largest = max(largest, parts[j].effect)
    for j in range(len(parts)):
        part = parts[j]
        lowest_order = min(lowest_order, LOWEST[part.shape])
        crisp += (
            LOWEST[part.shape] == 0 and part.sharpness > _CRISP and part.effect > _PEER * largest
        )
        resolved &= LOWEST[part.shape] in (0, HIGHEST[part.shape])
        background = max(background, part.degree)
        resolved &= (
            (part.verdict == SHARP or part.shape == 0) and not part.misfit and part.width == 0
        )
        resolved &= part.degree <= max(HIGHEST[part.shape], 1)
    work.trials[-1] = parts[0]
    whole = work.trials[-1]
    whole.sample, whole.merged_width = (first + last) // 2, (last - first + 1) // 2
    whole.only, whole.verdict = ANY_ORDER, REJECTED
    judge(series, work, rules, work.trials, len(work.trials) - 1, low, high)
    spanned = whole.low <= parts[0].low and whole.high >= parts[-1].high
    if (
        spanned
        and whole.verdict != REJECTED
        and whole.excess < CLOSE_FIT
        and whole.degree <= background
    ):
        whole.width = whole.merged_width = 0
        whole.only = parts[0].only if whole.shape == parts[0].only else ANY_ORDER
        return 1  # one knot that was split in two, each making up for the other's place
    if not tight or crisp > 1 or (resolved and lowest_order == 0):
        return -1
    if whole.verdict != SHARP or not first - whole.width <= whole.sample <= last + whole.width:
        return -1
    whole.width = whole.merged_width = max(whole.sample - first, last - whole.sample)
    order = LOWEST[whole.shape]
    few = max(_FEW_SAMPLES, 1.5 * series.patches[whole.sample // PATCH].hold)
    rounds_it = order < lowest_order and (order > 0 or lowest_order > 1 or last - first <= few)
    return 1 if rounds_it or not resolved else -1
