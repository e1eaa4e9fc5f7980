"""The three kinds of time column in a table.

Each has ``parse(piece)``, which gives the rows that have a time and some arrays that hold it, and
``finish(columns)``, which makes those arrays a time axis once the whole table has been seen.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.numbers import NumberColumn, is_text, matching, trimmed
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.table import TimeBase
from cnflow.readers.time.dates import dates_in, settle_dates
from cnflow.readers.time.numeric import numeric_time, since_epoch
from cnflow.readers.time.stamps import StampParser, parse_clock, with_colons
from cnflow.readers.time.timeline import shifted
from cnflow.readers.time.zones import zone_offset
from cnflow.readers.tracks import DATETIME, Column

Axis = tuple[Column, str, bool]  # the times, their units if numbers, and whether they lack a zone
Parsed = tuple[np.ndarray, list[np.ndarray]]

DAY = 86400.0
YEAR = 365.25 * DAY  # marks a column of years
_FITS_64_BITS = r"(?:[0-8]?\d|9[01])?\d{1,17}"
_ZONE_IN_TITLE = re.compile(r"(?<![A-Za-z])(?:UTC|GMT) ?(?:[-+]\d\d?(?::?\d\d)?)?(?![a-z])", re.I)


@dataclass
class ClockPart:
    """A column that counts days, hours and so on; with no `parser`, one of readings like 8:30."""

    column: int
    parser: NumberColumn | None = None
    seconds_each: float = 1
    digits: int = 0  # of readings with no colons
    minutes: bool = False  # 05:30 is minutes and seconds

    def seconds(self, piece: pa.Table) -> np.ndarray:
        if self.parser is None:
            valid, seconds = parse_clock(piece.column(self.column), self.digits, self.minutes)
            return np.where(valid, seconds, np.nan)
        counts = self.parser.parse(piece.column(self.column)).values.astype(float)
        return _year_in_seconds(counts) if self.seconds_each == YEAR else counts * self.seconds_each

    def fraction(self, piece: pa.Table) -> np.ndarray:
        """Of a second. A row with none keeps its whole second."""
        seconds = self.seconds(piece)
        return np.where((seconds >= 0) & (seconds < 1), seconds, 0)


def _year_in_seconds(years: np.ndarray) -> np.ndarray:
    """The spreadsheet's serial date of the day before each year, to which day 1 is then added."""
    valid = (years > 1900) & (years < 2262)
    starts = (np.where(valid, years, 1970).astype(int) - 1970).astype("M8[Y]")
    return np.where(valid, (starts - np.datetime64("1899-12-31")) / np.timedelta64(1, "s"), np.nan)


