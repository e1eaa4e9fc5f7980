"""Which knots a channel has: the network proposes, and the fit has the last word.

1. Corners that the fit proves are knots, whatever the network says.
2. The network's likely candidates between them are knots if they are significant.
3. A record that is all but smooth gets its best spline instead, if that beats its rivals.
4. Or else less likely candidates are added where their spline fits down to white noise,
   and knots are dropped where a rival fits down to the noise and is the better model.
"""

import math

import numpy as np

from cnflow.detector import (
    choice,
    corners,
    doubt,
    flags,
    free_knots,
    network,
    programme,
    proof,
    pyramid,
    scan,
)
from cnflow.detector.confirm import (
    FINAL,
    PROVED,
    SHARP,
    beside,
    confirm,
    is_beyond_doubt,
    unmeasured,
    without,
)
from cnflow.detector.prepared import Channel
from cnflow.options import DEFAULT_FALSE_ALARM_RATE

_TRIALS_PER_SAMPLE = 0.02  # fits of white noise that pass a limit T: this times exp(-T² / 2)
_LOOSENING = 1.5  # white noise has as many more candidates as the rate allows
_WHITE, _WHITE_MEMORY = 3.0, 2.0  # times the variance of single samples; of residuals
_CLEAR = 3.0  # the evidence that is enough for a promotion, where the plainest spline fits
_LENIENCY = 4.0  # how much further a knot may trail its rivals, for each e-fold of the rate
_UNLIKELY = 3.0  # what a promoted candidate must gain on its rivals beyond a likely one
_ROW, _ROW_REACH = 6, 4096  # knots; samples on each side
_POOLED, _MOST_POOLED = 2, 10.0  # neighbours on each side; the most that one of them counts


def needed(rate: float) -> float:
    """The significance that a knot needs at this `false_alarm_rate`."""
    return math.sqrt(2 * math.log(max(_TRIALS_PER_SAMPLE / rate, 10.0)))


def decide(channel: Channel) -> np.ndarray:
    """The knots in order of time, of `KNOT_TYPE`.

    Those at the default rate are settled first, and each tenfold rate then adds to them. So a
    looser rate loses no knot.
    """
    rate, tier = channel.options.false_alarm_rate, DEFAULT_FALSE_ALARM_RATE
    knots = _at_default_rate(channel)
    while tier < rate * (1 - 1e-9):
        tier *= 10
        knots = _with_fainter(channel, knots, tier, min(tier, rate))
    return knots[knots["fit"]["significance"] >= needed(rate)]


def proposed(channel: Channel, packed: list[scan.Rows], least: float) -> np.ndarray:
    told = channel.options.noise_sd is not None
    outputs = network.judge(channel.levels, packed, channel.scale, told)
    return unmeasured(choice.choose(outputs, packed, len(channel.y), least, channel.options))


def _at_default_rate(channel: Channel) -> np.ndarray:
    limit = needed(DEFAULT_FALSE_ALARM_RATE)
    packed = scan.open_rows(channel.levels, limit)
    candidates = proposed(channel, packed, choice.POSSIBLE)
    likely = candidates[candidates["probability"] > choice.LIKELY]
    # What was bridged at a step was its edge, and no spike.
    edges = likely["sample"][likely["orders"].argmax(1) == 0, None] + np.arange(-3, 3)
    channel.y[edges] = channel.raw[edges]

    sharp, blunt = map(unmeasured, corners.search(channel.levels, packed, channel.scale))
    knots = confirm(channel, sharp, limit, patient=False)
    stored = knots["fit"][:0]
    if len(knots):
        proved, knots["programmed"], is_stored = proof.verdict(channel, knots["fit"])
        stored = knots["fit"][is_stored]
        knots["standing"], knots["sample"] = PROVED, knots["fit"]["sample"]
        knots = without(knots, ~proved)
    knots = choice.joined(knots, likely)
    knots["due"] |= beside(knots["standing"] != PROVED)
    knots = confirm(channel, knots, limit)

    if not _is_sure(channel, knots).any():
        spline = free_knots.search(channel, knots["fit"], candidates)
        if spline is not None and (len(spline) >= len(knots) or len(knots) < _ROW):
            return confirm(channel, unmeasured(spline), limit)
    knots = _with_promoted(channel, knots, _others(knots, candidates, blunt), limit)
    points = programme.is_stored_point(channel.y, knots, stored) & (knots["standing"] != PROVED)
    knots = confirm(channel, without(knots, points), limit)
    return _without_doubtful(channel, knots, limit)


def _is_sure(channel: Channel, knots: np.ndarray) -> np.ndarray:
    """Inside a gap a smooth curve can do anything, so it is no rival to a change there."""
    across = flags.gap_flags(channel.x, knots["fit"]["sample"]) == flags.ACROSS_GAP
    return across | is_beyond_doubt(knots)


def _others(knots: np.ndarray, candidates: np.ndarray, blunt: np.ndarray) -> np.ndarray:
    """The candidates that are no knots yet. A blunt corner at one knows its place and order."""
    others = candidates[choice.is_new(knots, candidates)]
    blunt = blunt[~choice.is_new(others, blunt)]
    better = blunt[:0]
    for block in np.unique(blunt["block"]):
        better = choice.joined(better, blunt[blunt["block"] == block])
    return choice.joined(better, others)


