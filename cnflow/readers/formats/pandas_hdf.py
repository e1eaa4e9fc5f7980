"""A DataFrame or a Series as ``to_hdf`` saves it: an index, and blocks of columns of one type.

Text is pickled there, and is never loaded.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.convert.tables import table_tracks
from cnflow.readers.formats.arrays import Array, as_text, pieces_of
from cnflow.readers.formats.hdf5_access import check_filters, is_stored_here
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.names import is_key_name
from cnflow.readers.table import SAMPLE_ROWS, Header, Schema, Table, stated
from cnflow.readers.time.numeric import DAY_COUNTS, epoch_of
from cnflow.readers.tracks import Track


def frame_tracks(group: h5py.Group, reading: Reading) -> list[Track]:
    kind = as_text(group.attrs["pandas_type"])
    axis = {"frame": "axis1", "series": "index"}.get(kind)
    datasets = [each for each in group.values() if isinstance(each, h5py.Dataset)]
    if axis is None or "axis0_level0" in group or not all(map(is_stored_here, datasets)):
        raise _pickled_error(f"the names in {group.name!r} (a {kind!r})", "")
    for each in datasets:
        check_filters(each)
    index, (columns, texts) = _index(group, axis), _columns(group)
    arrays = index + columns
    if not columns:
        raise _pickled_error(f"all columns of {group.name!r}", "")
    is_time = len(index) == 1 and index[0].dtype.kind in "Mmf" and reading.options.time is None
    header = Header([each.name for each in arrays])
    table = Table(header, partial(pieces_of, arrays), Schema(stated(0) if is_time else None))
    if texts and reading.options.tag != NONE:
        times = [each.rows(0, each.length)[:, 0] for each in arrays if each.dtype.kind in "Mm"]
        times = times or [each.rows(0, each.length)[:, 0] for each in index[:1]]
        if any(map(is_key_name, texts)) or not times or (times[0][1:] <= times[0][:-1]).any():
            cause = f"the text of {listed(texts)}, which may tell series apart,"
            raise _pickled_error(cause, f", or give {how_to_give('tag', NONE)}")
    if texts:
        reading.note(f"skipped, as pickled text: {listed(texts)}")
    tracks = table_tracks(table, reading)
    prefix = f"{group.name.strip('/')}." * (len(group.file) > 1)
    for channel in (channel for track in tracks for channel in track.channels):
        channel.name = prefix + channel.name
    return tracks


def _pickled_error(what: str, otherwise: str) -> InputError:
    return InputError(
        f"pandas pickled {what} and unpickling could run any code; save it as Parquet{otherwise}"
    )


def _index(group: h5py.Group, axis: str) -> list[Array]:
    """Its levels; none if it only numbers the rows."""
    levels: list[Array] = []
    while (level := group.get(f"{axis}_level{len(levels)}")) is not None:
        values, codes = _values(level, "kind")(()), group[f"{axis}_label{len(levels)}"]
        taken = partial(_taken, values, codes)
        levels.append(
            Array(_name(level) or f"level_{len(levels)}", codes.shape, values.dtype, taken)
        )
    if levels:
        return levels
    read = _values(dataset := group[axis], "kind")
    some = read((slice(SAMPLE_ROWS),))
    is_count = some.dtype.kind in "iu" and epoch_of(some, "", None) in (None, *DAY_COUNTS)
    if is_count and not _name(dataset):
        return []
    name = _name(dataset) or ("name" if some.dtype.kind == "S" else "time")
    return [Array(name, dataset.shape, some.dtype, read)]


def _columns(group: h5py.Group) -> tuple[list[Array], list[str]]:
    """The columns that can be read, and the names of those that cannot."""
    columns, texts = [], []
    for key in (key for key in group if key.endswith("values")):
        block, items = group[key], group.get(key.replace("values", "items"))
        names = [_name(group) or "value"] if items is None else list(map(as_text, items))
        if getattr(block, "dtype", np.dtype(object)).kind not in "fiub":
            texts += names
            continue
        read = _values(block, "value_type")
        for i, name in enumerate(names):
            own = read if block.ndim == 1 else partial(_column, read, i)
            columns.append(Array(name, block.shape[:1], read((slice(0),)).dtype, own))
    return columns, texts


def _values(dataset: h5py.Dataset, key: str) -> Callable[[tuple[Any, ...]], np.ndarray]:
    """Times are stored as counts, with their type in an attribute."""
    if dataset.dtype.kind == "O":
        raise _pickled_error(f"the index {dataset.name!r}", "")
    kind = re.match(r"(datetime64|timedelta64)(\[\w+)?", as_text(dataset.attrs.get(key, "")))
    dtype = np.dtype(f"{kind[1]}{kind[2] or '[ns'}]") if kind else dataset.dtype
    return lambda where: dataset[where].view(dtype)


def _name(node: Any) -> str:
    name = as_text(node.attrs.get("name", ""))
    return "" if name == "N." else name  # None, pickled


def _taken(values: np.ndarray, codes: h5py.Dataset, where: tuple[Any, ...]) -> np.ndarray:
    return values[codes[where]]


def _column(read: Callable[..., np.ndarray], i: int, where: tuple[Any, ...]) -> np.ndarray:
    return read((*where, i))
