"""The rule: a channel's stored knots in a stretch of time are replaced only by an analysis of
samples of that channel in that stretch. Absence of samples removes nothing.

With all samples at hand, the new analysis stands. With some absent, each time goes by what is
nearer: absent samples, which the old analysis saw and the new did not, or changed ones.

Far from any change, knots are *settled*: none comes or goes. Each analysis judges the noise and the
range by its whole window, so more data would otherwise tip the marginal ones to and fro.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnflow.channels.blocks import Comparison, valid_before
from cnflow.detector.flags import ACROSS_GAP, ROUNDED
from cnflow.options import DetectOptions
from cnflow.results import spans
from cnflow.results.layout import SECOND, Tick, ticks
from cnflow.results.spans import Span, distance

# A knot's *reach* is how far away another detection might put it: a multiple of its uncertainty,
# plus a share of its support, since a rounded corner moves with the width of its fit, plus a
# few samples.
_REACH_SD, _REACH_SUPPORT, _REACH_SAMPLES = 4, 0.25, 2
_BLIND_SAMPLES = 32  # this near to the end of the samples at hand, any knot may be missed
_HALF_GAP_SD = 3**0.5  # a change across a gap is equally likely anywhere in it

DROPPED = "their range is dropped in plant.toml"
MOVED = "their samples now have other times"
CORRECTED = "their samples were corrected"
OPTIONS = "the options have changed"
DETECTOR = "another version of the detector does not find them"
ANALYSED_AGAIN = "a new analysis with more samples round them does not find them"

Knots = np.ndarray  # what `essentials` gives


@dataclass(frozen=True)
class Circumstances:
    """What has happened to one channel since its stored knots were found."""

    samples: Comparison
    step: float  # ticks from one sample to the next
    options: DetectOptions
    newest: Tick  # of the samples analysed before
    at_hand: bool  # whether it has any samples now
    dropped: Sequence[Span] = ()
    moved: Sequence[Span] = ()  # the samples that were here are now at other times
    returned: Sequence[Span] = ()  # at hand again, though the last analysis lacked them
    foreign: Sequence[Span] = ()  # gone inputs, read with other options and perhaps another clock
    backfill: bool = False
    other_options: bool = False
    other_detector: bool = False


class Verdict(NamedTuple):
    """On one channel's old and new knots. Of a pair that are the same knot, exactly one stays."""

    keep: np.ndarray  # for each old knot
    why_not: np.ndarray  # for each old knot that is withdrawn and was not provisional; else ""
    partner: np.ndarray  # for each old knot whose samples are unchanged, its new self; else -1
    take: np.ndarray  # for each new knot
    announce: np.ndarray
    same: np.ndarray  # like `partner`, but whatever has happened to the samples


def essentials(knots: pd.DataFrame) -> Knots:
    """The columns that decide, with times and their uncertainty in ticks."""
    sd = np.nan_to_num(knots["time_sd"].to_numpy(float), posinf=0)
    quality = knots["quality"].to_numpy()
    columns = {
        "time": ticks(knots["time"]),
        "sd": sd if knots["time"].dtype.kind == "f" else sd * SECOND,
        "support": np.minimum(knots["support_left"].to_numpy(), knots["support_right"].to_numpy()),
        "across_gap": quality & ACROSS_GAP > 0,
        "sharp": (knots["order"].to_numpy() == 0) & (quality & ROUNDED == 0),
        **{name: knots[name].to_numpy() for name in ("order", "jump", "severity")},
    }
    facts = np.zeros(len(knots), [(name, each.dtype) for name, each in columns.items()])
    for name, each in columns.items():
        facts[name] = each
    return facts


