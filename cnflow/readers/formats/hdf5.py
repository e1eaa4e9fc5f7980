"""Plain HDF5, whose datasets have no named dimensions. MATLAB 7.3 is such a file."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from cnflow.readers.formats import packing
from cnflow.readers.formats.arrays import Array, array_tracks, as_text
from cnflow.readers.formats.hdf5_access import (
    check_filters,
    is_being_written,
    is_stored_here,
    opened,
)
from cnflow.readers.formats.pandas_hdf import frame_tracks
from cnflow.readers.limits import check_unpacked_size
from cnflow.readers.reading import Reading
from cnflow.readers.tracks import Track

_UNITS = re.compile(r"units?|unit_string|eng\w*units?", re.IGNORECASE)
_LABELS = re.compile(r"(col(umn)?|channel)(s|_?names)|labels|names", re.IGNORECASE)
_NEARLY = 0.75  # a shorter dataset has a rate of its own
_PLAIN_TIME = ("time", "timestamp", "datetime")


def is_netcdf(path: Path) -> bool:
    """Whether the NetCDF library can tell the dimensions: by their names, or by their lengths."""
    with opened(path) as file:
        if "_NCProperties" in file.attrs:
            return True
        datasets = [
            each for each in _objects(file) if isinstance(each, h5py.Dataset) and each.shape
        ]
        if any(each.is_scale for each in datasets):
            return True
        if is_being_written(path):
            return False
        names = {each.name.rpartition("/")[::2]: each for each in datasets}
        lengths = {g: each.size for (g, name), each in names.items() if name.lower() in _PLAIN_TIME}
        return all(
            lengths.get(group) in each.shape and each.dtype.kind in "fiu" and 1 not in each.shape
            for (group, _), each in names.items()
        ) and all(map(is_stored_here, datasets))


def read_hdf5(reading: Reading) -> list[Track]:
    with opened(reading.path) as file:
        arrays, frames, settings, skipped = [], [], dict[str, Any](), []
        for each in [file, *_objects(file)]:
            name = each.name.strip("/").replace("/", ".")
            if name.startswith("#"):  # MATLAB's own
                continue
            attrs = {key: each.attrs[key] for key in each.attrs if _is_short(each.attrs, key)}
            if "pandas_type" in attrs:
                frames.append(each)
            elif isinstance(each, h5py.Group):
                settings |= {f"{name}.{key}".lstrip("."): value for key, value in attrs.items()}
            elif not isinstance(each, h5py.Dataset) or _is_a_part(each) or not each.size:
                continue
            elif is_stored_here(each) and _holds_values(each, attrs):
                check_filters(each)
                arrays.append(_array(name, each, attrs))
            else:
                skipped.append(name)
        unpacked = sum(each.size * each.dtype.itemsize for each in arrays)
        unpacked += sum(getattr(each, "nbytes", 0) for frame in frames for each in frame.values())
        check_unpacked_size(unpacked, reading.path.stat().st_size)
        if is_being_written(reading.path):
            _even_out(arrays)
        tracks = [track for frame in frames for track in frame_tracks(frame, reading)]
        return tracks + array_tracks(arrays, settings, skipped, reading)


def _even_out(arrays: list[Array]) -> None:
    """A logger extends its datasets one by one. Those of a group end where the last has got to."""
    lengths = [(each.name.rpartition(".")[0], each.shape[0]) for each in arrays if each.shape]
    for each in (each for each in arrays if each.shape):
        own, length = each.name.rpartition(".")[0], each.shape[0]
        fellows = (n for group, n in lengths if group == own and n >= _NEARLY * length)
        each.shape = (min(fellows), *each.shape[1:])


def _objects(file: h5py.File) -> list[Any]:
    """Links, which might lead to other files, are not followed."""
    found: list[Any] = []
    file.visititems(lambda _, each: found.append(each))
    return found


def _is_short(attrs: Any, key: str) -> bool:
    return attrs.get_id(key).shape in ((), (1,), (1, 1))


def _holds_values(dataset: h5py.Dataset, attrs: dict[str, Any]) -> bool:
    """MATLAB keeps its text, and the keys of its objects, as numbers too."""
    kind = as_text(attrs.get("MATLAB_class", "double"))
    numeric = re.fullmatch(r"double|single|logical|u?int\d+", kind) and "MATLAB_empty" not in attrs
    is_complex = dataset.dtype.names == ("real", "imag")
    is_text = h5py.check_string_dtype(dataset.dtype)
    return bool(numeric and not is_complex and (dataset.dtype.kind != "O" or is_text))


def _array(name: str, dataset: h5py.Dataset, attrs: dict[str, Any]) -> Array:
    units = next((as_text(value) for key, value in attrs.items() if _UNITS.fullmatch(key)), "")
    array = Array(name, dataset.shape, dataset.dtype, dataset.__getitem__, units, attrs)
    for key in filter(_LABELS.fullmatch, dataset.attrs):
        array.labels = [as_text(each) for each in np.ravel(dataset.attrs[key])]
    rules = {key: dataset.attrs[key] for key in packing.ATTRIBUTES & set(dataset.attrs)}
    if dataset.dtype.kind in "fiu" and " since " in units:
        array.read = partial(_dates, dataset, rules | {"units": units})
        array.dtype, array.units = np.dtype("M8[ns]"), ""
    elif dataset.dtype.kind in "fiu" and rules:
        array.read = lambda where: packing.unpack(rules, np.asarray(dataset[where]))
    return array


def _dates(dataset: h5py.Dataset, rules: dict[str, Any], where: tuple[Any, ...]) -> np.ndarray:
    counts = np.asarray(dataset[where])
    raw = xr.Dataset({"counts": ("sample", counts.ravel(), rules)})
    return xr.decode_cf(raw)["counts"].to_numpy().reshape(counts.shape)


def _is_a_part(dataset: h5py.Dataset) -> bool:
    return any(key in dataset.parent.attrs for key in ("pandas_type", "MATLAB_sparse"))
