"""NetCDF 3 and 4. No file is kept open or locked, so that loggers can go on writing them.

The NetCDF library always takes HDF5's file lock, which makes a logger's next append fail. So it is
only given classic files and private copies; h5py, which can do without the lock, reads the rest.
"""

import os
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from math import prod
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Any

import netCDF4
import numpy as np

from cnflow.errors import BusyInputError, ChangedInputError, InputError
from cnflow.readers.formats.cf import Stored, cf_tracks
from cnflow.readers.formats.hdf5_access import beside_a_writer
from cnflow.readers.reading import KNOT_TABLE, KnotTableError, Reading, naming
from cnflow.readers.tracks import Track
from cnflow.storage.netcdf_lock import NETCDF_LOCK

Where = tuple[slice, ...]

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_SMALL_BYTES = 2**20  # of a file that is opened as a copy in memory, and of a variable in it
_WITNESS_CELLS = 16  # along each dimension, at each end of a larger variable


@dataclass(frozen=True)
class _Version:
    """How to tell whether a file still holds what it did when it was opened."""

    state: tuple[int, ...]
    inode: int
    wholes: dict[str, tuple[Where, int]] = field(default_factory=dict)  # parts and their checksums
    ends: dict[str, list[tuple[Where, int]]] = field(default_factory=dict)  # of what can grow
    clocks: list[str] = field(default_factory=list)


def read_netcdf(reading: Reading) -> list[Track]:
    path, stat = reading.path, reading.path.stat()
    version = _Version(_state(stat), stat.st_ino)
    try:
        return cf_tracks(_described(path, stat.st_size, version), stat.st_size, reading)
    except Exception as error:
        if _state(path.stat()) != version.state or _is_locked(stat):
            raise BusyInputError.of(path) from error
        raise


def _described(path: Path, size: int, version: _Version) -> list[Stored]:
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
        # The library fills what is cut off a classic file with zeros; HDF5 notices by itself.
        if classic and size < (needed := _classic_size(file, size)):
            raise InputError(
                f"it is cut short ({size:,} of {needed:,} bytes); "
                "wait until it is written, or copy it again"
            )
    small, variables = size <= _SMALL_BYTES, []
    with NETCDF_LOCK, _root(path, classic, small) as root:
        if "cnflow_format_version" in root.ncattrs():
            raise KnotTableError(KNOT_TABLE)
        for name, variable, dims, can_grow in _variables(root):
            read = partial(_read, path, version, classic, name)
            variables.append(stored := _stored(name, variable, dims, read))
            with suppress(OSError, RuntimeError):  # a damaged block fails when it is needed
                _take_witnesses(version, name, variable, stored, small, can_grow)
    return variables


@contextmanager
def _root(path: Path, classic: bool, small: bool) -> Iterator[Any]:
    root = None
    if classic:
        root = netCDF4.Dataset(path)
    # Several times quicker than h5netcdf, but it crashes on HDF5 types that NetCDF lacks.
    elif small and b"_NCProperties" in (content := path.read_bytes()):
        with suppress(OSError):  # it refuses some that are marked as open for writing
            root = netCDF4.Dataset("copy", memory=content)
    with ExitStack() as files:
        if root is None:
            from h5netcdf import legacyapi

            file = files.enter_context(beside_a_writer(path))
            root = legacyapi.Dataset(file, "r", phony_dims="sort")
        yield files.enter_context(root)


def _variables(group: Any, outer: dict[str, tuple[str, bool]] | None = None) -> Iterator[Any]:
    """Each variable's path, the variable, its dimensions, and whether one is unlimited."""
    path = (group.path if isinstance(group, netCDF4.Dataset) else group.name).strip("/")
    prefix = f"{path}/" if path else ""
    dims = (outer or {}) | {
        name: (f"{prefix}{name}".replace("/", "."), dim.isunlimited())
        for name, dim in group.dimensions.items()
    }
    for name, variable in group.variables.items():
        own = [dims[dim] for dim in variable.dimensions]
        yield prefix + name, variable, tuple(d for d, _ in own), any(grows for _, grows in own)
    for child in group.groups.values():
        yield from _variables(child, dims)


def _stored(name: str, variable: Any, dims: tuple[str, ...], read: Callable) -> Stored:
    plain = isinstance(variable.datatype, np.dtype) and variable.dtype is not str
    dtype = variable.dtype if plain else np.dtype(object if variable.dtype is str else "V1")
    chunking = variable.chunking()
    attrs = {key: _as_text(variable.getncattr(key)) for key in variable.ncattrs()}
    # Bytes have no value to spare for unwritten cells.
    if dtype.kind in "iu" and dtype.itemsize > 1:
        attrs.setdefault("_FillValue", netCDF4.default_fillvals[dtype.str[1:]])
    return Stored(
        name=name.replace("/", "."),
        dims=dims,
        shape=variable.shape,
        dtype=dtype.newbyteorder("="),
        attrs=attrs,
        read=read,
        block=tuple(chunking) if isinstance(chunking, list | tuple) else None,
    )


def _as_text(attribute: Any) -> Any:
    """h5netcdf leaves text of one letter, or of none, as bytes."""
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else attribute


def _take_witnesses(
    version: _Version, name: str, variable: Any, stored: Stored, small: bool, can_grow: bool
) -> None:
    shape = stored.shape
    if not shape or not prod(shape) or stored.dtype.kind == "V":
        return
    if small and prod(shape) * stored.dtype.itemsize <= _SMALL_BYTES:
        whole = tuple(slice(0, length) for length in shape)
        version.wholes[name] = whole, _checksum(_raw(variable, whole))
    elif can_grow:
        first = tuple(slice(0, min(length, _WITNESS_CELLS)) for length in shape)
        last = tuple(slice(max(length - _WITNESS_CELLS, 0), length) for length in shape)
        version.ends[name] = [(end, _checksum(_raw(variable, end))) for end in (first, last)]
        if len(shape) == 1 and (stored.is_dated or stored.dims == (stored.name,)):
            version.clocks.append(name)


