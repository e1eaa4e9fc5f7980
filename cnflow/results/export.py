"""The knot table as CSV or Parquet, one row per knot."""

import csv
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.atomic import replacing
from cnflow.errors import OptionError
from cnflow.results.given import checked_table

_FIRST_COLUMNS = ("machine", "channel_name", "time", "time_sd", "order", "jump", "jump_sd")
# A spreadsheet runs a cell that begins with one of these as a formula, quoted or not.
_FORMULA = r"^(?=\s*[=+\-@]|[\t\r])"


def export_knots(knots: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write the knots to a ``.csv`` or ``.parquet`` file, one row each.

    The channel dimension is left out; `write_knots` keeps the whole table. In CSV, datetimes
    are ISO 8601, durations are seconds, and text that a spreadsheet would run as a formula gets
    a leading apostrophe. Parquet keeps the types, and the table's attributes as metadata.
    """
    path, knots = Path(path), checked_table(knots)
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise OptionError(f"{path}: cannot tell the format; end the name in .csv or .parquet")
    names = [name for name, variable in knots.variables.items() if variable.dims == ("knot",)]
    names = list(dict.fromkeys([*(name for name in _FIRST_COLUMNS if name in names), *names]))
    columns = {name: knots[name].values for name in names}
    with replacing(path) as temporary:
        if path.suffix.lower() == ".csv":
            frame = pd.DataFrame({name: _for_csv(values) for name, values in columns.items()})
            frame.to_csv(temporary, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")
        else:
            frame = pd.DataFrame(columns)
            frame.attrs = {key: np.asarray(value).tolist() for key, value in knots.attrs.items()}
            frame.to_parquet(temporary, index=False)


def _for_csv(values: np.ndarray) -> np.ndarray | pd.Series:
    if values.dtype.kind == "M":
        in_microseconds = np.array_equal(values, values.astype("datetime64[us]"), equal_nan=True)
        return np.datetime_as_string(values, "us" if in_microseconds else "ns")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind in "OUT":
        return pd.Series(values, dtype=object).str.replace(_FORMULA, "'", regex=True)
    return values
