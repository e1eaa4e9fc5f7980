"""Judge a knot between its neighbours, on the widest window that one model describes."""

import numpy as np

from cnflow.core.compete import LOWEST
from cnflow.core.compiled import inner
from cnflow.core.examine import examine
from cnflow.core.knots import FAINT, REJECTED, SHARP, Rules, Work
from cnflow.core.series import Series, count_below, gap_before

_CROSSABLE_GAP = 0.25  # of the time that a window's side spans
_LEEWAY = 0.3  # share of a side by which a knot may move; further off lies another event
_BETTER = 2.0  # chi-square ratio by which a narrower window must win
_DOMINANT = 500.0  # chi-square at which misfit is under a twentieth of what the knot explains
_WIDTHS = 4  # a rounded knot's window is at least this many of its own widths


@inner
def set_window(series: Series, knot: np.ndarray, low: int, high: int) -> None:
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
    gap, widest = gap_before(series, sample), True
    while True:
        trials[1] = start
        set_window(series, trial, max(low, sample - reach), min(high, sample + reach))
        span = series.x[trial.high - 1] - series.x[trial.low]
        if not widest and (span < 3 * gap or reach < _WIDTHS * start.width):
            break
        examine(series, work, rules, trial, _LEEWAY, 0.0)
        # Any smooth curve looks like a faint knot on a window of the right size.
        if trial.verdict == FAINT and (trial.misfit or not widest):
            trial.verdict = REJECTED
        best = knots[i]
        if widest or _is_better(trial, best):
            knots[i] = trial
        elif best.verdict == SHARP and trial.chi_square < best.chi_square:
            break
        reach = min(reach, max(trial.sample - trial.low, trial.high - trial.sample))
        if (not trial.misfit and trial.colour == 0) or reach <= rules.min_support:
            break
        reach, widest = max(reach // 2, rules.min_support), False


@inner
def _is_better(narrow: np.ndarray, wide: np.ndarray) -> bool:
    if narrow.verdict != wide.verdict:
        return narrow.verdict > wide.verdict
    # A close look at a plain event shows its rounding, not another order.
    settled = wide.verdict == SHARP and wide.chi_square > _DOMINANT
    if settled and LOWEST[narrow.shape] != LOWEST[wide.shape]:
        return False
    return narrow.chi_square > _BETTER * wide.chi_square
