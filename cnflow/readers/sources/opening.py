"""Tell each file's format, have it read, and join the results."""

import hashlib
import json
import zipfile
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path

import xarray as xr

from cnflow.errors import EmptyInputError, InputError
from cnflow.readers.options import ReadOptions, how_to_give
from cnflow.readers.reading import AmbiguousDatesError, Reading, naming
from cnflow.readers.sources.combine import combine
from cnflow.readers.sources.dataset import build_dataset
from cnflow.readers.sources.files import Source, expand, fingerprint
from cnflow.readers.spool import Scratch, Spool
from cnflow.readers.tracks import Track

DATE_ORDER = "cnflow_date_order"  # the attribute that holds the order a file's dates proved
INDEXED_SAMPLES = 2**17  # a record's time axis is loaded, for `sel`, if it takes at most 1 MB
_FILES_KEPT_PARSED = 64  # by a worker process, each in a temporary file

_SIGNATURES = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"): "netcdf",
    (b"PAR1\x15",): "parquet",
    (b"ARROW1\0", b"FEA1\0"): "feather",
    (b"TDSm",): "tdms",
    (b"MDF     ", b"UnFinMF "): "mdf",
    (b"\xd0\xcf\x11\xe0",): "excel",
}
# A file with such a name and no signature is damaged, and must not be tried as text.
_BINARY_SUFFIXES = {".nc", ".nc4", ".cdf", ".parquet", ".feather", ".tdms", ".mf4", ".xlsx"}
_READER_OF = {
    "netcdf": ("netcdf", "read_netcdf"),
    "zarr": ("zarr", "read_zarr"),
    "parquet": ("arrow", "read_parquet"),
    "feather": ("arrow", "read_feather"),
    "text": ("text", "read_text"),
    "lvm": ("lvm", "read_lvm"),
    "excel": ("workbook", "read_workbook"),
    "tdms": ("tdms", "read_tdms"),
    "mdf": ("mdf", "read_mdf"),
}


def open_files(source: Source, options: ReadOptions) -> xr.Dataset:
    paths = expand(source)
    opened = partial(_open_file, options, Scratch(), len(paths))
    datasets, ambiguous = {}, {}
    for path in paths:
        try:
            datasets[path] = opened(path, None)
        except AmbiguousDatesError as error:
            ambiguous[path] = error
    # A day's file from the first twelve days of a month takes its order from the others.
    orders = {each.attrs.get(DATE_ORDER) for each in datasets.values()} - {None}
    for path, reason in ambiguous.items():
        if len(orders) != 1:
            raise reason
        datasets[path] = opened(path, *orders)
    return combine([datasets[path] for path in paths])


def _open_file(
    options: ReadOptions, scratch: Scratch, files: int, path: Path, date_order: str | None
) -> xr.Dataset:
    stamp = fingerprint(path)  # before reading, so that a change meanwhile is noticed next time
    recipe = (path.absolute(), stamp, options, date_order)
    token = hashlib.blake2b(repr(recipe).encode(), digest_size=16).hexdigest()
    spool = Spool(scratch, token, partial(_parse_again, *recipe))
    reading = Reading(path.absolute(), options, spool, date_order=date_order)
    inputs = json.dumps([{"name": str(path), "fingerprint": stamp}])
    with naming(path):
        dataset = build_dataset(_read(reading), reading, inputs, token, INDEXED_SAMPLES // files)
    if reading.date_order is not None:
        dataset.attrs[DATE_ORDER] = reading.date_order
    return dataset


@lru_cache(_FILES_KEPT_PARSED)
def _parse_again(path: Path, stamp: str, options: ReadOptions, date_order: str | None) -> Spool:
    """The file as it is now. `stamp` keeps an earlier version's parsing from being used."""
    spool = Spool(Scratch(0), "", partial(_parse_again, path, stamp, options, date_order), path)
    with naming(path):
        _read(Reading(path, options, spool, date_order=date_order))
    return spool


def _read(reading: Reading) -> list[Track]:
    module, function = _READER_OF[reading.options.file_format or _format_of(reading.path)]
    tracks = getattr(import_module(f"cnflow.readers.formats.{module}"), function)(reading)
    tracks = [track for track in tracks if track.channels and len(track)]
    if not tracks:
        raise EmptyInputError("it holds no numeric samples; check that it is a finished recording")
    return tracks


def _format_of(path: Path) -> str:
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError("it is empty; check that it has been written")
    for signatures, name in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        is_workbook = any(name.startswith("xl/") or name == "content.xml" for name in members)
        return "excel" if is_workbook else "text"
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(
            f"it does not begin as a {path.suffix} file does, so it is damaged or unfinished; "
            f"copy it again, or name its real format with {how_to_give('file_format', 'text')}"
        )
    return "text"
