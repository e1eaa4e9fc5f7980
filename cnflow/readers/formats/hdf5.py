"""Plain HDF5, whose datasets have no named dimensions. MATLAB 7.3 is such a file."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from cnflow.errors import InputError
from cnflow.netcdf_lock import NETCDF_LOCK
from cnflow.readers.formats.arrays import Array, array_tracks, as_text
from cnflow.readers.reading import Reading, check_unpacked_size
from cnflow.readers.tracks import Track

_UNITS = re.compile(r"units?|unit_string|eng\w*units?", re.IGNORECASE)
_LABELS = re.compile(r"(col(umn)?|channel)(s|_?names)|labels|names", re.IGNORECASE)
_PLAIN_TIME = ("time", "timestamp", "datetime")


def is_netcdf(path: Path) -> bool:
    """Whether the NetCDF library can tell the dimensions: by their names, or by their lengths."""
    with NETCDF_LOCK, h5py.File(path, "r", locking=False) as file:
        if "_NCProperties" in file.attrs:
            return True
        datasets = [
            each for each in _objects(file) if isinstance(each, h5py.Dataset) and each.shape
        ]
        if any(each.is_scale for each in datasets):
            return True
        names = {each.name.rpartition("/")[::2]: each for each in datasets}
        lengths = {g: each.size for (g, name), each in names.items() if name.lower() in _PLAIN_TIME}
        return all(
            lengths.get(group) in each.shape and each.dtype.kind in "fiu" and 1 not in each.shape
            for (group, _), each in names.items()
        ) and all(map(_is_stored_here, datasets))


def read_hdf5(reading: Reading) -> list[Track]:
    # With no lock on the file, which would make a logger's writes fail.
    with NETCDF_LOCK, h5py.File(reading.path, "r", locking=False) as file:
        arrays, settings, skipped = [], dict[str, Any](), []
        for each in [file, *_objects(file)]:
            name = each.name.strip("/").replace("/", ".")
            if name.startswith("#"):  # MATLAB's own
                continue
            attrs = {key: each.attrs[key] for key in each.attrs if _is_short(each.attrs, key)}
            if "pandas_type" in attrs:
                arrays += _frame(each, as_text(attrs["pandas_type"]))
            elif isinstance(each, h5py.Group):
                settings |= {f"{name}.{key}".lstrip("."): value for key, value in attrs.items()}
            elif not isinstance(each, h5py.Dataset) or _is_a_part(each) or not each.size:
                continue
            elif _is_stored_here(each) and _holds_values(each, attrs):
                arrays.append(_array(name, each, attrs))
            else:
                skipped.append(name)
        unpacked = sum(each.size * each.dtype.itemsize for each in arrays)
        check_unpacked_size(unpacked, reading.path.stat().st_size)
        return array_tracks(arrays, settings, skipped, reading)


def _objects(file: h5py.File) -> list[Any]:
    """Links, which might lead to other files, are not followed."""
    found: list[Any] = []
    file.visititems(lambda _, each: found.append(each))
    return found


def _is_short(attrs: Any, key: str) -> bool:
    return attrs.get_id(key).shape in ((), (1,), (1, 1))


def _is_stored_here(dataset: h5py.Dataset) -> bool:
    return not dataset.external and not dataset.is_virtual and dataset.id.get_storage_size() > 0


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
    packing = {"scale_factor", "add_offset", "_FillValue", "missing_value"} & attrs.keys()
    if dataset.dtype.kind in "fiu" and (packing or " since " in units):
        rules = {key: np.ravel(attrs[key])[0] for key in packing} | {"units": units}
        array.read = partial(_decoded, dataset, rules)
        if " since " in units:
            array.dtype, array.units = np.dtype("M8[ns]"), ""
    return array


def _decoded(dataset: h5py.Dataset, rules: dict[str, Any], where: tuple[Any, ...]) -> np.ndarray:
    values = np.asarray(dataset[where])
    raw = xr.Dataset({"values": ([f"axis_{i}" for i in range(values.ndim)], values, rules)})
    return xr.decode_cf(raw, decode_timedelta=False)["values"].to_numpy()


def _is_a_part(dataset: h5py.Dataset) -> bool:
    return any(key in dataset.parent.attrs for key in ("pandas_type", "MATLAB_sparse"))


def _frame(group: h5py.Group, kind: str) -> list[Array]:
    """A DataFrame as ``to_hdf`` saves it: an index, and blocks of columns with their names."""
    if kind != "frame" or "axis1" not in group or not all(map(_is_stored_here, group.values())):
        raise InputError(
            f"pandas saved {group.name!r} as a {kind!r}, which cnflow does not read, since the "
            "names may be pickled; save it as Parquet"
        )
    prefix = f"{group.name.strip('/')}." * (len(group.file) > 1)

    def array(name: str, dataset: h5py.Dataset, key: str) -> Array:
        dated = re.match(r"datetime64(\[\w+)?", as_text(dataset.attrs.get(key, "")))
        dtype = np.dtype(f"M8{dated[1] or '[ns'}]") if dated else dataset.dtype
        return Array(name, dataset.shape, dtype, lambda where: dataset[where].view(dtype))

    index = array(f"{prefix}time", group["axis1"], "kind")
    arrays = [index] * (index.dtype.kind in "Mf")
    for name, block in group.items():
        if name.endswith("_values") and block.dtype.kind in "fiub" and block.ndim == 2:
            whole = array(name, block, "value_type")
            for i, label in enumerate(group[name.replace("values", "items")]):
                read = partial(_column, whole, i)
                arrays.append(Array(prefix + as_text(label), block.shape[:1], whole.dtype, read))
    return arrays


def _column(array: Array, i: int, where: tuple[Any, ...]) -> np.ndarray:
    return array.read((*where, i))
