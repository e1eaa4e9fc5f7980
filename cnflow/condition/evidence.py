"""Whether a course is more than a healthy feature's noise and wander would give by chance."""

import numpy as np

from cnflow.condition.courses import Course, binned
from cnflow.condition.noise import walk_variances, waves

_BINS, _BLOCKS = 128, 12
_WALK_CHARGE, _SMOOTH_CHARGE = 4, 6  # for the choice of a strength, and of a smooth walk


def against_wander(y: np.ndarray, shape: np.ndarray, run_in: np.ndarray) -> float:
    """Twice the log of the likelihood ratio for `shape`, in white noise plus a random walk.

    With and without the shape, the walk takes the strength that suits it best, so what a walk
    could have done is no evidence. Where what is left beside the shape is smooth, as a
    temperature is, the walk is an integrated one.
    """
    bins = min(_BINS, len(y))
    columns = binned(np.column_stack([y - y.mean(), shape, run_in]), bins)
    y, shape, run_in = waves(columns).T
    sds = np.sqrt(1 + walk_variances(bins) ** np.array([1, 2])[:, None, None])

    def without(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a - b * (np.sum(a * b, -1) / (np.sum(b * b, -1) + 1e-300))[..., None]

    y, shape = without(y / sds, run_in / sds), without(shape / sds, run_in / sds)
    squares = np.sum(np.square([y, without(y, shape)]), -1)
    costs = (bins - 1) * np.log(squares + 1e-12 * squares[0] + 1e-300) + 2 * np.log(sds).sum(-1)
    costs[..., 1:] += _WALK_CHARGE
    chance, course = costs.min(-1)
    smooth = int(course[1] < course[0] - _SMOOTH_CHARGE)
    return float(chance[smooth] - course[smooth])


def against_past(y: np.ndarray, course: Course) -> float:
    """The change over what the feature's early wander would have come to by now.

    A failing machine moves in fits and starts, which the test above takes for a wild walk.
    """
    calm = max(int(course.onset), len(y) // 4, _BLOCKS)
    step = np.mean(np.diff(binned((y - course.run_in)[:calm], _BLOCKS)) ** 2)
    return abs(course.size) / np.sqrt(step * (1 + _BLOCKS * (len(y) / calm - 1)) + 1e-300)


def has_roughened(y: np.ndarray, course: Course) -> bool:
    """Whether it jumps about twice as much as it did, as a vibration does when it grows.

    That a walk has wandered off does not change its steps.
    """
    steps, count = np.abs(np.diff(y - course.fitted)), max(int(course.onset), len(y) // 4)
    before, after = steps[:count], steps[count:][-len(y) // 4 :]
    return (
        min(len(before), len(after)) >= 2 * _BLOCKS and np.median(after) > 2 * np.median(before) > 0
    )
