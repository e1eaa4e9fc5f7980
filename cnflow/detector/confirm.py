"""Which candidates the fit confirms, and as what."""

import numpy as np

from cnflow.detector import sides
from cnflow.detector.measure import PLAN_TYPE, RESULT_TYPE, measure
from cnflow.detector.pyramid import SIDE
from cnflow.options import DetectOptions
from cnflow.paper.coupling import Coupled

# The readings of a candidate, in the order of their trial. Each has the rank of its order by the
# network, the least probability of a knot of that order, and what sets it apart: its place is HELD,
# its transition is WIDE, a misfit is FORGIVEN, or its sides are as SHORT as the scan's, or must be
# LONG, since a short one between a historian's stored points seems free of noise.
_HELD, _WIDE, _FORGIVEN, _SHORT, _LONG = 1, 2, 4, 8, 16
_READINGS = np.array(
    [
        (0, 0.0, 0),
        (1, 0.02, 0),
        (0, 0.1, _HELD),
        (0, 0.1, _WIDE),
        (0, 0.0, _SHORT),
        (0, 0.45, _HELD | _FORGIVEN),
        (0, 0.45, _LONG),
    ],
    [("rank", int), ("least", float), ("kind", int)],
)
_MOVES = 2  # rounds in which an exact fit may move its candidate, and so its neighbours' room
_RUNNER_UP = 0.12  # a less probable order than this counts only if its fit is exact
_MOST_BEFORE, _MOST_AFTER = 0.25, 0.4  # shares of the room that a transition may take


def confirm(
    x: np.ndarray,
    y: np.ndarray,
    candidates: np.ndarray,
    noises: np.ndarray,
    limit: float,
    options: DetectOptions,
) -> np.ndarray:
    """The first reading of each candidate whose significance reaches `limit`.

    One that has none is dropped, and its neighbours are measured again in the room that it leaves.
    """
    results, due = np.zeros(len(candidates), RESULT_TYPE), np.ones(len(candidates), bool)
    candidates, moves = candidates.copy(), _MOVES
    while due.any():
        results[due] = _read(x, y, candidates, np.flatnonzero(due), noises, limit, options)
        failed = results["significance"] < limit
        at = np.where(failed, candidates["sample"], results["sample"])
        failed |= np.minimum(at, len(y) - at) < options.min_support
        close = np.flatnonzero(np.diff(at) < options.min_support)
        failed[close + (np.diff(results["significance"])[close] < 0)] = True
        moved = results["exact"] & (np.abs(at - candidates["sample"]) > candidates["block"])
        moved &= moves > 0
        moved[close] = moved[close + 1] = False
        candidates["sample"][moved], moves = at[moved], moves - 1
        # Of neighbours that have both failed, the more probable gets another chance.
        rank = np.concatenate(
            [[np.inf], np.where(failed, candidates["probability"], np.inf), [np.inf]]
        )
        dropped = failed & (rank[1:-1] <= rank[:-2]) & (rank[1:-1] < rank[2:])
        due = (failed | (np.convolve(dropped | moved, [1, 1, 1])[1:-1] > 0))[~dropped]
        results, candidates, noises = results[~dropped], candidates[~dropped], noises[~dropped]
    return results


def _read(
    x: np.ndarray,
    y: np.ndarray,
    candidates: np.ndarray,
    which: np.ndarray,
    noises: np.ndarray,
    limit: float,
    options: DetectOptions,
) -> np.ndarray:
    """Results for the candidates `which`; all zero for one that has no significant reading."""
    results, merits = np.zeros(len(which), RESULT_TYPE), np.zeros(len(which))
    fit, told = Coupled.empty(sides.TERMS), options.noise_sd is not None
    for rank, least, kind in _READINGS.tolist():
        if not rank and merits.all():
            break
        plans, probability = _plans(candidates, which, rank, kind, len(y), options)
        due = np.flatnonzero((probability >= least) & ((merits == 0) | (rank > 0)))
        now = np.zeros(len(due), RESULT_TYPE)
        measure(x, y, plans[due], noises[which[due]], told, fit, now)
        merit = probability[due] * now["significance"] ** 3
        # Where the model of a spline holds, the fit knows the order best.
        first = (merits[due] == 0) & (probability[due] >= rank * _RUNNER_UP)
        better = (now["significance"] >= limit) & (first | now["exact"] & (merit > merits[due]))
        results[due[better]], merits[due[better]] = now[better], merit[better]
    return results


def _plans(
    candidates: np.ndarray,
    which: np.ndarray,
    rank: int,
    kind: int,
    samples: int,
    options: DetectOptions,
) -> tuple[np.ndarray, np.ndarray]:
    """What the fits of one reading are given, and the network's probability of that reading."""
    each, at, block = np.arange(len(candidates)), candidates["sample"], candidates["block"]
    max_support = options.max_support
    ranking = np.argsort(-candidates["orders"], axis=1, kind="stable")
    room = np.minimum(np.diff(np.concatenate([[0], at, [samples]])), max_support)
    most = np.stack([_MOST_BEFORE * room[:-1], _MOST_AFTER * room[1:]], 1).astype(int)
    widths = np.minimum(np.rint(candidates["widths"]).astype(int), most[:, None])
    order, usual = ranking[:, rank], widths[each, ranking[:, 0]]
    doubt = block - ((order == 0) & (block == 1))  # a step between two samples is certain
    blind = np.minimum(np.maximum(widths[each, order], doubt[:, None]), most)
    plans = np.zeros(len(at), PLAN_TYPE)
    plans["sample"], plans["order"], plans["block"] = at, order, block
    plans["first"], plans["stop"] = at - blind[:, 0], at + (most if kind & _WIDE else blind)[:, 1]
    plans["leeway"] = 0 if kind & _HELD else 1 + 0.75 * block + widths[each, order].sum(1) / 4
    plans["shortest"] = np.max([4 + 2 * order, 4 * block, blind.sum(1)], 0).clip(
        options.min_support
    )
    plans["shortest"] *= 8 if kind & _LONG else 1
    plans["lenient"], plans["longest"] = bool(kind & _FORGIVEN), max_support
    reach = np.minimum(SIDE * block + blind.max(1), max_support) if kind & _SHORT else max_support
    plans["low"] = np.maximum(np.concatenate([[0], (at + usual[:, 1])[:-1]]), at - reach)
    plans["high"] = np.minimum(np.concatenate([(at - usual[:, 0])[1:], [samples]]), at + reach)
    probability = np.minimum(candidates["probability"], 1) * candidates["orders"][each, order]
    return plans[which], probability[which]
