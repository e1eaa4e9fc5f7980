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
from cnflow.readers.reading import NoSamplesError, Reading
from cnflow.readers.tracks import Track

ARCHIVE = "archive"
_SIGNATURES = {
    rb"CDF[\x01\x02\x05]": "netcdf",
    rb"\x89HDF": "hdf5",
    rb"(?s)MATLAB .{117}[\0-\2]{2}(IM|MI)": "matlab",
    rb"\x93NUMPY": "numpy",
    rb"(?s)(RIF[FX]|RF64)....WAVE|riff\x2e\x91": "wav",
    rb"SQLite format 3\0": "sqlite",
    rb"PAR1\x15": "parquet",
    rb"ARROW1\0|FEA1\0": "feather",
    rb"TDSm": "tdms",
    rb"MDF     |UnFinMF ": "mdf",
    rb"\xd0\xcf\x11\xe0": "excel",
}
_KINDS_OF_TEXT = {
    rb'"?LabVIEW Measurement': "lvm",
    rb"([^\s\\]|\\.)+ ([^\s,=\\]|\\.)+=[^\r\n]+ \d{10,19} *([\r\n]|$)": "influx",
    rb'\{ *"[^\r\n]*\}[ \t]*[\r\n]': "jsonl",
    rb"(?i)~V": "las",
    rb"(?i)--- *file type: *CFG|[^\r\n]*[\r\n]+ *\d+ *, *\d+ ?A *, *\d+ ?D": "comtrade",
}
# A file with such a name and no signature is damaged, and must not be tried as text.
BINARY_SUFFIXES = {
    *(".nc", ".nc4", ".cdf", ".parquet", ".feather", ".tdms", ".mf4", ".xlsx"),
    *(".h5", ".hdf5", ".npy", ".npz", ".wav", ".sqlite"),
}
_MODULE_OF = {"parquet": "arrow", "feather": "arrow", "excel": "workbook"}  # else its own name


def reader_of(name: str) -> Callable[[Reading], list[Track]]:
    module = import_module(f"cnflow.readers.formats.{_MODULE_OF.get(name, name)}")
    return getattr(module, f"read_{name}")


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
    signed = next((name for mark, name in _SIGNATURES.items() if re.match(mark, start)), None)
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
    if path.suffix.lower() in BINARY_SUFFIXES:
        raise InputError(
            f"it does not begin as a {path.suffix} file does, so it is damaged or unfinished; "
            f"copy it again, or name its real format with {how_to_give('file_format', 'text')}"
        )
    return _kind_of_text(path)


def _kind_of_text(path: Path) -> str:
    with open_packed(path) as file:
        # Without its zeros and its mark, Unicode of any width reads as ASCII.
        start = file.read(2**16).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    start = re.sub(rb"^((#|//|CREATE DATABASE )[^\r\n]*\s+)+", b"", start)
    return next((name for mark, name in _KINDS_OF_TEXT.items() if re.match(mark, start)), "text")
