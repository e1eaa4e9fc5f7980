"""The detector on one channel: from its samples to the knots that are reported."""

import numpy as np

from cnflow.detector import flags, pyramid
from cnflow.detector.decision import decide
from cnflow.detector.measure import RESULT_TYPE
from cnflow.detector.prepared import Channel, Clock, prepared
from cnflow.detector.severity import is_visible, severity, shares
from cnflow.options import DEFAULT_MIN_SUPPORT, DetectOptions


def samples_needed(min_support: int) -> int:
    return 2 * max(min_support, DEFAULT_MIN_SUPPORT)


def find_knots(
    clock: Clock, values: np.ndarray, options: DetectOptions
) -> tuple[np.ndarray, float]:
    """The knots of finite `values`, of `RESULT_TYPE`, and the standard deviation of the noise."""
    if (channel := prepared(clock, values, options)) is None:
        return np.zeros(0, RESULT_TYPE), 0.0
    fits, severe = rated(channel, decide(channel))
    noise = np.median(channel.levels[0].patches[::8, pyramid.NOISE])
    return fits[severe], 2 ** float(noise) / channel.scale


def rated(channel: Channel, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knots' fits with their flags and severity, and which are severe enough to report."""
    fits, least = knots["fit"].copy(), channel.options.min_severity
    if not len(fits):
        return fits, np.zeros(0, bool)
    samples = fits["sample"]
    if len(channel.levels[0].times):
        fits["quality"] |= flags.gap_flags(channel.x, samples)
    fits["quality"][np.minimum(samples, len(channel.y) - samples) < flags.NEAR] |= flags.NEAR_END
    share = shares(channel.y, samples, fits["effect"])
    fits["severity"] = severity(share, fits["precision"])
    if least is not None:
        return fits, fits["severity"] >= least
    return fits, is_visible(share, fits["plain"] | knots["programmed"])
