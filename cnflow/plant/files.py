"""A machine's files during one run: found, described, and kept open while they are needed."""

import json
import os
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from cnflow.errors import (
    BusyInputError,
    ChangedInputError,
    CnflowError,
    InputError,
    MissingInputError,
)
from cnflow.phrases import listed
from cnflow.plant import axes, spans
from cnflow.plant.config import Machine
from cnflow.plant.inputs import Input, Listing, Revision, describe, digest, in_time
from cnflow.plant.interruptions import Stop, retrying
from cnflow.plant.placement import Places
from cnflow.plant.sensors import IN_A_ROW, are_different_sensors, clashing, refusal
from cnflow.plant.spans import Span
from cnflow.readers import open_recording
from cnflow.readers.options import ReadOptions
from cnflow.readers.reading import AmbiguousDatesError, NoSamplesError
from cnflow.readers.sources.files import find, fingerprint
from cnflow.results.layout import AXIS_NAMES, DAY

SMALL_BYTES = 2**26  # up to here, plain arrays are quicker than a dask graph
_KEPT_BYTES = 2**28  # of open files, so that describing and detecting share one reading
_KEPT_FILES = 256  # well below the usual limit on open files
_HEADER_BYTES = 2**20  # a larger file without samples is a failure
_HEADER_ROWS = 4  # with no rows below them, settings in a header can pass for so many samples


class UnreadableError(InputError):
    """A file that had been described cannot be read after all."""

    def __init__(self, which: Input, cause: Exception) -> None:
        super().__init__(explained(which.name, cause))
        self.which, self.changed = which, isinstance(cause, ChangedInputError | FileNotFoundError)


def explained(subject: object, error: BaseException) -> str:
    """One line that names the file or folder and the cause."""
    text = " ".join(str(error).split())
    if not isinstance(error, CnflowError | OSError):
        text = f"{type(error).__name__}: {text}"
    return text if str(subject) in text else f"{subject}: {text}"


class Sources(NamedTuple):
    paths: list[Path]
    passed_over: list[Path]  # strays, and the subfolders of a folder
    failures: list[str]


def sources(machine: Machine) -> Sources:
    results = os.path.join(os.path.normpath(machine.output), "")  # noqa: PTH118
    paths, passed_over, failures = dict[Path, None](), dict[Path, None](), []
    for pattern in machine.source:
        try:
            found = find(pattern, subfolders=False)
            entered = Path(pattern).is_dir() and not found.named
            others = [
                *found.strays,
                *(filter(Path.is_dir, Path(pattern).iterdir()) if entered else ()),
            ]
        except (MissingInputError, OSError) as error:
            failures.append(str(error))
            continue
        for chosen, matches in ((paths, found.paths), (passed_over, others)):
            for name in map(os.path.normpath, matches):
                # A wide pattern must not feed the results back in.
                if pattern.startswith(results) or not f"{name}{os.sep}".startswith(results):
                    chosen[Path(name)] = None
    return Sources(list(paths), [each for each in passed_over if each not in paths], failures)


