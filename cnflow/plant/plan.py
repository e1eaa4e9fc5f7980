"""Decide what is due, from the ledger and a listing of the inputs. Nothing here touches a file.

Time is counted in *cells* of one to two times `CELL_SAMPLES` samples. A cell lasts a day times a
power of two, so the periods depend on the sampling rate alone: not on how the record is split into
files, nor on which came first. Margins count only cells with samples, and so reach across outages.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from operator import attrgetter

import numpy as np

from cnflow.options import DEFAULT_MAX_SUPPORT
from cnflow.plant.inputs.input import Input, Listing, Timeline
from cnflow.plant.store.ledger import Dropped, Entry, known_inputs
from cnflow.results.layout import DAY, SECOND, Tick
from cnflow.results.methods import Method
from cnflow.results.spans import Span, united

CELL_SAMPLES = 1600  # puts no usual rate, such as 1 s or 15 min, on the edge between two grids
_MARGIN_SUPPORTS = 1.5  # the widest fit of a knot on the border, and room to move the border
_PERIOD_MARGINS = 2  # longer periods waste less on margins, but redo more on each arrival
_SLOW_MARGIN_PERIODS = 4  # a channel that is slower than the rest gets at most this margin
_SHORTEST_CELL = DAY >> 16  # 1.3 s: the last halving that leaves whole nanoseconds
# Fast sampling gets longer periods than it needs, so that a year is not a million files.
_SHORT_PERIOD, _SHORTEST_PERIOD = DAY >> 4, DAY >> 7  # 90 min, and 11 min above 1.2 kHz
_SHORT_NUMERIC_PERIOD = 4096.0  # about as long, if the numbers are seconds
_CELL_BLOCKS, _MOST_BLOCKS = 16, 512  # the ledger's blocks in a cell, and at most in a period


@dataclass(frozen=True)
class Period:
    """Its knots lie from `start` to `stop`, and are found on the samples from `low` to `high`."""

    start: Tick
    stop: Tick
    low: Tick
    high: Tick
    furthest_cut: Tick  # a knot on the border may move `stop` up to here
    present: Sequence[Input]  # the files that reach into it or its margins
    dropped: Sequence[Dropped]
    due: bool
    forced: bool  # by a backfill
    tied: bool  # a stored result holds knots of this period and the one before
    settled: bool  # it is only being closed: the last analysis had just the samples of its window


@dataclass(frozen=True)
class Plan:
    periods: Sequence[Period]
    block_width: Tick
    recent_start: Tick  # of the samples that later arrivals will need, or of enough of them
    entries: Sequence[Entry]  # in order

    def starting_in(self, low: Tick, high: Tick) -> list[Entry]:
        first, stop = (bisect_left(self.entries, at, key=attrgetter("start")) for at in (low, high))
        return list(self.entries[first:stop])

    def reaching_into(self, low: Tick, high: Tick) -> list[Entry]:
        """None reaches beyond the result that follows it."""
        first = max(bisect_left(self.entries, low, key=attrgetter("start")) - 2, 0)
        since = self.entries[first].start if self.entries else low
        return [each for each in self.starting_in(since, high) if each.reach > low]


def plan(
    entries: Sequence[Entry],
    listing: Listing,
    method: Method,
    max_support: int,
    dropped: Sequence[Dropped] = (),
    backfill: Span | None = None,
) -> Plan:
    """All of a machine's periods. An input that has gone makes none of them due."""
    inputs = Timeline({*listing.present, *listing.unrevised(known_inputs(entries))})
    grid, present = _Grid(inputs.all, max_support), set(listing.present)
    starts, stored = grid.starts(), [entry.start for entry in entries]
    borders = [*starts, np.inf, np.inf]
    periods: list[Period] = []
    reach: Tick = -np.inf  # of the stored results that do not stop where their period does
    for start, stop, next_stop in zip(borders, borders[1:], borders[2:], strict=False):
        low, high = grid.margins(start, stop, inputs.overlapping(start, stop))
        own = entries[bisect_left(stored, start) if periods else 0 : bisect_left(stored, stop)]
        at_hand = [each for each in inputs.overlapping(low, high) if each in present]
        drops = _meeting(dropped, low, high)
        has_samples = any(each.overlaps(start, stop) for each in at_hand)
        due, settled = has_samples, False
        if own:
            shape, entry = [(each.start, each.stop) for each in own], own[0]
            analysed = entry.analysed
            changed = (
                any(each.new_from(analysed) < high for each in set(at_hand).difference(analysed))
                or (has_samples and not entry.methods[-1].has_options_of(method))
                or _meeting(entry.dropped, low, high) != drops
                or listing.unrevised(entry.inputs) != list(entry.inputs)
            )
            due = changed or shape != [(start, stop)]
            closes = shape == [(start, np.inf)] and entry.reach <= high < np.inf
            settled = closes and not changed and grid.suits(entry.inputs)
        chosen = backfill is None or (start < backfill[1] and stop > backfill[0])
        forced = backfill is not None and chosen and has_samples
        # Samples that move must be taken from their old place and put in the new in one step.
        due = forced or (due and (chosen or bool(listing.revisions)))
        room = min(grid.margin * grid.cell, next_stop - stop) if stop < np.inf else 0
        times = start, stop, low, high, stop + room / 2
        periods.append(
            Period(*times, at_hand, drops, due, forced, reach > start, settled and not forced)
        )
        reach = max([reach, *(entry.reach for entry in own if entry.stop != stop)])
    recent_start = max(periods[-1].low, grid.recent_start())
    return Plan(_with_tied_ones_due(periods), grid.block_width, recent_start, entries)


