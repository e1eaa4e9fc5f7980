"""Knots too faint to show their order or their sharpness one at a time.

A faint kink looks much like a parabola, and a faint zigzag like a row of curvature knots or like
a sine. So each order is tried on its own over all that the sharp knots leave unexplained, and the
rows of knots that result compete by their pooled evidence against smooth curves.
"""

import numpy as np

from cnflow.core import settle
from cnflow.core.compete import HIGHEST, LOWEST
from cnflow.core.compiled import kernel
from cnflow.core.examine import SHARP_EVIDENCE
from cnflow.core.knots import ANY_ORDER, CLOSE_FIT, FAINT, REJECTED, SHARP, Rules, Work
from cnflow.core.scan import SIDE, narrowest_first
from cnflow.core.search import search_between
from cnflow.core.select import mark_all, select
from cnflow.core.series import Series, count_below

_SEARCHES = 3
_FIRM_EVIDENCE = 150.0  # beyond what swallowing a faint neighbour can fake
_CROWD = 60  # triggers on one level
_POOL = 50  # neighbours on each side whose evidence a faint knot shares

# Evidence against polynomials, by order. A row of k knots must reach a mean of LONG - DOUBT / k,
# which lies between what true knots and smooth curves give and three standard errors below the
# former. The figures come from the faintest test signals.
_LONG_ROW = np.array([7.0, 5.5, 7.0])
_DOUBT = np.array([10.0, 75.0, 21.0])
_SHORTEST_ROW = np.array([2, 10, 2])  # a shorter one is let off no more than this
_LONE = np.array([2.0, -1.0, 3.0])  # what a knot without a row needs
_LEAST = np.array([-8.0, -12.0, -10.0])  # and what one needs even in the best of company
# Against a sine, a long row must do better than even; a row of k knots is let off this over k.
_WAVE_ROW, _WAVE_DOUBT = 1.0, 26.0
_TUNED_THRESHOLD = 26.0  # weaker knots, which a higher false alarm rate admits, show less evidence


def add_faint_knots(
    series: Series,
    work: Work,
    rules: Rules,
    triggers: np.ndarray,
    knots: np.ndarray,
    count: int,
    room: np.ndarray,
    taken: np.ndarray,
) -> int:
    """Add to the first `count` of `knots`, unsorted; `room` and `taken` are scratch space."""
    known = knots[:count]
    is_firm, orders = np.empty(count, bool), np.empty(len(triggers), np.int64)
    if not find_unexplained(known, is_firm, triggers, orders, taken[0]):
        return count
    firm = known.compress(is_firm)
    faint = firm[:0]
    for order in range(3):
        own = triggers.compress(orders == order)
        own = own.compress(~_is_crowded(own, firm)) if len(own) > _CROWD else own
        if len(own):
            own = narrowest_first(own)
            faint = _winners(faint, _try_order(series, work, rules, own, firm, room, taken))
    if not len(faint):
        return count

    # Where both kinds explain one place, the plainer does if it fits.
    faint = faint[~(faint["misfit"] & _contain(faint, known[~is_firm]))]
    replaced = ~is_firm & _lie_in(known, faint)
    mark_all(series, known[replaced], -1)
    mark_all(series, faint, 1)
    faint["voted_low"], faint["voted_high"] = faint["low"], faint["high"]
    faint["only"][faint["sharpness"] > 2 * SHARP_EVIDENCE] = ANY_ORDER
    faint["visits"], faint["stale"], faint["searched"] = 0, True, False
    kept = known.compress(~replaced)
    knots[: len(kept)], knots[len(kept) : len(kept) + len(faint)] = kept, faint
    return len(kept) + len(faint)


@kernel
def find_unexplained(
    knots: np.ndarray, is_firm: np.ndarray, triggers: np.ndarray, orders: np.ndarray, at: np.ndarray
) -> int:
    """Fill `is_firm`, and `orders` for the triggers that no firm knot explains; count those."""
    for i in range(len(knots)):
        # A knot that needed a flexible background may have swallowed faint ones, so it fences none.
        knot = knots[i]
        plain = knot.degree <= HIGHEST[knot.shape] and not knot.misfit and knot.verdict == SHARP
        is_firm[i], at[i] = plain or knot.sharpness > _FIRM_EVIDENCE, knot.sample
    count = 0
    for t in range(len(triggers)):
        sample, orders[t] = triggers[t].sample, triggers[t].order
        after = count_below(at, len(knots), sample)
        for j in range(max(after - 1, 0), min(after + 1, len(knots))):
            knot = knots[j]
            described = is_firm[j] and knot.excess < CLOSE_FIT and knot.colour == 0
            if described and knot.low <= sample < knot.high:
                orders[t] = ANY_ORDER
        count += orders[t] != ANY_ORDER
    return count


