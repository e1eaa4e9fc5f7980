"""Have each file read, and join the results."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from math import prod
from pathlib import Path
from typing import Any
from uuid import uuid4

import xarray as xr

from cnflow.errors import InputError, MissingInputError, OptionError
from cnflow.phrases import counted, listed
from cnflow.readers.convert.tables import table_tracks
from cnflow.readers.formats.claims import ARCHIVE, format_of, reader_of
from cnflow.readers.join.autumn import is_second_pass
from cnflow.readers.join.combine import combine
from cnflow.readers.join.dataset import build_dataset
from cnflow.readers.join.sensors import tell_apart
from cnflow.readers.locate.archives import unpacked
from cnflow.readers.locate.files import Found, Source, find, fingerprint, is_stray
from cnflow.readers.locate.objects import downloaded
from cnflow.readers.locate.snapshot import is_sqlite
from cnflow.readers.options import ReadOptions
from cnflow.readers.reading import (
    AmbiguousDatesError,
    EncodingError,
    KnotTableError,
    NoSamplesError,
    Reading,
    naming,
)
from cnflow.readers.registry import FORMATS
from cnflow.readers.spool import GrowingColumn, Scratch, Spool
from cnflow.readers.table import Table
from cnflow.readers.tracks import PIECE_SAMPLES, Column, Track
from cnflow.storage.paths import Place
from cnflow.storage.sending import Parcel
from cnflow.storage.urls import Url

DATE_ORDER = "cnflow_date_order"  # the attribute that holds the order a file's dates proved
INDEXED_SAMPLES = 2**17  # a record's time axis is loaded, for `sel`, if it takes at most 1 MB
_FILES_KEPT_PARSED = 64  # by a worker process, each in a temporary file
_RECORDING_SUFFIXES = {".zip", ".gz", *(s for each in FORMATS for s in each.suffixes.split())}


def open_files(source: Source, options: ReadOptions) -> xr.Dataset:
    found = find(source)
    for path in found.paths if options.table or options.query else ():
        if isinstance(path, Path) and (options.query or path.is_dir() or not is_sqlite(path)):
            raise OptionError(f"query needs a database's URL, and table a database, not {path}")
    record = _Record(options, Scratch(), INDEXED_SAMPLES // len(found.paths))
    return _joined(found, record.open, options, [])


def _joined(
    found: Found,
    opened: Callable[[Any, str | None], xr.Dataset],
    options: ReadOptions,
    notes: list[str],
) -> xr.Dataset:
    datasets, failures = {}, {}
    for path in found.paths:
        try:
            datasets[path] = opened(path, None)
        except InputError as error:
            failures[path] = error
    # A day's file from the first twelve days of a month takes its order from the others.
    orders = {each.attrs.get(DATE_ORDER) for each in datasets.values()} - {None}
    suffixes = _RECORDING_SUFFIXES | {path.suffix.lower() for path in datasets}
    for path, reason in failures.items():
        if isinstance(reason, AmbiguousDatesError) and len(orders) == 1:
            datasets[path] = opened(path, *orders)
        elif datasets and (
            is_stray(path)  # which a shell's * names too
            or (path not in found.named and _is_no_recording(path, reason, suffixes, options))
        ):
            notes.append(f"left out {reason}")
        else:
            raise reason
    timed = {path.suffix for path, each in datasets.items() if each.coords}
    for path in [path for path in datasets if timed and path.suffix not in timed]:
        if path not in found.named and path.suffix.lower() not in _RECORDING_SUFFIXES:
            notes.append(f"left out {path}: unlike the other files, it has no times")
            del datasets[path]
    if names := [path.name for path in dict.fromkeys(found.strays)]:
        strays = listed(dict.fromkeys(names), 20)
        notes.append(f"left out {counted(len(names), 'file')}, as no recordings: {strays}")
    record = combine(
        [datasets[path] for path in found.paths if path in datasets], partial(tell_apart, options)
    )
    if notes:
        notes = json.loads(record.attrs["cnflow_notes"]) + notes
        record.attrs["cnflow_notes"] = json.dumps(notes, ensure_ascii=False)
    return record


def _is_no_recording(
    path: Place, reason: InputError, suffixes: set[str], options: ReadOptions
) -> bool:
    """Whether a file that cannot be read is a stray, rather than a damaged part of the record."""
    if isinstance(reason, NoSamplesError | KnotTableError):
        return True
    if path.suffix.lower() in suffixes or isinstance(reason, AmbiguousDatesError):
        return False
    if not isinstance(reason, EncodingError):
        return True
    try:  # someone's notes hold no samples, whatever their letters are
        _Record(replace(options, encoding="latin-1"), Scratch()).open(path, "dmy")
    except InputError as error:
        return not isinstance(error, EncodingError)
    return False


@dataclass
class _Record:
    """What the files that are opened together share."""

    options: ReadOptions
    scratch: Scratch
    indexed: int = 0  # samples of each file's time axis
    series_names: dict[tuple[str, ...], str] = field(default_factory=dict)

    def open(self, place: Place, order: str | None, spool: Spool | None = None) -> xr.Dataset:
        """All that a URL holds goes into the spool, so that each worker fetches it for itself."""
        sent = Parcel(replace(place, shared=None)) if isinstance(place, Url) else place.absolute()
        is_rows = isinstance(place, Url) and place.is_database
        # Before reading, so that a change meanwhile is noticed next time.
        stamp = "" if is_rows else fingerprint(place)
        recipe = repr((sent, stamp, self.options, order)) if isinstance(sent, Path) else uuid4().hex
        token = hashlib.blake2b(recipe.encode(), digest_size=16).hexdigest()
        again = partial(_parse_again, sent, self.options, order, token)
        spool = spool or Spool(self.scratch, token, again)
        reading = Reading(Path(place.name), self.options, spool, [], order, self.series_names)
        if isinstance(place, Path):
            with naming(place):
                reading.path = place.absolute()
                return _dataset(reading, _inputs(place, stamp), token, self.indexed)
        if is_rows:
            return _open_rows(place, reading, token, self.indexed)
        with downloaded(place) as path, naming(place):
            reading.path = reading.archive = path
            return _dataset(reading, _inputs(place, stamp), token, self.indexed)


def _open_rows(url: Url, reading: Reading, token: str, indexed: int) -> xr.Dataset:
    from cnflow.readers.formats.database import Rows, querying

    def fetch(rows: Rows) -> xr.Dataset:
        try:
            tracks, stamp = rows.tracks(attempt := replace(reading, notes=[]))
            if not (tracks := [track for track in tracks if track.channels and len(track)]):
                raise NoSamplesError("it has no rows with numbers; check the table or the query")
            return build_dataset(tracks, attempt, _inputs(url, stamp), token, indexed)
        except InputError as error:
            raise type(error)(f"{url}: {error}") from None

    return querying(url, reading.options, fetch)


def _inputs(place: Place, stamp: str) -> str:
    return json.dumps([{"name": str(place), "fingerprint": stamp}])


def _parse_again(sent: Path | Parcel, *recipe: Any) -> Spool:
    return _parsed(sent if isinstance(sent, Path) else sent.opened(), *recipe)


@lru_cache(_FILES_KEPT_PARSED)
def _parsed(place: Place, options: ReadOptions, order: str | None, token: str) -> Spool:
    """The file as it is now. `token` keeps an earlier version's parsing from being used."""
    spool = Spool(Scratch(0), name=str(place), columns=[])
    _Record(options, spool.scratch).open(place, order, spool)
    return spool


