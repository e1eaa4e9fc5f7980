"""A second look at signals whose noise is far smaller than their ripple and rounding.

Where a machine makes move after move, its knots are all that the coarse levels hold, so they pass
for very smooth noise; and a close look shows each as a curve. An engineer sees them because the
eye ignores fine detail. Here a floor under the noise does the same. It is raised rung by rung,
and at each rung the faint knots' vote is held again. Only knots in the company of their like are
added, which smooth noise does not produce.
"""

import numpy as np

from cnflow.compiled import kernel
from cnflow.core import settle
from cnflow.core.compete import LOWEST
from cnflow.core.faint import replace_with_faint, rows_voted_in
from cnflow.core.knots import ANY_ORDER, Rules, Work
from cnflow.core.series import Series, severity

_LOUD = 100.0  # times the finest level's energy
_FEW_LOUD = 8
_LOWEST_RUNG, _HIGHEST_RUNG = 2e-4, 2e-2  # the floor's standard deviation over the signal's range
_ABOVE_SCATTER = 4.0  # a floor nearer to the noise lets its wander pass for kinks
_RUNG_RATIO = 2.0
_MOST_RUNGS = 12
_COMPANY = 5  # like knots in a row ...
_COMPANY_WINDOWS = 6  # ... within this many lengths of a knot's own window
_NO_ORDER = 4


def floors(series: Series, rules: Rules, variance: float) -> list[tuple[float, int]]:
    """The variances to try, each with the lowest order to look for.

    There are none if the known knots explain all that rises above `variance`.
    """
    if rules.known_variance > 0 or not _is_unexplained(series, rules.max_support, variance):
        return []
    extents = series.patches["extent"]
    rungs = _HIGHEST_RUNG * extents.max() / _RUNG_RATIO ** np.arange(_MOST_RUNGS)[::-1]
    scatter = max(variance - 2 * series.patches["floor"].mean(), 0.0)  # beyond that of rounding
    rungs = rungs[rungs > max(_LOWEST_RUNG * extents.mean(), variance**0.5)]
    return [(sd**2, 1 if sd**2 > _ABOVE_SCATTER**2 * scatter else 2) for sd in rungs.tolist()]


@kernel
def _is_unexplained(series: Series, max_support: int, variance: float) -> bool:
    starts, levels = series.level_start, 2
    while levels < len(starts) - 1 and 2 << levels <= max_support:
        levels += 1
    first, stop = starts[min(2, len(starts) - 1)], starts[min(levels, len(starts) - 1)]
    energy, covered = series.energy[first:stop], series.covered[first:stop]
    limit, loud = np.float32(_LOUD * variance), 0
    for i in range(len(energy)):
        loud += (energy[i] > limit) & (covered[i] == 0)
    return loud >= _FEW_LOUD


def add_blurred_knots(
    series: Series,
    work: Work,
    rules: Rules,
    triggers: np.ndarray,
    knots: np.ndarray,
    count: int,
    room: np.ndarray,
    taken: np.ndarray,
) -> int:
    """Add what shows above the floor `rules.blur` to the first `count` of `knots`, sorted."""
    known = knots[:count]
    known["only"], known["settled"] = ANY_ORDER, True
    new, is_firm = rows_voted_in(series, work, rules, triggers, known, room, taken)
    if not len(new):
        return count
    wanted = np.empty(len(new), bool)
    _find_visible(series, new, rules.min_severity, wanted)
    new = new.compress(wanted)
    new = new.compress(_in_company(new, known.compress(is_firm)))
    count = replace_with_faint(series, knots, is_firm, new)
    return settle.prune(series, work, rules, knots, count, _NO_ORDER)  # which only sorts


@kernel
def _find_visible(series: Series, knots: np.ndarray, least: float, visible: np.ndarray) -> None:
    for i in range(len(knots)):
        visible[i] = severity(series, knots[i]) >= least


def _in_company(new: np.ndarray, firm: np.ndarray) -> np.ndarray:
    """Which new knots are one of several of their order that follow each other closely."""
    accompanied = np.zeros(len(new), bool)
    for order in np.unique(new["only"]):
        own = new["only"] == order
        like = firm["sample"][LOWEST[firm["shape"]] == order]
        samples = np.sort(np.concatenate([like, new["sample"][own]]))
        if len(samples) >= _COMPANY:
            spans = samples[_COMPANY - 1 :] - samples[: 1 - _COMPANY]
            runs = np.searchsorted(samples, new["sample"])[:, None] - np.arange(_COMPANY)
            tightest = spans.take(runs, mode="clip").min(axis=1)
            accompanied |= own & (tightest < _COMPANY_WINDOWS * (new["high"] - new["low"]))
    return accompanied