def _with_tied_ones_due(periods: Sequence[Period]) -> list[Period]:
    groups: list[list[Period]] = []
    for period in periods:
        if not period.tied:
            groups.append([])
        groups[-1].append(period)
    due = {each.start for group in groups if any(p.due for p in group) for each in group}
    return [replace(each, due=each.start in due) for each in periods]


def _meeting(dropped: Iterable[Dropped], low: Tick, high: Tick) -> list[Dropped]:
    return [each for each in dropped if each.start < high and each.end > low]


class _Grid:
    def __init__(self, inputs: Sequence[Input], max_support: int) -> None:
        self.kind = inputs[0].kind
        self.cell = self._cell_for(_usual_step(inputs))
        support = max(max_support, DEFAULT_MAX_SUPPORT)  # noise is judged on no fewer samples
        self.margin = math.ceil(_MARGIN_SUPPORTS * support / CELL_SAMPLES)
        self.period = self.cell * 2 ** math.ceil(math.log2(_PERIOD_MARGINS * self.margin))
        shortest: Tick = _SHORTEST_PERIOD if self.cell == _SHORTEST_CELL else _SHORT_PERIOD
        if self.kind == "f":
            shortest = _SHORT_NUMERIC_PERIOD * min(self.cell, 1.0)
        self.period = max(self.period, shortest)
        stretches = (stretch for each in inputs for stretch in each.stretches)
        self._runs = united(((a // self.cell, b // self.cell + 1) for a, b in stretches))
        self._counts = [0, *accumulate(stop - first for first, stop in self._runs)]

    @property
    def block_width(self) -> Tick:
        width = max(self.cell / _CELL_BLOCKS, self.period / _MOST_BLOCKS)
        return width if self.kind == "f" else int(width)

    def suits(self, inputs: Sequence[Input]) -> bool:
        """Whether these inputs alone would give the same cells."""
        return self._cell_for(_usual_step(inputs)) == self.cell

    def starts(self) -> list[Tick]:
        """Where periods start. The last runs on until a whole margin lies beyond its border."""
        cells = self.period // self.cell
        numbers = {
            number
            for first, stop in self._runs
            for number in range(int(first // cells), int((stop - 1) // cells) + 1)
        }
        first, *later = (number * self.period for number in sorted(numbers))
        return [first, *(start for start in later if self._reach(start, self.margin) < np.inf)]

    def margins(self, start: Tick, stop: Tick, inputs: Iterable[Input]) -> Span:
        """Round the period from `start` to `stop`, whose own samples are in `inputs`."""
        slowest = self._cell_for(max((each.slowest_step for each in inputs), default=0))
        wanted = min(self.margin * slowest, _SLOW_MARGIN_PERIODS * self.period) // self.cell
        cells = max(self.margin, wanted)
        return self._reach(start, -cells), self._reach(stop, cells)

    def recent_start(self) -> Tick:
        return self._reach(self._runs[-1][1] * self.cell, -(2 + _PERIOD_MARGINS) * self.margin)

    def _reach(self, border: Tick, cells: Tick) -> Tick:
        """The time that lies a number of cells with samples from `border`, or an infinity."""
        if border == np.inf:
            return border
        cell = border // self.cell
        run = max(bisect_right(self._runs, (cell, np.inf)) - 1, 0)
        first, stop = self._runs[run]
        count = self._counts[run] + min(max(cell, first), stop) - first + cells
        if not 0 < count < self._counts[-1]:
            return math.copysign(np.inf, cells)
        run = bisect_right(self._counts, count) - 1
        return (self._runs[run][0] + count - self._counts[run]) * self.cell

    def _cell_for(self, step: float) -> Tick:
        if self.kind == "f":
            return 2.0 ** math.ceil(math.log2(CELL_SAMPLES * (step or 1)))
        doublings = math.ceil(math.log2(CELL_SAMPLES * (step or SECOND) / _SHORTEST_CELL))
        return _SHORTEST_CELL << max(doublings, 0)


def _usual_step(inputs: Sequence[Input]) -> float:
    """The step of the file that holds the median sample; between files, if each has one row."""
    known = sorted((each.step, each.samples) for each in inputs if each.step)
    if not known:
        between = np.diff(sorted({each.start for each in inputs}))
        return float(np.median(between)) if len(between) else 0.0
    totals = np.cumsum([samples for _, samples in known])
    return known[int(np.searchsorted(totals, totals[-1] / 2))][0]
