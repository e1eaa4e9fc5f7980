"""Knots too faint to show their order or their sharpness one at a time.

A faint kink looks much like a parabola, and a faint zigzag like a row of curvature knots or like
a sine. So each order is tried on its own over all that the sharp knots leave unexplained, and the
rows of knots that result compete by their pooled evidence against smooth curves.
"""

import numpy as np

from cnflow.compiled import kernel
from cnflow.core import settle
from cnflow.core.compete import HIGHEST
from cnflow.core.knots import ANY_ORDER, CLOSE_FIT, SHARP, SHARP_EVIDENCE, Rules, Work
from cnflow.core.scan import SIDE, narrowest_first
from cnflow.core.search import search_between
from cnflow.core.select import mark_all, select
from cnflow.core.series import Series
from cnflow.core.vote import vote

_SEARCHES = 3
_FIRM_EVIDENCE = 150.0  # beyond what swallowing a faint neighbour can fake
_CROWD = 60  # triggers on one level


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
    if not len(triggers):
        return count
    faint, is_firm = rows_voted_in(series, work, rules, triggers, knots[:count], room, taken)
    return replace_with_faint(series, knots, is_firm, faint)


def rows_voted_in(
    series: Series,
    work: Work,
    rules: Rules,
    triggers: np.ndarray,
    known: np.ndarray,
    room: np.ndarray,
    taken: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The faint knots between the firm ones of `known`, and which of `known` are firm."""
    is_firm, orders = np.empty(len(known), bool), np.empty(len(triggers), np.int64)
    if not find_unexplained(known, is_firm, triggers, orders, taken[0]):
        return known[:0], is_firm
    firm = known.compress(is_firm)
    faint = firm[:0]
    for order in range(3):
        own = triggers.compress(orders == order)
        own = own.compress(~_is_crowded(own, firm)) if len(own) > _CROWD else own
        if len(own):
            own = narrowest_first(own)
            faint = _winners(faint, _try_order(series, work, rules, own, firm, room, taken))
    return faint, is_firm


def replace_with_faint(
    series: Series, knots: np.ndarray, is_firm: np.ndarray, faint: np.ndarray
) -> int:
    """Add `faint` to the knots that `is_firm` describes, unsorted; return the new count."""
    known = knots[: len(is_firm)]
    if not len(faint):
        return len(known)
    # Where both kinds explain one place, the plainer does if it fits.
    rivals = known[~is_firm & ~_lie_in(known, faint[~faint["misfit"]])]
    faint = faint[~(faint["misfit"] & _contain(faint, rivals))]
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
        plain = knot.degree <= HIGHEST[knot.shape] and not knot.misfit
        plain &= knot.verdict == SHARP or knot.settled
        is_firm[i], at[i] = plain or knot.sharpness > _FIRM_EVIDENCE, knot.sample
    count = after = 0
    for t in range(len(triggers)):
        sample, orders[t] = triggers[t].sample, triggers[t].order
        if orders[t] == ANY_ORDER:
            continue
        # The scan lists a level's triggers nearly in order, so the walk is short.
        while after > 0 and at[after - 1] >= sample:
            after -= 1
        while after < len(knots) and at[after] < sample:
            after += 1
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
    vote(series, work, rules, room[:count], order)
    row = room[:count].compress(room["only"][:count] == order)
    mark_all(series, row, -1)
    return row.compress(~row["failing"])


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