def _read(path: Path, version: _Version, classic: bool, name: str, where: Where) -> np.ndarray:
    """A part of a variable as it was when the file was opened, or else an error."""
    try:
        values = _read_now(path, classic, name, where)
        if _state(path.stat()) == version.state:
            return values
    except InputError:
        if _state(path.stat()) == version.state:
            raise
    with suppress(InputError):
        if (values := _read_changed(path, version, classic, name, where)) is not None:
            return values
    raise ChangedInputError.of(path)


def _read_changed(path: Path, version: _Version, classic: bool, name: str, where: Where) -> Any:
    """None unless the file has only been appended to, or still has the whole variable."""
    if path.stat().st_size < version.state[0]:
        return None
    if name in version.wholes:
        whole, checksum = version.wholes[name]
        values = _read_now(path, classic, name, whole)
        return values[where] if _checksum(values) == checksum else None
    if name not in version.ends:
        return None
    values = _read_now(path, classic, name, where)
    same_ends = all(
        _checksum(_read_now(path, classic, witness, end)) == checksum
        for witness in {name, *version.clocks}
        for end, checksum in version.ends[witness]
    )
    return values if same_ends and path.stat().st_ino == version.inode else None


def _read_now(path: Path, classic: bool, name: str, where: Where) -> np.ndarray:
    with naming(path), NETCDF_LOCK:
        values = None if classic else _read_as_hdf5(path, name, where)
        if values is None:
            source = path if classic else _private_copy(path, _state(path.stat())).name
            with netCDF4.Dataset(source) as root:
                values = _raw(root[name], where)
        if values.shape != tuple(each.stop - each.start for each in where):
            raise InputError("it has fewer samples than it had; open it again")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _read_as_hdf5(path: Path, name: str, where: Where) -> np.ndarray | None:
    """The quick way to one block: the NetCDF library reads every variable's header on opening.

    None where only that library can do it, as for its own compression filters.
    """
    group, _, leaf = name.rpartition("/")
    with beside_a_writer(path) as file:
        array = file.get(f"{group}/_nc4_non_coord_{leaf}") or file[name]
        try:
            values = (array.asstr() if array.dtype.kind == "O" else array)[where]
        except (OSError, TypeError, ValueError):
            return None
        if values.shape == (shape := tuple(each.stop - each.start for each in where)):
            return values
        # A variable that a logger has not yet extended is shorter than its dimension.
        padded = np.full(shape, "" if array.dtype.kind == "O" else array.fillvalue, values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded


def _raw(variable: Any, where: Where) -> np.ndarray:
    if isinstance(variable, netCDF4.Variable):
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
    return np.asarray(variable[where])


@lru_cache(2)
def _private_copy(path: Path, state: tuple[int, ...]) -> IO[bytes]:
    copy = NamedTemporaryFile(prefix="cnflow-")  # noqa: SIM115 (it goes when the cache lets go)
    shutil.copyfile(path, copy.name)
    return copy


def _checksum(values: np.ndarray) -> int:
    values = values.astype(str) if values.dtype.kind == "O" else values
    return zlib.crc32(values.astype(values.dtype.newbyteorder("="), copy=False).tobytes())


def _state(stat: os.stat_result) -> tuple[int, ...]:
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _is_locked(stat: os.stat_result) -> bool:
    """Whether a writer holds HDF5's lock, as far as Linux tells without our trying to take it."""
    try:
        locks = Path("/proc/locks").read_text().splitlines()
    except OSError:
        return False
    file = f"{os.major(stat.st_dev):02x}:{os.minor(stat.st_dev):02x}:{stat.st_ino}"
    return any({"WRITE", file} <= set(line.split()) for line in locks)


def _classic_size(file: IO[bytes], size: int) -> int:
    """The bytes that a classic file's header promises. `file` stands after the letters CDF."""

    def number(width: int) -> int:
        data = file.read(width)
        if len(data) < width:
            raise InputError(
                "it ends within its header; wait until it is written, or copy it again"
            )
        return int.from_bytes(data)

    def skip(count: int) -> None:
        file.seek(min(_padded(count), size), 1)

    def entries() -> range:
        number(4)  # says which list follows
        return range(number(count_width))

    def skip_attributes() -> None:
        for _ in entries():
            skip(number(count_width))
            skip(_TYPE_BYTES[number(4)] * number(count_width))

    version = number(1)
    count_width, offset_width = (8 if version == 5 else 4), (4 if version == 1 else 8)
    records = number(count_width)
    lengths = []
    for _ in entries():
        skip(number(count_width))
        lengths.append(number(count_width))
    skip_attributes()
    ends, per_record = [0], []
    for _ in entries():
        skip(number(count_width))
        shape = [lengths[number(count_width)] for _ in range(number(count_width))]
        skip_attributes()
        count = _TYPE_BYTES[number(4)] * prod(filter(None, shape))
        number(count_width)  # its size again, which overflows for large variables
        begin = number(offset_width)
        if shape[:1] == [0]:  # the record dimension has length 0 here
            per_record.append((begin, count))
        else:
            ends.append(begin + count)
    counts = [count for _, count in per_record]
    stride = sum(map(_padded, counts)) if len(counts) > 1 else sum(counts)
    if records:
        ends += [begin + (records - 1) * stride + count for begin, count in per_record]
    return max(ends)


def _padded(count: int) -> int:
    return -(-count // 4) * 4
