"""How long after one another a machine's channels usually answer, learned from their knots.

Take the lag from each knot of one channel to the nearest knot of another. Were the two unrelated,
the lags would be spread evenly over the gaps between knots. One answers the other if some range
holds far more lags than that. The range is found by Kulldorff's scan statistic.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

_CHANCE = 0.01  # that an unrelated channel is taken to answer one of the others
_LONGEST_LAG = 0.3  # of the usual gap; a later answer is the next step of a sequence
_MOST_LEADERS = 16  # with which a channel is compared, so that the work is linear in the channels
_MOST_EDGES = 24  # that are tried for the range


class Answer(NamedTuple):
    evidence: float  # minus the logarithm of its chance
    delay: float
    spread: float  # the furthest that the range reaches from the delay


class Delays(NamedTuple):
    """Each has one entry for each channel."""

    delay: np.ndarray  # after the earliest channel of its family; NaN if it is alone
    spread: np.ndarray
    family: np.ndarray  # the same number for channels that answer one another


def usual_delays(times: list[np.ndarray], sds: list[np.ndarray]) -> Delays:
    """From the sorted times of each channel's knots, and their standard deviations."""
    count, sharpness = len(times), np.array([np.median(each) for each in sds])
    delays, spreads, family = np.zeros(count), np.zeros(count), np.arange(count)
    placed: list[int] = []
    for own in np.lexsort((-np.array(list(map(len, times))), sharpness)).tolist():
        if len(times[own]) < 2:
            continue
        answers = [
            (_answer(times[other], times[own], np.hypot(sharpness[other], sharpness[own])), other)
            for other in placed[:_MOST_LEADERS]
        ]
        if answers and max(answers)[0].evidence > np.log(len(answers) / _CHANCE):
            answer, leader = max(answers)
            family[own], delays[own] = family[leader], delays[leader] + answer.delay
            spreads[own] = np.hypot(spreads[leader], answer.spread)
        # Those that answer none come first, since each stands for a family.
        placed.insert(0 if family[own] == own else len(placed), own)
    earliest = np.zeros(count)
    np.minimum.at(earliest, family, delays)
    related = np.bincount(family, minlength=count)[family] > 1
    return Delays(np.where(related, delays - earliest[family], np.nan), spreads, family)


def _answer(leader: np.ndarray, follower: np.ndarray, sd: float) -> Answer:
    if len(follower) > len(leader):  # each knot of the sparser one can have a partner
        answer = _answer(follower, leader, sd)
        return answer._replace(delay=-answer.delay)
    nearest = np.searchsorted((leader[1:] + leader[:-1]) / 2, follower)
    lags, gap = follower - leader[nearest], np.median(np.gradient(leader)[nearest])
    # A knot has one answer at most, or a burst would count as many coincidences.
    ranked = np.argsort(np.abs(lags))
    lags = np.sort(lags[ranked[np.unique(nearest[ranked], return_index=True)[1]]])
    trials, lags = len(follower) - 1, lags[np.abs(lags) < _LONGEST_LAG * gap]
    if len(lags) < 2:
        return Answer(0.0, 0.0, 0.0)
    edges = np.unique(np.linspace(0, len(lags) - 1, _MOST_EDGES).round().astype(int))
    first, last = (edges[each] for each in np.triu_indices(len(edges), 1))
    width = np.maximum(lags[last] - lags[first], max(2 * sd, 1e-9 * gap))
    # The first lag only fixes where the range lies; that is less likely by chance near zero.
    found, expected = (last - first) / trials, np.minimum(width / gap, 1)
    reach = np.maximum(np.abs(lags[first] + lags[last]), width) / gap
    surprise = trials * (rel_entr(found, expected) + rel_entr(1 - found, 1 - expected))
    tried = max(len(first), trials + 1)
    evidence = np.where(found > expected, surprise - np.log(tried * reach), 0)
    best = evidence.argmax()
    inside = lags[first[best] : last[best] + 1]
    delay = np.median(inside)
    return Answer(evidence[best], delay, np.abs(inside - delay).max())
