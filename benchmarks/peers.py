"""Other change-point detectors, at the best settings that were found for them.

Each takes values in noise of standard deviation 1, and returns the index after each change.
"""

import math
from collections.abc import Callable

import numpy as np
import ruptures
from skchange.detectors import FPOP, MovingWindow, SeededBinarySegmentation
from skchange.interval_scorers import ContinuousLinearTrendScore, CostChangeScore, L2Cost

from benchmarks.signals import Case

Peer = Callable[[np.ndarray], np.ndarray]
Tunable = Callable[[float], np.ndarray]  # from a penalty to the changes that it lets through

BANDWIDTHS = [8 << k for k in range(8)]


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
    detector = MovingWindow(ContinuousLinearTrendScore(), bandwidth=BANDWIDTHS)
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
    time, values = scaled(case)
    return between(time, peer(values))


def scaled(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of the valid samples, centred and in units of the noise."""
    valid = np.isfinite(case.values)
    values = case.values[valid]
    return case.time[valid], (values - values.mean()) / case.noise_sd


def between(time: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The times of changes, from the index after each."""
    after = np.asarray(after, int)
    return (time[after - 1] + time[after]) / 2


def tunable(values: np.ndarray, steps: bool) -> dict[str, Tunable]:
    """skchange's detectors of steps, or else of kinks, whose cost is linear, at any penalty."""
    column = values[:, None]
    # The square of the default CUSUM, so that every penalty is one on a sum of squares.
    score = CostChangeScore(L2Cost()) if steps else ContinuousLinearTrendScore()
    detectors = {
        "windows 8-1024": MovingWindow(score, bandwidth=BANDWIDTHS),
        "windows 32-128": MovingWindow(score, bandwidth=[32, 64, 128]),
        "seeded, greedy": SeededBinarySegmentation(score),
        # The cap keeps the cost linear. From about 7,000 on, the score of a kink overflows.
        "seeded, narrowest": SeededBinarySegmentation(
            score, selection_method="narrowest", max_interval_length=4000
        ),
    }
    peers = {name: _scored_once(each, column) for name, each in detectors.items()}
    if steps:
        peers["FPOP"] = lambda penalty: FPOP(penalty).fit_predict(column)
    return peers


def _scored_once(detector: MovingWindow | SeededBinarySegmentation, column: np.ndarray) -> Tunable:
    """Scoring is the costly part, and a penalty is only subtracted from its result."""
    detector.set_params(penalty=0).fit(column)
    scores, index = detector.predict_scores(column, return_index=True)

    def changes(penalty: float) -> np.ndarray:
        detector.predict_scores = lambda *_, **__: (scores - penalty, index)
        return detector.predict(column)

    return changes
