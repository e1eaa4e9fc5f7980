"""Settle the candidates: drop the weakest, merge the parts of one event, and search what is left."""

import math

import numpy as np

from cnflow.core.compete import HIGHEST, LOWEST
from cnflow.core.compiled import inner, kernel
from cnflow.core.examine import SHARP_EVIDENCE, examine
from cnflow.core.judge import judge, set_window
from cnflow.core.knots import FAINT, REJECTED, SHARP, Rules, Work
from cnflow.core.select import enlist, mark
from cnflow.core.series import PATCH, Series, count_below, range_near

SEVERITY_REACH = 4096  # samples on each side that count as nearby
_MOST_SWEEPS = 200
_MOST_VISITS = 6  # judgements of one knot that its neighbours' moves alone may cause
_POOL = 8  # neighbours on each side whose evidence a faint knot shares
_POOLED_EVIDENCE = 2.0  # their mean evidence must reach this ...
_POOLED_DOUBT = 7.0  # ... less this over the square root of their number
_OWN_EVIDENCE = 6.0  # what a faint knot on a curved background must show by itself
_CLEAN_SUPPORT = 32
_CLUSTER_SHARE = 0.2  # a cluster is this much shorter than the room on each side of it
_LARGEST_CLUSTER = 10
_FEW_SAMPLES = 10  # a ramp up to this long is a step that takes its time
_LONGEST_BURST = 40


@inner
def _room(
    series: Series, knots: np.ndarray, before: int, after: int, count: int
) -> tuple[int, int]:
    """The samples between two knots; an index outside the list stands for an end."""
    low = knots[before].sample + knots[before].width if before >= 0 else 0
    high = knots[after].sample - knots[after].width if after < count else len(series.y)
    return low, high


@inner
def severity(series: Series, sample: int, effect: float) -> float:
    return effect / max(range_near(series, sample, SEVERITY_REACH), effect, 1e-300)


@inner
def is_clean(knot: np.ndarray) -> bool:
    """Whether a knot's model leaves nothing but white noise, over a fair stretch."""
    support = min(knot.sample - knot.low, knot.high - knot.sample)
    return not knot.misfit and knot.colour == 0 and support >= _CLEAN_SUPPORT


@inner
def _is_failing(series: Series, rules: Rules, knots: np.ndarray, i: int, count: int) -> bool:
    knot = knots[i]
    if knot.verdict == REJECTED:
        return True
    if severity(series, knot.sample, knot.effect) < rules.min_severity:
        if not (rules.spare_clean and is_clean(knot)):
            return True
    if knot.verdict == SHARP:
        return False
    order = LOWEST[knot.shape]
    plain = order == HIGHEST[knot.shape] and knot.degree <= 1
    if not plain and knot.sharpness < _OWN_EVIDENCE:
        return True
    # One faint knot cannot tell a triangle wave from a sine, but a row of them can.
    first, stop = max(i - _POOL, 0), min(i + _POOL + 1, count)
    evidence = 0.0
    for j in range(first, stop):
        each = knots[j].plain_sharpness if plain else knots[j].sharpness
        evidence += min(max(each, -SHARP_EVIDENCE), SHARP_EVIDENCE)
    return evidence / (stop - first) < _POOLED_EVIDENCE - _POOLED_DOUBT / math.sqrt(stop - first)


@kernel
def prune(series: Series, work: Work, rules: Rules, knots: np.ndarray, count: int) -> int:
    """Judge and drop until every knot stands between its final neighbours; return the count."""
    for _ in range(_MOST_SWEEPS):
        for i in range(count):
            if knots[i].stale:
                _judge_again(series, work, rules, knots, i, count)
        for i in range(count):
            knots[i].failing = _is_failing(series, rules, knots, i, count)
        # Of failing neighbours only the weaker goes, since the other may pass with its room.
        kept, since_drop, unsettled = 0, _POOL, False
        for i in range(count):
            knot = knots[i]
            drop = knot.failing and not knot.stale and since_drop > 0
            if drop and i + 1 < count and knots[i + 1].failing:
                drop = knot.chi_square <= knots[i + 1].chi_square
            if drop and kept > 0 and knots[kept - 1].failing:
                drop = knot.chi_square < knots[kept - 1].chi_square or knots[kept - 1].stale
            if drop:
                mark(series, knot, -1)
                for j in range(max(kept - 2, 0), kept):
                    knots[j].stale |= j == kept - 1 or knots[j].verdict == FAINT
                since_drop, unsettled = 0, True
                continue
            if since_drop == 0:
                knot.stale, knot.searched = True, False
            elif since_drop == 1 and knot.verdict == FAINT:
                knot.stale = True  # what the dropped knot hid now counts as noise
            unsettled |= knot.stale
            knots[kept] = knot
            kept, since_drop = kept + 1, since_drop + 1
        count = kept
        if not unsettled:
            break
    return count


