"""Tiles, halos and seams: the fixed grid on which a record is analysed.

The grid depends on the record's length and on the options alone, never on the input's chunks,
so the table is the same for any chunking. A tile is read with a halo on both sides, and reports
the knots in its core and within a margin beyond it.

    tile 0    [········· core ·········|halo]
    tile 1                        [halo|········· core ·········|halo]
                                       ↑ seam

A change to the detector that lets a decision reach further must widen `halo_samples` too.
"""

from itertools import pairwise

import numpy as np

from cnflow.options import DEFAULT_MAX_SUPPORT, DetectOptions
from cnflow.tiling.tile import Tile, TileResult

# A knot's window, its neighbours' windows and its noise estimate lie within this many supports.
_HALO_SUPPORTS = 8
_CORE_HALOS = 16  # so halos add an eighth to the work
_SEAM_SHARE = 8  # neighbouring tiles agree on their seam within this fraction of a halo


def halo_samples(options: DetectOptions) -> int:
    """How far away a sample can lie and still bear on a knot."""
    support = max(options.max_support, DEFAULT_MAX_SUPPORT)
    return _HALO_SUPPORTS << (support - 1).bit_length()


def tiles(length: int, halo: int) -> list[Tile]:
    """Cores of equal length; the last takes the remainder."""
    core = _CORE_HALOS * halo
    borders = [core * k for k in range(max(round(length / core), 1))] + [length]
    return [
        Tile(max(first - halo, 0), first, stop, min(stop + halo, length), halo // _SEAM_SHARE)
        for first, stop in pairwise(borders)
    ]


def stitch(results: list[TileResult]) -> np.ndarray:
    """The knots of consecutive tiles, each exactly once.

    Two tiles may place one knot on either side of their common border. So each channel is cut
    not at the border but in the widest stretch near it where neither tile has a knot.
    """
    keeps = [np.ones(len(result.knots), bool) for result in results]
    for k, (left, right) in enumerate(pairwise(results)):
        border, margin = left.tile.core_stop, left.tile.margin
        near_left = left.knots["sample"] >= border - margin
        near_right = right.knots["sample"] < border + margin
        for row in np.union1d(left.knots["row"][near_left], right.knots["row"][near_right]):
            ours = near_left & (left.knots["row"] == row)
            theirs = near_right & (right.knots["row"] == row)
            ends = [border - margin - 1, border + margin]
            samples = np.sort([*ends, *left.knots["sample"][ours], *right.knots["sample"][theirs]])
            cut = samples[np.argmax(np.diff(samples))]
            keeps[k][ours] = left.knots["sample"][ours] <= cut
            keeps[k + 1][theirs] = right.knots["sample"][theirs] > cut
    return np.concatenate([result.knots[keep] for result, keep in zip(results, keeps, strict=True)])
