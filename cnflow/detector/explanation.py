"""The best knot near a given sample, and why it is or is not reported.

An option is named as a remedy only after the detector has found the knot with it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from cnflow.detector import choice, decision, doubt, proof
from cnflow.detector.channel import rated
from cnflow.detector.confirm import unmeasured
from cnflow.detector.prepared import Channel, Clock, prepared
from cnflow.detector.readings import read
from cnflow.detector.spikes import LONGEST_BURST
from cnflow.options import LARGEST_SUPPORT, DetectOptions

_NEAR_SHARES = 0.25, 0.05  # of a knot's shorter side: within the doubt of its place, and beyond
_BESIDE = 0.1  # of the shorter piece
_BLOCKS = (4, 16, 64, 256)
_RATES = (1e-6, 1e-5, 1e-4)
_RETRIED = 32_768  # samples on each side, on the same blocks as before


class Explanation(NamedTuple):
    fit: np.ndarray | None  # one of `RESULT_TYPE`; None where nothing can be measured
    reported: bool
    reason: str


def explain(
    clock: Clock, values: np.ndarray, options: DetectOptions, samples: np.ndarray
) -> Iterator[Explanation]:
    """For a knot before each of `samples`."""
    channel = prepared(clock, values, options)
    knots = None if channel is None else decision.decide(channel)
    for sample in samples.tolist():
        if channel is not None and knots is not None:
            fits, severe = rated(channel, knots)
            if (i := _nearest(channel, fits, sample)) is not None:
                yield _filtered(fits[i], severe[i], options)
                continue
            fit, cause = _unfound(channel, knots, sample)
            cause = _beside(fits["sample"], sample, len(values), options.max_support) + cause
        else:
            fit, cause = None, "The channel is constant but for outliers"
        yield Explanation(fit, False, f"{cause}; {_remedy(clock, values, options, sample, fit)}.")


def _beside(found: np.ndarray, sample: int, samples: int, max_support: int) -> str:
    """A sentence on a knot that is close for the length of its pieces, and so may be meant."""
    pieces = np.diff(np.concatenate([[0], found, [samples]])).clip(max=max_support)
    close = np.abs(found - sample) < _BESIDE * np.minimum(pieces[:-1], pieces[1:])
    if not close.any():
        return ""
    away = int(found[close.argmax()] - sample)
    return f"A knot is found {abs(away)} samples {'later' if away > 0 else 'earlier'}. "


def _nearest(channel: Channel, fits: np.ndarray, sample: int) -> int | None:
    """The knot that someone who points at `sample` means, if any."""
    distance = np.abs(fits["sample"] - sample)
    side = np.minimum(fits["support_left"], fits["support_right"])
    time = channel.x[min(sample, len(channel.x) - 1)]
    share = np.where(np.abs(fits["place"] - time) < 3 * fits["time_sd"], *_NEAR_SHARES)
    near = distance < channel.options.min_support + share * side
    return int(np.where(near, distance, np.inf).argmin()) if near.any() else None


def _filtered(fit: np.ndarray, severe: bool, options: DetectOptions) -> Explanation:
    if not (filters := _filters(fit, severe, options)):
        return Explanation(fit, True, "It is reported.")
    causes, remedies = (" and ".join(each) for each in zip(*filters, strict=True))
    return Explanation(fit, False, f"It is found, but {causes}; {remedies} would report it.")


def _filters(fit: np.ndarray, severe: bool, options: DetectOptions) -> list[tuple[str, str]]:
    """What leaves out a knot that is found, each with its remedy."""
    order, jump, filters = int(fit["order"]), abs(fit["jump"]), []
    if order not in options.order:
        orders = tuple(sorted({*options.order, order}))
        filters.append((f"its order of {order} is not asked for", f"order={orders}"))
    if jump < options.min_jump[order]:
        filters.append((f"its jump of {jump:.3g} is below min_jump", "a smaller min_jump"))
    if not severe:
        cause = f"its severity of {fit['severity']:.2g} is below min_severity"
        if options.min_severity is None:
            cause = "it is too small to see beside what the channel does nearby"
        filters.append((cause, "min_severity=0"))
    return filters


def _unfound(channel: Channel, knots: np.ndarray, sample: int) -> tuple[np.ndarray | None, str]:
    """The best fit near `sample`, and why the detector has no knot there."""
    options = channel.options
    if min(sample, len(channel.y) - sample) < options.min_support:
        return None, f"A knot needs {options.min_support} samples on each side"
    i, limit = (
        int(np.searchsorted(knots["sample"], sample)),
        decision.needed(options.false_alarm_rate),
    )
    trial = np.insert(knots, i, unmeasured(np.zeros(1, choice.CANDIDATE_TYPE)))
    trial["fit"][i] = _best(channel, trial, i, sample)
    if not trial["fit"]["significance"][i]:
        return None, "The signal runs straight on"
    fit = rated(channel, trial)[0][i]
    if fit["significance"] >= limit:
        return fit, _why_refused(channel, trial["fit"], i)
    close = slice(max(sample - LONGEST_BURST, 0), sample + LONGEST_BURST)
    if (channel.raw[close] != channel.y[close]).any():
        return fit, "The excursion here is so short that it counts as outliers"
    size = math.floor(10 * fit["significance"]) / 10
    return fit, f"The change here is {size} standard deviations, and a knot needs {limit:.1f}"


def _why_refused(channel: Channel, fits: np.ndarray, i: int) -> str:
    """Of a knot that is significant."""
    leads = doubt.leads(channel, fits, np.array([i]))
    if leads.margin[0] < 0:
        rival = "smooth curve" if leads.curve[0] < leads.walk[0] else "random walk"
        return f"A {rival} without a knot explains the samples about as well"
    residuals = proof.residuals(channel, fits[i : i + 1])
    if residuals.rounded[0] and fits["evidence"][i] > proof.PROOF:
        return (
            "The signal is free of noise, and its corners are like a historian's stored points "
            "or a converter's digits"
        )
    if leads.holds[0] or (residuals.noisy[0] and fits["exact"][i]):
        return "The knot fits hardly better than a smooth curve, and the network doubts it"
    return (
        "No simple curve fits down to the noise here, and the network takes the bend for ripple, "
        "wander or the answer to an earlier change"
    )


def _best(channel: Channel, knots: np.ndarray, i: int, sample: int) -> np.ndarray:
    """The most significant fit of any order for knot `i`, which is to lie near `sample`.

    Only a significant one may leave that place. If there is none, the knot stays where it is asked.
    """
    new, limit = knots[i : i + 1], decision.needed(channel.options.false_alarm_rate)
    new["sample"], new["variance"], new["probability"] = sample, np.inf, 1
    room = np.diff(np.concatenate([[0], knots["sample"], [len(channel.y)]]))[i : i + 2].min()

    def best(blocks: list[int], least: float, patient: bool) -> np.ndarray:
        fits = []
        for block, order in product(blocks, range(max(2, *channel.options.order) + 1)):
            new["block"], new["orders"] = block, np.eye(4)[order]
            fits.append(read(channel, knots, np.array([i]), least, patient)[0])
        return max(fits, key=lambda fit: fit["precision"])

    fit = best([1] + [each for each in _BLOCKS if 8 * each < room], limit, patient=False)
    return fit if fit["significance"] else best([1], 1e-9, patient=True)


def _remedy(
    clock: Clock, values: np.ndarray, options: DetectOptions, sample: int, fit: np.ndarray | None
) -> str:
    first = max(sample // _RETRIED - 1, 0) * _RETRIED
    x, y = (each[first : first + 3 * _RETRIED] for each in (clock.times, values))
    for name, value in _looser(options, fit, np.ptp(y)):
        looser = replace(options, **{name: value})
        channel = prepared(Clock.of(x, np.diff(x), looser.max_support), y, looser)
        if channel is not None:
            fits, severe = rated(channel, decision.decide(channel))
            if (i := _nearest(channel, fits, sample - first)) is not None:
                more = [remedy for _, remedy in _filters(fits[i], severe[i], looser)]
                return f"{' and '.join([f'{name}={value}', *more])} would report it"
    return "no option would report it"


def _looser(
    options: DetectOptions, fit: np.ndarray | None, extent: float
) -> Iterator[tuple[str, Any]]:
    """Options that might bring the knot, the mildest first."""
    if options.min_support > 3:
        yield "min_support", 3
    if fit is None:
        return
    if fit["order"] >= 2 and min(options.order) < 2:
        yield "order", (int(fit["order"]),)
    if options.noise_sd is None and fit["approximation_error"] < (1e-4 * fit["effect"]) ** 2:
        yield "noise_sd", float(f"{1e-6 * extent:.0e}")
    for rate in _RATES:
        if rate > options.false_alarm_rate and fit["significance"] > decision.needed(rate):
            yield "false_alarm_rate", rate
    if max(fit["support_left"], fit["support_right"]) >= options.max_support - 8:
        yield "max_support", min(4 * options.max_support, LARGEST_SUPPORT)
