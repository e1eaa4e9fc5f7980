"""How much a knot matters beside what its channel does nearby."""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

_STRETCH = 256  # samples
_NEAR, _FAR, _FAR_SHARE = 16, 96, 0.1  # stretches on each side; how much the further range counts
_HALF_SURE = 40.0  # the precision at which severity is halved
_VISIBLE, _VISIBLE_IF_PLAIN = 0.004, 6e-5  # shares


def shares(y: np.ndarray, samples: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """From 0 to 1: how far knots before `samples` move the signal, beside its range nearby."""
    starts = np.arange(0, len(y), _STRETCH)
    lows, highs = np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)
    near, far = (
        maximum_filter1d(highs, 2 * reach + 1) - minimum_filter1d(lows, 2 * reach + 1)
        for reach in (_NEAR, _FAR)
    )
    extent = np.maximum(near, _FAR_SHARE * far)[samples // _STRETCH]
    return effect / (extent + effect)


def severity(share: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The share, discounted where Δt is few standard deviations, as it is amid wander."""
    return share * precision / (precision + _HALF_SURE)


def is_visible(share: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Precise sensors show wiggles that are significant and of no interest.

    A small knot that lies alone in white noise is no such wiggle: it is plain at the right zoom.
    """
    return share >= np.where(plain, _VISIBLE_IF_PLAIN, _VISIBLE)
