"""Parse timestamps and clock readings that are written as text."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.numbers import trimmed
from cnflow.readers.time.dates import readings_of
from cnflow.readers.time.zones import SECOND, zone_offset

_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_LONGEST = 100  # characters


class _Parts:
    """The named groups of a pattern, in each cell of a column.

    Cells that differ only in their digits have their groups in the same places, so the pattern,
    which must treat all digits alike, is matched once for each such shape.
    """

    def __init__(self, text: pa.Array, pattern: str) -> None:
        self._data = bytes(pa.concat_arrays([text]).buffers()[2] or b"")
        self._edges = np.append(0, np.cumsum(pc.binary_length(text).to_numpy()))
        shapes = _cut(self._data.translate(_ZEROS), self._edges).dictionary_encode()
        self._shape = shapes.indices.to_numpy()
        self._matches = [
            re.fullmatch(pattern, each, re.ASCII) if len(each) <= _LONGEST else None
            for each in shapes.dictionary.to_pylist()
        ]
        self.matched = self.where(bool)

    def where(self, test: Callable[[re.Match[str]], object]) -> np.ndarray:
        return np.array([bool(m and test(m)) for m in self._matches], bool)[self._shape]

    def spans(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The first byte of a group in each cell, and its length."""
        spans = np.zeros((2, len(self._matches)), int)
        for i, match in enumerate(self._matches):
            if match and match[name]:
                before = match.string[: match.start(name)]
                spans[:, i] = len(before.encode()), len(match[name].encode())
        return self._edges[:-1] + spans[0][self._shape], spans[1][self._shape]

    def texts(self, name: str) -> tuple[list[str], np.ndarray]:
        """The different texts of a group, and for each cell the number of its text."""
        starts, lengths = self.spans(name)
        if not lengths.any():
            return [""], lengths
        with_gaps = _cut(self._data, np.column_stack([starts, starts + lengths]).ravel())
        found = with_gaps.take(np.arange(0, len(with_gaps), 2)).dictionary_encode()
        return found.dictionary.to_pylist(), found.indices.to_numpy()

    def integers(self, name: str, decimals: int = 0) -> np.ndarray:
        """With `decimals`, the group is a fraction, and is cut or padded to so many digits."""
        starts, lengths = self.spans(name)
        data, values = np.frombuffer(self._data, np.uint8), np.zeros(len(starts), np.int64)
        places = min(int(lengths.max(initial=0)), decimals or _LONGEST)
        for place in range(places):
            digits = data.take(starts + place, mode="clip") - ord("0")
            values = np.where(
                place < lengths, 10 * values + digits, values * (10 if decimals else 1)
            )
        return values * 10 ** max(decimals - places, 0)


def _cut(data: bytes, edges: np.ndarray) -> pa.Array:
    offsets = pa.py_buffer(edges.astype(np.int32))
    return pa.StringArray.from_buffers(len(edges) - 1, offsets, pa.py_buffer(data))


