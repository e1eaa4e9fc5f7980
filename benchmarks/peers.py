"""Other change-point detectors, at the best settings that were found for them.

Each takes values in noise of standard deviation 1, and returns the index after each change.
"""

import math
from collections.abc import Callable

import numpy as np
import ruptures
from skchange.detectors import FPOP, MovingWindow, SeededBinarySegmentation
from skchange.interval_scorers import ContinuousLinearTrendScore

from benchmarks.signals import Case

Peer = Callable[[np.ndarray], np.ndarray]


def seeded_segmentation(values: np.ndarray) -> np.ndarray:
    """skchange's most accurate detector of kinks.

    It is not given uneven times: with ``time_col`` it needs minutes for the draws of one row.
    """
    return SeededBinarySegmentation(
        ContinuousLinearTrendScore(),
        selection_method="narrowest",
        max_interval_length=len(values),
        penalty=3 * math.log(len(values)),
        growth_factor=1.2,
    ).fit_predict(values[:, None])


def moving_window(values: np.ndarray) -> np.ndarray:
    """skchange's detector of kinks whose cost is linear, at eight scales."""
    detector = MovingWindow(ContinuousLinearTrendScore(), bandwidth=[8 << k for k in range(8)])
    return detector.fit_predict(values[:, None])


def fpop(values: np.ndarray) -> np.ndarray:
    return FPOP().fit_predict(values[:, None])


def kernel_cpd(values: np.ndarray) -> np.ndarray:
    detector = ruptures.KernelCPD(kernel="linear").fit(values)
    return np.array(detector.predict(pen=2 * math.log(len(values)))[:-1], int)


FOR_KINKS: dict[str, Peer] = {"skchange seeded": seeded_segmentation}
FOR_STEPS: dict[str, Peer] = {"skchange FPOP": fpop, "ruptures": kernel_cpd}


def places(peer: Peer, case: Case) -> np.ndarray:
    """Where `peer` finds changes, given the valid samples scaled to unit noise."""
    valid = np.isfinite(case.values)
    time, values = case.time[valid], case.values[valid]
    after = np.asarray(peer((values - values.mean()) / case.noise_sd), int)
    return (time[after - 1] + time[after]) / 2
