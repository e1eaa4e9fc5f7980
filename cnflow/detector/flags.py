"""The bits of a knot's ``quality``."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

NEAR_GAP = 1  # a gap in the samples lies close by
ACROSS_GAP = 2  # the change happened somewhere inside a gap
NEAR_END = 4  # an end of the record lies close by
ROUNDED = 8  # the change takes several samples, is rounded or overshoots
COMPOUND = 16  # a higher derivative jumps at the same instant

MEANINGS = {
    NEAR_GAP: "near_gap",
    ACROSS_GAP: "across_gap",
    NEAR_END: "near_end",
    ROUNDED: "rounded",
    COMPOUND: "higher_derivative_jumps_too",
}

NEAR = 32  # samples; an end or a gap further off hardly limits a fit
_GAP_STEPS, _USUAL = 10, 8  # a gap is as long as so many steps; the steps on each side that count


def gap_flags(x: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For knots before `samples`. A change of the sampling rate is no gap."""
    near = samples[:, None] + np.arange(-NEAR - _USUAL - 1, NEAR + _USUAL + 1)
    steps = np.diff(x[near.clip(0, len(x) - 1)])
    flags, uneven = np.zeros(len(samples), int), steps.max(1) > _GAP_STEPS * steps.min(1)
    steps = steps[uneven]
    # The third longest, since a lone sample parts two gaps, and repeated stamps take no time.
    usual = np.sort(sliding_window_view(steps, _USUAL, axis=1))[..., -3]
    beside = np.maximum(usual[:, : -_USUAL - 1], usual[:, _USUAL + 1 :])
    gaps = (steps[:, _USUAL:-_USUAL] > _GAP_STEPS * beside) & (beside > 0)
    flags[uneven] = np.where(gaps[:, NEAR], ACROSS_GAP, NEAR_GAP * gaps.any(1))
    return flags