@dataclass
class StampParser:
    """Parses the successive pieces of a column of timestamps.

    The order of day and month is known only at the end, so each row comes as the number of its
    date among `dates` and the nanoseconds since that midnight. Number 0 is 1 January 1970.
    """

    pattern: str | None = None  # for strptime
    respelling: tuple[str, str] | None = None
    dates: dict[str, dict[str, date]] = field(default_factory=dict)
    has_clock: bool = False
    zoned: bool = False
    local: bool = False
    _numbers: dict[str, int] = field(default_factory=dict)

    def parse(self, column: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which rows hold a timestamp, and the number of the date and the nanoseconds of each."""
        typed = self._typed(column)
        if typed is None:
            valid, numbers, nanoseconds = self._by_parts(trimmed(column))
        else:
            self.zoned |= typed.type.tz is not None
            self.local |= typed.type.tz is None and typed.null_count < len(typed)
            valid = typed.is_valid().to_numpy(zero_copy_only=False)
            nanoseconds = typed.cast(pa.int64()).fill_null(0).to_numpy()
            numbers = np.zeros(len(valid), np.int32)
        if self.zoned and self.local:
            raise InputError(
                "some timestamps state their zone and some do not; export them all in one way"
            )
        return valid, numbers, nanoseconds

    def _typed(self, column: Any) -> Any:
        """The column as Arrow timestamps, if a library can read it whole."""
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            return column.cast(pa.timestamp("ns", getattr(column.type, "tz", None)))
        if self.pattern is not None:
            return self._by_pattern(trimmed(column), self.pattern)
        for zone in (None, "UTC") if pa.types.is_string(column.type) else ():
            try:
                column[:1].cast(pa.timestamp("ns", zone))  # failing on every row takes long
                return column.cast(pa.timestamp("ns", zone))
            except pa.ArrowInvalid:
                continue
        return None

    def _by_pattern(self, text: pa.Array, pattern: str) -> pa.Array:
        zoned = "%z" in pattern.lower()
        try:
            times = pd.to_datetime(text.to_pandas(), format=pattern, errors="coerce", utc=zoned)
        except (ValueError, re.error) as error:
            raise InputError(f"{error}; check {how_to_give('time_format', 'PATTERN')}") from None
        return pa.array(times).cast(pa.timestamp("ns", "UTC" if zoned else None))

    def _by_parts(self, text: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.respelling is not None:
            pattern, replacement = self.respelling
            text = pc.replace_substring_regex(text, cells.whole(pattern), replacement)
        parts = _Parts(text, cells.STAMP)
        days, which = parts.texts("date")
        numbers = np.array([self._number_of(each) for each in days], np.int32)[which]
        valid, nanoseconds = _time_of_day(parts, 24)
        valid &= numbers > 0
        self.has_clock |= bool(nanoseconds[valid].any())
        zones, which = parts.texts("zone")
        offsets = [zone_offset(each) for each in zones]
        stated = np.array([each is not None for each in offsets])[which][valid]
        self.zoned |= bool(stated.any())
        self.local |= not stated.all()
        return valid, numbers, nanoseconds - np.array([each or 0 for each in offsets])[which]

    def _number_of(self, text: str) -> int:
        if text not in self._numbers:
            if readings := text and readings_of(text):
                self.dates[text] = readings
            self._numbers[text] = len(self.dates) if readings else 0
        return self._numbers[text]


def with_colons(text: pa.Array, digits: int) -> pa.Array:
    """HHMMSS or HHMM, with or without its leading zeros, or 08.50.00, as a usual clock reading."""
    text = pc.replace_substring_regex(text, cells.whole(cells.DOTTED_CLOCK), r"\1:\2:\3")
    text = pc.replace_substring_regex(text, r"^(\d+)([.,]\d+)?$", r"00000000\1\2")
    fields = {4: r"\1:\2", 6: r"\1:\2:\3\4", 9: r"\1:\2:\3.\4"}[digits]
    rest = {4: r"(?:[.,]0+)?", 6: r"(\d\d)([.,]\d+)?", 9: r"(\d\d)(\d{3})"}[digits]
    return pc.replace_substring_regex(text, rf"^0*(\d\d)(\d\d){rest}$", fields)


def parse_clock(column: Any, digits: int = 0, minutes: bool = False) -> tuple[Any, np.ndarray]:
    """Which rows hold a time of day or a duration such as 144:02:18, and its seconds.

    `digits` is the length of readings with no colons. With `minutes`, 05:30 is 330 seconds.
    """
    if pa.types.is_duration(column.type) or pa.types.is_time(column.type):
        unit = pa.duration("ns") if pa.types.is_duration(column.type) else pa.time64("ns")
        seconds = column.cast(unit).cast(pa.int64()).to_numpy(zero_copy_only=False) / SECOND
        return ~np.isnan(seconds), seconds
    text = with_colons(trimmed(column), digits) if digits else trimmed(column)
    parts = _Parts(text, cells.CLOCK)
    valid, nanoseconds = _time_of_day(parts, np.inf)
    seconds = nanoseconds / SECOND + 86400 * parts.integers("days")
    # With a fraction, two fields are always minutes and seconds.
    fraction = r"(?:[.,](?P<fraction>\d+))" + "?" * minutes
    short = _Parts(text, rf"-?(?P<minute>\d{{1,6}}):(?P<second>\d\d){fraction}")
    whole = 60 * short.integers("minute") + short.integers("second")
    exact = (whole * SECOND + short.integers("fraction", 9)) / SECOND
    seconds = np.where(short.matched, exact, seconds)
    return valid, np.where(parts.where(lambda m: m["sign"]), -seconds, seconds)


def _time_of_day(parts: _Parts, most_hours: float) -> tuple[np.ndarray, np.ndarray]:
    hour, minute, second = map(parts.integers, ("hour", "minute", "second"))
    if (
        parts.where(lambda m: m["mark"] in (":", ";")).any()
        and parts.spans("fraction")[1].max() == 3
    ):
        fraction = parts.integers("fraction") * 10**6  # 12:00:00:50 counts milliseconds
    else:
        fraction = parts.integers("fraction", 9)
    if (halved := parts.where(_half)).any():
        afternoon = parts.where(lambda m: _half(m) in ("p", "P", *cells.AFTERNOON))
        hour = np.where(halved, hour % 12 + 12 * (afternoon | (hour > 12)), hour)
    valid = parts.matched & (hour <= most_hours) & (minute < 60) & (second <= 60)
    return valid, ((hour * 60 + minute) * 60 + second) * SECOND + fraction


def _half(match: re.Match[str]) -> str | None:
    return match["half"] or match["early"] or match["late"]
