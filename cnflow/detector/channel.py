"""The detector on one channel: scan, judge, measure."""

import math
from typing import NamedTuple

import numpy as np

from cnflow.detector import choice, flags, network, pyramid, scan
from cnflow.detector.confirm import confirm
from cnflow.detector.measure import RESULT_TYPE
from cnflow.detector.severity import is_visible, severity, shares
from cnflow.detector.spikes import LONGEST_BURST, bridge_spikes
from cnflow.options import DetectOptions

_TRIALS_PER_SAMPLE = 0.02  # fits of white noise that pass a limit T: this times exp(-T² / 2)
_EVEN = 1e-3  # the scan need not know of steps that differ by less than this share


class Clock(NamedTuple):
    """Finite, ascending times, with what follows from them alone."""

    times: np.ndarray
    levels: list[np.ndarray] | None  # mean times of the pyramid's blocks, unless the clock is even

    @classmethod
    def of(cls, times: np.ndarray, steps: np.ndarray, max_support: int) -> "Clock":
        times = np.require(
            times, requirements=["C", "W"]
        )  # read-only arrays would be compiled for anew
        even = steps.max() < (1 + _EVEN) * steps.min()
        return cls(times, None if even else pyramid.halvings(times, max_support))


def samples_needed(min_support: int) -> int:
    return 2 * max(min_support, pyramid.SIDE)


def find_knots(
    clock: Clock, values: np.ndarray, options: DetectOptions
) -> tuple[np.ndarray, float]:
    """The knots of finite `values`, of `RESULT_TYPE`, and the standard deviation of the noise."""
    x, y = clock.times, np.array(values, np.float64)
    bridge_spikes(x, y, min(options.min_support - 1, LONGEST_BURST))
    if not (extent := np.ptp(y)):
        return np.zeros(0, RESULT_TYPE), 0.0
    scale, means = pyramid.RANGE / extent, pyramid.halvings(y, options.max_support)
    levels = pyramid.build(means, clock.levels, scale, options.noise_sd)
    noise_sd = 2 ** float(np.median(levels[0].patches[::8, pyramid.NOISE])) / scale

    limit = math.sqrt(2 * math.log(max(_TRIALS_PER_SAMPLE / options.false_alarm_rate, 10.0)))
    packed = scan.open_rows(levels, limit)
    outputs = network.judge(levels, packed, scale, options.noise_sd is not None)
    candidates = choice.choose(outputs, packed, len(y), options)
    if not len(candidates):
        return np.zeros(0, RESULT_TYPE), noise_sd

    # What was bridged at a step was its edge, and no spike.
    edges = candidates["sample"][candidates["orders"].argmax(1) == 0, None] + np.arange(-3, 3)
    y[edges] = values[edges]
    noises = pyramid.variances(levels, candidates["sample"], scale)
    knots = confirm(x, y, candidates, noises, limit, options)
    if clock.levels is not None:
        knots["quality"] |= flags.gap_flags(x, knots["sample"])
    knots["quality"][np.minimum(knots["sample"], len(y) - knots["sample"]) < flags.NEAR] |= (
        flags.NEAR_END
    )
    share = shares(y, knots["sample"], knots["effect"])
    knots["severity"] = severity(share, knots["precision"])
    if options.min_severity is None:
        return knots[is_visible(share, knots["plain"])], noise_sd
    return knots[knots["severity"] >= options.min_severity], noise_sd
