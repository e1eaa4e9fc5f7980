"""Where things lie in a results folder: ``MACHINE/START.nc``, one file per period.

Times here are *ticks*: whole nanoseconds on a datetime or timedelta axis, else the number itself.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from cnflow.results.refusals import check_version, unreadable
from cnflow.storage.netcdf_lock import NETCDF_LOCK
from cnflow.storage.urls import Url

Tick = int | float
AnyPlace = TypeVar("AnyPlace", Path, Url, Path | Url)
SECOND = 10**9
DAY = 86_400 * SECOND
AXIS_NAMES = {"M": "dates", "f": "numbers"}  # by the kind of their dtype
SAMPLE_COUNTS = ".sample-counts"  # a copy of every period's counts, to save opening them all
COMMIT = ".commit"  # lists the files that a run replaces together, until all are in place
ANY_CHANNEL = ""  # in sample counts: the count of each channel that has none of its own

_UNSAFE = re.compile(r'^\.|[. ]$|[\x00-\x1f/\\:*?"<>|%]')  # on some file system, or hidden
_DATED = re.compile(r"(\d{4}-\d\d-\d\dT\d\d)(\d\d)(\d\d)\.nc")
_NUMBERED = re.compile(r"from_(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)\.nc")


def machine_folder(output: AnyPlace, machine: str) -> AnyPlace:
    """A folder directly inside `output`, whatever the machine is called."""
    return output / _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", machine)


def period_name(start: Tick) -> str:
    if not isinstance(start, float):
        return f"{np.datetime64(int(start) // SECOND, 's')}.nc".replace(":", "")
    return f"from_{float(start)!r}.nc"


def period_files(folder: Path, machine: Path | None = None) -> list[tuple[Tick, Path]]:
    """A machine's result files with their starts, in order. Each lasts until the next starts.

    For one of its subfolders, give the `machine`'s own too.
    """
    paths, machine = {path.name: path for path in folder.glob("*.nc")}, machine or folder
    written, removed = (
        [path.name for name in names if (path := machine / name).parent == folder]
        for names in unfinished_commit(machine)
    )
    paths |= {name: staged(folder / name) for name in written if staged(folder / name).exists()}
    found = ((period_start(name), paths[name]) for name in paths.keys() - removed)
    return sorted((start, path) for start, path in found if start is not None)


def period_start(name: str) -> Tick | None:
    """The inverse of `period_name`."""
    if match := _DATED.fullmatch(name):
        return int(np.datetime64(":".join(match.groups())).view("i8")) * SECOND
    return float(match[1]) if (match := _NUMBERED.fullmatch(name)) else None


def spelt(time: Tick) -> str:
    """As a user would give it."""
    return repr(time) if isinstance(time, float) else str(np.datetime64(time // SECOND, "s"))


def staged(path: Path) -> Path:
    """Where a file's next version waits for its commit."""
    return path.with_name(f".{path.name}.next")


def unfinished_commit(folder: Path) -> tuple[list[str], list[str]]:
    """The names that count as written, and as removed, although a run has not got to all yet."""
    try:
        written, removed = json.loads((folder / COMMIT).read_text())
    except (FileNotFoundError, PermissionError):
        return [], []
    return written, removed


def relocated(name: str, former: str, folder: Path) -> str:
    """An input's name, if it has moved along with the results that lay in the folder `former`."""
    if not former or former == str(folder) or not Path(name).is_absolute():
        return name
    moved = os.path.normpath(folder.absolute() / os.path.relpath(name, former))
    return moved if Path(moved).exists() else name


def digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def axis_kind(folder: Path) -> str:
    """The dtype kind of the times in a machine's results, told by the files' names."""
    return "f" if isinstance(period_files(folder)[-1][0], float) else "M"


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A period's file through h5py, which opens it ten times faster than a NetCDF library."""
    try:
        # A result is never changed in place, so it needs no lock of HDF5's.
        with NETCDF_LOCK, h5py.File(path, locking=False) as file:
            check_version(path, file.attrs)
            yield file
    except (OSError, KeyError, json.JSONDecodeError) as error:
        raise unreadable(path, error) from error


def text_attribute(holder: h5py.HLObject, name: str) -> str:
    value = np.ravel(holder.attrs[name])[0]
    return value.decode() if isinstance(value, bytes) else str(value)


def json_attribute(file: h5py.File, name: str) -> Any:
    return json.loads(text_attribute(file, name))


def ticks(times: Any) -> np.ndarray:
    """An array of times as ticks. NaT becomes the least integer."""
    times = np.asarray(times)
    if times.dtype.kind in "mM":
        return times.astype(f"{times.dtype.kind}8[ns]", copy=False).view(np.int64)
    return times.astype(np.float64, copy=False)
