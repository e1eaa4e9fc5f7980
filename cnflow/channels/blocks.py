"""Which samples of a channel were analysed: a count and a checksum for each short block of time.

That is enough to tell later, for any stretch, whether its samples are the same, corrected or
absent, whatever has happened to the files that held them. A block holds 100 to 200 samples, or a
512th of its period if that is more; one with fewer samples at hand than it had is absent.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from cnflow.channels.groups import ChannelGroup
from cnflow.detector.channel import samples_needed
from cnflow.missing import OVERFLOW
from cnflow.options import DEFAULT_MIN_SUPPORT
from cnflow.results import spans
from cnflow.results.layout import Tick, ticks
from cnflow.results.spans import Span
from cnflow.results.tallies import Blocks, block_type, scrambled

_COUNTS = ("used", "missing", "checksum")
_ENDS_STEPS = 1.5  # a block's first and last sample must be at hand to within this
_ESTIMATE_ERROR = 2  # samples, in the count of a block that has no checksum


def tally(group: ChannelGroup, width: Tick, seen: Mapping[str, Blocks]) -> list[Any]:
    """The group's samples as blocks that straddle none of those `seen`; lazy if the samples are.

    Give the computed result to `by_channel`.
    """
    assert group.axis is not None
    values, times = group.values.data, group.axis.data
    names = np.array(group.names, object).reshape(values.shape[:-1])
    if not isinstance(values, da.Array):
        return [_tally(np.asarray(times), values, names.ravel().tolist(), width, seen)]
    times = da.asarray(times).rechunk(values.chunks[-1:]).to_delayed()
    found = []
    for index, where, chunk in zip(
        np.ndindex(values.numblocks),
        da.core.slices_from_chunks(values.chunks),
        values.to_delayed().ravel(),
        strict=True,
    ):
        own = np.ravel(names[where[:-1]]).tolist()
        known = {name: seen[name] for name in own if name in seen}
        found.append(dask.delayed(_tally, pure=False)(times[index[-1]], chunk, own, width, known))
    return found


def by_channel(tallies: Sequence[Mapping[str, Blocks]]) -> dict[str, Blocks]:
    parts = defaultdict(list)
    for each in tallies:
        for name, blocks in each.items():
            parts[name].append(blocks)
    return {name: np.concatenate(own) for name, own in parts.items()}


def _tally(
    times: np.ndarray, values: np.ndarray, names: list[str], width: Tick, seen: Mapping[str, Blocks]
) -> dict[str, Blocks]:
    dtype, times = block_type("M" if times.dtype.kind == "M" else "f"), ticks(times)
    if not len(times):
        return dict.fromkeys(names, np.zeros(0, dtype))
    on_grid = np.r_[True, np.diff(times // width) != 0, True]
    stamps, found = scrambled(np.ascontiguousarray(times).view(np.uint64)), {}
    for name, row in zip(names, values.reshape(len(names), -1), strict=True):
        begins = on_grid.copy()
        if name in seen:
            begins[np.searchsorted(times, seen[name]["first"])] = True
            begins[np.searchsorted(times, seen[name]["last"], "right")] = True
        edges = np.flatnonzero(begins)
        row = row.astype(np.float64) + 0.0  # makes -0 into 0
        valid = np.abs(row) < OVERFLOW
        rows = np.flatnonzero(valid)
        before = np.searchsorted(rows, edges)
        blocks = found[name] = np.zeros(len(edges) - 1, dtype)
        blocks["used"], blocks["exact"] = np.diff(before), True
        blocks["missing"] = np.diff(edges) - blocks["used"]
        blocks["checksum"] = np.add.reduceat(
            scrambled(row.view(np.uint64) ^ stamps) * valid, edges[:-1]
        )
        first, last, filled = edges[:-1].copy(), edges[1:] - 1, blocks["used"] > 0
        first[filled], last[filled] = rows[before[:-1][filled]], rows[before[1:][filled] - 1]
        blocks["first"], blocks["last"] = times[first], times[last]
    return found


@dataclass(frozen=True)
class Comparison:
    """How one channel's samples at hand differ from those that were analysed before."""

    absent: list[Span]
    corrected: list[Span]
    added: list[Span]
    unknown: list[Span]  # at hand, but with no checksum to compare
    blocks: Blocks  # all that has now been seen


