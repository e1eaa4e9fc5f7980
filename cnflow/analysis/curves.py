"""Parts of a record as curves in memory, in which cycles are looked for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cnflow.channels.record import PIECE, Record
from cnflow.cycling.alignment import LONGEST
from cnflow.cycling.curve import Curve, liveliest
from cnflow.cycling.typical import MARGIN
from cnflow.errors import InputError

_GLIMPSES = 8
_MOST_STATES, _STATE_ROWS = 12, 4096
_TICKS = 12  # in a state's short stay


@dataclass(frozen=True, eq=False)
class _Held(Record):
    """Each row is repeated a tick later, from which a curve learns that it holds until the next."""

    tick: float

    def samples(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        x, y = super().samples(first, stop)
        later = x + np.minimum(self.tick, np.diff(x, append=x[-1:]) / 2)
        return np.c_[x, later].ravel(), np.repeat(y, 2)


def state_ticks(records: Mapping[str, Record]) -> dict[str, float]:
    """A fine enough step for each state or setpoint that has a row only when it changes."""
    ticks = {}
    for name, record in records.items():
        x, y = record.samples(0, min(record.size, _STATE_ROWS))
        steps = np.diff(x)[np.diff(x) > 0]
        if len(np.unique(y)) <= min(_MOST_STATES, len(steps) / 4) and len(steps):
            short, long = np.quantile(steps, [0.1, 0.9])
            if np.mean(np.diff(y) == 0) < 0.1 and long > 1.2 * short:
                ticks[name] = float(short / _TICKS)
    return ticks


def held(records: Mapping[str, Record], ticks: Mapping[str, float]) -> dict[str, Record]:
    return {
        name: _Held(own.group, own.position, own.origin, own.signposts, ticks[name])
        if name in ticks
        else own
        for name, own in records.items()
    }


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


def round_cycles(record: Record, starts: np.ndarray, ends: np.ndarray, span: float) -> Curve | None:
    """All that is looked at of these cycles."""
    margin = 2 * MARGIN * span
    return covering(record, starts - margin, np.minimum(ends, starts + LONGEST * span) + margin)


def batches(
    record: Record, starts: np.ndarray, ends: np.ndarray, span: float
) -> Iterator[tuple[slice, Curve]]:
    """Runs of cycles whose samples fill about half a piece, each with its curve if it has one."""
    margin = 2 * MARGIN * span
    firsts, lasts = record.indices(
        starts - margin, np.minimum(ends, starts + LONGEST * span) + margin
    )
    fresh = lasts - np.maximum(firsts, np.append(0, lasts[:-1]))
    cuts = np.flatnonzero(np.diff(np.cumsum(fresh) // (PIECE // 2), prepend=-1, append=-1))
    for rows in map(slice, cuts[:-1], cuts[1:]):
        if curve := round_cycles(record, starts[rows], ends[rows], span):
            yield rows, curve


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
