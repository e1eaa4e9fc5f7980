"""The signal as block means of 1, 2, 4 ... samples, with the noise of each level.

Four blocks make a *cell*, which the network judges at once, and four cells a *patch*, which has
one estimate of the noise. Blocks count samples, so a level is short where the clock is slow.
"""

from typing import NamedTuple

import numpy as np

from cnflow.compiled import inner, kernel
from cnflow.detector.vectors import rough_log2

CELL, PATCH = 4, 16  # blocks
SIDE = 8  # blocks on each side of a fit
MARGIN = 16  # zeros before the first bend, and after the last patch
# The columns of `Level.patches`. All but the two shares are logarithms to base 2.
OWN, NOISE, WHITE, QUANTUM, HELD, STRAIGHT = range(6)
_NOISE_PATCHES = 8  # on each side
_LEAST_SHARE = 0.03  # of the mean size nearby, which stands in for a difference of exactly 0
_LOG_OF_WHITE = 2.26  # the mean of the logarithms below, in white noise of sd 1
_ROUNDING = 2e-14  # of a value: what arithmetic in double precision may have done to it
RANGE = 2.0**40  # of the scaled signal, so that squares in single precision neither vanish nor grow


class Level(NamedTuple):
    block: int  # samples
    means: np.ndarray
    times: np.ndarray  # the blocks' mean times; empty on an even clock
    bends: np.ndarray  # second differences of the scaled means, which is all that a fit needs
    patches: np.ndarray


