"""Which part of a cycle answers to which part of the typical one, by dynamic time warping."""

import numpy as np

from cnflow.compiled import kernel
from cnflow.cycling.curve import Curve

FRAMES = 96  # of the typical cycle, at most
LONGEST = 8  # typical cycles; whatever follows is taken for a pause
_STIFFNESS = 0.05  # what a frame must gain by being repeated or passed over


def align(
    curve: Curve, starts: np.ndarray, ends: np.ndarray, outline: np.ndarray, width: float
) -> np.ndarray:
    """For each cycle, and each frame of `outline`, by how much that comes later than it should."""
    counts = np.rint((ends - starts) / width).clip(1, LONGEST * len(outline)).astype(np.int64)
    firsts = np.cumsum(counts) - counts
    within = np.arange(counts.sum()) - np.repeat(firsts, counts)
    frames = curve.around(np.repeat(starts, counts) + (within + 0.5) * width, width)
    # A cycle may be larger or smaller as a whole, as far as its extremes can tell.
    low, high = np.minimum.reduceat(frames, firsts), np.maximum.reduceat(frames, firsts)
    usual = np.ptp(outline) or np.ptp(frames) or 1.0
    scale = np.clip(high - low, usual / 4, 4 * usual)
    frames = (frames - np.repeat(low, counts)) / np.repeat(scale, counts)
    outline = (outline - outline.min()) / usual
    # Or it would bend to fit the noise.
    noise = np.median(np.abs(np.diff(frames[:100_000], 2))) if len(frames) > 2 else 0.0
    stiffness = _STIFFNESS + noise**2
    matched = np.empty((len(starts), len(outline)))
    moves = np.empty((counts.max(), len(outline)), np.int8)
    _warp(
        frames, firsts, counts, outline, stiffness, moves, np.empty((2, len(outline) + 1)), matched
    )
    return (matched - np.arange(len(outline))) * width


@kernel
def _warp(
    frames: np.ndarray,
    firsts: np.ndarray,
    counts: np.ndarray,
    outline: np.ndarray,
    stiffness: float,
    moves: np.ndarray,
    totals: np.ndarray,
    matched: np.ndarray,
) -> None:
    size = len(outline)
    for cycle in range(len(firsts)):
        for j in range(size + 1):
            totals[0, j] = np.inf if j else 0.0
        for i in range(counts[cycle]):
            last, now = totals[i & 1], totals[1 - (i & 1)]
            now[0], value = np.inf, frames[firsts[cycle] + i]
            for j in range(size):
                cost = stiffness * (1 - 0.1 * j / size)  # in doubt, the end gives way
                dwell, skip = last[j + 1] + cost, now[j] + cost
                least = min(last[j], dwell, skip)
                moves[i, j] = 0 if least == last[j] else 1 if least == dwell else 2
                now[j + 1] = least + min(2 * (value - outline[j]) ** 2, 0.5)
        i, j, latest = counts[cycle] - 1, size - 1, counts[cycle] - 1
        while j >= 0:
            move = moves[i, j]
            if move != 1:
                matched[cycle, j] = (i + latest) / 2
            i, j = i - (move != 2), j - (move != 1)
            latest = latest if move == 1 else i
