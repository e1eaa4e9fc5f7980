"""One table in one CF NetCDF file."""

import errno
from pathlib import Path

import numpy as np
import xarray as xr

from cnflow.errors import InputError, MissingInputError, OptionError
from cnflow.results import migrations
from cnflow.results.cycles import CYCLE_VARIABLES, checked_cycles
from cnflow.results.drift import DRIFT_VARIABLES, checked_drift
from cnflow.results.features import STORED_NAMES
from cnflow.results.given import whole_table
from cnflow.results.kinds import kind_of
from cnflow.results.refusals import check_version, unreadable
from cnflow.results.table import CHANNEL_VARIABLES, FORMAT_VERSION, KNOT_VARIABLES
from cnflow.results.windows import WINDOW_VARIABLES, checked_windows
from cnflow.storage.atomic import replacing
from cnflow.storage.netcdf_lock import NETCDF_LOCK
from cnflow.storage.paths import Given, user_place

_CONTENTS = {
    "knots": ("time", KNOT_VARIABLES.keys() | CHANNEL_VARIABLES),
    "cycles": ("start", CYCLE_VARIABLES.keys()),
    "windows": ("start", WINDOW_VARIABLES.keys()),
    "drift": ("onset", DRIFT_VARIABLES.keys()),
}
_NAT = np.iinfo(np.int64).min
_HEADER_BYTES = 64_000  # the attributes and indexes of an empty table take about 36 kB


def write_knots(knots: xr.Dataset, path: Given) -> None:
    """Write a knot table as CF-1.11 NetCDF, which `open_knots` reads back exactly.

    The file appears whole or not at all, and replaces any that is there.

    Parameters
    ----------
    knots
        A table from ``cn.detect``, ``cn.peaks`` or `open_knots`, or a selection of its rows.
        Or one from ``cn.cycles`` or ``cn.drift``, which `open_cycles` reads back.
    path
        The file to write, or its URL. Missing folders are made.
    """
    knots = whole_table(knots) if kind_of(knots) == "knots" else _stored_form(knots)
    if user_place(path).suffix.lower() in (".csv", ".parquet"):
        raise OptionError(
            f"{path}: write_knots writes NetCDF; name a .nc file, or use export_knots"
        )
    variables = {name: _encoded(variable) for name, variable in knots.variables.items()}
    attrs = {"cnflow_format_version": FORMAT_VERSION} | knots.attrs
    encoded = xr.Dataset(variables, attrs=attrs).set_coords(list(knots.coords))
    with replacing(path) as temporary:
        _write_netcdf(encoded, temporary)


def _stored_form(table: xr.Dataset) -> xr.Dataset:
    if kind_of(table) == "drift":
        return checked_drift(table)
    if kind_of(table) == "findings":
        raise OptionError("findings stay in their plant; write them as rows, with export_knots")
    table = checked_cycles(table) if kind_of(table) == "cycles" else checked_windows(table)
    return table.assign_coords(feature_name=table.variables["feature"]).drop_vars("feature")


def _write_netcdf(data: xr.Dataset, path: Path) -> None:
    """``to_netcdf``, but a full disk is an `OSError` that says so."""
    # HDF5 reports no cause when a write fails, and cannot close the file afterwards.
    path.write_bytes(bytes(_HEADER_BYTES + data.nbytes))
    try:
        with NETCDF_LOCK:
            data.to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:
        raise OSError(errno.EIO, f"{error}; is the disk full?") from error


def read_table(path: Path, kinds: tuple[str, ...] = ("knots",)) -> xr.Dataset:
    """The table in one file, in memory."""
    if not path.exists():
        raise MissingInputError(f"{path}: no such file or folder; check the path")
    try:
        with NETCDF_LOCK:
            raw = xr.load_dataset(path, engine="netcdf4", decode_cf=False)
    except (OSError, RuntimeError) as error:
        raise unreadable(path, error) from error
    check_version(path, raw.attrs)
    if (kind := kind_of(raw)) not in kinds:
        reader = "open_knots" if kind == "knots" else "open_cycles"
        raise InputError(f"{path} holds {kind}, not {kinds[0]}; read it with cnflow.{reader}")
    raw = migrations.table(raw)
    time, needed = _CONTENTS[kind]
    if missing := [
        name for name in sorted(needed) if STORED_NAMES.get(name, name) not in raw.variables
    ]:
        raise InputError(f"{path} lacks the variable {missing[0]!r}; write it again with cnflow")
    # A numeric axis stays numeric, even if its units are "days since ...".
    decoded = xr.decode_cf(raw, decode_times=raw[time].dtype.kind != "f")
    table = _decoded(decoded.load().drop_encoding())
    return (
        table.swap_dims(feature="feature_name").rename(feature_name="feature")
        if kind in ("cycles", "windows")
        else table
    )


def _encoded(variable: xr.Variable) -> xr.Variable:
    values, attrs = variable.values, dict(variable.attrs)
    if values.dtype.kind == "O":
        values = values.astype(str)  # an empty array of objects would come back as numbers
    if values.dtype.kind not in "mM":
        return xr.Variable(variable.dims, values, attrs)
    # Whole numbers are exact. Microseconds are preferred because cftime reads no nanoseconds.
    kind, missing = values.dtype.kind, np.isnat(values)
    ticks = values.astype(f"{kind}8[ns]").view(np.int64)
    units = "nanoseconds"
    if not (ticks[~missing] % 1000).any():
        ticks, units = np.where(missing, _NAT, ticks // 1000), "microseconds"
    if kind == "M":
        attrs["units"] = f"{units} since 1970-01-01"
        attrs |= {"calendar": "proleptic_gregorian", "units_metadata": "leap_seconds: none"}
    else:
        attrs |= {"units": units, "dtype": "timedelta64[ns]"}  # xarray's mark of a duration
    return xr.Variable(variable.dims, ticks, attrs | {"_FillValue": _NAT})


def _decoded(table: xr.Dataset) -> xr.Dataset:
    """Undo what `_encoded` and NetCDF add, in place."""
    for variable in table.variables.values():
        if variable.dtype.kind == "O":
            variable.data = variable.values.astype(str)
        if variable.dtype.kind in "mM":
            variable.data = variable.values.astype(f"{variable.dtype.kind}8[ns]")
            variable.attrs.pop("units_metadata", None)
    table.attrs["cnflow_format_version"] = int(table.attrs["cnflow_format_version"])
    return table