@dataclass
class Stamps:
    """Timestamps in one column, in a date and a clock column, or in one column per field."""

    columns: list[int]
    title: str
    parser: StampParser
    reading: Reading
    witnesses: list[date] = field(default_factory=list)
    milliseconds: ClockPart | None = None  # beside stamps in whole seconds
    date_columns: int = 1  # or 3: year, month and day
    clock_digits: int = 0  # of a clock column with no colons
    _last_date: str | None = None

    def parse(self, piece: pa.Table) -> Parsed:
        first, *rest = (piece.column(i) for i in self.columns)
        valid, numbers, nanoseconds = self.parser.parse(
            self._joined(first, rest) if rest else first
        )
        if self.milliseconds is not None:
            nanoseconds = nanoseconds + np.rint(self.milliseconds.fraction(piece) * 1e9).astype(int)
        return valid, [numbers, nanoseconds]

    def _joined(self, first: Any, rest: list[Any]) -> pa.Array:
        day, *fields = (trimmed(each) for each in [first, *rest])
        if self.parser.pattern is not None:
            return pc.binary_join_element_wise(day, *fields, " ")
        if self.date_columns == 3:
            day = pc.binary_join_element_wise(day, *fields[:2], "-")
            fields = fields[2:] or [pa.repeat("0:0", len(day))]
        clock = pc.binary_join_element_wise(*fields, ":")
        if self.clock_digits:
            clock = with_colons(clock, self.clock_digits)
        clock = pc.replace_substring_regex(clock, r"^(\d\d?)$", r"\1:0")  # hours alone
        day = pc.replace_substring_regex(day, r"[T ]+(0?0:00(:00)?(\.0+)?|12:00(:00)? AM)$", "")
        if self.parser.respelling is not None:
            day = pc.replace_substring_regex(day, *self.parser.respelling)
        # Reports give the date only in the first row of each day.
        day = pa.concat_arrays([pa.array([self._last_date], pa.string()), day])
        day = pc.fill_null_forward(pc.if_else(pc.equal(day, ""), None, day))
        self._last_date = day[-1].as_py()
        clock = pc.if_else(pc.equal(clock, ""), "?", clock)  # no clock is not midnight
        return pc.binary_join_element_wise(day[1:].fill_null(""), clock, " ")

    @cached_property
    def _midnights(self) -> np.ndarray:
        paths = filter(None, (self.reading.path, self.reading.archive))
        witnesses = self.witnesses + [day for path in paths for day in dates_in(path.name)]
        days = settle_dates(self.parser.dates, self.parser.has_clock, witnesses, self.reading)
        return np.array([date(1970, 1, 1), *days], "datetime64[D]").astype(DATETIME)

    def finish(self, columns: list[Column]) -> Axis:
        numbers, nanoseconds = columns
        stated = _ZONE_IN_TITLE.search(self.title) if self.parser.local else None
        offset = zone_offset(stated[0].upper()) if stated else None
        midnights = self._midnights - np.timedelta64(offset or 0, "ns")
        time = nanoseconds.through(partial(_read_stamps, midnights, numbers), DATETIME)
        return time, "", self.parser.local and offset is None


def _read_stamps(midnights: np.ndarray, numbers: Column, nanoseconds: Column, *rows: int) -> Any:
    days = midnights[numbers.read(*rows)] if len(midnights) > 1 else midnights[0]
    return (days.view(np.int64) + nanoseconds.read(*rows)).view(DATETIME)


