"""NetCDF 3 and 4. No file is kept open, so that loggers can go on writing and replacing them."""

from collections.abc import Iterator
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import netCDF4
import numpy as np

from cnflow.errors import InputError
from cnflow.netcdf_lock import NETCDF_LOCK
from cnflow.readers.formats.cf import Stored, cf_tracks
from cnflow.readers.reading import Reading, naming
from cnflow.readers.tracks import Track

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def read_netcdf(reading: Reading) -> list[Track]:
    path = reading.path
    size = path.stat().st_size
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
        # The library fills what is cut off a classic file with zeros; HDF5 notices by itself.
        if classic and size < (needed := _classic_size(file, size)):
            raise InputError(
                f"it is cut short ({size:,} of {needed:,} bytes); "
                "wait until it is written, or copy it again"
            )
    with NETCDF_LOCK, netCDF4.Dataset(path) as root:
        if "cnflow_format_version" in root.ncattrs():
            raise InputError("it is a knot table, not a recording; keep it apart from the inputs")
        variables = list(_variables(root, partial(_read, path, size, classic)))
    return cf_tracks(variables, reading)


def _qualified(group: Any, name: str) -> str:
    return f"{group.path}/{name}".strip("/").replace("/", ".")


def _variables(group: Any, read: Any) -> Iterator[Stored]:
    for name, variable in group.variables.items():
        plain = isinstance(variable.datatype, np.dtype)
        dtype = variable.dtype if plain else np.dtype(object if variable.dtype is str else "V1")
        chunking = variable.chunking()
        # Bytes have no spare value, so the library does not reserve one.
        reserved = dtype.kind in "iu" and dtype.itemsize > 1
        yield Stored(
            name=_qualified(group, name),
            dims=tuple(_qualified(dim.group(), dim.name) for dim in variable.get_dims()),
            shape=variable.shape,
            dtype=dtype.newbyteorder("="),
            attrs=variable.__dict__,
            read=partial(read, f"{group.path}/{name}".strip("/")),
            block=tuple(chunking) if isinstance(chunking, list) else None,
            unwritten=netCDF4.default_fillvals[dtype.str[1:]] if reserved else None,
        )
    for child in group.groups.values():
        yield from _variables(child, read)


def _read(path: Path, size: int, classic: bool, name: str, where: tuple[slice, ...]) -> np.ndarray:
    shape = tuple(each.stop - each.start for each in where)
    changed = OSError(f"{path} has changed since it was opened; open it again")
    if path.stat().st_size < size:
        raise changed
    with naming(path), NETCDF_LOCK:
        values = None if classic else _read_as_hdf5(path, name, where)
        if values is None or values.shape != shape:
            with netCDF4.Dataset(path) as root:
                variable = root[name]
                variable.set_auto_maskandscale(False)
                variable.set_auto_chartostring(False)
                values = np.asarray(variable[where])
    if values.shape != shape:
        raise changed
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _read_as_hdf5(path: Path, name: str, where: tuple[slice, ...]) -> np.ndarray | None:
    """The quick way to one block: the NetCDF library reads every variable's header on opening.

    None where only that library can do it, as for text or its own compression filters.
    """
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            array = file.get(f"_nc4_non_coord_{name}") or file[name]
            return array[where] if array.dtype.kind in "fiu" else None
    except (OSError, KeyError, ValueError):
        return None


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
