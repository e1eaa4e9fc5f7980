"""Bring a machine's stored cycles up to date, by the rule that holds for its knots.

A stored cycle is replaced only if all its samples are at hand. This runs before the knots, whose
plan says what is due; what is still to do is noted here first, so a killed run loses nothing.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from cnflow.analysis.cycles import described, learned, starts_in
from cnflow.analysis.record import records_of
from cnflow.cycling.alignment import LONGEST
from cnflow.cycling.courses import FEWEST_CYCLES
from cnflow.errors import InputError
from cnflow.patterns import named_by
from cnflow.plant import spans
from cnflow.plant.files import Files
from cnflow.plant.inputs import Input, Listing
from cnflow.plant.interruptions import Stop, retrying
from cnflow.plant.ledger import Dropped, times_of_channel
from cnflow.plant.life import Learned, Life
from cnflow.plant.machines import CycleOptions
from cnflow.plant.spans import Span
from cnflow.plant.window import Recent, spelling_free, window_samples
from cnflow.results import layout, write_knots
from cnflow.results.layout import DAY, SECOND, Tick, period_name, ticks
from cnflow.results.netcdf import read_table
from cnflow.results.selection import tick_range
from cnflow.results.stored_cycles import CYCLES, joined, lives

_LEARNING_SAMPLES = 2**23
_FILE_CYCLES, _SHORTEST_FILE = 4096, DAY >> 4
_FILE_EXAMPLES = 12
_NEAR = 0.2  # of the work of a cycle: starts as close as this are the same


def owe_cycles(folder: Path, due: Sequence[Span]) -> None:
    """While its cycles are switched off, a machine that has had some notes what they will lack."""
    for start, each in lives(folder):
        if due and each.is_dir():
            Life.opened(each, start, np.inf).owe(due)


@dataclass
class CyclePass:
    options: CycleOptions
    folder: Path  # the machine's
    files: Files
    listing: Listing
    known: Sequence[Input]  # all that were ever analysed
    recent: Recent
    dropped: Sequence[Dropped]
    kind: str
    forced: bool  # by a backfill
    stop: Stop
    notes: list[str] = field(default_factory=list)

    def work(self, due: Sequence[Span]) -> Life:
        """Returns the present life."""
        starts = dict(lives(self.folder))
        for overhaul in self.options.overhauls:
            start = tick_range(overhaul, None, self.kind)[0]
            start = start // SECOND * SECOND if self.kind == "M" else start
            starts[start] = self.folder / CYCLES / period_name(start, self.kind).removesuffix(".nc")
        borders = pairwise([*sorted(starts), np.inf])
        all_lives = [Life.opened(starts[start], start, end) for start, end in borders]
        for life in all_lives:
            life.owe(due)
        for life in all_lives:
            at_hand = spans.common(life.due, spans.clipped(self._at_hand, life.start, life.end))
            if life.due and (life.learned or (at_hand and self._learn(life))):
                for start, stop in self._due_files(life):
                    self.stop.check()
                    self._refresh(life, start, stop)
                life.settle()
        present = next((life for life in all_lives[::-1] if life.learned), all_lives[0])
        if present.learned and present.learned.options != self._asked:
            self.notes.append(
                "its cycles are cut as when they were learned; to follow the new channel or "
                "starts, enter a day in cycles.overhauls"
            )
        return present

    @property
    def _asked(self) -> tuple[str | None, str | None]:
        return self.options.starts, self.options.channel

    @property
    def _at_hand(self) -> list[Span]:
        copied = [s for each in self.recent.inputs for s in each.covered]
        copied = spans.clipped(copied, self.recent.start, np.inf)
        return spans.united([*copied, *(s for each in self.listing.present for s in each.covered)])

    def _samples(self, low: Tick, high: Tick) -> list[xr.Dataset]:
        present = [each for each in self.listing.present if each.overlaps(low, high)]
        how = {"load": True, "forced": self.forced}
        return window_samples(low, high, present, self.files, self.recent, **how)

    def _learn(self, life: Life) -> bool:
        """From the first samples of the life; or if the machine stood still then, the newest."""
        times = spans.clipped(self._at_hand, life.start, life.end)
        step = min((each.step for each in self.listing.present if each.step), default=1)
        length = type(times[0][0])(_LEARNING_SAMPLES * step) if times else 0
        stretches = [(times[0][0], min(times[0][0] + length, life.end))] if times else []
        if times and times[-1][1] > times[0][0] + length:
            stretches.append((times[-1][1] - length, min(spans.after(times[-1][1]), life.end)))
        for stretch in stretches:
            for data in self._samples(*stretch)[:1]:
                records = records_of(data, None)
                model, starts = learned(records, *self._asked)
                if len(starts) > FEWEST_CYCLES and model.typicals:
                    model = described(records, model, starts, 0)[1]
                    units = {name: records[name].group.units for name in model.typicals}
                    usual = float(np.median(np.diff(starts)))
                    life.keep(Learned(model, usual, units, self._asked))
                    self.notes.append(f"its typical cycle was learned from {len(starts):,} cycles")
                    return True
        if times:
            self.notes.append(
                f"no cycles yet: the typical one is learned from over {FEWEST_CYCLES}"
            )
        return False

    def _ticks(self, length: float) -> Tick:
        return int(length * SECOND) + 1 if self.kind == "M" else length

    def _reach(self, life: Life) -> Tick:
        """How far after its start a cycle's features look."""
        assert life.learned
        longest = max(each.span for each in life.learned.model.typicals.values())
        return self._ticks(LONGEST * longest + life.learned.length)

    def _file_width(self, life: Life) -> Tick:
        assert life.learned
        length = _FILE_CYCLES * self._ticks(life.learned.length)
        if self.kind == "M":
            return _SHORTEST_FILE << max(math.ceil(math.log2(length / _SHORTEST_FILE)), 0)
        return 2.0 ** math.ceil(math.log2(length))

    def _due_files(self, life: Life) -> Iterator[Span]:
        """What is due, cut at the borders of the files."""
        width = self._file_width(life)
        stored = [(start, start + width) for start, _ in layout.period_files(life.folder)]
        due = spans.united((low - self._reach(life), high) for low, high in life.due)
        due = spans.common(due, spans.united([*self._at_hand, *stored]))
        for low, high in spans.clipped(due, life.start, life.end):
            for number in range(int(low // width), int(high // width) + 1):
                yield from spans.clipped([(low, high)], number * width, (number + 1) * width)

    def _refresh(self, life: Life, low: Tick, high: Tick) -> None:
        """The cycles that start from `low` to `high`, which lie in one file."""
        assert life.learned
        model, width = life.learned.model, self._file_width(life)
        near = self._ticks(_NEAR * min(each.work for each in model.typicals.values()))
        paths = [
            life.folder / period_name((low // width + k) * width, self.kind) for k in (0, -1, 1)
        ]
        own, *beside = (
            retrying(partial(read_table, p, ("cycles",))) if p.exists() else None for p in paths
        )
        others = [t for each in beside if each is not None for t in ticks(each["start"]).tolist()]
        absent, parts = self._absent(model.channel, list(model.typicals)), []
        if own is not None:
            starts = ticks(own["start"])
            ends = starts + np.minimum(self._lengths(own), self._reach(life))
            whole = spans.distance(starts / 2 + ends / 2, absent) > (ends - starts) / 2
            moved = spans.united(
                s for e in self.listing.revisions if e.moved for s in e.former.covered
            )
            gone = whole & (spans.distance(starts, self._at_hand) == 0)
            gone |= (spans.distance(starts, moved) == 0) | self._is_dropped(starts, model.channel)
            parts.append(own.isel(cycle=~(gone & (starts >= low) & (starts <= high))))
            others += ticks(parts[0]["start"]).tolist()
        taken = spans.united((each - near, each + near) for each in others)
        for table in self._found(life, low - near, high + near):
            starts = ticks(table["start"])
            new = (spans.distance(starts, taken) > 0) & ~self._is_dropped(starts, model.channel)
            parts.append(table.isel(cycle=new & (starts >= life.start) & (starts < life.end)))
        if sum(part.sizes["cycle"] for part in parts):
            retrying(partial(write_knots, joined(parts, _FILE_EXAMPLES), paths[0]))
        else:
            paths[0].unlink(missing_ok=True)

    def _lengths(self, table: xr.Dataset) -> np.ndarray:
        return table["duration"].values * (SECOND if self.kind == "M" else 1)

    def _absent(self, cutting: str, channels: list[str]) -> list[Span]:
        """Where one of the channels once had samples, and now has none."""
        present = self.listing.present
        return spans.united(
            stretch
            for name in {cutting, *channels}
            for stretch in spans.without(
                times_of_channel(name, self.known),
                spans.united(
                    [
                        *times_of_channel(name, present),
                        *spans.clipped(
                            times_of_channel(name, self.recent.inputs), self.recent.start, np.inf
                        ),
                    ]
                ),
            )
        )

    def _is_dropped(self, starts: np.ndarray, cutting: str) -> np.ndarray:
        dropped = np.zeros(len(starts), bool)
        for low, high, patterns in self.dropped:
            if any(named_by(pattern, [cutting]) for pattern in patterns):
                dropped |= (starts >= low) & (starts < high)
        return dropped

    def _found(self, life: Life, low: Tick, high: Tick) -> Iterator[xr.Dataset]:
        """The cycles that the samples at hand have from `low` to `high`, if there are any."""
        assert life.learned
        model, reach = life.learned.model, self._reach(life)
        layers = self._samples(max(low - reach, life.start - reach // 4), high + 2 * reach)
        for layer in layers:
            for name, record in records_of(layer, None).items():
                units, former = record.group.units, life.learned.units.get(name)
                if former and units and spelling_free(units) != spelling_free(former):
                    raise InputError(
                        f"{name!r} is now in {units!r}, but its typical cycle in {former!r}; give "
                        "units, or enter the day of the change in cycles.overhauls"
                    )
        if layers and len(starts := starts_in(records := records_of(layers[0], None), model)):
            times = ticks(records[model.channel].times(starts))
            first, stop = np.searchsorted(times, [low, high])
            end = starts[stop] if stop < len(starts) else None
            yield described(records, model, starts[first:stop], _FILE_EXAMPLES, end)[0]