@dataclass
class ClockSum:
    """Times of day or durations, in one column or as a sum of several, perhaps with a day."""

    parts: list[ClockPart]
    reading: Reading
    epoch: str | None = None  # of the days, if they are serial dates

    @property
    def columns(self) -> list[int]:
        return [part.column for part in self.parts]

    @property
    def has_years(self) -> bool:
        return self.parts[0].seconds_each == YEAR

    @property
    def has_days(self) -> bool:
        return self.parts[0].seconds_each >= DAY

    def parse(self, piece: pa.Table) -> Parsed:
        *coarse, finest = (part.seconds(piece) for part in self.parts)
        if self.has_years:  # a day with decimals says again what the time of day says
            coarse[1:2] = [each // DAY * DAY for each in coarse[1:2]]
        seconds = np.sum([*coarse, finest], axis=0)
        return ~np.isnan(seconds), [seconds]

    def finish(self, columns: list[Column]) -> Axis:
        (seconds,) = columns
        if self.epoch is not None:
            kind = "days of the year" if self.has_years else "serial days"
            self.reading.note(f"the dates are read as {kind}")
            days = seconds.map(partial(np.multiply, 1 / DAY), float)
            return days.map(partial(since_epoch, self.epoch), DATETIME), "", True
        self.reading.note("times have no date: they are given in seconds")
        if self.has_days:
            return seconds, "s", False
        latest = seconds.span()[1]
        # A clock turns over at midnight. Spreadsheets may save only minutes and seconds.
        period = 3600.0 if (2700 if self.parts[0].minutes else 3500) < latest < 3600 else DAY
        turns: list[tuple[int, float]] = []
        for rows, before, after in seconds.steps() if latest <= DAY else ():
            far = np.abs(after - before) > 0.75 * period
            turns += zip(rows[far], period * np.sign(before - after)[far], strict=True)
        if turns:
            seconds = shifted(seconds, *map(np.array, zip(*turns, strict=True)))
        return seconds, "s", False


@dataclass
class Numbers:
    """Elapsed time or time since an epoch; in several columns, their sum."""

    columns: list[int]
    title: str
    units: str
    parsers: list[NumberColumn]
    reading: Reading
    is_exact: bool = False  # integers too long for a float
    epoch: str | None = None  # as the rows of all tags show it together
    milliseconds: ClockPart | None = None  # beside Unix seconds
    base: TimeBase | None = None  # if the numbers only count the samples

    def parse(self, piece: pa.Table) -> Parsed:
        if self.is_exact:
            column = piece.column(self.columns[0])
            if is_text(column):
                column = pc.if_else(matching(text := trimmed(column), _FITS_64_BITS), text, None)
            valid = column.is_valid().to_numpy(zero_copy_only=False)
            return valid, [column.cast(pa.int64()).fill_null(0).to_numpy()]
        parts = [
            p.parse(piece.column(i))[0] for i, p in zip(self.columns, self.parsers, strict=True)
        ]
        if self.milliseconds is not None:
            parts.append(self.milliseconds.fraction(piece))
        values = sum(parts[1:], parts[0])
        return ~np.isnan(values), [values]

    def finish(self, columns: list[Column]) -> Axis:
        for parser in self.parsers:
            parser.check()
        if self.base is not None:
            first = float(columns[0].read(0, 1)[0] == 1)  # some count from 0, and some from 1
            return times_of(columns[0].map(partial(np.add, -first), float), self.base, self.reading)
        units = self.units or self.parsers[0].units
        return numeric_time(columns[0], self.title, units, self.reading, self.epoch)


Clock = Stamps | ClockSum | Numbers


def columns_of(clock: Clock) -> list[int]:
    """With that of the milliseconds."""
    part = None if isinstance(clock, ClockSum) else clock.milliseconds
    return clock.columns + ([part.column] if part else [])


def times_of(counts: Column, base: TimeBase, reading: Reading) -> Axis:
    """The times of samples that are numbered from zero."""
    reading.note(f"the file's settings put the samples {base.step:g} s apart; rate overrides that")
    seconds = counts.map(partial(_scaled, base.step, base.start), float)
    if not base.stamp or reading.options.rate:
        return seconds, "s", False
    start, _, local = time_from_text("start", Column.of(np.array([base.stamp])), reading)
    return seconds.dated(start.whole()[0]), "", local


def _scaled(step: float, start: float, counts: np.ndarray) -> np.ndarray:
    return start + step * counts


def time_from_text(name: str, text: Column, reading: Reading) -> Axis:
    """The time axis of an array format that stores its timestamps as strings."""
    clock = Stamps([0], name, StampParser(reading.options.time_format), reading)
    return times_of_all(name, clock, [pa.table({name: pa.array(text.whole().astype(str))})])


def times_of_all(name: str, clock: Clock, pieces: Iterable[pa.Table]) -> Axis:
    """Where times lie apart from their values, no row can be skipped."""
    columns: list[GrowingColumn] = []
    for piece in pieces:
        valid, times = clock.parse(piece)
        if not valid.all() and not isinstance(clock, Numbers):  # whose NaN is masked later
            raise InputError(
                f"{name!r} holds {piece.column(clock.columns[0]).filter(~valid)[0].as_py()!r}, "
                f"which is no time that cnflow knows; give {how_to_give('time_format', 'PATTERN')}"
            )
        columns = columns or [GrowingColumn(clock.reading.spool) for _ in times]
        for column, block in zip(columns, times, strict=True):
            column.append(block)
    return clock.finish([each.column() for each in columns])


def ranks(times: list[np.ndarray]) -> np.ndarray:
    """From what a clock has parsed: numbers that rise with time, if the dates come in order."""
    return times[0] * 86400e9 + times[1] if len(times) == 2 else times[0].astype(float)
