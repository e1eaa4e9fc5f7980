"""Whether a feature has changed for good, since which cycle, and where it is heading.

Each *course* is flat until its onset. Then it jumps, grows steadily or ever faster, or grows and
settles. All are fitted, and weighed by how well they fit; so the doubt about the course is part
of the doubt about the onset and about the future.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

FEWEST_CYCLES = 20
KINDS = ("sudden", "steady", "quickening", "settled")
_SUDDEN, _STEADY, _QUICKENING, _SETTLED = range(4)
_PRIORS = np.array([0.3, 0.4, 0.1, 0.2])
_BINS, _BLOCKS = 160, 12
_FEWEST_AFTER = 6  # cycles; a briefer change is a few odd cycles
_SIGNIFICANT = 6.0
_LEAST_SCATTERS, _LEAST_SHARE = 1.5, 0.15  # a change must reach one of these, and be resolved
_FURTHEST = 10  # times as far as it has grown: nothing is said of later cycles


class Change(NamedTuple):
    """Cycles count from the first of all."""

    kind: str
    first: int  # of the cycles that were fitted
    onset: float
    onset_sd: float
    end: float  # the cycle at which it settled, or the last
    before: float
    size: float
    size_sd: float
    rate: float
    rate_sd: float
    scatter: float
    significance: float
    futures: np.ndarray  # rows of weight, onset, power, value before, size and its sd

    def course(self, cycles: np.ndarray) -> np.ndarray:
        kind, onset, end = (
            np.array([v]) for v in (KINDS.index(self.kind), self.onset - 0.5, self.end)
        )
        return self.before + self.size * _shapes(cycles, kind, onset, end)[0]


def latest_change(values: np.ndarray, resolution: float) -> Change | None:
    """Over all cycles; or else over the last quarter, sixteenth and so on, after a mixed past."""
    cycles = np.flatnonzero(np.isfinite(values))
    if len(cycles) < FEWEST_CYCLES:
        return None
    y, count = _tamed(values[cycles], resolution), len(cycles)
    while count >= (FEWEST_CYCLES if count == len(cycles) else 3 * FEWEST_CYCLES):
        change = _fitted(cycles[-count:], y[-count:], resolution)
        least = min(_LEAST_SCATTERS * change.scatter, _LEAST_SHARE * abs(change.before))
        large = abs(change.size) >= max(least, 2 * resolution)
        if large and change.significance >= _SIGNIFICANT and _is_new(cycles, y, change):
            return change
        count //= 4
    return None


def _tamed(y: np.ndarray, resolution: float) -> np.ndarray:
    """With odd cycles drawn in towards their neighbours."""
    middle = pd.Series(y).rolling(2 * _FEWEST_AFTER - 1, center=True, min_periods=1).median()
    middle = middle.to_numpy(copy=True)
    middle[:_FEWEST_AFTER] = middle[_FEWEST_AFTER - 1]  # or a few odd ones would be its past
    reach = 3.5 * np.quantile(np.abs(y - middle), 0.68) + resolution
    return y.clip(middle - reach, middle + reach)


def _is_new(cycles: np.ndarray, y: np.ndarray, change: Change) -> bool:
    """Whether it has left its past range, in which it may swing with the day or the shift."""
    past, since = y[cycles < change.onset], np.sum(cycles >= change.onset)
    window = max(int(since) // 10, _FEWEST_AFTER)
    if len(past) < 2 * _FEWEST_AFTER:
        return True
    earlier = max(min(window, len(past) // 4), _FEWEST_AFTER)
    sign, levels = np.sign(change.size), pd.Series(past).rolling(earlier).mean()
    beyond = sign * y[-window:].mean() - (sign * levels).max()
    return bool(beyond > 0.25 * abs(change.size))


@cache
def _courses(bins: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each course's kind, its onset in bins, and the bin at which it settles."""
    onsets = np.arange(bins)
    first, last = (each * 3 for each in np.triu_indices(bins // 3, 1))
    kinds = np.repeat(np.arange(4), [bins, bins, bins, len(first)])
    return kinds, np.r_[onsets, onsets, onsets, first], np.r_[np.full(3 * bins, bins), last]


def _shapes(x: np.ndarray, kinds: np.ndarray, onsets: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A row for each course, from 0 to 1."""
    grown = ((x - onsets[:, None]) / np.maximum(ends - onsets, 1e-9)[:, None]).clip(0, 1)
    grown[kinds == _QUICKENING] **= 2
    grown[kinds == _SUDDEN] = grown[kinds == _SUDDEN] > 0
    return grown


def _fitted(cycles: np.ndarray, y: np.ndarray, resolution: float) -> Change:
    bins, last = min(_BINS, len(y)), cycles[-1]
    firsts = np.arange(bins) * len(y) // bins
    counts = np.diff(firsts, append=len(y))
    x, means = (np.add.reduceat(each, firsts) / counts for each in (cycles, y - y.mean()))
    borders = np.append(cycles[firsts] - 0.5, last)
    kinds, onsets, ends = _courses(bins)
    lasting = (firsts[onsets] <= len(y) - _FEWEST_AFTER) & (
        (kinds != _SUDDEN) | (firsts[onsets] >= _FEWEST_AFTER)
    )
    kinds, onsets, ends = kinds[lasting], borders[onsets[lasting]], borders[ends[lasting]]
    shapes = _shapes(x, kinds, onsets, ends)
    centres = shapes @ counts / len(y)
    leverages = np.maximum(shapes**2 @ counts - len(y) * centres**2, 1e-12)
    sizes = shapes @ (counts * means) / leverages
    explained = sizes**2 * leverages

    # Cycles that follow each other are alike, so slow swings about the course set the noise.
    best = explained.argmax(keepdims=True)
    residuals = (
        y
        - y.mean()
        - sizes[best] * (_shapes(cycles, kinds[best], onsets[best], ends[best])[0] - centres[best])
    )
    blocks = np.array_split(residuals, _BLOCKS)
    slow = sum(block.sum() ** 2 / len(block) for block in blocks) / (_BLOCKS - 4)
    scatter = float(np.sqrt(residuals @ residuals / (len(y) - 4)))
    variance = max(scatter**2, slow, resolution**2 / 10)

    weights = np.exp((explained - explained.max()) / (2 * variance))
    weights *= (_PRIORS / np.bincount(kinds, minlength=4).clip(1))[kinds]
    weights /= weights.sum()
    kind = int(np.bincount(kinds, weights).argmax())
    powers = np.array([0, 1, 2, 0])[kinds]
    size_sds, speeds = np.sqrt(variance / leverages), powers / np.maximum(last - onsets, 1)
    befores = y.mean() - sizes * centres

    def averaged(values: np.ndarray, sds: np.ndarray, among: np.ndarray) -> tuple[float, float]:
        mean = np.average(values, weights=weights * among)
        return float(mean), float(
            np.sqrt(np.average((values - mean) ** 2 + sds**2, weights=weights * among))
        )

    every, alike = np.ones(len(kinds)), (powers > 0) == (kind in (_STEADY, _QUICKENING))
    onset, onset_sd = averaged(onsets, every * counts.mean() / 12**0.5, every)
    if kind == _SUDDEN:  # which is seen to the cycle
        onset, onset_sd = _jump(cycles, y, onset, 2 * onset_sd + counts.max(), variance)
    return Change(
        KINDS[kind],
        int(cycles[0]),
        onset,
        onset_sd,
        averaged(ends, 0 * every, kinds == kind)[0],
        float(weights @ befores),
        *averaged(sizes, size_sds, every),
        *averaged(sizes * speeds, size_sds * speeds, alike),
        scatter,
        float(np.sqrt(explained.max() / variance)),
        np.c_[weights, onsets, powers, befores, sizes, size_sds][(powers > 0) & (weights > 1e-6)],
    )


def _jump(
    cycles: np.ndarray, y: np.ndarray, near: float, reach: float, variance: float
) -> tuple[float, float]:
    before = np.arange(1, len(y))
    explained = np.cumsum(y - y.mean())[:-1] ** 2 * len(y) / (before * (len(y) - before))
    explained[np.abs(cycles[1:] - near) > reach + np.abs(cycles[1:] - near).min()] = -np.inf
    weights = np.exp((explained - explained.max()) / (2 * variance))
    onset = np.average(cycles[1:], weights=weights)
    return float(onset), float(
        np.sqrt(np.average((cycles[1:] - onset) ** 2, weights=weights) + 1 / 12)
    )


def cycles_at(change: Change, limit: float, last: int) -> np.ndarray:
    """If it goes on growing: the median and the 95 % interval of the cycle that reaches `limit`."""
    weights, onsets, powers, befores, sizes, sds = change.futures.T[..., None]
    sizes = sizes + sds * ndtri((np.arange(41) + 0.5) / 41)
    shares = (limit - befores) / sizes
    at = np.where(shares > 0, onsets + (last - onsets) * np.abs(shares) ** (1 / powers), np.inf)
    weights = np.broadcast_to(weights, at.shape).ravel()
    cycles = np.quantile(at.ravel(), [0.5, 0.025, 0.975], weights=weights, method="inverted_cdf")
    return np.where(cycles - last > _FURTHEST * (last - change.onset), np.inf, cycles.clip(last))