def _dataset(reading: Reading, inputs: str, token: str, indexed: int) -> xr.Dataset:
    if (name := format_of(reading.path, reading.options.file_format)) == ARCHIVE:
        return _open_archive(reading, inputs, token, indexed)
    tracks = _read(reading, name)
    reading.is_second_pass = is_second_pass(tracks, reading, partial(_read_neighbour, reading))
    dataset = build_dataset(tracks, reading, inputs, token, indexed)
    if reading.date_order is not None:
        dataset.attrs[DATE_ORDER] = reading.date_order
    return dataset


def _open_archive(reading: Reading, inputs: str, token: str, indexed: int) -> xr.Dataset:
    """As a folder. The members share the archive's spool, and so are parsed again together."""

    def opened(path: Path, order: str | None) -> xr.Dataset:
        name = path.relative_to(folder)
        order = order or reading.date_order
        member = replace(reading, path=path, notes=[], date_order=order, archive=reading.path)
        own_inputs = json.dumps([{"name": str(name)}])
        with naming(name):
            return _dataset(member, own_inputs, f"{token}-{name}", indexed // len(found.paths))

    with unpacked(reading) as folder:
        try:
            found = find(folder)
        except MissingInputError:
            raise NoSamplesError("it is an archive with no recording in it") from None
        dataset = _joined(found, opened, reading.options, reading.notes)
    for attrs in (dataset.attrs, *(each.attrs for each in dataset.data_vars.variables.values())):
        attrs["cnflow_inputs"] = inputs
    return dataset


def _read(reading: Reading, name: str) -> list[Track]:
    found = reader_of(name)(reading)
    tracks = table_tracks(found, reading) if isinstance(found, Table) else found
    tracks = [track for track in tracks if track.channels and len(track)]
    if not tracks:
        raise NoSamplesError("it holds no numeric samples; check that it is a finished recording")
    if reading.archive is not None and name in ("netcdf", "zarr"):  # the file will soon be gone
        for track in tracks:
            track.time = track.time and _kept(track.time, reading.spool)
            for channel in track.channels:
                channel.values = _kept(channel.values, reading.spool)
    return tracks


def _read_neighbour(reading: Reading, path: Path) -> list[Track]:
    """Another file, read in the same way but only to be looked at."""
    with naming(path):
        name = format_of(path, reading.options.file_format)
        other = Reading(path, reading.options, date_order=reading.date_order)
        return [] if name == ARCHIVE else _read(other, name)


def _kept(column: Column, spool: Spool) -> Column:
    """A copy in the spool, which holds one row after another."""
    flat, others = GrowingColumn(spool), column.shape[1:]
    step = max(1, PIECE_SAMPLES // prod(others))
    for start in range(0, len(column), step):
        rows = column.read(start, min(start + step, len(column)), *(slice(0, n) for n in others))
        flat.append(rows.ravel())
    return Column(partial(_read_rows, flat.column(), others), column.shape, column.dtype)


def _read_rows(flat: Column, shape: tuple[int, ...], start: int, stop: int, *others: slice) -> Any:
    return flat.read(start * prod(shape), stop * prod(shape)).reshape(-1, *shape)[:, *others]
