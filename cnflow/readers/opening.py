"""Have each file read, and join the results."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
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
    return _joined(found, partial(_open_file, options, Scratch(), len(found.paths)), options, [])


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
        _open_file(replace(options, encoding="latin-1"), Scratch(), 1, path, "dmy")
    except InputError as error:
        return not isinstance(error, EncodingError)
    return False


def _open_file(
    options: ReadOptions, scratch: Scratch, files: int, path: Place, date_order: str | None
) -> xr.Dataset:
    if isinstance(path, Url):
        return _open_url(path, options, date_order, scratch, INDEXED_SAMPLES // files)[0]
    stamp = fingerprint(path)  # before reading, so that a change meanwhile is noticed next time
    recipe = (path.absolute(), stamp, options, date_order)
    token = hashlib.blake2b(repr(recipe).encode(), digest_size=16).hexdigest()
    spool = Spool(scratch, token, partial(_parse_again, *recipe))
    reading = Reading(path.absolute(), options, spool, date_order=date_order)
    inputs = json.dumps([{"name": str(path), "fingerprint": stamp}])
    with naming(path):
        return _dataset(reading, inputs, token, INDEXED_SAMPLES // files)


def _open_url(
    url: Url, options: ReadOptions, date_order: str | None, scratch: Scratch, indexed: int
) -> tuple[xr.Dataset, Spool]:
    """All goes into the spool, so that a worker which needs it fetches it for itself."""
    token = uuid4().hex

    def reading_of(path: Path) -> Reading:
        parcel = Parcel(replace(url, shared=None))
        again = partial(_fetch_parcel, parcel, options, date_order, token)
        spool = Spool(scratch, token, again, str(url))
        return Reading(path, options, spool, date_order=date_order, archive=path)

    def inputs(stamp: str) -> str:
        return json.dumps([{"name": str(url), "fingerprint": stamp}])

    if not url.is_database:
        stamp = fingerprint(url)
        with downloaded(url) as path, naming(url):
            return _dataset(
                reading := reading_of(path), inputs(stamp), token, indexed
            ), reading.spool

    from cnflow.readers.formats.database import Rows, querying

    def fetch(rows: Rows) -> tuple[xr.Dataset, Spool]:
        reading = reading_of(Path(url.name))
        try:
            tracks, stamp = rows.tracks(reading)
            if not (tracks := [track for track in tracks if track.channels and len(track)]):
                raise NoSamplesError("it has no rows with numbers; check the table or the query")
            return build_dataset(tracks, reading, inputs(stamp), token, indexed), reading.spool
        except InputError as error:
            raise type(error)(f"{url}: {error}") from None

    return querying(url, options, fetch)


def _fetch_parcel(parcel: Parcel, *recipe: Any) -> Spool:
    return _fetch_again(parcel.opened(), *recipe)


@lru_cache(_FILES_KEPT_PARSED)
def _fetch_again(url: Url, options: ReadOptions, date_order: str | None, token: str) -> Spool:
    """`token` keeps an earlier version from being used."""
    return _open_url(url, options, date_order, Scratch(0), 0)[1]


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
        member = Reading(path, reading.options, reading.spool, archive=reading.path)
        member.date_order = order or reading.date_order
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


@lru_cache(_FILES_KEPT_PARSED)
def _parse_again(path: Path, stamp: str, options: ReadOptions, date_order: str | None) -> Spool:
    """The file as it is now. `stamp` keeps an earlier version's parsing from being used."""
    spool = Spool(Scratch(0), "", partial(_parse_again, path, stamp, options, date_order), path)
    reading = Reading(path, options, spool, date_order=date_order)
    with naming(path):
        if (name := format_of(path, options.file_format)) == ARCHIVE:
            _open_archive(reading, "[]", "", 0)
        else:
            _read(reading, name)
    return spool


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
    spool = Spool(Scratch(), "", partial(_parse_again, path, "", reading.options, None))
    with naming(path):
        name = format_of(path, reading.options.file_format)
        other = Reading(path, reading.options, spool, date_order=reading.date_order)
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
