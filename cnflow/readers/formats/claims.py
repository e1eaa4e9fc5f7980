"""Tell a file's format by its content, and name the function that reads it."""

import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from cnflow.errors import InputError
from cnflow.readers.locate.archives import container_of, is_packed, open_packed
from cnflow.readers.locate.files import comtrade_files
from cnflow.readers.locate.snapshot import is_sqlite
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import NoSamplesError, Reading, unknown_packing_error
from cnflow.readers.registry import FORMATS
from cnflow.readers.table import Table
from cnflow.readers.tracks import Track

ARCHIVE = "archive"
# Other programs' files have these names too, or hold text under them.
_NO_PROOF = (".xls", ".mat")
_BINARY_SUFFIXES = {s for each in FORMATS if each.signature for s in each.suffixes.split()}
_OTHER_PACKINGS = {
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"\x04\x22\x4d\x18": "LZ4",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!\x1a": "RAR",
    b"\x1f\x9d": "Unix compress",
    b"\xff\x06\0\0sNaP": "Snappy",
}


def reader_of(name: str) -> Callable[[Reading], Table | list[Track]]:
    module = next(each.module for each in FORMATS if each.name == name)
    return getattr(import_module(f"cnflow.readers.formats.{module}"), f"read_{name}")


def format_of(path: Path, given: str | None) -> str:
    """One of the values of ``file_format``, or `ARCHIVE`."""
    if path.is_dir():
        return given or "zarr"
    if is_sqlite(path):  # first, since opening it in the usual way could end a writer's locks
        return given or "sqlite"
    container = container_of(path)
    if container in ("zip", "tar") and given not in ("excel", "numpy"):
        return ARCHIVE
    with open_packed(path) as file:
        start = file.read(128)
    if not start:
        raise NoSamplesError("it is empty; check that it has been written")
    for mark, method in _OTHER_PACKINGS.items():
        if start.startswith(mark):
            raise unknown_packing_error(method)
    signed = next((f.name for f in FORMATS if f.signature and re.match(f.signature, start)), None)
    if is_packed(path) and (signed or start.startswith(b"PK\x03\x04")):
        return ARCHIVE  # only text is read as it is unpacked
    if given is None and signed == "hdf5":
        if path.suffix.lower() in (".nc", ".nc4"):
            return "netcdf"
        from cnflow.readers.formats.hdf5 import is_netcdf

        return "netcdf" if is_netcdf(path) else signed
    if found := given or container or signed or (comtrade_files(path) and "comtrade"):
        return found
    if path.suffix.lower() == ".mat" and b"\0" in start[:4]:  # version 4 has no signature
        return "matlab"
    if path.suffix.lower() in _BINARY_SUFFIXES.difference(_NO_PROOF):
        raise InputError(
            f"it does not begin as a {path.suffix} file does, so it is damaged or unfinished; "
            f"copy it again, or name its real format with {how_to_give('file_format', 'text')}"
        )
    return _kind_of_text(path)


def _kind_of_text(path: Path) -> str:
    with open_packed(path) as file:
        # Without its zeros and its mark, Unicode of any width reads as ASCII.
        start = file.read(2**16).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    start = re.sub(rb"^((#|//|```|CREATE DATABASE )[^\r\n]*\s+)+", b"", start)
    return next((f.name for f in FORMATS if f.first_line and re.match(f.first_line, start)), "text")
