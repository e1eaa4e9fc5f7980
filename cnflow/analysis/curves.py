"""Parts of a record as curves in memory, in which cycles are looked for."""

from collections.abc import Iterator

import numpy as np

from cnflow.channels.record import PIECE, Record
from cnflow.cycling.curve import Curve, liveliest
from cnflow.errors import InputError

_GLIMPSES = 8


def curve_of(record: Record, *stretches: tuple[int, int]) -> Curve | None:
    """These samples, averaged in blocks if they are more than a piece; None if under two."""
    block = max(-(-sum(stop - first for first, stop in stretches) // PIECE), 1)
    size = max(PIECE // block, 1) * block
    parts = [
        [_block_means(each, block) for each in piece]
        for stretch in stretches
        for piece in record.pieces(*stretch, size)
    ]
    x, y = map(np.concatenate, zip(*parts, strict=True)) if parts else (np.zeros(0),) * 2
    if (np.diff(x) < 0).any():
        raise InputError("time runs backwards; sort the data with sortby")
    return Curve(x, y) if len(x) > 1 and x[-1] > x[0] else None


def covering(record: Record, starts: np.ndarray, stops: np.ndarray) -> Curve | None:
    """The curve of some stretches of time, which come in order."""
    firsts, lasts = record.indices(starts, stops)
    lasts = np.maximum.accumulate(lasts)
    opens = np.flatnonzero(np.append(True, firsts[1:] > lasts[:-1]))
    return curve_of(record, *zip(firsts[opens], lasts[np.roll(opens, -1) - 1], strict=True))


def surveys(record: Record) -> Iterator[Curve]:
    """The whole; and if that had to be averaged, some lively stretches sample by sample."""
    views = [[(0, record.size)]]
    if record.size > PIECE:
        length = PIECE // (2 * _GLIMPSES)
        firsts = np.linspace(0, record.size - length, min(4 * _GLIMPSES, record.size // length))
        stretches = [(int(first), int(first) + length) for first in firsts]
        spreads = [y.std() if len(y) else 0 for _, y in (record.samples(*s) for s in stretches)]
        views.append([stretches[i] for i in liveliest(np.array(spreads), _GLIMPSES)])
    return (curve for view in views if (curve := curve_of(record, *view)) is not None)


def _block_means(values: np.ndarray, block: int) -> np.ndarray:
    if block == 1 or not len(values):
        return values
    firsts = np.arange(0, len(values), block)
    return np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
