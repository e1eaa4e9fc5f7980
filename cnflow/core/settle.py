"""Settle the candidates: judge each between its neighbours, and drop the weakest."""

import numpy as np

from cnflow.compiled import Record, inline, inner, kernel
from cnflow.core.compete import HIGHEST, LOWEST, STEP
from cnflow.core.judge import in_white_noise, judge, room_between
from cnflow.core.knots import ANY_ORDER, FAINT, OWN_EVIDENCE, REJECTED, SHARP, Rules, Work
from cnflow.core.select import mark
from cnflow.core.series import PATCH, Series, gap_before, severity

_MOST_SWEEPS = 200
_MOST_VISITS = 6  # judgements of one knot that its neighbours' moves alone may cause
_KEPT_EVIDENCE = (-11.0, -6.0)  # what a step, and another plain knot, must keep once admitted
_CLEAN_ALLOWANCE = 0.005  # a clean knot is plain to see at the right zoom, down to this share
_PLAIN_TO_SEE = 2.0  # if it moves the signal by this many standard deviations of the noise
_FAINT_SURCHARGE = 5.0  # times the least severity, for a faint corner that is not clean
_PROOF = 60.0  # evidence that coloured noise hardly fakes, even if it was taken for white


@inner
def _is_plain(knot: Record) -> bool:
    order = LOWEST[knot.shape]
    return order == HIGHEST[knot.shape] and knot.degree <= max(order, 1)


@inner
def fails(knot: Record, faint_evidence: float) -> bool:
    """Whether a knot that stands on its own evidence is to go."""
    needed = faint_evidence if _is_plain(knot) else OWN_EVIDENCE
    return knot.verdict == REJECTED or (knot.verdict == FAINT and knot.sharpness < needed)


@inner
def is_invisible(series: Series, rules: Rules, knot: Record) -> bool:
    """Whether a knot is too small beside what the channel does nearby."""
    spared = rules.spare_clean and knot.clean
    if knot.verdict == FAINT and not knot.clean and LOWEST[knot.shape] > 0:
        least = _FAINT_SURCHARGE * rules.min_severity  # wiggles of coloured noise look the same
        return not rules.provisional and severity(series, knot) < least
    if rules.provisional:  # only a step's effect does not grow with the room that it may gain
        if knot.shape != STEP:
            return False
        spared = rules.spare_clean and in_white_noise(series, knot)
    spared &= knot.effect**2 > _PLAIN_TO_SEE**2 * knot.noise
    return severity(series, knot) < rules.min_severity * (_CLEAN_ALLOWANCE if spared else 1.0)


@kernel
def prune(
    series: Series, work: Work, rules: Rules, knots: np.ndarray, count: int, only: int
) -> int:
    """Sort, judge and drop until every knot stands between its final neighbours; return the count.

    With `only` an order, the knots on trial for that order need only be significant, and the
    others are left alone.
    """
    _sort_in(work, knots[:count])
    for _ in range(_MOST_SWEEPS):
        for i in range(count):
            knot = knots[i]
            if knot.stale and only in (ANY_ORDER, knot.only):
                was = knot.sample
                low, high = room_between(series, knots, i - 1, i + 1, count)
                if knot.only != only:  # voted in; what lies beyond its window cannot undo that
                    low, high = max(low, knot.voted_low), min(high, knot.voted_high)
                judge(series, work, rules, knots, i, low, high)
                knot.proven |= knot.verdict == SHARP and knot.sharpness > _PROOF
                knot.stale, knot.visits = False, knot.visits + 1
                _announce_move(series, knots, i, count, was)
        for i in range(count):
            knot = knots[i]
            if knot.only != ANY_ORDER:  # its row is voted on as a whole
                knot.failing = not knot.significant
            else:
                knot.failing = only == ANY_ORDER and fails(knot, _KEPT_EVIDENCE[min(knot.shape, 1)])
            knot.failing |= only == ANY_ORDER and is_invisible(series, rules, knot)
            if only == ANY_ORDER and not rules.provisional and knot.verdict != SHARP:
                knot.failing |= _is_groundless(series, knots[:count], i)
        # Of failing neighbours only the weaker goes, since the other may pass with its room.
        kept, since_drop, unsettled = 0, 2, False
        for i in range(count):
            knot = knots[i]
            drop = knot.failing and not knot.stale and since_drop > 0
            if drop and i + 1 < count and knots[i + 1].failing:
                drop = knot.chi_square <= knots[i + 1].chi_square
            if drop and kept > 0 and knots[kept - 1].failing:
                drop = knot.chi_square < knots[kept - 1].chi_square or knots[kept - 1].stale
            if drop:
                # A true knot is no noise, even if it is too small to report.
                if knot.verdict != SHARP and not knot.proven:
                    mark(series, knot, -1)
                if kept > 0:
                    knots[kept - 1].stale = True
                since_drop, unsettled = 0, True
                continue
            if since_drop == 0:
                knot.stale, knot.searched = True, False
            unsettled |= knot.stale and only in (ANY_ORDER, knot.only)
            knots[kept] = knot
            kept, since_drop = kept + 1, since_drop + 1
        count = kept
        if not unsettled:
            break
    return count


@inner
def _is_groundless(series: Series, knots: np.ndarray, i: int) -> bool:
    """Whether a faint knot has lost the row that carried it, or is a bend in rounded values."""
    knot, order, company = knots[i], LOWEST[knots[i].shape], False
    for j in (i - 1, i + 1):
        company |= 0 <= j < len(knots) and LOWEST[knots[j].shape] == order
    company |= gap_before(series, knot.sample) > 0  # where no sample could show it sharp
    undithered = order == 2 and series.patches[knot.sample // PATCH].least_effect > 0
    return (knot.sharpness < 0 and not company) or (undithered and knot.sharpness < OWN_EVIDENCE)


@inner
def _announce_move(series: Series, knots: np.ndarray, i: int, count: int, was: int) -> None:
    """Tell the noise estimate and the neighbours that a knot has left sample `was`."""
    knot = knots[i]
    now = knot.sample
    for change in (-1, 1):
        mark(series, knot, change)
    for j in (i - 1, i + 1):
        if 0 <= j < count and knots[j].visits < _MOST_VISITS:
            other = knots[j]
            doubtful = other.misfit or other.verdict != SHARP or other.degree > HIGHEST[other.shape]
            other.stale |= abs(now - was) > (0.05 if doubtful else 0.2) * abs(other.sample - now)


@inline
def _sort_in(work: Work, knots: np.ndarray) -> None:
    """Put new candidates in their places, and have their neighbours judged again."""
    stride = len(knots)
    while stride > 1:  # Shell's sort, which needs no memory and little time on a sorted list
        stride = max(stride // 3, 1) | 1
        for i in range(stride, len(knots)):
            if knots[i].sample < knots[i - stride].sample:
                work.trials[0], j = knots[i], i
                while j >= stride and knots[j - stride].sample > work.trials[0].sample:
                    knots[j], j = knots[j - stride], j - stride
                knots[j] = work.trials[0]
    for i in range(len(knots)):
        if knots[i].visits == 0:
            knots[max(i - 1, 0)].stale = True
            following = knots[min(i + 1, len(knots) - 1)]
            following.stale, following.searched = True, False
