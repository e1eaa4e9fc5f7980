"""What a healthy feature does by chance: white noise, a random walk, and odd values."""

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from cnflow.condition.courses import FEWEST_AFTER


def waves(columns: np.ndarray) -> np.ndarray:
    """The cosine transform, less the mean. White noise and a random walk are diagonal in it."""
    return np.asarray(fft.dct(columns, axis=0, norm="ortho")[1:])


def walk_variances(count: int) -> np.ndarray:
    """Of a random walk's `waves`, with a row for each strength: from none, to above 1 in all."""
    corners = np.append(0, 2.0 ** np.arange(-0.5, np.log2(count) + 2.5))
    return (
        corners[:, None] * np.pi / (2 * count * np.sin(np.pi * np.arange(1, count) / (2 * count)))
    ) ** 2


def tamed(y: np.ndarray, resolution: float) -> np.ndarray:
    """With odd values drawn in towards their neighbours, and wild ones replaced by them."""
    middle = median_filter(y, 2 * FEWEST_AFTER - 1, mode="nearest")
    if not _stays(y):  # or they would draw the usual ones after them
        middle[-FEWEST_AFTER:] = np.median(y[-3 * FEWEST_AFTER : -FEWEST_AFTER])
    else:
        middle[-2:] = np.median(y[-5:])
    middle[:FEWEST_AFTER] = middle[FEWEST_AFTER - 1]  # or a few odd ones would be its past
    reach = 3.5 * np.quantile(np.abs(y - middle), 0.68) + resolution
    return np.where(np.abs(y - middle) > 3 * reach, middle, y.clip(middle - reach, middle + reach))


def _stays(y: np.ndarray) -> bool:
    """False if the last values are odd ones with usual ones between them."""
    before = y[-3 * FEWEST_AFTER : -FEWEST_AFTER]
    away = y[-FEWEST_AFTER:] - np.median(before)
    away *= np.sign(away[np.abs(away).argmax()])
    noise = np.median(np.abs(np.diff(before)))
    return bool(np.sort(away)[1] > np.median(away[-5:]) / 3 - 2.5 * noise)
