"""MATLAB's MAT files: up to version 7 through SciPy, and 7.3 as HDF5."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabOpaque, matfile_version

from cnflow.errors import InputError
from cnflow.readers.formats.arrays import Array, array_tracks
from cnflow.readers.formats.hdf5 import read_hdf5
from cnflow.readers.limits import check_unpacked_size
from cnflow.readers.reading import Reading
from cnflow.readers.tracks import Track

_HDF5_VERSION = 2
_COMPRESSED = 15  # the type of such an element
_HEADER, _ENOUGH = 128, 1024  # bytes: of the file's header, and to unpack an element's own


def read_matlab(reading: Reading) -> list[Track]:
    skipped: list[str] = []
    with reading.path.open("rb") as file:
        if (version := matfile_version(file)[0]) == _HDF5_VERSION:
            tracks = read_hdf5(reading)
        else:
            if version:
                _check_size(file)
            variables = loadmat(file, simplify_cells=True)
            own = {name: value for name, value in variables.items() if not name.startswith("__")}
            tracks = array_tracks(list(_arrays("", own, skipped)), {}, skipped, reading)
    if not tracks:
        raise InputError(
            "it holds no arrays of samples; cnflow does not read MATLAB's objects, such as "
            "timetables, so save their columns as plain variables"
        )
    return tracks


def _check_size(file: IO[bytes]) -> None:
    """From version 7 on, each variable is compressed, and begins with its unpacked size."""
    size, position, unpacked = file.seek(0, 2), _HEADER, 0
    file.seek(_HEADER - 2)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while len(start := file.read(_ENOUGH)) > tag.size:
        kind, length = tag.unpack_from(start)
        if kind == _COMPRESSED:
            unpacked += tag.unpack(zlib.decompressobj().decompress(start[tag.size :], tag.size))[1]
        position = file.seek(position + tag.size + length)
    check_unpacked_size(unpacked, size)
    file.seek(0)


def _is_record(value: Any) -> bool:
    return isinstance(value, dict) and all(map(np.isscalar, value.values()))


def _arrays(name: str, value: Any, skipped: list[str], units: str = "") -> Iterator[Array]:
    if isinstance(value, dict):
        fields = {key.lower(): each for key, each in value.items()}
        label, units = (
            next((fields[key] for key in keys if isinstance(fields.get(key), str)), "")
            for keys in (("label", "name"), ("units", "unit"))
        )
        # Simulink and test rigs keep each signal as a structure of its samples and its name.
        samples = next((key for key in value if key.lower() in ("values", "data")), None)
        for key, each in value.items():
            own = f"{name}.{key}".lstrip(".")
            if key == samples and label and name:
                own = f"{name.rpartition('.')[0]}.{label}".lstrip(".")
            yield from _arrays(own, each, skipped, units * (key == samples))
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        items = list(np.ravel(value)) if isinstance(value, np.ndarray) else value
        if items and all(isinstance(each, str) for each in items):
            yield Array.of(name, np.array(items))
        elif items and all(map(_is_record, items)):
            columns = {key: np.array([each[key] for each in items]) for key in items[0]}
            yield from _arrays(name, columns, skipped)
        else:
            for i, each in enumerate(items, 1):
                yield from _arrays(f"{name}_{i}", each, skipped)
    elif isinstance(value, np.ndarray | str | int | float) and not isinstance(value, MatlabOpaque):
        yield Array.of(name, np.asarray(value), units)
    else:
        skipped.append(name)