def judge(old: Knots, new: Knots, case: Circumstances) -> Verdict:
    samples, step = case.samples, case.step
    support, blind = case.options.max_support * step, _BLIND_SAMPLES * step
    changed = spans.united([*samples.corrected, *samples.added])
    asked = case.backfill or case.other_options
    afresh = case.at_hand and (asked or not (samples.absent or case.other_detector))

    def nearness(knots: Knots) -> tuple[np.ndarray, ...]:
        """To absent and to changed samples; whether it is analysed again; whether that decides."""
        absent, change = (distance(knots["time"], each) for each in (samples.absent, changed))
        again = afresh | (distance(knots["time"], samples.unknown) <= step)
        return absent, change, again, (change + blind < absent) | (again & (absent > support))

    old_absent, old_change, _, yields = nearness(old)
    new_absent, new_change, again, decides = nearness(new)
    yields &= ~_spans_absent_samples(old, old_absent, step)
    # Absent samples may lie beyond a gap, and still be the knot's next ones.
    yields &= (_samples_away(old, samples.absent, case) > _BLIND_SAMPLES) | (old_change <= blind)
    unwanted = (afresh and case.other_options) & (old_absent > blind) & ~_wanted(old, case.options)
    dropped = distance(old["time"], case.dropped) <= step
    moved = distance(old["time"], case.moved) == 0
    gone = dropped | moved | unwanted
    keep = ~(gone | (yields & (distance(old["time"], case.foreign) > 0)))
    # To a detection absent samples look like a gap, and all knots in them like one across it.
    real = distance(new["time"], case.dropped) > step
    real &= ~(new["across_gap"] & (new_absent < _HALF_GAP_SD * new["sd"] - step))
    nearer_change = (new_change <= blind) | (new_change < new_absent)
    take = real & (nearer_change | (again & (new_absent > blind)))

    partner = _partners(old, new, real, step)
    paired, theirs = partner >= 0, partner[partner >= 0]
    replaced = decides[theirs] | gone[paired] | (old["across_gap"][paired] & take[theirs])
    keep[paired], take[theirs] = ~replaced, replaced
    if not (asked or case.other_detector):
        keep |= _are_settled(old, case) & ~paired & ~gone
        take[np.setdiff1d(np.flatnonzero(_are_settled(new, case)), theirs)] = False

    if case.other_detector:  # what it finds in samples that were analysed before is no news
        news = new_change <= _REACH_SAMPLES * step
    else:
        away = _samples_away(new, [*changed, *samples.unknown], case)
        news = case.other_options | (away <= case.options.max_support)
    news[theirs] = False

    continued = bool(samples.added) and samples.added[-1][1] > case.newest
    corrected = spans.united([*samples.corrected, *samples.unknown])
    reasons = {
        DROPPED: dropped,
        MOVED: moved,
        OPTIONS: case.other_options,
        CORRECTED: distance(old["time"], samples.corrected) <= _reach(old, step),
        DETECTOR: case.other_detector,
        "": continued & (old["time"] > case.newest - support),
    }
    otherwise = np.where(distance(old["time"], corrected) <= support, CORRECTED, ANALYSED_AGAIN)
    why = np.select([np.broadcast_to(c, len(old)) for c in reasons.values()], list(reasons), "?")
    why = np.where(keep | paired, "", np.where(why == "?", otherwise, why))
    steady = ~gone & ~old["across_gap"] & (old_change > step)
    return Verdict(keep, why, np.where(steady, partner, -1), take, take & news, partner)


def cut_at(border: Tick, furthest: Tick, knots: Knots, step: float) -> Tick:
    """The first place from `border` on that no knot reaches, but not beyond `furthest`.

    The periods on both sides then agree on which of them has each knot.
    """
    # However long a gap, any detection puts a change across it in the middle.
    sd = np.where(knots["across_gap"], 0, knots["sd"])
    reach = _REACH_SD * sd + (_REACH_SUPPORT * knots["support"] + _REACH_SAMPLES) * step
    reach = reach.astype(knots["time"].dtype)
    ends = (knots["time"] - reach).tolist(), (knots["time"] + reach).tolist()
    for low, high in spans.united(zip(*ends, strict=True)):
        if low <= border < high:
            return min(high, furthest)
    return border


