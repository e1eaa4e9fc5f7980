"""Tables as plain rows: a data frame, CSV or Parquet."""

import csv
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.errors import OptionError
from cnflow.results.cycles import checked_cycles
from cnflow.results.drift import checked_drift
from cnflow.results.given import checked_table
from cnflow.results.kinds import kind_of
from cnflow.results.labels import COORDINATE
from cnflow.results.table import ZONE
from cnflow.storage.atomic import replacing
from cnflow.storage.paths import Given, user_place

_FIRST_COLUMNS = ("machine", "channel_name", "start", "time", "time_sd", "order", "jump", "jump_sd")
# A spreadsheet runs a cell that begins with one of these as a formula, quoted or not.
_FORMULA = r"^(?=\s*[=+\-@]|[\t\r])"


def export_knots(knots: xr.Dataset, path: Given) -> None:
    """Write knots, cycles or drifts to a ``.csv`` or ``.parquet`` file, one row each.

    The channel dimension is left out; `write_knots` keeps the whole table. In CSV, datetimes
    are ISO 8601, durations are seconds, and text that a spreadsheet would run as a formula gets
    a leading apostrophe. Parquet keeps the types, and the table's attributes as metadata; its
    datetimes are microseconds unless that would lose digits.
    """
    path, columns = user_place(path), _columns(knots)
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise OptionError(f"{path}: cannot tell the format; end the name in .csv or .parquet")
    with replacing(path) as temporary:
        if path.suffix.lower() == ".csv":
            frame = pd.DataFrame({name: _for_csv(values) for name, values in columns.items()})
            frame.columns = _for_csv(np.array(frame.columns))
            frame.to_csv(temporary, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")
        else:
            frame = pd.DataFrame({name: in_microseconds(each) for name, each in columns.items()})
            frame.attrs = {key: np.asarray(value).tolist() for key, value in knots.attrs.items()}
            frame.to_parquet(temporary, index=False)


def to_dataframe(table: Any) -> pd.DataFrame:
    """The table's rows, with dates in the input's zone where that is known."""
    frame = pd.DataFrame(_columns(table))
    if zone := table.attrs.get(ZONE):
        for name in frame.select_dtypes("datetime"):
            frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    return frame


def _columns(table: xr.Dataset) -> dict[str, np.ndarray]:
    """For one row per knot, cycle, drift, phase or event. Each feature of a cycle is a column."""
    features = {}
    if (kind := kind_of(table)) == "cycles":
        table, rows = checked_cycles(table), "cycle"
        features = dict(zip(table["feature"].values.tolist(), table["value"].values.T, strict=True))
    elif kind == "drift":
        table, rows = checked_drift(table), "drift"
    elif not (rows := next((d for d in ("phase", "event") if d in getattr(table, "dims", ())), "")):
        table, rows = checked_table(table), "knot"
    names = [str(name) for name, variable in table.variables.items() if variable.dims == (rows,)]
    labels = [name for name in names if COORDINATE in table.variables[name].attrs]
    names = list(dict.fromkeys([*(name for name in _FIRST_COLUMNS if name in names), *names]))
    names.sort(key=lambda name: name in labels and name != "machine")  # after the usual columns
    return {name: table[name].values for name in names} | features


def in_microseconds(values: np.ndarray) -> np.ndarray:
    """Dates in microseconds where that loses nothing, since Spark refuses nanoseconds."""
    coarse = values.astype("datetime64[us]") if values.dtype.kind == "M" else values
    return coarse if coarse is values or np.array_equal(values, coarse, equal_nan=True) else values


def _for_csv(values: np.ndarray) -> np.ndarray | pd.Series:
    if values.dtype.kind == "M":
        return np.datetime_as_string(in_microseconds(values))
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind in "OUT":
        return pd.Series(values, dtype=object).str.replace(_FORMULA, "'", regex=True)
    return values
