"""Parse timestamps and clock readings that are written as text."""

import re
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.tables import cells
from cnflow.readers.tables.dates import readings_of
from cnflow.readers.tables.numbers import matching, trimmed
from cnflow.readers.time.zones import SECOND, zone_offset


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
        is_plain = not pc.any(pc.match_substring_regex(text, r"[#~\x{80}-\x{10ffff}]")).as_py()
        parts = pc.extract_regex(text, cells.whole(cells.PLAIN_STAMP if is_plain else cells.STAMP))
        days = _part(parts, "date").dictionary_encode()
        numbers = np.array(
            [self._number_of(each) for each in days.dictionary.to_pylist()], np.int32
        )
        numbers = numbers[days.indices.to_numpy()]
        valid, nanoseconds = _time_of_day(parts, 24)
        valid &= numbers > 0
        self.has_clock |= bool(nanoseconds[valid].any())
        zones = _part(parts, "zone").dictionary_encode()
        offsets = [zone_offset(each) for each in zones.dictionary.to_pylist()]
        which = zones.indices.to_numpy()
        stated = np.array([each is not None for each in offsets], bool)[which][valid]
        self.zoned |= bool(stated.any())
        self.local |= not stated.all()
        return (
            valid,
            numbers,
            nanoseconds - np.array([each or 0 for each in offsets], np.int64)[which],
        )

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
    parts = pc.extract_regex(text, cells.whole(cells.CLOCK))
    valid, nanoseconds = _time_of_day(parts, None)
    seconds = nanoseconds / SECOND + 86400 * _integers(_part(parts, "days"))
    # With a fraction, two fields are always minutes and seconds.
    fraction = r"(?:[.,](?P<fraction>\d+))" + "?" * minutes
    short = pc.extract_regex(text, rf"^-?(?P<minute>\d{{1,6}}):(?P<second>[0-5]\d){fraction}$")
    if short.null_count < len(short):
        whole = 60 * _integers(_part(short, "minute")) + _integers(_part(short, "second"))
        exact = (whole * SECOND + _nanoseconds(_part(short, "fraction"))) / SECOND
        seconds = np.where(_has(short, "minute"), exact, seconds)
    return valid, np.where(_has(parts, "sign"), -seconds, seconds)


def _nanoseconds(decimals: pa.Array) -> np.ndarray:
    return _integers(pc.utf8_slice_codeunits(pc.ascii_rpad(decimals, 9, "0"), 0, 9))


def _part(parts: pa.StructArray, name: str) -> pa.Array:
    return pc.struct_field(parts, name).fill_null("")


def _has(parts: pa.StructArray, name: str) -> np.ndarray:
    return pc.binary_length(_part(parts, name)).to_numpy() > 0


def _integers(digits: pa.Array) -> np.ndarray:
    return pc.ascii_lpad(digits, 1, "0").cast(pa.int64()).to_numpy()


def _time_of_day(parts: pa.StructArray, most_hours: int | None) -> tuple[np.ndarray, np.ndarray]:
    hour, minute, second = (_integers(_part(parts, name)) for name in ("hour", "minute", "second"))
    digits = _part(parts, "fraction")
    if (
        pc.any(pc.is_in(_part(parts, "mark"), pa.array([":", ";"]))).as_py()
        and pc.max(pc.binary_length(digits)).as_py() == 3
    ):
        digits = pc.ascii_lpad(digits, 3, "0")  # 12:00:00:50 counts milliseconds
    fraction = _nanoseconds(digits)
    valid = parts.is_valid().to_numpy(zero_copy_only=False) & (minute < 60) & (second <= 60)
    half = pc.binary_join_element_wise(*(_part(parts, n) for n in ("half", "early", "late")), "")
    if pc.max(pc.binary_length(half)).as_py():
        morning = matching(half, "|".join(["[aA]", *cells.MORNING]))
        afternoon = matching(half, "|".join(["[pP]", *cells.AFTERNOON]))
        hour = np.where(morning | afternoon, hour % 12 + 12 * (afternoon | (hour > 12)), hour)
    if most_hours is not None:
        valid &= hour <= most_hours
    return valid, ((hour * 60 + minute) * 60 + second) * SECOND + fraction
