"""pandas and NumPy data, read by the same rules as a table in a file."""

import json
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from cnflow.errors import InputError
from cnflow.readers.formats.arrow import batch_tracks
from cnflow.readers.join.dataset import build_dataset
from cnflow.readers.options import ReadOptions
from cnflow.readers.reading import Reading, distinct
from cnflow.readers.spelling.names import is_key_name


def open_frame(data: pd.DataFrame | pd.Series | np.ndarray, options: ReadOptions) -> xr.Dataset:
    """A recording in memory. Unlike a file's, its text is never taken for states."""
    frame, time = _with_index_as_column(_as_frame(data), options.time)
    text = [name for name, column in frame.items() if _is_text(column)]
    stamps = [column for _, column in frame.items() if column.dtype.kind in "mM"]
    # Text matters where it holds the times, or where it tells machines or sensors apart.
    in_order = stamps and stamps[0].is_monotonic_increasing and stamps[0].duplicated().mean() <= 0.3
    needed = not in_order or options.tag or options.quality or any(map(is_key_name, text))
    frame = frame if needed or time in text else frame.drop(columns=text)
    table = pa.table({name: _cells(column) for name, column in frame.items()})
    table = table.replace_schema_metadata({"PANDAS_ATTRS": json.dumps(frame.attrs, default=str)})
    reading = Reading(Path(), options)
    tracks = batch_tracks(table.to_batches, table.schema, reading, None if options.time else time)
    for track in tracks:
        track.channels = [each for each in track.channels if each.name not in text]
    if not (tracks := [track for track in tracks if track.channels and len(track)]):
        raise InputError("the data has no column of numbers; convert one with pd.to_numeric")
    recording = build_dataset(tracks, reading, "[]", uuid4().hex, len(frame))
    return recording.load(scheduler="synchronous")


def _as_frame(data: pd.DataFrame | pd.Series | np.ndarray) -> pd.DataFrame:
    if isinstance(data, np.ndarray):
        if data.ndim not in (1, 2):
            raise InputError(f"the array has {data.ndim} dimensions; name them in a DataArray")
        wide = data.ndim == 2 and data.shape[1] > data.shape[0]  # time is the longer axis
        data = pd.DataFrame(data.T if wide else data)
    elif isinstance(data, pd.Series):
        data = data.to_frame()
    if list(data.columns) == [0]:
        return data.set_axis(["signal"], axis=1)
    names = [".".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in data.columns]
    return data.set_axis(distinct(names), axis=1)


def _with_index_as_column(frame: pd.DataFrame, time: str | None) -> tuple[pd.DataFrame, str | None]:
    """And the name of the time column, if the user or the index has settled it."""
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if index.names == [None] and index.dtype.kind in "iu":  # it only numbers the rows
        return frame, time
    names = distinct([str(name or "time") for name in index.names], taken=frame.columns)
    dated = any(dtype.kind in "mM" for dtype in frame.dtypes)
    if time is None and (index.dtype.kind in "mM" or (index.dtype.kind in "fiu" and not dated)):
        time = names[0]
    return frame.set_axis(index.set_names(names)).reset_index(), time


def _is_text(column: pd.Series) -> bool:
    values = column.cat.categories if column.dtype == "category" else column
    return pd.api.types.infer_dtype(values) in ("string", "bytes")


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind == "c":
        raise InputError(f"{column.name!r} holds complex values; take their abs(), .real or .imag")
    cells: Any = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers among words, as a spreadsheet gives
        return pa.array(cells.astype("string"), from_pandas=True)
