"""Describe a machine's files one by one, and relate each new one to what the ledger knows."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from math import isclose

import xarray as xr

from cnflow.channels import axes
from cnflow.errors import InputError
from cnflow.plant.inputs import growth
from cnflow.plant.inputs.input import Input, Listing, Revision, describe
from cnflow.plant.inputs.opening import Files
from cnflow.plant.inputs.placement import Places
from cnflow.readers.locate.files import fingerprint
from cnflow.results import spans
from cnflow.results.layout import DAY
from cnflow.results.spans import Span
from cnflow.storage.urls import is_rows

_LINEAGES_TRIED = 3  # the latest; a logger that always writes one name leaves one for each file


def described(files: Files, name: str, stamp: str) -> Input:
    """All that a file tells by itself."""
    place = files.place(name)
    text = growth.text_of(place, files.options.get("file_format"))
    data = axes.on_clock(files.recording(name, stamp))
    new = describe(name, stamp, files.options, data)
    return growth.with_text(new, data, text, steady=fingerprint(place) == stamp) if text else new


class Survey:
    def __init__(
        self, files: Files, known: list[Input], trusted: Iterable[Input], ready: dict[str, Input]
    ) -> None:
        """The files in `ready` have been `described`."""
        self.found: dict[str, Input] = {}
        self._files, self._known, self._ready, self._reading = files, known, ready, files.reading
        self._trusted = {each.version: each for each in trusted}
        self._in_place: set[Input] = set()  # new ones that need no placing
        self.places = Places(known, set(files.places), files.options.get("timezone"))
        self._revisions: list[Revision] = []
        self._by_name: dict[str, list[Input]] = defaultdict(list)
        for each in known:
            self._by_name[each.name].append(each)
        self._read_otherwise = [e for e in known if e.reading != self._reading and e.options]

    def add(self, name: str, stamp: str) -> None:
        """`stamp` was taken before any reading, so that a change meanwhile shows next time."""
        if name in self._ready:
            stamp = self._ready[name].fingerprint
        stamp = stamp or self._files.fetched_stamp(name)
        new = self._trusted.get((name, stamp, self._reading)) or self._grown(name, stamp)
        self.found[name] = new or self._whole(name, stamp)

    def is_new(self, each: Input) -> bool:
        return each.version not in self._trusted

    def listing(self) -> Listing:
        found = [self.found[name] for name in self._files.places if name in self.found]
        new = [each for each in found if self.is_new(each) and each not in self._in_place]
        others = [*Listing((), self._revisions).unrevised(self._known), *self._in_place]
        placed = self.places.placed(new, others)
        present = [placed.get(each, each) for each in found]
        return Listing(present, [*self._revisions, *self.places.moves])

    def _whole(self, name: str, stamp: str) -> Input:
        files = self._files
        new = self._ready.get(name) or described(files, name, stamp)
        for each in self._by_name[name]:
            # A backfill that gave it another lineage would make all its periods due.
            if each.lineage and each.version == new.version and _is_alike(new, each):
                self._in_place.add(each)
                return each

        def data() -> xr.Dataset:
            return axes.on_clock(files.recording(name, stamp))

        if is_rows(files.place(name)):
            self._in_place.add(new)
        else:
            new = self.places.examined(new, data)
        for former in self._formers(new):
            self._revise(former, new, data)
        return new

    def _grown(self, name: str, stamp: str) -> Input | None:
        files = self._files
        own = [e for e in self._by_name[name] if e.lineage and e.reading == self._reading]
        if any(each.fingerprint == stamp for each in self._by_name[name]):
            return None
        latest = {each.lineage: each for each in sorted(own, key=lambda e: e.samples)}
        for earlier in sorted(latest.values(), key=lambda e: -e.end)[:_LINEAGES_TRIED]:
            if growth.is_text(earlier):
                grown = files.grown(earlier, stamp)
            else:
                data = axes.on_clock(files.recording(name, stamp))
                grown = growth.grown_values(earlier, stamp, data)
            if grown and self._keeps_its_place(earlier, grown.whole):
                new = self.places.continued(earlier, *grown)
                if growth.is_text(earlier):
                    files.grown_from[new] = earlier
                self._in_place.add(new)
                return new
        return None

    def _keeps_its_place(self, earlier: Input, grown: Input) -> bool:
        """One whose own times do not tell its place may have grown into the next."""
        if earlier.checksum is None:
            return True
        added = grown.only([(spans.after(earlier.end), max(grown.end, spans.after(earlier.end)))])
        alike = earlier.kind == "f" and earlier.variables == grown.variables
        return alike and not any(map(added.competes_with, self._known))

    def _revise(self, former: Input, new: Input, data: Callable[[], xr.Dataset]) -> None:
        same_options, stays = former.reading == new.reading, _has_times_of(new, former)
        if same_options and new.kind == "M" and new.checksum is not None:
            return  # in whichever pass of autumn's hour, it is known again by its samples
        self.places.succeed(new, former if stays else None)
        if not (same_options and stays):
            # Samples in the file's gaps came from other files, or from older versions of it.
            times = axes.unbroken(axes.on_clock(data(), former.shift)) if stays else former.covered
            if former not in self._by_name[new.name]:
                times = spans.common(times, self._times_read_as(former))
            self._revisions.append(Revision(former, times, frozenset(new.variables), not stays))

    def _times_read_as(self, former: Input) -> list[Span]:
        """Two rows that lie far apart do not answer for the finer samples between them."""
        alike = (e for e in self._read_otherwise if e.reading == former.reading)
        alike = (e for e in alike if not 0 < axes.SHORT_GAP * e.step < former.step)
        return spans.united(span for e in alike if e.kind == former.kind for span in e.covered)

    def _formers(self, new: Input) -> Iterator[Input]:
        """What earlier readings made of the samples that the file holds now."""
        named = self._by_name[new.name]
        if same_bytes := [each for each in named if each.fingerprint == new.fingerprint]:
            yield from same_bytes
            return
        # It has changed too, so only reading it the old way tells which samples it still has.
        first_time = all(each.reading != new.reading for each in named)
        near = [
            each
            for each in self._read_otherwise
            if (first_time and each.name == new.name)
            or "f" in (each.kind, new.kind)
            or each.overlaps(new.start - DAY, new.end + DAY)  # as far as time zones move it
        ]
        for options in dict.fromkeys(each.options for each in near):
            with suppress(InputError):  # then the old options never read it
                read = json.loads(options)
                data = axes.on_clock(self._files.read(self._files.place(new.name), read))
                former = describe(new.name, new.fingerprint, read, data)
                there = former if new in self._in_place else self.places.former_place(former, data)
                if there and spans.common(there.stretches, self._times_read_as(there)):
                    yield there


def _has_times_of(new: Input, former: Input) -> bool:
    same_end = new.own_stretches[-1][1] == former.own_stretches[-1][1]
    same_start = new.own_stretches[0][0] == former.own_stretches[0][0]
    return (same_start or same_end) and isclose(new.step, former.step, rel_tol=1e-3)


def _is_alike(new: Input, known: Input) -> bool:
    ends = [(each.own_stretches[0][0], each.own_stretches[-1][1]) for each in (new, known)]
    return new.variables == known.variables and ends[0] == ends[1]
