"""Knots that the fit proves, whatever the network says.

The coupled polynomials must leave nothing but noise, and one smooth curve must be far worse, at
this knot or along the chain of pieces that it belongs to.
"""

from typing import NamedTuple

import numpy as np

from cnflow.detector import programme, resolution
from cnflow.detector.prepared import Channel

PROOF = 50.0  # of `evidence`: twice the logarithm of a likelihood ratio
_IN_WHITE_NOISE = 40.0  # where the residuals are uncorrelated, this is enough
_FEWEST = 16  # samples that show what the noise is, outside a chain
_CHAIN = 16  # knots on each side whose evidence is pooled
_IN_A_CHAIN, _LEAST_IN_A_CHAIN, _TOLL = 20.0, -5.0, 2.0  # significance; evidence; for each knot
_WHITE, _MOST_MEMORY = 1.5, 10.0  # of the residuals
_MOST_OUTLYING = 5.5  # standard deviations
_NEGLIGIBLE = 1e-5  # of a knot's effect
_ROUNDING = 0.7  # digits: no more scatter than this is rounding, and not noise
_ROUNDING_ALONE = 0.33  # digits; it gives 1 / √12
_STRAIGHT = 0.1  # of the scatter
_TOWERING = 10.0  # times the scatter: a knot this large needs noise on one side only
_BRIEF, _CALM = 10, 12  # samples of a ramp; times as many on each side of it


class Residuals(NamedTuple):
    """What each fit leaves."""

    noisy: np.ndarray  # nothing but noise
    rounded: np.ndarray  # less than a digit, which may hide a little noise
    noise_free: np.ndarray  # no more than rounding alone


class Verdict(NamedTuple):
    proved: np.ndarray
    programmed: np.ndarray  # proved, and amid the exact pieces of a programme
    stored: np.ndarray  # an exact kink that is no part of a programme


def residuals(channel: Channel, fits: np.ndarray) -> Residuals:
    scatter = np.sqrt(fits["approximation_error"] / (fits["support_left"] + fits["support_right"]))
    times, bridged, raw = (resolution.near(each, fits["sample"]) for each in channel[:3])
    digit, exact = resolution.digit(raw), scatter < _NEGLIGIBLE * fits["effect"]
    rounded = exact | (scatter < _ROUNDING * digit)
    # Where most samples lie on a line, as a historian's or a stuck sensor's do, that is no noise.
    # But a meter may show exactly nothing while its load is off, and then one side has all of it.
    bends = resolution.usual_bends(times, raw)
    rough = np.where(bends.argmax(1), fits["support_right"], fits["support_left"])
    alone = np.sqrt(fits["approximation_error"] / rough)
    one_sided = (bends.min(1) == 0) & (fits["effect"] > _TOWERING * alone)
    bend, scatter = np.where(one_sided, [bends.max(1), alone], [bends.min(1), scatter])
    noisy = (fits["memory"] < _MOST_MEMORY) & (fits["largest"] < _MOST_OUTLYING * scatter)
    noisy &= ~rounded & (bend > _STRAIGHT * scatter)
    noisy &= (bend > _ROUNDING * digit) | (fits["memory"] < _WHITE)  # or the line is only rounded
    last_digit = (np.abs(fits["jump"]) < 1.5 * digit) & (fits["order"] == 0)
    rounded &= ~(last_digit & (~exact | (raw != bridged).any(1)))  # or it flickers
    noise_free = exact | (scatter < _ROUNDING_ALONE * resolution.last_digit(raw))
    return Residuals(noisy, rounded, noise_free)


def verdict(channel: Channel, fits: np.ndarray) -> Verdict:
    """On each of `fits`, which are in order of time."""
    noisy, rounded, noise_free = residuals(channel, fits)
    holds = noisy | rounded
    linked = _links(fits, holds, len(channel.y), channel.options.max_support)
    chained = (fits["significance"] > _IN_A_CHAIN) & (fits["evidence"] > _LEAST_IN_A_CHAIN)
    pooled = _along_chains(fits["evidence"].clip(-PROOF, PROOF / 2) - _TOLL, linked)
    enough = np.where(noisy & (fits["memory"] < _WHITE), _IN_WHITE_NOISE, PROOF)
    enough[noisy & (fits["support_left"] + fits["support_right"] < _FEWEST)] = np.inf
    proved = holds & ((fits["evidence"] > enough) | chained & (pooled > PROOF))
    proved &= ~_is_slow_step(fits)
    meant = noisy | (channel.options.noise_sd is not None)
    if (proved & ~meant).any():
        meant |= programme.is_meant(channel.y, fits, linked)
    stored = proved & ~meant & noise_free & (fits["order"] == 1)
    return Verdict(proved & meant, proved & meant & ~noisy & linked[:-1] & linked[1:], stored)


def _links(fits: np.ndarray, holds: np.ndarray, samples: int, max_support: int) -> np.ndarray:
    """For each piece between knots or the record's ends: do the fits beside it explain it?"""
    lengths = np.diff(np.concatenate([[0], fits["sample"], [samples]]))
    forth, back = fits["support_right"] * holds, fits["support_left"] * holds
    covered = np.append(back[0], forth) + np.append(back, forth[-1])
    both = np.append(True, holds) & np.append(holds, True)
    return both & (covered >= 0.7 * np.minimum(lengths, 2 * max_support))


def _along_chains(values: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """Each knot's sum of `values` over the nearest knots of its chain."""
    chain, each = np.cumsum(~linked[:-1]), np.arange(len(values))
    first = np.maximum(np.searchsorted(chain, chain), each - _CHAIN)
    stop = np.minimum(np.searchsorted(chain, chain, "right"), each + _CHAIN + 1)
    sums = np.append(0, np.cumsum(values))
    return sums[stop] - sums[first]


def _is_slow_step(fits: np.ndarray) -> np.ndarray:
    """The two corners of a brief ramp amid calm, which are one step that takes its time."""
    ramp = np.diff(fits["sample"])
    calm = np.minimum(fits["support_left"][:-1], fits["support_right"][1:])
    kinks = fits["order"] > 0
    brief = (ramp < _BRIEF) & (calm > _CALM * ramp) & kinks[:-1] & kinks[1:]
    return np.append(brief, False) | np.append(False, brief)
