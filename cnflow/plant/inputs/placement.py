"""Give a place in the record to files whose own times do not tell it.

Those are runs whose elapsed time starts from zero, files with no times, and files that lie in the
hour which the clocks repeat in autumn. A place is given once. Under any name, and grown, purged or
cut short, a recording is known again by its samples.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from math import isclose
from pathlib import PurePath

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels import axes
from cnflow.channels.digests import (
    EVEN_MARKS,
    MARK_ROWS,
    begins_with,
    checksum_of,
    chosen,
    hashed,
    lively_windows,
)
from cnflow.plant.inputs.input import Input, Revision
from cnflow.results import migrations, spans
from cnflow.results.layout import Tick

# The share of an earlier file's marks that a new one must repeat, where it holds their times.
_SAME_NAME_SHARE, _OTHER_NAME_SHARE = 0.25, 0.9
_FOLLOWING_STEPS = 3  # a file that begins this soon after the last continues its clock


class Places:
    def __init__(self, known: Sequence[Input], names: Collection[str], zone: str | None) -> None:
        """`known` are the ledger's inputs, and `names` those of the files that are there now."""
        self.moves: list[Revision] = []
        self.fresh_runs: set[Input] = set()  # from zero, and given their first place in this survey
        self._names, self._zone = names, zone
        self._shifted = any(each.shift for each in known)
        self._summed = [each for each in known if each.checksum is not None or each.tail]
        self._marks: dict[int, list[tuple[Input, Tick]]] = defaultdict(list)
        self._origins: dict[Input, list[tuple[Input, Tick]]] = {}  # what it repeats, how far moved
        for each in known:
            self._index(each)

    def examined(self, new: Input, data: Callable[[], xr.Dataset]) -> Input:
        """`new` with the marks that it needs. What it repeats of earlier files is noted."""
        if not self._floats(new):
            return new
        new, origins = self._recognised(new, data())
        self._origins[new] = origins
        self._index(new)
        return new

    def continued(self, earlier: Input, grown: Input, rest: xr.Dataset) -> Input:
        """`grown` with its marks, which thin out as it gets longer. `rest` is what was appended."""
        if (checksum := earlier.checksum) is None or grown.samples == earlier.samples:
            return grown
        marks, apart = list(earlier.marks), (grown.end - grown.start) / EVEN_MARKS
        for times, rows, start in hashed(rest):
            checksum += checksum_of(rows, earlier.samples + start)
            lively, hashes = lively_windows(rows)
            for i in chosen(len(lively)):
                if not marks or times[lively[i]] >= marks[-1][0] + apart:
                    marks.append((times[lively[i]].item(), hashes[i].item()))
        self._index(grown := replace(grown, checksum=checksum % 2**64, marks=tuple(marks)))
        return grown

    def former_place(self, former: Input, data: xr.Dataset) -> Input | None:
        """Where a file lay when it was read with earlier options, if it was."""
        if self._floats(former):
            for origin, offset in self._recognised(former, data)[1]:
                if origin.reading == former.reading:
                    return replace(former, shift=origin.shift + offset)
        return None if former.starts_from_zero else former

    def succeed(self, new: Input, former: Input | None) -> None:
        """`new` takes the place of `former`, or none that it had."""
        if new in self._origins:
            self._origins[new] = [(former, 0)] if former else []

    def placed(self, new: Sequence[Input], others: Iterable[Input]) -> dict[Input, Input]:
        """Each new input in its place. Those that need a fresh one get it in the order given."""
        taken = list(others)
        done: dict[Input, Input] = {}
        # A file that has grown must have its place before the next is put behind it.
        for each in sorted(new, key=lambda each: not self._is_known(each)):
            origins = [(done.get(o, o), offset) for o, offset in self._origins.get(each, [])]
            if origins:
                done[each] = self._in_old_place(each, origins, taken)
            elif each.kind == "f" or each in self._origins:
                done[each] = replace(each, shift=self._fresh_shift(each, taken))
                if each.starts_from_zero:
                    self.fresh_runs.add(done[each])
            else:
                done[each] = each
            taken.append(done[each])
        return done

    def _is_known(self, each: Input) -> bool:
        return any(origin not in self._origins for origin, _ in self._origins.get(each, []))

    def _floats(self, each: Input) -> bool:
        if each.kind == "f":
            return each.starts_from_zero or self._shifted
        return bool(other_pass(each, self._zone))

    def _index(self, each: Input) -> None:
        for time, mark in each.marks:
            self._marks[mark].append((each, time))

    def _recognised(self, new: Input, data: xr.Dataset) -> tuple[Input, list[tuple[Input, Tick]]]:
        checksum, marks = 0, []
        votes: Counter[tuple[Input, int]] = Counter()
        offsets = {}
        for times, rows, start in hashed(data):
            checksum += checksum_of(rows, start)
            lively, hashes = lively_windows(rows)
            marks += [(times[lively[i]].item(), hashes[i].item()) for i in chosen(len(lively))]
            repeated = self._marks.keys() & set(hashes.tolist()) if self._marks else set()
            for i in np.flatnonzero(np.isin(hashes, np.array(list(repeated), np.uint64))):
                for origin, time in self._marks[hashes[i].item()]:
                    offset = time - times[lively[i]].item()
                    votes[key := (origin, round(offset / (new.step or 1)))] += 1
                    offsets[key] = offset
        marks = [marks[i] for i in chosen(len(marks))]
        new = replace(new, checksum=checksum % 2**64, marks=tuple(marks))
        origins = [
            (key[0], offsets[key])
            for key, count in votes.most_common()
            if _repeats(new, data, key[0], offsets[key], count)
        ]
        return new, origins or self._begun_by(new, data)

    def _begun_by(self, new: Input, data: xr.Dataset) -> list[tuple[Input, Tick]]:
        """An earlier file that `new` begins with: all that tells of one too plain for marks."""
        named = [each for each in self._summed if each.name == new.name]
        gone = [
            each
            for each in self._summed
            if each.name not in self._names
            and each.samples == new.samples
            and each.checksum in (None, new.checksum)
        ]
        for each in [*named, *gone]:
            outgrown = any(e.shift == each.shift and e.samples > each.samples for e in named)
            offset = each.own_stretches[0][0] - new.own_stretches[0][0]
            if (
                offset in (0, other_pass(new, self._zone))
                and not outgrown
                and _begins_with(new, data, each)
            ):
                if each in gone:  # a second file like it is another run
                    self._summed.remove(each)
                return [(each, offset)]
        return []

    def _in_old_place(
        self, new: Input, origins: list[tuple[Input, Tick]], taken: list[Input]
    ) -> Input:
        there = replace(new, shift=origins[0][0].shift + origins[0][1])
        own = spans.united(span for origin, _ in origins for span in origin.stretches)
        in_the_way = [
            e for e in taken if there.competes_with(e) and not spans.common(e.stretches, own)
        ]
        if new.kind == "M" or not in_the_way:
            return there
        if vacated := spans.common(there.stretches, own):  # it has grown into the next run
            former = there.only(vacated)
            self.moves.append(Revision(former, former.covered, frozenset(new.variables), True))
        return replace(new, shift=_end_of(new, taken))

    def _fresh_shift(self, new: Input, taken: list[Input]) -> Tick:
        if new.kind == "M":
            # The reader has told the pass as far as it can by the files that are still there.
            other = replace(new, shift=other_pass(new, self._zone))
            here, there = (_covering(each, taken) for each in (new, other))
            corrects = any(each.name == new.name for each in there)
            return other.shift if other.shift > 0 and (corrects or (here and not there)) else 0
        if new.starts_from_zero:
            return _end_of(new, taken) if any(map(new.competes_with, taken)) else 0
        if not self._shifted and not any(each.shift for each in taken[-1:]):
            return 0
        related = sorted((e for e in taken if new.shares_channels(e)), key=lambda e: -e.end)
        for each in related:
            gap = new.own_stretches[0][0] - each.own_stretches[-1][1]
            if 0 < gap <= _FOLLOWING_STEPS * each.step or each.name == new.name:
                return each.shift
        return 0