def between_cuts(old: Knots, new: Knots, verdict: Verdict, first: Tick, last: Tick) -> Verdict:
    """The verdict on one period's own knots. None crosses a cut unless its samples changed."""
    keep, take = verdict.keep.copy(), verdict.take.copy()
    own_old, own_new = ((first <= each["time"]) & (each["time"] < last) for each in (old, new))
    paired = np.flatnonzero(verdict.partner >= 0)
    crossing = paired[own_old[paired] != own_new[verdict.partner[paired]]]
    keep[crossing], take[verdict.partner[crossing]] = True, False
    return Verdict(
        keep & own_old,
        np.where(own_old, verdict.why_not, ""),
        verdict.partner,
        take & own_new,
        verdict.announce & own_new,
        verdict.same,
    )


def _are_settled(knots: Knots, case: Circumstances) -> np.ndarray:
    samples = case.samples
    changes = [*samples.corrected, *samples.added, *samples.unknown, *case.returned]
    away = _samples_away(knots, [*changes, *case.dropped, *case.moved], case)
    return away > case.options.max_support


def _samples_away(knots: Knots, times: Sequence[Span], case: Circumstances) -> np.ndarray:
    """Counted in samples, since a fit reaches across a gap of any length."""
    count = partial(valid_before, case.samples.blocks)
    ends = count(np.array(times, float).reshape(-1, 2))
    return distance(count(knots["time"]), spans.united(map(tuple, ends)))


def _reach(knots: Knots, step: float) -> np.ndarray:
    """A change across a gap lies in that gap, however wide its standard deviation."""
    exact = knots["sharp"] | knots["across_gap"]
    samples = np.where(exact, 0, _REACH_SUPPORT * knots["support"]) + _REACH_SAMPLES
    return np.where(knots["across_gap"], _HALF_GAP_SD, _REACH_SD) * knots["sd"] + samples * step


def _partners(old: Knots, new: Knots, eligible: np.ndarray, step: float) -> np.ndarray:
    """For each old knot the new one that is the same event, or -1. The nearest pair first."""
    candidates = set()
    for ours, theirs, swap in ((old, new, 1), (new, old, -1)):
        order = np.argsort(theirs["time"], kind="stable")
        times, reach = theirs["time"][order], _reach(ours, step).astype(ours["time"].dtype)
        lows = np.searchsorted(times, ours["time"] - reach)
        highs = np.searchsorted(times, ours["time"] + reach, "right")
        for i in np.flatnonzero(highs > lows).tolist():
            candidates |= {(i, j)[::swap] for j in order[lows[i] : highs[i]].tolist()}
    i, j = np.array(sorted(candidates), int).reshape(-1, 2).T
    alike = old["order"][i] == new["order"][j]
    possible = eligible[j] & ~(alike & (old["jump"][i] * new["jump"][j] < 0))
    ranks = np.lexsort((np.abs(old["time"][i] - new["time"][j]), ~alike))
    partner, free = np.full(len(old), -1), np.ones(len(new), bool)
    for k in ranks[possible[ranks]].tolist():
        if partner[i[k]] < 0 and free[j[k]]:
            partner[i[k]], free[j[k]] = j[k], False
    return partner


def _spans_absent_samples(knots: Knots, absent: np.ndarray, step: float) -> np.ndarray:
    """A change across a gap rests on the samples at both its ends."""
    return knots["across_gap"] & (absent <= _HALF_GAP_SD * knots["sd"] + _BLIND_SAMPLES * step)


def _wanted(knots: Knots, options: DetectOptions) -> np.ndarray:
    large = np.abs(knots["jump"]) >= np.array(options.min_jump)[knots["order"]]
    severe = ~(knots["severity"] < (options.min_severity or 0))
    return np.isin(knots["order"], options.order) & large & severe
