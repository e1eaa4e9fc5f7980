"""Judge a knot between its neighbours, on the widest window that one model describes."""

import numpy as np

from cnflow.compiled import Record, inner
from cnflow.core.compete import HIGHEST, LOWEST, STEP
from cnflow.core.examine import examine
from cnflow.core.knots import ANY_ORDER, FAINT, OWN_EVIDENCE, REJECTED, SHARP, Rules, Work
from cnflow.core.series import PATCH, Series, count_below, gap_before, severity

_CROSSABLE_GAP = 0.25  # of the time that a window's side spans
_LEEWAY = 0.3  # share of a side by which a knot may move; further off lies another event
_STEP_LEEWAY = 0.1  # a sharp step is known to a few samples
_STRONG_STEP = 2.5  # thresholds, which wander hidden in white noise seldom reaches
_BETTER = 2.0  # chi-square ratio by which a narrower window must win
_DOMINANT = 500.0  # chi-square at which misfit is under a twentieth of what the knot explains
_ABOVE_FLOOR = 2.0  # nearer to the floor, the "noise" is the pattern of rounding
_EXACT = 0.01  # a residual this far under the floor shows noise-free data
_CLEAN_SUPPORT = 64  # samples a side, which suffice to see that a residual is white
_DWARFS = 10.0
_LASTING_SHARE = 0.35
_LONGEST_TRANSIENT = 32  # samples a side
_WIDTHS = 4  # a rounded knot's window is at least this many of its own widths


@inner
def room_between(
    series: Series, knots: np.ndarray, before: int, after: int, count: int
) -> tuple[int, int]:
    """The samples between two knots; an index outside the list stands for an end."""
    low = knots[before].sample + knots[before].width if before >= 0 else 0
    high = knots[after].sample - knots[after].width if after < count else len(series.y)
    return low, high


@inner
def set_window(series: Series, knot: Record, low: int, high: int) -> None:
    """Give the knot the window from `low` to `high`, less what lies beyond a long gap."""
    x, gaps, sample = series.x, series.gaps, knot.sample
    first = count_below(gaps, len(gaps), low + 1)
    here = count_below(gaps, len(gaps), sample)
    for i in range(first, here):
        if x[gaps[i]] - x[gaps[i] - 1] > _CROSSABLE_GAP * (x[sample - 1] - x[low]):
            low = gaps[i]
    for i in range(count_below(gaps, len(gaps), high) - 1, here - 1, -1):
        if gaps[i] > sample and x[gaps[i]] - x[gaps[i] - 1] > _CROSSABLE_GAP * (
            x[high - 1] - x[sample]
        ):
            high = gaps[i]
    knot.low, knot.high = low, high


@inner
def judge(
    series: Series, work: Work, rules: Rules, knots: np.ndarray, i: int, low: int, high: int
) -> None:
    """Replace `knots[i]` by its best reading on windows that halve, within `low` and `high`."""
    trials = work.trials
    trials[0] = knots[i]
    start, trial = trials[0], trials[1]
    sample = start.sample
    reach = min(max(sample - low, high - sample), rules.max_support)
    widest_reach = reach
    gap, widest, clean = gap_before(series, sample), True, False
    retry = start.verdict == SHARP and start.only == ANY_ORDER
    halving, pinned = True, retry and start.shape == STEP and not start.misfit
    while halving or retry:
        trials[1] = start
        if halving:
            set_window(series, trial, max(low, sample - reach), min(high, sample + reach))
            span = series.x[trial.high - 1] - series.x[trial.low]
            if not widest and (span < 3 * gap or reach < _WIDTHS * start.merged_width):
                halving = False
                continue
        else:  # the window on which it was sharp before may be none of the halves
            retry = False
            if knots[i].verdict == SHARP and not knots[i].misfit:
                break
            set_window(series, trial, max(low, start.low), min(high, start.high))
        examine(series, work, rules, trial, _STEP_LEEWAY if pinned else _LEEWAY, 0.0, False)
        # Any smooth curve looks like a faint corner on a window of the right size. A step between
        # two levels may need a narrow window only because its neighbours are still missing.
        level_step = trial.shape == STEP and trial.degree == 0 and trial.colour == 0
        evident = level_step and trial.chi_square > _STRONG_STEP * rules.threshold
        evident &= trial.sharpness > (0.0 if trial.only == 0 else OWN_EVIDENCE)
        if trial.verdict == FAINT and not widest and not evident:
            trial.verdict, trial.plain_sharpness = REJECTED, -np.inf
        if not rules.provisional and _is_transient(series, trial, low, high):
            trial.verdict = REJECTED
        support = min(trial.sample - trial.low, trial.high - trial.sample)
        if trial.significant and trial.sharpness > 0 and support >= _CLEAN_SUPPORT:
            clean |= (
                not trial.misfit and in_white_noise(series, trial) and 4 * reach >= widest_reach
            )
        best = knots[i]
        if widest or _is_better(trial, best, rules.provisional):
            knots[i] = trial
        elif _is_plain_event(best) and trial.chi_square < best.chi_square:
            halving &= severity(series, best) < rules.min_severity
        reach = min(reach, max(trial.sample - trial.low, trial.high - trial.sample))
        halving &= (trial.misfit or trial.colour > 0) and reach > rules.min_support
        if start.only != ANY_ORDER:
            halving &= rules.provisional and not trial.significant and 4 * reach > widest_reach
        reach, widest = max(reach // 2, rules.min_support), False
    knots[i].clean = clean


@inner
def in_white_noise(series: Series, knot: Record) -> bool:
    """Whether the noise round a knot is white or absent, and not the pattern of rounding."""
    floor = series.patches[knot.sample // PATCH].floor
    return knot.white and (knot.noise > _ABOVE_FLOOR * floor or knot.excess < _EXACT)


@inner
def _is_transient(series: Series, knot: Record, low: int, high: int) -> bool:
    """Whether a lone knot that only a close look finds has no lasting effect, as in a burst."""
    sample, reach = knot.sample, max(knot.sample - knot.low, knot.high - knot.sample)
    if reach > _LONGEST_TRANSIENT or sample - 4 * reach < low or sample + 4 * reach > high:
        return False
    lowest, highest = np.inf, -np.inf
    for first in (-4, -3, 2, 3):
        start = sample + first * reach
        mean = (series.y_sums[start + reach] - series.y_sums[start]) / reach
        lowest, highest = min(lowest, mean), max(highest, mean)
    return highest - lowest < _LASTING_SHARE * knot.effect


@inner
def _is_plain_event(knot: Record) -> bool:
    simple = (
        knot.degree <= max(HIGHEST[knot.shape], 2) and HIGHEST[knot.shape] - LOWEST[knot.shape] < 2
    )
    return knot.verdict == SHARP and simple and knot.chi_square > _DOMINANT


@inner
def _is_better(narrow: Record, wide: Record, provisional: bool) -> bool:
    if narrow.only != ANY_ORDER:  # its neighbours are not all there yet
        return narrow.significant
    if narrow.verdict != wide.verdict:
        return narrow.verdict > wide.verdict
    # A close look at a plain event shows its rounding, not another order.
    if _is_plain_event(wide) and LOWEST[narrow.shape] != LOWEST[wide.shape]:
        return False
    dwarfed = wide.verdict == SHARP and wide.effect > _DWARFS * narrow.effect
    if dwarfed and not provisional and LOWEST[narrow.shape] < LOWEST[wide.shape]:
        return False
    return narrow.chi_square > _BETTER * wide.chi_square