def other_pass(each: Input, zone: str | None) -> int:
    """If all of a file's local times occur twice, how far away the other time is; else 0."""
    if zone is None or each.kind != "M":
        return 0
    ends = pd.to_datetime([each.own_stretches[0][0], each.own_stretches[-1][1]], utc=True)
    local = ends.tz_convert(zone).tz_localize(None)
    first, second = (local.tz_localize(zone, ambiguous=[summer] * 2) for summer in (True, False))
    to_start, to_end = ((first - ends) + (second - ends)).as_unit("ns").asi8.tolist()
    return to_start if to_start == to_end and abs(to_start) > each.end - each.start else 0


def _covering(new: Input, taken: Iterable[Input]) -> list[Input]:
    """The inputs that have most of the times of `new`, or of which it has most."""

    def covers(each: Input) -> bool:
        shared = spans.length(spans.common(each.stretches, new.stretches))
        return 2 * shared >= min(new.end - new.start, each.end - each.start)

    return [each for each in taken if new.competes_with(each) and covers(each)]


def _end_of(new: Input, taken: Iterable[Input]) -> Tick:
    """The shift that puts `new` behind all else that its channels have."""
    free = max(each.end + (each.step or 1) for each in taken if new.shares_channels(each))
    return free - new.own_stretches[0][0]


def _repeats(new: Input, data: xr.Dataset, origin: Input, offset: Tick, votes: int) -> bool:
    if new.kind != origin.kind or not isclose(new.step, origin.step, rel_tol=0.5):
        return False
    first, last = new.own_stretches[0][0], new.own_stretches[-1][1] - (MARK_ROWS - 1) * new.step
    possible = sum(first <= time - offset <= last for time, _ in origin.marks)
    if new.name == origin.name:
        return votes >= _SAME_NAME_SHARE * possible
    holds_all = not offset and first == origin.own_stretches[0][0] and new.samples >= origin.samples
    return _begins_with(new, data, origin) if holds_all else votes >= _OTHER_NAME_SHARE * possible


def _begins_with(new: Input, data: xr.Dataset, earlier: Input) -> bool:
    if new.samples < earlier.samples or new.kind != earlier.kind:
        return False
    if earlier.checksum is not None:
        if new.samples == earlier.samples:
            return new.checksum == earlier.checksum
        return begins_with(data, earlier.samples, earlier.checksum)
    tail = migrations.matching_tail(data, axes.time_axes(data), earlier.samples, earlier.tail)
    if tail is None:
        return False
    # Runs that end at rest all have one tail; then the name and the size must agree too.
    sizes = {(PurePath(e.name).name, e.fingerprint.partition("-")[0]) for e in (new, earlier)}
    return len(sizes) == 1 or any(len(lively_windows(rows)[0]) for _, rows, _ in hashed(tail))