def _is_crowded(triggers: np.ndarray, firm: np.ndarray) -> np.ndarray:
    """Which triggers are part of a long unbroken crowd: a smooth curve, with no need of a vote.

    A row that long is voted in only if it is so sharp that some of its knots would be firm.
    """
    ranking = np.argsort(triggers["sample"], kind="stable")
    samples, levels = triggers["sample"][ranking], triggers["level"][ranking]
    reach = 2 * SIDE << levels
    reached = np.maximum.accumulate(samples + reach)
    reached_back = np.minimum.accumulate((samples - reach)[::-1])[::-1]
    broken = (reached[:-1] < reached_back[1:]) | (
        np.diff(np.searchsorted(firm["sample"], samples)) > 0
    )
    crowd = np.concatenate([[0], np.cumsum(broken)])
    sizes = np.zeros((crowd[-1] + 1, levels.max() + 1), int)
    np.add.at(sizes, (crowd, levels), 1)
    crowded = np.empty(len(triggers), bool)
    crowded[ranking] = sizes.max(axis=1)[crowd] > _CROWD
    return crowded


def _try_order(
    series: Series,
    work: Work,
    rules: Rules,
    triggers: np.ndarray,
    firm: np.ndarray,
    room: np.ndarray,
    taken: np.ndarray,
) -> np.ndarray:
    """Explain the triggers' surroundings by knots of their order; return those voted in."""
    order = int(triggers["order"][0])
    room[: len(firm)] = firm
    count = select(series, work, rules, triggers, room, len(firm), *taken)
    if count == len(firm):
        return firm[:0]
    for search in range(_SEARCHES + 1):
        count = settled = settle.prune(series, work, rules, room, count, order)
        if search < _SEARCHES:
            count = search_between(series, work, rules, room, count, order)
        if count == settled:
            break
    vote(room[:count], order, min(rules.threshold / _TUNED_THRESHOLD, 1.0) ** 2)
    row = room[:count].compress(room["only"][:count] == order)
    mark_all(series, row, -1)
    return row.compress(~row["failing"])


@kernel
def vote(knots: np.ndarray, order: int, strictness: float) -> None:
    """Pool the evidence of each unbroken row of knots of `order`, and note which ones fail."""
    for i in range(len(knots)):
        knot = knots[i]
        if knot.only != order:
            continue
        evidence, against_wave, size = 0.0, 0.0, 0
        for direction in (-1, 1):
            j = i if direction < 0 else i + 1
            while 0 <= j < len(knots) and abs(j - i) <= _POOL and LOWEST[knots[j].shape] == order:
                left = min(j, j - direction)
                if j != i and knots[left].high <= knots[left + 1].low:
                    break
                if knots[j].only == order:
                    evidence += min(max(knots[j].plain_sharpness, -SHARP_EVIDENCE), SHARP_EVIDENCE)
                    against_wave += min(
                        max(knots[j].wave_sharpness, -SHARP_EVIDENCE), SHARP_EVIDENCE
                    )
                    size += 1
                j += direction
        knot.pooled = evidence / size
        needed = strictness * _LONG_ROW[order] - _DOUBT[order] / max(size, _SHORTEST_ROW[order])
        outvoted = knot.pooled < (needed if size > 1 else _LONE[order])
        outvoted |= against_wave < _WAVE_ROW * size - _WAVE_DOUBT
        knot.failing = knot.verdict == REJECTED or knot.sharpness < _LEAST[order]
        knot.failing |= outvoted and (knot.verdict == FAINT or size > 2)


def _winners(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Both sorted rows, less each knot that overlaps with a better supported rival."""
    if not len(first) or not len(second):
        return first if len(first) else second
    both = np.concatenate([_unbeaten(first, second), _unbeaten(second, first)], dtype=first.dtype)
    return both[np.argsort(both["sample"], kind="stable")]


def _unbeaten(knots: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    beaten = np.zeros(len(knots), bool)
    for rival in _flanking(knots, rivals):
        overlap = _inside(rival, knots) | _inside(knots, rival)
        beaten |= overlap & (rival["pooled"] > knots["pooled"])
    return knots[~beaten]


def _flanking(knots: np.ndarray, others: np.ndarray) -> list[np.ndarray]:
    """For each knot, the last of `others` before it and the first after it."""
    after = np.searchsorted(others["sample"], knots["sample"])
    return [others.take(after + side, mode="clip") for side in (-1, 0)] if len(others) else []


def _inside(knots: np.ndarray, windows: np.ndarray) -> np.ndarray:
    return (windows["low"] < knots["sample"]) & (knots["sample"] < windows["high"])


def _contain(knots: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which knots have one of `others` in their window."""
    return np.any([_inside(other, knots) for other in _flanking(knots, others)], axis=0)


def _lie_in(knots: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which knots lie in the window of one of `others`."""
    return np.any([_inside(knots, other) for other in _flanking(knots, others)], axis=0)
