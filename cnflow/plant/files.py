"""A machine's files during one run: found, described, and kept open while they are needed."""

import json
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from cnflow.errors import (
    BusyInputError,
    ChangedInputError,
    CnflowError,
    InputError,
    UnreachableError,
)
from cnflow.paths import Place
from cnflow.phrases import listed
from cnflow.plant import axes, growth
from cnflow.plant.inputs import Input, Listing, digest, in_time
from cnflow.plant.interruptions import Stop, retrying
from cnflow.plant.machines import Machine
from cnflow.plant.sensors import IN_A_ROW, are_different_sensors, clashing, refusal
from cnflow.plant.sources import sources
from cnflow.plant.survey import Survey
from cnflow.readers import open_recording
from cnflow.readers.locate.files import fingerprint, size_in
from cnflow.readers.options import ReadOptions
from cnflow.readers.reading import AmbiguousDatesError, NoSamplesError
from cnflow.results.layout import AXIS_NAMES, Tick
from cnflow.urls import Url, is_rows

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


class Files:
    def __init__(self, machine: Machine, load: bool) -> None:
        """Without `load`, the samples are left for a cluster's workers to read."""
        self.failures: list[str] = []
        self.notes: dict[str, None] = {}  # a set that keeps its order
        self.opened: set[str] = set()
        self.date_order: str | None = None
        self.reading = digest(machine.read)
        self.options = machine.read
        self.places: dict[str, Place] = {}  # by name
        # Of files that have grown: from when the appended samples are all, and those samples.
        self.appended: dict[Input, tuple[Tick, xr.Dataset]] = {}
        self._machine, self._load = machine, load
        self._kept: OrderedDict[tuple[str, str], xr.Dataset] = OrderedDict()
        self._unreadable: set[str] = set()

    def survey(self, known: list[Input], trusted: Iterable[Input], stop: Stop) -> Listing:
        """The usable files. Those that are `trusted` stay shut unless they have changed."""
        self.places, passed_over, failures = sources(self._machine, known, trusted := set(trusted))
        self.failures += failures
        if passed_over:
            names = listed(dict.fromkeys(passed_over), 20)
            self.notes[f"left out, as no recordings: {names}"] = None
        survey = Survey(self, known, trusted)
        self._learn_date_order(known)
        ambiguous = []
        for name in (name for name in self.places if name not in self._unreadable):
            stop.check()
            with self._noting_failure(name):
                try:
                    retrying(partial(survey.add, name))
                except AmbiguousDatesError:
                    ambiguous.append(name)
        # A day's file from the first twelve days of a month takes its order from the others.
        self._learn_date_order([*known, *survey.found.values()])
        for name in ambiguous:
            stop.check()
            with self._noting_failure(name):
                retrying(partial(survey.add, name))
        listing = self._of_one_sensor(self._of_one_kind(survey.listing(), known), survey)
        return replace(listing, present=list(self._ready_to_grow(listing.present, survey)))

    def stamp(self, name: str) -> str:
        """Its fingerprint. That of a database's rows is known only once they are fetched."""
        if not is_rows(place := self.places[name]) or place.stamp:
            return fingerprint(place)
        data = self.read(place)
        stamp = json.loads(data.attrs["cnflow_inputs"])[0]["fingerprint"]
        self._keep(name, stamp, data)
        return stamp

    def read(self, place: Place, options: Mapping[str, Any] | None = None) -> xr.Dataset:
        options = self.options if options is None else options
        try:
            return open_recording(place, **options)
        except AmbiguousDatesError:
            if self.date_order is None:
                raise
            return open_recording(place, **options, date_order=self.date_order)

    def give_up(self, error: UnreadableError) -> None:
        """Leave a file out of this run's further surveys."""
        self._unreadable.add(error.which.name)
        self.failures.append(str(error))

    def open(self, which: Input, load: bool, since: Tick = -np.inf) -> xr.Dataset:
        """The file on the machine's clock; in memory if `load` is set and it is small.

        It may lack the samples before `since`.
        """
        if which in self.appended and since >= self.appended[which][0]:
            return axes.on_clock(self.appended[which][1], which.shift)

        def opened() -> xr.Dataset:
            data = self.recording(which.name, which.fingerprint)
            return data.load() if load and data.nbytes <= SMALL_BYTES else data

        try:
            was_open = (which.name, which.fingerprint) in self._kept
            data = retrying(opened, hopeless=(ChangedInputError,))
            # Samples whose own times tell their place are right in any version of the file.
            placed = which.checksum is not None or which.tail or which.shift
            if placed and not was_open and self._has_changed(which):
                raise ChangedInputError.of(which.name)
            shift = which.shift
            if placed and which.kind == "M":
                # Which pass of autumn's hour a reader takes it for depends on the files beside it.
                start = min(axes.measure(axis)[1][0][0] for axis in axes.time_axes(data).values())
                shift = which.start - start
            return axes.on_clock(data, shift)
        except UnreachableError:
            raise
        except Exception as error:
            raise UnreadableError(which, error) from error

    def check(self, which: Input, low: float, high: float) -> None:
        """Read a stretch of a file through, to learn whether it is the cause of a failure."""
        data = self.open(which, load=False)
        try:
            values = axes.between(data, low, high).data_vars.values()
            dask.compute([np.isnan(each.data).sum() for each in values])
        except UnreachableError:
            raise
        except Exception as error:
            raise UnreadableError(which, error) from error

    def recording(self, name: str, stamp: str) -> xr.Dataset:
        """The file on its own clock. `stamp` is its fingerprint."""
        if (key := (name, stamp)) not in self._kept:
            self._keep(name, stamp, self.read(self.places[name]))
        self._kept.move_to_end(key)
        return self._kept[key]

    def _keep(self, name: str, stamp: str, data: xr.Dataset) -> None:
        self._kept[name, stamp] = data
        if name not in self.opened:
            self.notes |= dict.fromkeys(json.loads(data.attrs.get("cnflow_notes", "[]")))
        self.opened.add(name)
        sizes = [each.nbytes for each in self._kept.values()]
        while len(sizes) > _KEPT_FILES or sum(sizes[:-2]) > _KEPT_BYTES:
            self._kept.popitem(last=False)
            del sizes[0]

    def _has_changed(self, which: Input) -> bool:
        place = self.places[which.name]
        place = replace(place, stamp="") if isinstance(place, Url) else place
        return fingerprint(place) != which.fingerprint

    def _ready_to_grow(self, present: Sequence[Input], survey: Survey) -> Iterator[Input]:
        """A checksum of values costs a reading, so only a file that none follows gets one."""
        latest = {each.variables: each.start for each in sorted(present, key=in_time)}
        for each in present:
            may_grow = latest[each.variables] <= each.end and not is_rows(self.places[each.name])
            if may_grow and survey.is_new(each) and growth.lacks_checksum(each):
                with suppress(UnreadableError, InputError, OSError):  # the analysis will name it
                    self.open(each, self._load)
                    data = axes.on_clock(self.recording(each.name, each.fingerprint))
                    each = growth.with_values(each, data)
            yield each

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

    def _of_one_sensor(self, listing: Listing, survey: Survey) -> Listing:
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
    def _noting_failure(self, name: str) -> Iterator[None]:
        place = self.places[name]
        try:
            yield
        except UnreachableError:  # each of a thousand objects would wait to learn it
            raise
        except Exception as error:  # whatever one file does, the others are still analysed
            exists = isinstance(place, Path) and place.exists()
            if isinstance(error, BusyInputError):
                self.notes[f"{error.filename} is being written, and is left to the next run"] = None
            elif isinstance(error, NoSamplesError) and _size(place) < _HEADER_BYTES:
                self.notes[f"{name} holds no samples yet"] = None
            elif not isinstance(error, FileNotFoundError) or exists:  # else just rotated
                self.failures.append(explained(name, error))


def _size(place: Place) -> int:
    try:
        return 0 if is_rows(place) else size_in(fingerprint(place))
    except FileNotFoundError:  # rotated away meanwhile
        return 0
