"""A channel as the detector's stages see it: with its outliers bridged, and its pyramid."""

from typing import NamedTuple

import numpy as np

from cnflow.detector import pyramid
from cnflow.detector.spikes import LONGEST_BURST, bridge_spikes
from cnflow.options import DetectOptions

_EVEN = 1e-3  # the scan need not know of steps that differ by less than this share


class Clock(NamedTuple):
    """Finite, ascending times, with what follows from them alone."""

    times: np.ndarray
    levels: list[np.ndarray] | None  # mean times of the pyramid's blocks, unless the clock is even

    @classmethod
    def of(cls, times: np.ndarray, steps: np.ndarray, max_support: int) -> "Clock":
        times = np.require(times, requirements=["C", "W"])  # or kernels are compiled anew
        even = steps.max() < (1 + _EVEN) * steps.min()
        return cls(times, None if even else pyramid.halvings(times, max_support))


class Channel(NamedTuple):
    """One channel's samples, and what is known of their noise."""

    x: np.ndarray
    y: np.ndarray  # with outliers bridged
    raw: np.ndarray
    levels: list[pyramid.Level]
    scale: float
    options: DetectOptions


def prepared(clock: Clock, values: np.ndarray, options: DetectOptions) -> Channel | None:
    """None if nothing but outliers varies."""
    x, y = clock.times, np.array(values, np.float64)
    bridge_spikes(x, y, min(options.min_support - 1, LONGEST_BURST))
    if not (extent := np.ptp(y)):
        return None
    scale, means = pyramid.RANGE / extent, pyramid.halvings(y, options.max_support)
    levels = pyramid.build(means, clock.levels, scale, options.noise_sd)
    return Channel(x, y, values, levels, scale, options)
