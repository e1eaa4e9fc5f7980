"""The course that a feature has taken: since when it has changed, how much, and how fast.

Each course is flat until its onset. Then it jumps, grows steadily or ever faster, or grows and
settles. Any of them may follow a run-in, which is a decaying exponential. All are fitted, and
weighed by how well they fit; so the doubt about the course is part of the doubt about the onset
and about the future. Time counts the values, which may be of cycles or of windows.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

KINDS = ("sudden", "steady", "quickening", "settled")
FEWEST_AFTER = 6  # values; a briefer change is a few odd ones
_SUDDEN, _STEADY, _QUICKENING, _SETTLED = range(4)
_PRIORS = np.array([0.3, 0.4, 0.1, 0.2])
_BINS, _BLOCKS = 128, 12
_SETTLED_BINS = 4  # between the onsets, and the ends, that are tried for a course that settles
_RUN_INS = np.geomspace(0.006, 0.33, 24)  # of the record
_CALM = 30  # values, at least, of which the healthy scatter is taken
_RUN_IN_CHARGE = 25  # in variances; a run-in that came free would swallow early wear


class Course(NamedTuple):
    kind: str
    onset: float
    onset_sd: float
    end: float  # where it settled, or the last value
    before: float
    size: float
    size_sd: float
    rate: float
    rate_sd: float
    shape: np.ndarray  # of the course that fits best, at each value, from 0 to 1
    run_in: np.ndarray  # what the run-in adds to each value
    fitted: np.ndarray
    scatter: float  # about the course, before the onset
    futures: np.ndarray  # rows of weight, onset, power, value before, size and its sd


def binned(y: np.ndarray, bins: int) -> np.ndarray:
    """The means of equal parts of `y`, or of each of its columns."""
    edges = np.linspace(0, len(y), bins + 1)
    whole, sums = np.minimum(edges.astype(int), len(y) - 1), np.cumsum(y, 0) - y
    sums = sums[whole] + (y[whole].T * (edges - whole)).T
    return np.diff(sums, axis=0) * bins / len(y)


class _Family(NamedTuple):
    """All courses and run-ins on a number of bins. Times are shares of the record."""

    kinds: np.ndarray
    onsets: np.ndarray
    ends: np.ndarray
    powers: np.ndarray
    shapes: np.ndarray  # less their means
    means: np.ndarray
    run_ins: np.ndarray  # less their means, and of length 1; the first is none
    overlaps: np.ndarray  # of each run-in with each shape
    leverages: np.ndarray  # the squared length of a shape, less its part along the run-in


@lru_cache(8)
def _family(bins: int) -> _Family:
    onsets, x = np.arange(bins) / bins, (np.arange(bins) + 0.5) / bins
    first, last = np.multiply(np.triu_indices(bins // _SETTLED_BINS, 1), _SETTLED_BINS / bins)
    counts = [bins, bins, bins, bins, len(first)]
    kinds = np.repeat([_SUDDEN, _STEADY, _QUICKENING, _QUICKENING, _SETTLED], counts)
    powers = np.repeat([0, 1, 2, 3, 1], counts)
    onsets, ends = np.r_[np.tile(onsets, 4), first], np.r_[np.ones(4 * bins), last]
    shapes = _shapes(x, onsets, ends, powers)
    means = shapes.mean(1)
    shapes -= means[:, None]
    run_ins = np.exp(-x / _RUN_INS[:, None])
    run_ins -= run_ins.mean(1, keepdims=True)
    run_ins = np.vstack([0 * x, run_ins / np.linalg.norm(run_ins, axis=1, keepdims=True)])
    overlaps = run_ins @ shapes.T
    leverages = np.maximum(np.sum(shapes**2, 1) - overlaps**2, 1e-9)
    return _Family(kinds, onsets, ends, powers, shapes, means, run_ins, overlaps, leverages)


def _shapes(x: np.ndarray, onsets: np.ndarray, ends: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """A row for each course, from 0 to 1."""
    grown = ((x - onsets[:, None]) / (ends - onsets)[:, None]).clip(0, 1)
    return np.where(grown > 0, grown ** powers[:, None], 0)


def fitted(y: np.ndarray, resolution: float, may_run_in: bool = True) -> Course:
    count, bins = len(y), min(_BINS, len(y))
    family, means = _family(bins), binned(y - y.mean(), bins)
    early = family.run_ins @ means
    sizes = (family.shapes @ means - family.overlaps * early[:, None]) / family.leverages
    explained = (sizes**2 * family.leverages + early[:, None] ** 2) * count / bins
    brief = (family.onsets * count > count - FEWEST_AFTER) | (
        (family.ends * (family.kinds != _SUDDEN) + family.onsets) * count < FEWEST_AFTER
    )
    explained[:, brief] = -np.inf
    explained[1:] -= 0 if may_run_in else np.inf

    def parts(row: int, best: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, chosen = (np.arange(count) + 0.5) / count, [best]
        shape = _shapes(x, family.onsets[chosen], family.ends[chosen], family.powers[chosen])[0]
        decay = np.exp(-x / _RUN_INS[row - 1]) * bool(row)
        design = np.column_stack([np.ones(count), shape, decay])
        weights = np.linalg.lstsq(design, y)[0]
        return shape, decay * weights[2], design @ weights

    # Values that follow each other are alike, so slow swings about the course set the noise.
    residuals = y - parts(*np.unravel_index(explained.argmax(), explained.shape))[2]
    slow = np.sum(binned(residuals, _BLOCKS) ** 2) * count / _BLOCKS / (_BLOCKS - 4)
    scatter = float(np.sqrt(residuals @ residuals / (count - 4)))
    variance = max(scatter**2, slow, resolution**2 / 10, 1e-300)

    explained[1:] -= _RUN_IN_CHARGE * variance
    row, best = np.unravel_index(explained.argmax(), explained.shape)
    kinds, sizes, explained = family.kinds, sizes[row], explained[row]
    weights = np.exp((explained - explained[best]) / (2 * variance))
    weights *= (_PRIORS / np.bincount(kinds, minlength=4).clip(1))[kinds]
    weights /= weights.sum()
    kind = int(np.bincount(kinds, weights).argmax())
    shape, run_in, curve = parts(int(row), int(best))
    onsets, ends, powers = family.onsets * count - 0.5, family.ends * count - 1, family.powers
    powers = powers * (kinds != _SETTLED)
    size_sds = np.sqrt(variance * bins / count / family.leverages[row])
    speeds = powers / np.maximum(count - 1 - onsets, 1)
    befores = y.mean() - run_in.mean() - sizes * family.means

    def averaged(values: np.ndarray, sds: np.ndarray, among: np.ndarray) -> tuple[float, float]:
        mean = np.average(values, weights=weights * among)
        spread = np.average((values - mean) ** 2 + sds**2, weights=weights * among)
        return float(mean), float(np.sqrt(spread))

    every, alike = np.ones(len(kinds)), (powers > 0) == (kind in (_STEADY, _QUICKENING))
    spacings = np.where(kinds == _SETTLED, _SETTLED_BINS, 1) * count / bins
    onset, onset_sd = averaged(onsets, spacings / 12**0.5, every)
    if kind == _SUDDEN:  # which is seen to the value
        onset, onset_sd = _jump(y - run_in, onset, 2 * onset_sd + count / bins, variance)
    futures = np.c_[weights, onsets, powers, befores, sizes, size_sds]
    return Course(
        KINDS[kind],
        onset,
        onset_sd,
        onset if kind == _SUDDEN else averaged(ends, 0 * every, kinds == kind)[0],
        float(weights @ befores),
        *averaged(sizes, size_sds, every),
        *averaged(sizes * speeds, size_sds * speeds, alike),
        shape,
        run_in,
        curve,
        min(scatter, float(np.std(residuals[: max(int(onset), count // 4, _CALM)], ddof=2))),
        futures[(powers > 0) & (weights > 1e-4)],
    )


def _jump(y: np.ndarray, near: float, reach: float, variance: float) -> tuple[float, float]:
    before = np.arange(1, len(y))
    explained = np.cumsum(y - y.mean())[:-1] ** 2 * len(y) / (before * (len(y) - before))
    explained[np.abs(before - near) > reach + 1] = -np.inf
    weights = np.exp((explained - explained.max()) / (2 * variance))
    onset = np.average(before, weights=weights)
    return float(onset), float(np.sqrt(np.average((before - onset) ** 2, weights=weights) + 1 / 12))