def _with_promoted(
    channel: Channel, knots: np.ndarray, others: np.ndarray, limit: float
) -> np.ndarray:
    """`knots`, and those of `others` with which polynomials fit down to white noise."""
    if not len(others):
        return knots
    noises = pyramid.variances(channel.levels, others["sample"], channel.scale)[:, 0]
    finer = np.log2(others["block"]).astype(int).clip(1) - 1
    others = others[noises[np.arange(len(others)), finer] < _WHITE * noises[:, 0]]
    # Between knots that leave more than white noise, no spline will fit.
    memory, after = (
        np.pad(knots["fit"]["memory"], 1),
        np.searchsorted(knots["sample"], others["sample"]),
    )
    others = others[np.maximum(memory[after], memory[after + 1]) < _WHITE]
    settled, others["probability"] = knots.copy(), others["probability"].clip(max=choice.LIKELY)
    settled["standing"] = FINAL
    trial = confirm(channel, choice.joined(settled, others), limit, patient=False)
    fits = trial["fit"]
    new = (trial["standing"] != FINAL) & (fits["memory"] < _WHITE_MEMORY)
    # A step with no noise round it could be a stored point, which is for the proof to say.
    if len(steps := np.flatnonzero(new & (fits["order"] == 0))):
        new[steps] = proof.residuals(channel, fits[steps]).noisy
    if len(which := np.flatnonzero(new & ~_is_clear(fits))):
        new[which] = doubt.leads(channel, fits, which).holds
    if not new.any():
        return knots
    knots = np.insert(knots, np.searchsorted(knots["sample"], trial["sample"][new]), trial[new])
    knots["due"] = beside(np.isin(knots["sample"], trial["sample"][new]))
    return confirm(channel, knots, limit)


def _is_clear(fits: np.ndarray) -> np.ndarray:
    """Whether a knot's own fit speaks for it. The plainest spline needs the least evidence."""
    return fits["evidence"] > np.where(fits["exact"] & fits["plain"], _CLEAR, SHARP)


def _without_doubtful(channel: Channel, knots: np.ndarray, limit: float) -> np.ndarray:
    """The knots that no rival explains better."""
    known: dict[bytes, tuple] = {}
    while len(which := np.flatnonzero(~_is_sure(channel, knots))):
        leads = _leads(channel, knots["fit"], which, known)
        unlikely = knots["probability"][which] <= choice.LIKELY
        # A row of faint knots is the network's to judge: a curve could follow any few of them.
        likely = knots["sample"][knots["probability"] > choice.LIKELY]
        at = knots["sample"][which]
        first, stop = np.searchsorted(likely, [at - _ROW_REACH, at + _ROW_REACH])
        in_a_row = (stop - first >= _ROW) & ~unlikely & (knots["fit"]["order"][which] == 1)
        leads.curve[in_a_row] = leads.others[in_a_row] = np.inf
        # A knot that its neighbours can do without goes first, as it weakens their spline.
        gains = np.zeros(len(knots) + 2)
        gains[1 + which] = np.minimum(leads.others - _UNLIKELY * unlikely, 0)
        if (needless := (gains[1:-1] < gains[:-2]) & (gains[1:-1] <= gains[2:])).any():
            knots = confirm(channel, without(knots, needless), limit)
            continue
        # Neighbours share most of their samples, and so their verdict.
        margins, window = np.full(len(knots), _MOST_POOLED), np.ones(2 * _POOLED + 1)
        margins[which] = leads.margin.clip(-_MOST_POOLED, _MOST_POOLED)
        sums, counts = (
            np.convolve(each, window)[_POOLED + which] for each in (margins, 0 * margins + 1)
        )
        margin = np.where(np.isfinite(leads.margin), sums / counts, np.inf)
        shown = leads.holds | _is_clear(knots["fit"][which])
        dropped = np.zeros(len(knots), bool)
        dropped[which] = (margin < _UNLIKELY * unlikely) | unlikely & ~shown
        return confirm(channel, without(knots, dropped), limit)
    return knots


def _leads(
    channel: Channel, fits: np.ndarray, which: np.ndarray, known: dict[bytes, tuple]
) -> doubt.Leads:
    """Worked out only for knots whose surroundings are not `known` from an earlier round."""
    keys = [each.tobytes() for each in np.pad(fits["place"], 2)[which[:, None] + np.arange(5)]]
    if new := [i for i, key in enumerate(keys) if key not in known]:
        rows = zip(*doubt.leads(channel, fits, which[new]), strict=True)
        known.update(zip((keys[i] for i in new), rows, strict=True))
    return doubt.Leads(*map(np.array, zip(*(known[key] for key in keys), strict=True)))


def _with_fainter(channel: Channel, knots: np.ndarray, tier: float, rate: float) -> np.ndarray:
    """`knots` as they are, and of those that this `tier` adds, the ones that `rate` allows."""
    knots["standing"], limit = FINAL, needed(tier)
    looser = [each / DEFAULT_FALSE_ALARM_RATE for each in (tier, rate)]
    least = [choice.LIKELY * each**-_LOOSENING for each in looser]
    faint = proposed(channel, scan.open_rows(channel.levels, limit), least[0])
    knots = confirm(channel, choice.joined(knots, faint), limit)
    kept = knots["standing"] == FINAL
    if len(new := np.flatnonzero(~kept & (knots["probability"] > least[1]))):
        kept[new] = doubt.leads(channel, knots["fit"], new).margin > -_LENIENCY * math.log(
            looser[1]
        )
    return knots[kept]
