"""MATLAB's MAT files: up to version 7 through SciPy, and 7.3 as HDF5."""

import io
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
_HEADER = 128  # bytes
_DAMAGED = "one of its variables is damaged or unfinished; copy or save it again"
# From the format's description: the types of elements, and the classes and flags of matrices.
_MATRIX, _COMPRESSED, _PLAIN_TYPES = 14, 15, {*range(1, 8), 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE, _COMPLEX = 4, 5, 15, 17, 0x800


def read_matlab(reading: Reading) -> list[Track]:
    skipped: list[str] = []
    with reading.path.open("rb") as file:
        if (version := matfile_version(file)[0]) == _HDF5_VERSION:
            tracks = read_hdf5(reading)
        else:
            try:
                variables = loadmat(_checked(file) if version else file, simplify_cells=True)
            except MemoryError:  # SciPy makes room for any size that a header states
                raise InputError(
                    "it is damaged, or too large for the memory; copy it again, or save it as -v7.3"
                ) from None
            own = {name: value for name, value in variables.items() if not name.startswith("__")}
            tracks = array_tracks(list(_arrays("", own, skipped)), {}, skipped, reading)
    if not tracks:
        raise InputError(
            "it holds no arrays of samples; cnflow does not read MATLAB's objects, such as "
            "timetables, so save their columns as plain variables"
        )
    return tracks


def _checked(file: IO[bytes]) -> IO[bytes]:
    """The file unpacked. SciPy trusts its elements, and a damaged one would kill the process."""
    content, plain, unpacked = memoryview(file.read()), io.BytesIO(), 0
    tag = struct.Struct("<II" if content[_HEADER - 2 : _HEADER] == b"IM" else ">II")
    plain.write(content[:_HEADER])
    for kind, data in _elements(content[_HEADER:], tag, padding=1):
        if kind == _COMPRESSED:  # it begins with its unpacked size
            kind, length = tag.unpack(zlib.decompressobj().decompress(data[:1024], tag.size))
            check_unpacked_size(unpacked := unpacked + length, len(content))
            data = memoryview(zlib.decompressobj().decompress(data, length + 64))[tag.size :]
            if not 0 <= len(data) - length <= 8:
                raise InputError(_DAMAGED)
        _check_matrix(data, tag)
        plain.writelines([tag.pack(kind, len(data)), data])
    return plain


def _elements(data: memoryview, tag: struct.Struct, padding: int = 8) -> Iterator[tuple[int, Any]]:
    while len(data) >= tag.size:
        kind, length = tag.unpack_from(data)
        if kind >> 16:  # up to four bytes share their tag
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            length = 0
        else:
            yield kind, data[tag.size : tag.size + length]
        data = data[tag.size + length + -length % padding :]


def _check_matrix(data: memoryview, tag: struct.Struct) -> None:
    """Flags, dimensions and a name, and then either further matrices or plain values."""
    if not (parts := list(_elements(data, tag))):
        return
    flags = tag.unpack(parts[0][1])[0]
    form, kinds = flags & 0xFF, {kind for kind, _ in parts}
    is_sound = kinds <= {*_PLAIN_TYPES, _MATRIX} and (form == _OPAQUE or len(parts[1][1]) >= 4)
    if _CHAR <= form <= _LAST_NUMERIC:
        count = 4 + 2 * (form == _SPARSE) + bool(flags & _COMPLEX)
        is_sound = is_sound and _MATRIX not in kinds and len(parts) == count
    if is_sound and form not in (_SPARSE, _OPAQUE):  # SciPy makes room for all that are stated
        shape = np.frombuffer(parts[1][1], f"{tag.format[0]}u4")
        is_sound = shape.prod(dtype=float) <= len(data)
    if not is_sound:
        raise InputError(_DAMAGED)
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, tag)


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
