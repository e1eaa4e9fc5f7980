"""Look between the known knots for those that the scan cannot see.

It misses a knot that needs all the room between its neighbours, takes a train of close knots
for noise, and crosses no gap.
"""

import numpy as np

from cnflow.compiled import Record, inline, inner, kernel
from cnflow.core.compete import STEP
from cnflow.core.examine import examine
from cnflow.core.judge import judge, room_between, set_window
from cnflow.core.knots import (
    ANY_ORDER,
    CLOSE_FIT,
    FAINT,
    OWN_EVIDENCE,
    REJECTED,
    SHARP,
    Rules,
    Work,
)
from cnflow.core.select import enlist
from cnflow.core.series import Series, count_below
from cnflow.core.settle import fails, is_invisible
from cnflow.core.vote import COMPANY_EVIDENCE

_GAP_EVIDENCE = -5.0  # across a gap, no step is sharper than a cubic
_TRAIN_WINDOWS = 6  # lengths tried for the next knot of a train, from the last one's window up
_TRAIN_GROWTH = 1.4
_MOST_PARTS = 3
_LEAST_STEP_EVIDENCE = -18.0  # a step that is fitted to a ramp shows less
_HOPEFUL = 10.0  # chi-square


@kernel
def search_between(
    series: Series, work: Work, rules: Rules, knots: np.ndarray, count: int, only: int
) -> int:
    """Append the further knots of each stretch between two, unsorted; return the new count.

    With `only` an order, only the stretches beside knots on trial for it are searched, for it.
    """
    total = count
    for i in range(count + 1):
        if only != ANY_ORDER:
            if not ((i > 0 and knots[i - 1].only == only) or (i < count and knots[i].only == only)):
                continue
        elif i < count:
            if knots[i].searched:
                continue
            knots[i].searched = True
        low, high = room_between(series, knots, i - 1, i, count)
        before = total
        if only == ANY_ORDER:
            total = _search_gaps(series, work, rules, knots, total, low, high)
        if total > before or total == len(knots):
            continue
        knot, unexplained = knots[total], True
        if high - low <= 2 * rules.max_support:
            _examine_all(series, work, rules, knot, low, high, only)
            found = _is_candidate(series, rules, knot, _evidence_needed(knots[:count], i, knot))
            if found:
                enlist(series, knot)
                total += 1
            unexplained = not found and (knot.misfit or knot.significant or knot.colour > 0)
        if only == ANY_ORDER and unexplained:
            total = _follow_trains(series, work, rules, knots, total, i, count, low, high)
        if unexplained and total == before and high - low <= 2 * rules.max_support:
            at_end = only == ANY_ORDER and (i == 0 or i == count)
            if at_end or (0 <= only < 2 and knot.white and rules.blur == 0):
                total = _search_parts(series, work, rules, knots, total, low, high, only)
    return total


@inline
def _examine_all(
    series: Series, work: Work, rules: Rules, knot: Record, low: int, high: int, only: int
) -> None:
    knot.sample, knot.merged_width, knot.only, knot.clean = (low + high) // 2, 0, only, False
    set_window(series, knot, low, high)
    examine(series, work, rules, knot, 1.0, 0.0, True)


@inline
def _search_parts(
    series: Series,
    work: Work,
    rules: Rules,
    knots: np.ndarray,
    total: int,
    low: int,
    high: int,
    only: int,
) -> int:
    """Append the sharpest knot of any half or third: a short record has no room for the scan."""
    trial, found = work.trials[2], False
    for parts in range(2, _MOST_PARTS + 1):
        length = (high - low) // parts
        for k in range(2 * parts - 1):
            first = low + k * length // 2
            _examine_all(series, work, rules, trial, first, first + length, only)
            sharper = not found or trial.sharpness > knots[total].sharpness
            if sharper and _is_candidate(series, rules, trial, OWN_EVIDENCE):
                knots[total], found = trial, True
    if found:
        enlist(series, knots[total])
    return total + found


@inner
def _evidence_needed(knots: np.ndarray, i: int, found: Record) -> float:
    """What a find before `knots[i]` must show: less, if it is clear and has its like beside it."""
    if found.verdict == FAINT and found.colour == 0 and found.shape == found.degree < 3:
        for j in range(max(i - 1, 0), min(i + 1, len(knots))):
            other = knots[j]
            plain = other.degree == other.shape or other.shape == STEP  # not one on a curve
            if other.shape == found.shape and other.verdict == SHARP and plain:
                return COMPANY_EVIDENCE[found.shape]
    return OWN_EVIDENCE


@inner
def _is_candidate(series: Series, rules: Rules, knot: Record, evidence: float) -> bool:
    if knot.only != ANY_ORDER:  # the vote comes later
        return knot.significant and (knot.only > 0 or knot.sharpness > _LEAST_STEP_EVIDENCE)
    # Until it is listed, a knot raises the noise estimate against itself.
    hopeful = knot.colour > 0 and knot.roughness > 1 and knot.chi_square > _HOPEFUL
    return (hopeful or not fails(knot, evidence)) and not is_invisible(series, rules, knot)


@inline
def _search_gaps(
    series: Series, work: Work, rules: Rules, knots: np.ndarray, total: int, low: int, high: int
) -> int:
    gaps = series.gaps
    for g in range(count_below(gaps, len(gaps), low + 1), count_below(gaps, len(gaps), high)):
        if total < len(knots):
            knot = knots[total]
            knot.sample, knot.merged_width, knot.only, knot.verdict = (
                gaps[g],
                0,
                ANY_ORDER,
                REJECTED,
            )
            judge(series, work, rules, knots, total, low, high)
            if not fails(knot, _GAP_EVIDENCE):
                enlist(series, knot)
                total, low = total + 1, knot.sample
    return total


@inline
def _follow_trains(
    series: Series,
    work: Work,
    rules: Rules,
    knots: np.ndarray,
    total: int,
    i: int,
    count: int,
    low: int,
    high: int,
) -> int:
    """Walk into the stretch before knot `i` from each end, for as long as sharp knots follow."""
    for backwards in range(2):
        last = i - 1 + backwards
        walking = 0 <= last < count
        while walking and total < len(knots):
            length = max(0.5 * (knots[last].high - knots[last].low), 2.0 * rules.min_support + 2)
            trial, walking = work.trials[2], False
            for _ in range(_TRAIN_WINDOWS):
                if length >= min(high - low, 2 * rules.max_support):
                    break
                first = high - int(length) if backwards else low
                _examine_all(series, work, rules, trial, first, first + int(length), ANY_ORDER)
                if trial.verdict == SHARP and not is_invisible(series, rules, trial):
                    if not walking or trial.sharpness > knots[total].sharpness:
                        knots[total], walking = trial, True
                    if trial.excess < CLOSE_FIT:
                        break
                length *= _TRAIN_GROWTH
            if walking:
                found = knots[total]
                enlist(series, found)
                low = low if backwards else found.sample + found.width
                high = found.sample - found.width if backwards else high
                last, total = total, total + 1
    return total