@inner
def _judge_again(
    series: Series, work: Work, rules: Rules, knots: np.ndarray, i: int, count: int
) -> None:
    knot = knots[i]
    was, (low, high) = knot.sample, _room(series, knots, i - 1, i + 1, count)
    judge(series, work, rules, knots, i, low, high)
    knot.stale, knot.visits = False, knot.visits + 1
    moved, now = abs(knot.sample - was), knot.sample
    if moved == 0:
        return
    knot.sample = was
    mark(series, knot, -1)
    knot.sample = now
    mark(series, knot, 1)
    for j in (i - 1, i + 1):
        if 0 <= j < count and knots[j].visits < _MOST_VISITS:
            other = knots[j]
            doubtful = other.misfit or other.verdict != SHARP or other.degree > HIGHEST[other.shape]
            other.stale |= moved > (0.03 if doubtful else 0.2) * abs(other.sample - now)


@kernel
def merge(series: Series, work: Work, rules: Rules, knots: np.ndarray, count: int) -> int:
    """Replace each tight cluster that is one rounded or ragged event by one knot, or by none."""
    kept = i = 0
    while i < count:
        knots[kept] = knots[i]
        low = _room(series, knots, kept - 1, count, count)[0]
        merged = False
        for last in range(min(i + _LARGEST_CLUSTER, count) - 1, i, -1):
            high = _room(series, knots, -1, last + 1, count)[1]
            first_sample, last_sample = (
                knots[i].sample - knots[i].width,
                knots[last].sample + knots[last].width,
            )
            room = min(first_sample - low, high - last_sample, rules.max_support)
            if last_sample - first_sample > _CLUSTER_SHARE * room:
                continue
            outcome = _merge_cluster(series, work, rules, knots[i : last + 1], low, high)
            if outcome >= 0:
                for j in range(i, last + 1):
                    mark(series, knots[j], -1)
                if kept > 0:
                    knots[kept - 1].stale = True
                if last + 1 < count:
                    knots[last + 1].stale = True
                if outcome == 1:
                    knots[kept] = work.trials[2]
                    enlist(series, knots[kept])
                kept, i, merged = kept + outcome, last + 1, True
                break
        if not merged:
            kept, i = kept + 1, i + 1
    return kept


@inner
def _merge_cluster(
    series: Series, work: Work, rules: Rules, parts: np.ndarray, low: int, high: int
) -> int:
    """The number of knots, 0 or 1 (in `work.trials[2]`), that replace `parts`; -1 keeps them."""
    first, last = parts[0].sample - parts[0].width, parts[-1].sample + parts[-1].width
    lowest_order, resolved = 3, True
    for j in range(len(parts)):
        part = parts[j]
        lowest_order = min(lowest_order, LOWEST[part.shape])
        resolved &= part.verdict == SHARP and not part.misfit and part.width == 0
        resolved &= part.degree <= max(HIGHEST[part.shape], 1)
    if resolved and lowest_order == 0:
        return -1
    work.trials[2] = parts[0]
    whole = work.trials[2]
    whole.sample, whole.width = (first + last) // 2, (last - first + 1) // 2
    judge(series, work, rules, work.trials, 2, low, high)
    if whole.verdict != SHARP or not first - whole.width <= whole.sample <= last + whole.width:
        return 0 if not resolved and last - first <= _LONGEST_BURST else -1
    whole.width = max(whole.sample - first, last - whole.sample)
    order = LOWEST[whole.shape]
    few = max(_FEW_SAMPLES, 1.5 * series.patches[whole.sample // PATCH].hold)
    rounds_it = order < lowest_order and (order > 0 or lowest_order > 1 or last - first <= few)
    return 1 if rounds_it or not resolved else -1


@kernel
def search_between(
    series: Series, work: Work, rules: Rules, knots: np.ndarray, count: int, end_searched: bool
) -> int:
    """Append the best further knot of each stretch and each gap; return the new count.

    The scan misses a knot that needs all the room between its neighbours, and crosses no gap.
    """
    total = count
    for i in range(count + 1):
        if knots[i].searched if i < count else end_searched:
            continue
        knots[i].searched |= i < count
        low, high = _room(series, knots, i - 1, i, count)
        first_new = total
        for g in range(count_below(series.gaps, len(series.gaps), low + 1), len(series.gaps)):
            if series.gaps[g] >= high or total == len(knots):
                break
            knots[total].sample, knots[total].width = series.gaps[g], 0
            fence = knots[total - 1].sample if total > first_new else low
            judge(series, work, rules, knots, total, fence, high)
            if knots[total].verdict != REJECTED:
                enlist(series, knots[total])
                total += 1
        if total == first_new and total < len(knots) and high - low <= 2 * rules.max_support:
            knot = knots[total]
            knot.sample, knot.width = (low + high) // 2, 0
            set_window(series, knot, low, high)
            examine(series, work, rules, knot, 1.0, 0.0)
            if knot.verdict != REJECTED:
                enlist(series, knot)
                total += 1
    return total


@kernel
def make_room(knots: np.ndarray) -> None:
    """Have the neighbours of new knots judged again."""
    for i in range(len(knots)):
        if knots[i].visits == 0:
            knots[max(i - 1, 0)].stale = True
            following = knots[min(i + 1, len(knots) - 1)]
            following.stale, following.searched = True, False