def compare(
    seen: Blocks, now: Blocks, width: Tick, intact: Sequence[Span], reread: Sequence[Span]
) -> Comparison:
    """`now` is a `tally`. At the times `intact` no input has changed or gone, and at the times
    `reread` fewer samples are the doing of other reading options."""
    blank, seen = seen[seen["used"] == 0], seen[seen["used"] > 0]
    valid = now[now["used"] > 0]
    low, high = _rows_within(valid, seen["first"], seen["last"])
    used, checksum = (_sums(valid[name], low, high) for name in ("used", "checksum"))
    same = (used == seen["used"]) & (checksum.astype(np.uint32) == seen["checksum"])
    step = (seen["last"] - seen["first"]) / np.maximum(seen["used"] - 1, 1)
    slack = _ENDS_STEPS * step
    whole = used > 0
    whole[whole] = (valid["first"][low[whole]] - seen["first"][whole] <= slack[whole]) & (
        seen["last"][whole] - valid["last"][high[whole] - 1] <= slack[whole]
    )
    added = valid[~_begins_in(valid, seen)]
    # Stamps that were corrected by a fraction of a step push one sample out of each block.
    if pushed := times_of(added[added["used"] == 1]):
        nearest = np.minimum(*(spans.distance(seen[end], pushed) for end in ("first", "last")))
        used += nearest < step
    whole &= used >= seen["used"] - np.where(seen["exact"], 0, _ESTIMATE_ERROR)
    vouched = ~seen["exact"] & _inside(seen, intact)
    absent = ~(whole | vouched | _inside(seen, reread))
    kept = seen[absent]
    blocks = _joined(now[~_begins_in(now, kept)], kept, width)
    # Rows with no valid sample are only counted, and by one block for each `width` of time.
    if len(kept):
        doubled = np.isin(blocks["first"] // width, kept["first"] // width)
        blocks = blocks[(blocks["used"] > 0) | ~doubled]
    if len(blank):
        blank = blank[~np.isin(blank["first"] // width, blocks["first"] // width)]
    return Comparison(
        absent=times_of(kept),
        corrected=times_of(seen[~absent & ~same & seen["exact"]]),
        added=times_of(added),
        unknown=times_of(seen[~absent & ~vouched & ~seen["exact"]]),
        blocks=in_order([kept, blocks, blank]) if len(kept) or len(blank) else blocks,
    )


def times_of(blocks: Blocks) -> list[Span]:
    return spans.united(zip(blocks["first"].tolist(), blocks["last"].tolist(), strict=True))


def in_order(parts: Sequence[Blocks]) -> Blocks:
    blocks = np.concatenate(parts)
    return blocks[np.argsort(blocks["first"], kind="stable")]


def starting_in(blocks: Blocks, low: Tick, high: Tick) -> Blocks:
    return blocks[(blocks["first"] >= low) & (blocks["first"] < high)]


def within(blocks: Blocks, low: Tick, high: Tick) -> Blocks:
    return in_order([blocks[(blocks["first"] >= low) & (blocks["last"] < high)]])


def usual_step(blocks: Blocks) -> float:
    """The time from one valid sample to the next, or 0 if they are too few to outvote a stray."""
    valid = blocks[blocks["used"] > 0]
    if valid["used"].sum() < samples_needed(DEFAULT_MIN_SUPPORT):
        return 0.0
    several = valid[valid["used"] > 1]
    steps = (several["last"] - several["first"]) / (several["used"] - 1)
    if 2 * len(several) < len(valid):  # a channel that is much slower than the machine's others
        steps = np.diff(valid["first"])
    return float(np.median(steps))


def rows_before(blocks: Blocks, times: np.ndarray) -> np.ndarray:
    """How many rows, valid or not, lie before each time, if a block's are evenly spaced."""
    rows = blocks["used"] + blocks["missing"]
    index = np.searchsorted(blocks["last"], times)
    counts = np.r_[0, np.cumsum(rows)][index]
    within = index < len(blocks)
    block, rows = blocks[index[within]], rows[index[within]]
    length = np.where(block["last"] > block["first"], block["last"] - block["first"], np.inf)
    share = np.maximum((times[within] - block["first"]) / length, 0)
    counts[within] += np.ceil(share * (rows - 1)).astype(np.int64)
    return counts


def valid_before(blocks: Blocks, times: np.ndarray) -> np.ndarray:
    """About how many valid samples lie before each time. A gap counts for nothing."""
    valid = blocks[blocks["used"] > 0]
    counts = np.cumsum(valid["used"])
    ends = (
        np.c_[valid["first"], valid["last"]].ravel(),
        np.c_[counts - valid["used"], counts].ravel(),
    )
    return np.interp(times, *ends) if len(valid) else np.zeros(np.shape(times))


def without(blocks: Blocks, holes: Sequence[Span]) -> Blocks:
    """Forget the samples at these times. What is left of a block that is cut is an estimate."""
    if not holes:
        return blocks
    touched = np.zeros(len(blocks), bool)
    for low, high in holes:
        touched |= (blocks["first"] <= high) & (blocks["last"] >= low)
    rests = [
        (low, high, *(round(n * (high - low) / (last - first)) for n in (used, missing)), 0, False)
        for first, last, used, missing, _, _ in blocks[touched].tolist()
        for low, high in spans.without([(first, last)], holes)
    ]
    return in_order([blocks[~touched], np.array(rests, blocks.dtype)])


def _rows_within(blocks: Blocks, lows: np.ndarray, highs: np.ndarray) -> tuple[Any, Any]:
    return np.searchsorted(blocks["first"], lows), np.searchsorted(blocks["first"], highs, "right")


def _sums(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    totals = np.r_[0, np.cumsum(values, dtype=np.int64)]
    return totals[high] - totals[low]


def _begins_in(parts: Blocks, blocks: Blocks) -> np.ndarray:
    if not len(blocks):
        return np.zeros(len(parts), bool)
    index = np.searchsorted(blocks["first"], parts["first"], "right") - 1
    return (index >= 0) & (parts["first"] <= np.maximum.accumulate(blocks["last"])[index])


def _inside(blocks: Blocks, times: Sequence[Span]) -> np.ndarray:
    """Which blocks lie wholly in one span."""
    if not times:
        return np.zeros(len(blocks), bool)
    lows, highs = (np.array(ends) for ends in zip(*times, strict=True))
    index = np.searchsorted(lows, blocks["first"], "right") - 1
    return (index >= 0) & (blocks["last"] <= highs[index])


def _joined(parts: Blocks, between: Blocks, width: Tick) -> Blocks:
    """One block for each `width` of time, or more where one of `between` lies in the way."""
    if not len(parts):
        return parts
    sides = np.searchsorted(between["first"], parts["first"])
    begins = np.r_[True, (np.diff(parts["first"] // width) != 0) | (np.diff(sides) != 0)]
    starts, number = np.flatnonzero(begins), np.cumsum(begins) - 1
    blocks = parts[starts]
    for name in _COUNTS:
        blocks[name] = np.add.reduceat(parts[name], starts)
    blocks["last"] = np.maximum.reduceat(parts["last"], starts)
    valid, number = parts[parts["used"] > 0], number[parts["used"] > 0]
    filled, first, count = np.unique(number, return_index=True, return_counts=True)
    blocks["first"][filled] = valid["first"][first]
    blocks["last"][filled] = valid["last"][first + count - 1]
    return blocks
