"""List a machine's usable inputs. Workers describe the new ones, many at once."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from cnflow.channels import axes
from cnflow.errors import BusyInputError, InputError, UnreachableError
from cnflow.phrases import listed
from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs import growth
from cnflow.plant.inputs.input import Input, Listing, in_time
from cnflow.plant.inputs.opening import Files, Log, UnreadableError
from cnflow.plant.inputs.sensors import of_one_sensor
from cnflow.plant.inputs.sources import sources
from cnflow.plant.inputs.survey import Survey, described
from cnflow.readers.locate.files import fingerprint, size_in
from cnflow.readers.reading import AmbiguousDatesError, NoSamplesError
from cnflow.results.layout import AXIS_NAMES
from cnflow.storage.interruptions import explained, retrying
from cnflow.storage.sending import Parcel
from cnflow.storage.urls import is_rows
from cnflow.workers.share import Workers

_BATCH_BYTES, _BATCH_FILES = 2**22, 32  # described by one task
_HEADER_BYTES = 2**20  # a larger file without samples is a failure
_HEADER_ROWS = 4  # with no rows below them, settings in a header can pass for so many samples
Stamps = dict[str, str]  # fingerprints by name; empty for rows that have yet to be fetched


def list_inputs(
    machine: Machine,
    files: Files,
    workers: Workers,
    known: list[Input],
    trusted: Collection[Input],
    left_out: Collection[str],
) -> Listing:
    """Those that are `trusted` stay shut unless they have changed. `files` learns their places."""
    places, passed_over, failures = sources(machine, known, trusted, files.run)
    files.log.failures += failures
    if passed_over:
        names = listed(dict.fromkeys(passed_over), 20)
        files.log.notes[f"left out, as no recordings: {names}"] = None
    files.places = {
        name: place if isinstance(place, Path) else Parcel(replace(place, shared=None))
        for name, place in places.items()
    }
    stamps: Stamps = {}
    for name, place in places.items():
        if name not in left_out:
            with _noting_failure(files, name, ""):
                stamps[name] = (
                    place.stamp if is_rows(place) else retrying(partial(fingerprint, place))
                )
    reading = files.reading
    versions = {(each.name, each.fingerprint) for each in trusted if each.reading == reading}
    new = {name: stamp for name, stamp in stamps.items() if (name, stamp) not in versions}
    # A file that may only have grown need not be read whole.
    growing = {e.name for e in known if e.lineage and e.fingerprint != new.get(e.name)}
    ready = _described_at_once(files, workers, known, {n: new[n] for n in new if n not in growing})
    relate = partial(_related, files.for_task(files.places), stamps, ready, known, trusted)
    listing, used = workers.run(relate) if new else relate()
    files.date_order, files.grown_from = used.date_order, used.grown_from
    files.log.add(used.log)
    return listing


def _described_at_once(
    files: Files, workers: Workers, known: list[Input], new: Stamps
) -> dict[str, Input]:
    ready: dict[str, Input] = {}
    orders_tried = []
    # A day's file from the first twelve days of a month takes its order from the others.
    while (order := _date_order(files, [*known, *ready.values()])) not in orders_tried:
        orders_tried.append(order)
        files.date_order = order
        batches = list(_batches({name: new[name] for name in new if name not in ready}))
        if len(batches) > 1:
            tasks = (partial(_survey, files.for_task(each), each) for each in batches)
            for found, log in workers.map(tasks, len(batches), "batches of files described"):
                ready |= found
                files.log.add(log)
    return ready


def _batches(stamps: Stamps) -> Iterator[Stamps]:
    batch, size = Stamps(), 0
    for name, stamp in stamps.items():
        batch[name] = stamp
        size += size_in(stamp) if stamp else _BATCH_BYTES
        if size >= _BATCH_BYTES or len(batch) == _BATCH_FILES:
            yield batch
            batch, size = {}, 0
    if batch:
        yield batch


def _survey(files: Files, stamps: Stamps) -> tuple[dict[str, Input], Log]:
    """A file that fails is left to `_related`, which tries again and names it."""
    found = {}
    for name, stamp in stamps.items():
        with _noting_failure(files, name, stamp):
            found[name] = described(files, name, stamp or files.fetched_stamp(name))
    return found, replace(files.log, failures=[])


def _related(
    files: Files,
    stamps: Stamps,
    ready: dict[str, Input],
    known: list[Input],
    trusted: Collection[Input],
) -> tuple[Listing, Files]:
    """Each file in its relation to the ledger and to the others. Few need be opened for that."""
    survey, ambiguous = Survey(files, known, trusted, ready), []
    for name, stamp in stamps.items():
        with _noting_failure(files, name, stamp):
            try:
                retrying(partial(survey.add, name, stamp))
            except AmbiguousDatesError:
                ambiguous.append(name)
    files.date_order = _date_order(files, [*known, *survey.found.values()])
    for name in ambiguous:
        with _noting_failure(files, name, stamps[name]):
            retrying(partial(survey.add, name, stamps[name]))
    listing = of_one_sensor(_of_one_kind(survey.listing(), known, files.log), survey, files)
    present = list(_ready_to_grow(listing.present, survey, files))
    return replace(listing, present=present), replace(files, places={})


def _date_order(files: Files, inputs: Iterable[Input]) -> str | None:
    proofs, reading = [each for each in inputs if each.date_order], files.reading
    orders = {each.date_order for each in [p for p in proofs if p.reading == reading] or proofs}
    return orders.pop() if len(orders) == 1 else None


def _of_one_kind(listing: Listing, known: list[Input], log: Log) -> Listing:
    """Leave out files whose kind of time is not that of the results, or of most samples."""
    stubs = [e for e in listing.present if e.starts_from_zero and e.samples <= _HEADER_ROWS]
    if len(stubs) <= _HEADER_ROWS:  # else the record itself comes in such small files
        log.notes |= {f"{each.name} holds no samples yet": None for each in stubs}
        listing = listing.without(stubs)
    inputs = listing.present
    if not inputs:
        return Listing()
    kind = max(AXIS_NAMES, key=lambda k: sum(each.samples for each in inputs if each.kind == k))
    # Other reading options may change the kind, if every result can be made again.
    if listing.without(each for each in inputs if each.kind != kind).unrevised(known):
        kind = known[0].kind
    log.failures += [
        f"{each.name} has {AXIS_NAMES[each.kind]} as times, but this machine's record has "
        f"{AXIS_NAMES[kind]}; leave it out of source, or move the machine's results away"
        for each in inputs
        if each.kind != kind
    ]
    return listing.without(each for each in inputs if each.kind != kind)


def _ready_to_grow(present: Sequence[Input], survey: Survey, files: Files) -> Iterator[Input]:
    """A checksum of values costs a reading, so only a file that none follows gets one."""
    latest = {each.variables: each.start for each in sorted(present, key=in_time)}
    for each in present:
        may_grow = latest[each.variables] <= each.end and survey.is_new(each)
        if may_grow and growth.lacks_checksum(each) and not is_rows(files.place(each.name)):
            with suppress(UnreadableError, InputError, OSError):  # the analysis will name it
                files.open(each, load=True)
                data = axes.on_clock(files.recording(each.name, each.fingerprint))
                each = growth.with_values(each, data)
        yield each


@contextmanager
def _noting_failure(files: Files, name: str, stamp: str) -> Iterator[None]:
    try:
        yield
    except UnreachableError:  # each of a thousand objects would wait to learn it
        raise
    except Exception as error:  # whatever one file does, the others are still analysed
        exists = isinstance(place := files.places[name], Path) and place.exists()
        if isinstance(error, BusyInputError):
            files.log.notes[f"{error.filename} is being written, and is left to the next run"] = (
                None
            )
        elif isinstance(error, NoSamplesError) and size_in(stamp or "0") < _HEADER_BYTES:
            files.log.notes[f"{name} holds no samples yet"] = None
        elif not isinstance(error, FileNotFoundError) or exists:  # else just rotated
            files.log.failures.append(explained(name, error))
