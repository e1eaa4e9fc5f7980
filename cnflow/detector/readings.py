"""The ways in which a candidate is fitted, and which of them counts."""

from typing import NamedTuple

import numpy as np

from cnflow.detector import pyramid, sides
from cnflow.detector.choice import POSSIBLE
from cnflow.detector.measure import PLAN_TYPE, RESULT_TYPE, measure
from cnflow.detector.prepared import Channel
from cnflow.paper.coupling import Coupled


class _Reading(NamedTuple):
    least: float  # the probability that a knot of this order must have, and may have
    most: float = np.inf
    rank: int = 0  # of the order, likeliest first
    lenient: bool = False  # the knot stays in its place, and is tested against the noise alone
    long: bool = False  # its sides span several of a historian's stored points
    short: bool = False  # its sides are no longer than the scan's


# In the order of their trial. The third serves knots after which the signal lags or rings, and
# the last the faint candidates of a loose `false_alarm_rate`.
_READINGS = [
    _Reading(0),
    _Reading(0.02, rank=1),
    _Reading(0.4, lenient=True),
    _Reading(0.45, long=True),
    _Reading(0, POSSIBLE, short=True),
]
_RUNNER_UP = 0.12  # a less probable order than this counts only if its fit is exact
_SHARPER, _SETTLED = 20.0, 50.0  # evidence: by which another order wins; at which none is tried
_MOST_BEFORE, _MOST_AFTER = 0.25, 0.4  # shares of the room that a transition may take


def read(
    channel: Channel, knots: np.ndarray, which: np.ndarray, limit: float, patient: bool
) -> np.ndarray:
    """The fits of the knots `which`; all zero for one that has no significant reading."""
    results, merits = np.zeros(len(which), RESULT_TYPE), np.zeros(len(which))
    fit, told = Coupled.empty(sides.TERMS), channel.options.noise_sd is not None
    noises = pyramid.variances(channel.levels, knots["sample"][which], channel.scale)
    if not told:  # where knots crowd, the levels take them for noise
        noises = np.minimum(noises, knots["variance"][which, None, None])
    ranking = np.argsort(-knots["orders"], axis=1, kind="stable")
    for reading in _READINGS[: None if patient else 2]:
        least, most, rank = reading[:3]
        order = ranking[which, rank]
        probability = np.minimum(knots["probability"][which], 1) * knots["orders"][which, order]
        contested = (rank > 0) & (results["evidence"] < _SETTLED) & (patient | ~results["exact"])
        allowed = (probability >= least) & (knots["probability"][which] < most)
        if not len(due := np.flatnonzero(allowed & ((merits == 0) | contested))):
            continue
        plans = _plans(channel, knots, ranking[:, 0], which[due], order[due], reading)
        now = np.zeros(len(due), RESULT_TYPE)
        measure(channel.x, channel.y, plans, noises[due], told, limit, fit, now)
        merit = probability[due] * now["significance"] ** 3
        # Where the model of a spline holds, the fit knows the order best.
        first = (merits[due] == 0) & (probability[due] >= rank * _RUNNER_UP)
        sharper = now["evidence"] > results["evidence"][due].clip(0) + _SHARPER
        better = first | sharper | now["exact"] & (merit > merits[due])
        better &= now["significance"] >= limit
        results[due[better]], merits[due[better]] = now[better], merit[better]
    return results


def _plans(
    channel: Channel,
    knots: np.ndarray,
    likeliest: np.ndarray,
    which: np.ndarray,
    order: np.ndarray,
    reading: _Reading,
) -> np.ndarray:
    """For fits of this `order`, between the transitions of the neighbours' `likeliest` orders."""
    places, samples, longest = knots["sample"], len(channel.y), channel.options.max_support
    room = np.minimum(np.diff(np.concatenate([[0], places, [samples]])), longest)
    most = np.stack([_MOST_BEFORE * room[:-1], _MOST_AFTER * room[1:]], 1).astype(int)
    usual = np.minimum(np.rint(knots["widths"][np.arange(len(knots)), likeliest]).astype(int), most)
    at, block = places[which], knots["block"][which]
    widths = np.minimum(np.rint(knots["widths"][which, order]).astype(int), most[which])
    doubt = block - ((order == 0) & (block == 1))  # a step between two samples is certain
    blind = np.minimum(np.maximum(widths, doubt[:, None]), most[which])
    plans = np.zeros(len(which), PLAN_TYPE)
    plans["sample"], plans["order"], plans["block"] = at, order, block
    plans["first"], plans["stop"] = at - blind[:, 0], at + blind[:, 1]
    plans["leeway"] = 0 if reading.lenient else 1 + 0.75 * block + widths.sum(1) / 4
    shortest = np.max([4 + 2 * order, 4 * block, blind.sum(1)], 0)
    plans["shortest"] = shortest.clip(channel.options.min_support) * (8 if reading.long else 1)
    plans["longest"] = longest
    reach = np.minimum(pyramid.SIDE * block + blind.max(1), longest) if reading.short else longest
    plans["low"] = np.maximum(np.append(0, places + usual[:, 1])[which], at - reach)
    plans["high"] = np.minimum(np.append(places - usual[:, 0], samples)[which + 1], at + reach)
    return plans