def halvings(values: np.ndarray, max_support: int) -> list[np.ndarray]:
    """Block means, up to those whose fit would exceed `max_support` or the record."""
    levels = [values]
    while len(below := levels[-1]) >= 2 * SIDE and SIDE << len(levels) <= max_support:
        levels.append(np.empty(len(below) // 2))
        _halve(below, levels[-1])
    return levels


def build(
    means: list[np.ndarray], times: list[np.ndarray] | None, scale: float, noise_sd: float | None
) -> list[Level]:
    """The levels of `halvings`, finest first. `scale` brings the signal's range to `RANGE`."""
    levels: list[Level] = []
    below = np.empty((0, 6), np.float32)
    for k, values in enumerate(means):
        count = -(-len(means[0]) // (PATCH << k))
        clock = np.empty(0) if times is None else times[k]
        bends = np.zeros(PATCH * count + 2 * MARGIN, np.float32)
        patches = np.empty((count, 6), np.float32)
        _bend(values, clock, scale, bends[MARGIN + 1 :])
        _measure_patches(values, bends, scale, np.empty(count + 2, np.float32), patches)
        _pool_noise(patches, below)
        if not k:
            _measure_resolution(values, bends, scale, patches)
        if noise_sd:
            patches[:, NOISE] = patches[:, WHITE] = np.log2(noise_sd * scale) - k / 2
        levels.append(Level(1 << k, values, clock, bends, below := patches))
    return levels


def variances(levels: list[Level], samples: np.ndarray, scale: float) -> np.ndarray:
    """A sample's variance by place, kind and level. The kinds are all noise, and its white part."""
    logs = [each.patches[samples // (PATCH * each.block), NOISE : WHITE + 1] for each in levels]
    blocks = np.array([each.block for each in levels])
    return (np.exp2(np.stack(logs, 2), dtype=float) / scale) ** 2 * blocks


@kernel
def _halve(values: np.ndarray, halved: np.ndarray) -> None:
    for i in range(len(halved)):
        halved[i] = 0.5 * (values[2 * i] + values[2 * i + 1])


@kernel
def _bend(y: np.ndarray, x: np.ndarray, scale: float, bends: np.ndarray) -> None:
    """Second differences, less what an uneven clock makes of the slope.

    Of the slopes before and after a block the gentler counts, and none if they disagree. So a
    line has no bend and a step has the same bends, on any clock.
    """
    for i in range(len(y) - 2):
        bends[i] = ((y[i + 2] - y[i + 1]) - (y[i + 1] - y[i])) * scale
    for i in range(len(x) - 2):
        before, after = max(i - 1, 0), min(i + 3, len(x) - 1)
        left = (y[i + 1] - y[before]) / (x[i + 1] - x[before] + 1e-100)
        right = (y[after] - y[i + 1]) / (x[after] - x[i + 1] + 1e-100)
        slope = max(min(left, right), min(max(left, right), 0.0))
        uneven = (x[i + 2] - x[i + 1]) - (x[i + 1] - x[i])
        bends[i] = ((y[i + 2] - y[i + 1]) - (y[i + 1] - y[i]) - slope * uneven) * scale


@inner
def _roughness(bends: np.ndarray, i: int) -> np.float32:
    """A fourth difference, which ignores any cubic."""
    at = np.uint64(i)
    middle = bends[at + np.uint64(1)]
    return abs(bends[at] - middle - middle + bends[at + np.uint64(2)])


@kernel
def _measure_patches(
    y: np.ndarray, bends: np.ndarray, scale: float, sizes: np.ndarray, patches: np.ndarray
) -> None:
    """Each patch's own noise, as a geometric mean, which a few knots hardly raise."""
    count = len(patches)
    for p in range(count):
        total = np.float32(0)
        for j in range(PATCH):
            total += _roughness(bends, MARGIN - 1 + PATCH * p + j)
        sizes[p + 1] = total
    sizes[0], sizes[count + 1] = sizes[1], sizes[count]
    for p in range(count):
        first = max(min(PATCH * p, len(y) - PATCH), 0)  # the last patch overlaps, to be whole
        nearby = (sizes[p] + sizes[p + 1] + sizes[p + 2]) / (3 * PATCH)
        least = np.float32(_LEAST_SHARE * nearby + 10 * _ROUNDING * abs(y[first]) * scale + 1e-12)
        bits = np.int64(0)
        for j in range(PATCH):
            bits += np.float32(_roughness(bends, MARGIN - 1 + first + j) + least).view(np.int32)
        patches[p, OWN] = bits / (PATCH << 23) - 127 - _LOG_OF_WHITE


@kernel
def _pool_noise(patches: np.ndarray, below: np.ndarray) -> None:
    """The noise round each patch, and the white part of it, which halving divides by √2."""
    count, total = len(patches), 0.0
    for p in range(-_NOISE_PATCHES, count):
        low, high = max(p - _NOISE_PATCHES, 0), min(p + _NOISE_PATCHES + 1, count)
        if p + _NOISE_PATCHES < count:
            total += patches[high - 1, OWN]
        if low > 0:
            total -= patches[low - 1, OWN]
        if p < 0:
            continue
        patches[p, NOISE] = patches[p, WHITE] = total / (high - low)
        if len(below):
            a, b = 2 * p, min(2 * p + 1, len(below) - 1)
            white = (below[a, WHITE] + below[b, WHITE] - 1) / 2
            patches[p, WHITE] = min(white, patches[p, NOISE] + 1)
            patches[p, QUANTUM] = min(below[a, QUANTUM], below[b, QUANTUM])
            patches[p, HELD] = (below[a, HELD] + below[b, HELD]) / 2
            patches[p, STRAIGHT] = (below[a, STRAIGHT] + below[b, STRAIGHT]) / 2


@kernel
def _measure_resolution(
    y: np.ndarray, bends: np.ndarray, scale: float, patches: np.ndarray
) -> None:
    """The least change of a value, and the shares of values that repeat or lie on a line."""
    for p in range(len(patches)):
        first = max(min(PATCH * p, len(y) - PATCH - 1), 0)
        values, own = y[first : first + PATCH + 1], bends[MARGIN + first :]
        rounding = np.float32(_ROUNDING * abs(y[first]) * scale)
        least, held, straight = np.inf, 0, 0
        for j in range(len(values) - 1):
            change = abs(values[j + 1] - values[j])
            least = min(least, change if change > 0 else np.inf)
            held += change == 0
            straight += abs(own[j]) <= rounding
        patches[p, QUANTUM] = rough_log2(np.float32(least * scale))
        patches[p, HELD], patches[p, STRAIGHT] = held / PATCH, straight / PATCH