class Files:
    def __init__(self, machine: Machine) -> None:
        self.failures: list[str] = []
        self.notes: dict[str, None] = {}  # a set that keeps its order
        self.opened: set[str] = set()
        self.date_order: str | None = None
        self.reading = digest(machine.read)
        self._machine = machine
        self._kept: OrderedDict[tuple[str, str], xr.Dataset] = OrderedDict()
        self._unreadable: set[str] = set()

    def survey(self, known: list[Input], trusted: Iterable[Input], stop: Stop) -> Listing:
        """The usable files. Those that are `trusted` stay shut unless they have changed."""
        paths, passed_over, failures = sources(self._machine)
        self.failures += failures
        if names := sorted(each.name + "/" * each.is_dir() for each in passed_over):
            self.notes[f"left out, as no recordings: {listed(dict.fromkeys(names), 20)}"] = None
        survey = _Survey(self, known, trusted, paths, self._machine.read)
        self._learn_date_order(known)
        ambiguous = []
        for path in (path for path in paths if str(path) not in self._unreadable):
            stop.check()
            with self._noting_failure(path):
                try:
                    retrying(partial(survey.add, path))
                except AmbiguousDatesError:
                    ambiguous.append(path)
        # A day's file from the first twelve days of a month takes its order from the others.
        self._learn_date_order([*known, *survey.found.values()])
        for path in ambiguous:
            stop.check()
            with self._noting_failure(path):
                retrying(partial(survey.add, path))
        return self._of_one_sensor(self._of_one_kind(survey.listing(), known), survey)

    def give_up(self, error: UnreadableError) -> None:
        """Leave a file out of this run's further surveys."""
        self._unreadable.add(error.which.name)
        self.failures.append(str(error))

    def open(self, which: Input, load: bool) -> xr.Dataset:
        """The file on the machine's clock; in memory if `load` is set and it is small."""

        def opened() -> xr.Dataset:
            data = self.recording(which.name, which.fingerprint)
            return data.load() if load and data.nbytes <= SMALL_BYTES else data

        try:
            was_open = (which.name, which.fingerprint) in self._kept
            data = retrying(opened, hopeless=(ChangedInputError,))
            # Samples whose own times tell their place are right in any version of the file.
            placed = which.checksum is not None or which.tail or which.shift
            if placed and not was_open and fingerprint(which.name) != which.fingerprint:
                raise ChangedInputError.of(which.name)
            shift = which.shift
            if placed and which.kind == "M":
                # Which pass of autumn's hour a reader takes it for depends on the files beside it.
                start = min(axes.measure(axis)[1][0][0] for axis in axes.time_axes(data).values())
                shift = which.start - start
            return axes.on_clock(data, shift)
        except Exception as error:
            raise UnreadableError(which, error) from error

    def check(self, which: Input, low: float, high: float) -> None:
        """Read a stretch of a file through, to learn whether it is the cause of a failure."""
        data = self.open(which, load=False)
        try:
            values = axes.between(data, low, high).data_vars.values()
            dask.compute([np.isnan(each.data).sum() for each in values])
        except Exception as error:
            raise UnreadableError(which, error) from error

    def recording(self, name: str, stamp: str) -> xr.Dataset:
        """The file on its own clock. `stamp` is its fingerprint."""
        if (key := (name, stamp)) not in self._kept:
            self._kept[key] = data = read_with(name, self._machine.read, self.date_order)
            if name not in self.opened:
                self.notes |= dict.fromkeys(json.loads(data.attrs.get("cnflow_notes", "[]")))
            self.opened.add(name)
            sizes = [each.nbytes for each in self._kept.values()]
            while len(sizes) > _KEPT_FILES or sum(sizes[:-2]) > _KEPT_BYTES:
                self._kept.popitem(last=False)
                del sizes[0]
        self._kept.move_to_end(key)
        return self._kept[key]

    def _learn_date_order(self, inputs: Sequence[Input]) -> None:
        proofs = [each for each in inputs if each.date_order]
        orders = {e.date_order for e in [p for p in proofs if p.reading == self.reading] or proofs}
        self.date_order = orders.pop() if len(orders) == 1 else None

    def _of_one_kind(self, listing: Listing, known: list[Input]) -> Listing:
        """Leave out files whose kind of time is not that of the results, or of most samples."""
        stubs = [e for e in listing.present if e.starts_from_zero and e.samples <= _HEADER_ROWS]
        if len(stubs) <= _HEADER_ROWS:  # else the record itself comes in such small files
            self.notes |= {f"{each.name} holds no samples yet": None for each in stubs}
            listing = listing.without(stubs)
        inputs = listing.present
        if not inputs:
            return Listing()
        kind = max(AXIS_NAMES, key=lambda k: sum(each.samples for each in inputs if each.kind == k))
        # Other reading options may change the kind, if every result can be made again.
        if listing.without(each for each in inputs if each.kind != kind).unrevised(known):
            kind = known[0].kind
        self.failures += [
            f"{each.name} has {AXIS_NAMES[each.kind]} as times, but this machine's record has "
            f"{AXIS_NAMES[kind]}; leave it out of source, or move {self._machine.folder} away"
            for each in inputs
            if each.kind != kind
        ]
        return listing.without(each for each in inputs if each.kind != kind)

    def _of_one_sensor(self, listing: Listing, survey: "_Survey") -> Listing:
        """Leave out the new files whose channels would be spliced with another sensor's."""
        options = ReadOptions.checked(self._machine.read)
        if options.overlap == "splice":
            return listing
        new = [each for each in listing.present if survey.is_new(each)]
        pairs = list(clashing(new, listing.present, partial(self.open, load=False), options))
        refused = [each for each, _ in pairs]
        clash: Sequence[Input] = pairs[0] if pairs else ()
        runs = sorted(survey.places.fresh_runs.intersection(new), key=in_time)
        if any(each.shift for each in runs):
            first = (self.recording(each.name, each.fingerprint) for each in runs[:_KEPT_FILES])
            # Runs that begin at rest would pass for simultaneous; names and lengths must decide.
            unlike = (xr.full_like(each, i, np.float32) for i, each in enumerate(first))
            if are_different_sensors(unlike, options):
                refused, clash = [*refused, *runs], runs
            else:
                self.notes[IN_A_ROW] = None
        self.failures += [refusal(clash, len(refused))] if clash else []
        return listing.without(refused)

    @contextmanager
    def _noting_failure(self, path: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever one file does, the others are still analysed
            if isinstance(error, BusyInputError):
                self.notes[f"{error.filename} is being written, and is left to the next run"] = None
            elif isinstance(error, NoSamplesError) and _size(path) < _HEADER_BYTES:
                self.notes[f"{path} holds no samples yet"] = None
            elif not isinstance(error, FileNotFoundError) or path.exists():  # else just rotated
                self.failures.append(explained(path, error))


def read_with(name: str, options: Mapping[str, Any], date_order: str | None) -> xr.Dataset:
    try:
        return open_recording(name, **options)
    except AmbiguousDatesError:
        if date_order is None:
            raise
        return open_recording(name, **options, date_order=date_order)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:  # rotated away meanwhile
        return 0


class _Survey:
    """Describes files one by one, and relates each new one to what the ledger knows."""

    def __init__(
        self,
        files: Files,
        known: list[Input],
        trusted: Iterable[Input],
        paths: Iterable[Path],
        read: Mapping[str, Any],
    ) -> None:
        self.found: dict[Path, Input] = {}
        self._files, self._known, self._read, self._paths = files, known, read, list(paths)
        self._trusted = {each.version: each for each in trusted}
        self.places = Places(known, set(map(str, self._paths)), read.get("timezone"))
        self._revisions: list[Revision] = []
        self._by_name: dict[str, list[Input]] = defaultdict(list)
        for each in known:
            self._by_name[each.name].append(each)
        self._read_otherwise = [e for e in known if e.reading != files.reading and e.options]

    def add(self, path: Path) -> None:
        # The fingerprint is taken first, so that a change during reading shows next time.
        name, stamp = str(path), fingerprint(path)
        if (new := self._trusted.get((name, stamp, self._files.reading))) is None:
            data = axes.on_clock(self._files.recording(name, stamp))
            new = self.places.examined(describe(name, stamp, self._read, data), data)
            for former in self._formers(new):
                self._revise(former, new, data)
        self.found[path] = new

    def is_new(self, each: Input) -> bool:
        return each.version not in self._trusted

    def listing(self) -> Listing:
        found = [self.found[path] for path in self._paths if path in self.found]
        new = [each for each in found if self.is_new(each)]
        others = Listing((), self._revisions).unrevised(self._known)
        placed = self.places.placed(new, others)
        present = [placed.get(each, each) for each in found]
        return Listing(present, [*self._revisions, *self.places.moves])

    def _revise(self, former: Input, new: Input, data: xr.Dataset) -> None:
        same_options, stays = former.reading == new.reading, _has_times_of(new, former)
        if same_options and new.kind == "M" and new.checksum is not None:
            return  # in whichever pass of autumn's hour, it is known again by its samples
        self.places.succeed(new, former if stays else None)
        if not (same_options and stays):
            # Samples in the file's gaps came from other files, or from older versions of it.
            times = axes.unbroken(axes.on_clock(data, former.shift)) if stays else former.covered
            if former not in self._by_name[new.name]:
                times = spans.common(times, self._times_read_as(former))
            self._revisions.append(Revision(former, times, frozenset(new.variables), not stays))

    def _times_read_as(self, former: Input) -> list[Span]:
        alike = (e for e in self._read_otherwise if e.reading == former.reading)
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
                data = axes.on_clock(read_with(new.name, read, self._files.date_order))
                former = describe(new.name, new.fingerprint, read, data)
                there = self.places.former_place(former, data)
                if there and spans.common(there.stretches, self._times_read_as(there)):
                    yield there


def _has_times_of(new: Input, former: Input) -> bool:
    same_end = new.own_stretches[-1][1] == former.own_stretches[-1][1]
    same_start = new.own_stretches[0][0] == former.own_stretches[0][0]
    return (same_start or same_end) and isclose(new.step, former.step, rel_tol=1e-3)
