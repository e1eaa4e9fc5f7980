"""Named arrays with no stated dimensions, as HDF5, MATLAB and NumPy keep them, read as tables."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from os.path import commonprefix
from typing import Any

import numpy as np
import pyarrow as pa

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.convert.tables import table_tracks
from cnflow.readers.limits import check_columns
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.names import is_time_name, words_of
from cnflow.readers.spelling.units import time_unit_of
from cnflow.readers.table import SAMPLE_ROWS, Header, Schema, Table, TimeBase, guessed
from cnflow.readers.text.settings import Settings
from cnflow.readers.tracks import Track

_CELLS_AT_ONCE = 2**21
_SETTINGS_SHARE = 0.05  # untimed arrays this much shorter than the longest are settings or results
_CAPITAL_T = re.compile(r"(^|[._])T(\d*|_\w+|out)$")
_CLOCK_NAME = re.compile(r"t\d*|tout|tt|t_\w+|\w+_t", re.IGNORECASE)


@dataclass
class Array:
    name: str  # with dots between its groups
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[Any, ...]], np.ndarray]  # given an index
    units: str = ""
    settings: dict[str, Any] = field(default_factory=dict)  # its own attributes
    labels: list[str] = field(default_factory=list)  # the names of its columns, if it has any
    axis: int = 0  # of time

    @classmethod
    def of(cls, name: str, values: np.ndarray, units: str = "") -> "Array":
        return cls(name, values.shape, values.dtype, values.__getitem__, units)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def length(self) -> int:
        return self.shape[self.axis]

    def rows(self, start: int, stop: int) -> np.ndarray:
        where = [slice(None)] * len(self.shape)
        where[self.axis] = slice(start, min(stop, self.length))
        values = np.moveaxis(np.asarray(self.read(tuple(where))), self.axis, 0)
        return values.reshape(len(values), -1)

    def titles(self) -> list[str]:
        check_columns(width := self.size // self.length * len(self.dtype.names or "1"))
        if self.dtype.names:
            return [f"{self.name}.{each}".lstrip(".") for each in _fields(self.dtype)]
        if len(self.labels) == width:
            return self.labels
        if width == 1:
            return [self.name]
        return [self.name and f"{self.name}_{i + 1}" for i in range(width)]


def array_tracks(
    arrays: list[Array], settings: dict[str, Any], skipped: list[str], reading: Reading
) -> list[Track]:
    """`settings` are the attributes of the file and its groups, under dotted names."""
    for each in arrays:
        if each.size == 1 and each.dtype.kind in "fiuSU":
            settings[each.name] = np.ravel(each.read((slice(None),) * len(each.shape)))[0]
    skipped += [each.name for each in arrays if each.size > 1 and not _is_series(each)]
    arrays = [each for each in arrays if each.size > 1 and _is_series(each)]
    check_columns(len(arrays))
    for each in arrays:
        each.axis = int(np.argmax(each.shape))
    clocks = _clocks(arrays, reading)
    longest = max((each.length for each in arrays), default=0)
    tables: dict[Any, list[Array]] = defaultdict(list)
    for each in (each for each in arrays if not any(each is clock for clock in clocks)):
        clock = None if _has_own_times(each) else _clock_of(each, clocks)
        if clock is not None:
            each.axis = each.shape.index(clock.length)
            tables[clock.name] = tables[clock.name] or [clock]
            tables[clock.name].append(each)
        elif _has_own_times(each):
            tables[id(each)].append(each)
        elif each.length <= _SETTINGS_SHARE * longest or (clocks and each.length < longest / 2):
            skipped.append(each.name)
        else:
            tables[each.length, _time_base(each, settings)].append(each)
    if skipped := skipped + [each.name for each in clocks if each.name not in tables]:
        reading.note(f"skipped, as not measurements: {listed(skipped, 20)}")
    # With times that were asked for by name, the other tables must find their own.
    options = replace(reading.options, time=None) if clocks else reading.options
    return [
        track
        for key, own in tables.items()
        for track in _tracks(own, isinstance(key, str), settings, replace(reading, options=options))
    ]


def _tracks(
    arrays: list[Array], timed: bool, settings: dict[str, Any], reading: Reading
) -> list[Track]:
    """Arrays of one length. If they are `timed`, the first is their clock."""
    if timed and reading.options.rate:
        arrays, timed = arrays[1:], False
    titles = [title for each in arrays for title in each.titles()]
    units = [each.units for each in arrays for _ in each.titles()]
    base = _time_base(arrays[-1], settings)
    if timed:
        suffix = re.search(r"(?:^|\.)t\d*_(\w+)$", titles[0])
        units[0] = units[0] or (suffix and time_unit_of(suffix[1])) or ""
    elif len(arrays) == 1 and not base and _begins_with_times(arrays[0]):
        titles[0], units[0] = "time", ""
    header, pieces = Header(titles, units, time_base=base), partial(pieces_of, arrays)
    return table_tracks(Table(header, pieces, Schema(guessed(0) if timed else None)), reading)


def _fields(dtype: np.dtype) -> list[str]:
    return [name for name in dtype.names or () if dtype[name].kind in "fiubMmSUO"]


def _is_series(array: Array) -> bool:
    long = sum(length > 1 for length in array.shape)
    return long == 1 if _fields(array.dtype) else array.dtype.kind in "fiubMmSUO" and long <= 2


def _has_own_times(array: Array) -> bool:
    return any(is_time_name(name) or array.dtype[name].kind == "M" for name in _fields(array.dtype))


def _begins_with_times(array: Array) -> bool:
    """A matrix whose first column rises evenly, and does more than count the rows."""
    if array.dtype.kind != "f" or array.size == array.length or array.labels or array.length < 5:
        return False
    steps = np.diff(array.rows(0, SAMPLE_ROWS)[:, 0])
    return bool((steps > 0).all() and np.ptp(steps) < steps.max() / 2 and (steps != 1).any())


def _clocks(arrays: list[Array], reading: Reading) -> list[Array]:
    lines = [each for each in arrays if each.size == each.length and not each.dtype.names]
    if (asked := reading.options.time) is None:
        found = [each for each in lines if _is_clock(each)]
        # Beside t, a T that rises evenly is a ramp of temperature.
        lengths = {each.length for each in found if not _CAPITAL_T.search(each.name)}
        return [c for c in found if not (_CAPITAL_T.search(c.name) and c.length in lengths)]
    named = [each for each in lines if asked in (each.name, each.name.rpartition(".")[2])]
    if asked != NONE and not named and len(lines) == len(arrays):
        raise InputError(
            f"time is {asked!r}, but the arrays are {listed((each.name for each in lines), 20)}; "
            f"check {how_to_give('time', 'NAME')}"
        )
    return named


def _is_clock(array: Array) -> bool:
    stem = array.name.rpartition(".")[2]
    if array.dtype.kind in "Mm":
        return True
    # T may be a temperature, and a cycle time is a measurement: a clock runs evenly forward.
    if not (is_time_name(stem) or _CLOCK_NAME.fullmatch(stem)):
        return False
    if array.dtype.kind in "SUO":
        return is_time_name(stem)
    steps = np.diff(array.rows(0, SAMPLE_ROWS)[:, 0].astype(float))
    if is_time_name(stem):
        return bool(np.sum(steps > 0) > 10 * np.sum(steps < 0))
    return bool((steps > 0).all() and (stem.islower() or np.ptp(steps) < 0.01 * steps.max()))


def _clock_of(array: Array, clocks: list[Array]) -> Array | None:
    """Of the right length: the nearest in the tree of groups, and then the one named most alike."""

    def nearness(clock: Array) -> tuple[int, int, int]:
        own, other = array.name.split("."), clock.name.split(".")
        shared = len(commonprefix([own[:-1], other[:-1]]))  # noqa: RUF071
        words = [{*words_of(each), *re.findall(r"\d+", each)} for each in (own[-1], other[-1])]
        return shared, shared - len(other), len(words[0] & words[1])

    return max((c for c in clocks if c.length in array.shape), key=nearness, default=None)


def _time_base(array: Array, settings: dict[str, Any]) -> TimeBase | None:
    """From its own attributes, or else from those of the nearest group that has a rate."""
    pairs = [
        (group.count(".") + bool(group), key, value)
        for name, value in settings.items()
        for group, _, key in [name.rpartition(".")]
        if not group or array.name.startswith(f"{group}.")
    ]
    ranked = [pair[1:] for pair in sorted(pairs, key=lambda pair: pair[0])]
    # Among a program's variables, a rate is the samples'.
    texts = (
        ("fs" if k == "rate" else k, as_text(v)) for k, v in [*ranked, *array.settings.items()]
    )
    return Settings.of(texts).time_base()


def as_text(value: Any) -> str:
    """An attribute, which may be bytes, or an array of one."""
    value = np.ravel(value)[0] if np.size(value) == 1 else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def pieces_of(arrays: list[Array]) -> Iterator[pa.Table]:
    step = max(SAMPLE_ROWS, _CELLS_AT_ONCE // sum(len(each.titles()) for each in arrays))
    for start in range(0, arrays[0].length, step):
        blocks = [each.rows(start, start + step) for each in arrays]
        columns = [
            _as_arrow(values)
            for block in blocks
            for values in [block[name][:, 0] for name in _fields(block.dtype)] or block.T
        ]
        yield pa.table(columns, [str(i) for i in range(len(columns))])


def _as_arrow(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "SO":
        return pa.array([as_text(each) for each in values], pa.string())
    if values.dtype.kind in "Mm":
        return pa.array(values.astype(f"{values.dtype.kind}8[ns]"))
    plain = values.dtype.kind != "f" or values.dtype.itemsize in (4, 8)
    return pa.array(values.astype(values.dtype.newbyteorder("=") if plain else float))
