"""Decide, from a table's first rows, which columns hold its time."""

import re
from datetime import date
from functools import cached_property
from itertools import chain

import numpy as np

from cnflow.errors import InputError
from cnflow.readers.infer.clock_parts import FIELDS, HOUR, clock_sum, named_fields, unnamed_fields
from cnflow.readers.infer.sampled import IN_ORDER, SampledColumns
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.names import is_time_name, words_of
from cnflow.readers.spelling.numbers import matching, number_columns, trimmed
from cnflow.readers.spelling.units import time_unit_of
from cnflow.readers.table import SAMPLE_ROWS, Choice, Table
from cnflow.readers.time.clocks import (
    Axis,
    Clock,
    ClockPart,
    ClockSum,
    Numbers,
    Stamps,
    columns_of,
    times_of_all,
)
from cnflow.readers.time.dates import dates_in
from cnflow.readers.time.numeric import DAY_COUNTS, epoch_of, since_epoch, stated_time_unit
from cnflow.readers.time.stamps import StampParser

_WHOLE_RUN = {"total", "test", "cumulative", "elapsed", "absolute"}  # not a step's or a cycle's


class TimeColumns(SampledColumns):
    def clocks(self, known: Choice | None) -> list[Clock]:
        """None, one, or, where each channel has a time column of its own, one for each."""
        if known is not None:
            return [self._clock(list(known.columns))] if known.columns else []
        try:
            columns = self._guess() or self._unnamed_pairs()[:1]
        except InputError:
            if self.reading.options.rate is None:
                raise
            return []
        if len(columns) in (1, 2) and (repeats := self._repeats(columns)):
            return [self._clock(each) for each in repeats]
        if not columns and (base := self.header.time_base) and self._counts_samples(0):
            return [Numbers([0], "", "", self.parsers[:1], self.reading, base=base)]
        return [self._clock(columns)] if columns else []

    def _counts_samples(self, i: int) -> bool:
        if self.kinds[i] != "number" or len(self.of_kind("number")) < 2:
            return False
        return len(self.sample) > 2 and bool(np.mean(np.diff(self.values(i)) == 1) > IN_ORDER)

    def _guess(self) -> list[int]:
        stamps, clocks, names = self.of_kind("stamp"), self.of_kind("clock"), self.header.names
        named = [i for i in range(len(names)) if self.is_named(i)]
        if self.reading.options.time_format is not None:
            split = len(stamps) == len(clocks) == 1 and self.is_days(stamps[0])
            return (named or stamps or [0])[: 1 + split]
        dated = [i for i in stamps if self.is_days(i)]
        timed = [i for i in stamps if i not in dated]
        if dated and not timed:
            # 10.11.12 may be a date or a clock reading: the date is the one that changes less.
            dated.sort(key=lambda i: (bool(self.clock_digits(i, True)), self.advancing(i)))
            readings = clocks or [i for i in named if i != dated[0] and self.clock_digits(i, True)]
            nearest = sorted(readings, key=lambda i: (abs(i - dated[0]), -i))[:1]
            if time_of_day := nearest or named_fields(self, HOUR):
                return [dated[0], *time_of_day]
        if not stamps and len(fields := named_fields(self) or unnamed_fields(self)) >= 3:
            return fields
        elapsed = [i for i in self.of_kind("number") if self._is_numeric_time(i)]
        finer = max(elapsed + clocks, key=self._merit, default=None)
        if stamps:
            best = max(stamps, key=lambda i: (*self._as_stamps(i), i in timed, -i))
            # Stamps that hardly ever change lose to a time that always does.
            if finer is None or self.advancing(best) > 0.5 or self.advancing(finer) < IN_ORDER:
                return [best]
        parts = clock_sum(self, list(range(len(names))))
        is_dated = parts and parts.has_years and len(parts.columns) > 2
        if parts and (is_dated or finer in (None, *parts.columns)):
            return parts.columns
        if finer is not None:
            return [finer]
        for i in named:
            if self.kinds[i] == "other" and any(re.search(r"\d.*\d", c) for c in self.some(i)):
                raise InputError(
                    f"{names[i]!r} holds {self.some(i)[0]!r}, which is no time that cnflow knows; "
                    f"give {how_to_give('time_format', 'PATTERN')}, or {how_to_give('time', NONE)}"
                )
        if self._first_is_time():
            return [0]
        # Nothing but a clock counts steadily up at the size of Unix milliseconds or ticks.
        long = (i for i in self.of_kind("number") if self.mostly(i, r"\d{13}(\d{3}|\d{5,6})?"))
        return [i for i in long if epoch_of(self.values(i), "", None) and self.in_order(i)][:1]

    def _as_stamps(self, i: int) -> tuple[bool, float]:
        """Every row has a time of its own, but only some a time of arrival or of an alarm."""
        is_full = len(self.values(i)) > IN_ORDER * len(self.sample)
        return is_full and self.advancing(i) > 0, round(self.advancing(i), 1)

    def _is_numeric_time(self, i: int) -> bool:
        name, units = self.header.names[i], self.header.units[i] or self.parsers[i].units
        if self.is_named(i) and (
            not units or stated_time_unit(name, units) or len(words_of(name)) == 1
        ):
            plainly = all(is_time_name(word) or time_unit_of(word) for word in words_of(name))
            return (plainly and len(np.unique(self.values(i))) > 1) or self.in_order(i)
        return time_unit_of(units) is not None and self.advancing(i) > IN_ORDER

    def _merit(self, i: int) -> tuple[bool, bool, bool, bool, int]:
        name, values = self.header.names[i], self.values(i)
        never_back = bool((np.diff(values) >= 0).all() and self.advancing(i))
        dated = epoch_of(values, name, stated_time_unit(name, self.header.units[i])) is not None
        whole_run = bool(_WHOLE_RUN & set(words_of(name)))
        return never_back, dated and self.advancing(i) > 0.5, whole_run, self.is_named(i), -i

    def _first_is_time(self) -> bool:
        """An unnamed first column that rises evenly, or any first column of Unix times."""
        if self.kinds[0] != "number" or len(self.of_kind("number")) < 2 or len(self.sample) < 5:
            return False
        values = self.values(0)
        steps = np.diff(values)
        if len(steps) < 4 or not (steps > 0).all():
            return False
        even = self.evenness(0) > IN_ORDER
        if epoch_of(values, "", None) not in (None, *DAY_COUNTS):
            return bool(even or not self.header.titles[0])
        return bool(even and not self.header.titles[0] and not (steps == 1).all())

    def side_of(self, times: list[int]) -> int:
        """1 if values follow their times; -1 if values begin the table and times end it."""
        trailing = len(times) > 1 and times[0] > 0 and times[-1] == self._last_used
        return -1 if trailing and all(self.kinds[i - 1] == "number" for i in times) else 1

    @cached_property
    def _last_used(self) -> int:
        return max(i for i, title in enumerate(self.header.titles) if title or self.some(i))

    def _repeats(self, columns: list[int]) -> list[list[int]]:
        """Time columns that recur, or a date and a clock that do, each beside its channels."""
        kinds = [self.kinds[i] for i in columns]
        if len(columns) == 2 and (kinds != ["stamp", "clock"] or columns[1] != columns[0] + 1):
            return []
        found = [list(range(i + 1 - len(columns), i + 1)) for i in self._recurring(kinds[-1])]
        return found if all(self.kinds[own[0] : own[-1] + 1] == kinds for own in found) else []

    def _recurring(self, kind: str) -> list[int]:
        titles = self.header.titles
        alike = [i for i in self.of_kind(kind) if kind != "number" or self._is_numeric_time(i)]
        if kind == "number" and len(alike) < 2:
            alike = self._unnamed_pairs()
        strides = set(np.diff(alike).tolist())
        if not strides or min(strides) < 2:
            return []
        side, stems = self.side_of(alike), {re.sub(r"[\W\d_]+", "", titles[i]) for i in alike}
        if not all(self.kinds[i + side : i + side + 1] in (["number"], ["other"]) for i in alike):
            return []
        if any(self._outlasts(i + side, i) for i in alike):
            return []
        if (len(stems) == 1 and (any(stems) or kind == "stamp")) or self._are_twins(alike, side):
            return alike
        stride = min(strides)
        regular = len(strides) == 1 and alike[0] == 0 and self._last_used - alike[-1] <= stride
        alike_named = len(stems) == 1 or (kind == "stamp" and (stride == 2 or len(alike) > 2))
        return alike if regular and alike_named else []

    def _outlasts(self, values: int, time: int) -> bool:
        """Whether a column has numbers in many rows in which the one beside it has no time."""
        blank = matching(trimmed(self.sample.column(time)), "")
        beside = trimmed(self.sample.column(values)).filter(blank)
        return matching(beside, r".*[1-9].*").sum() > (1 - IN_ORDER) * len(blank)

    def _are_twins(self, times: list[int], side: int) -> bool:
        """Whether each shares a name with the channel beside it, as ``Force time`` does."""
        names, titles = self.header.names, self.header.titles

        def shares(i: int) -> bool:
            if not titles[i + side]:
                return bool(titles[i]) and not self.is_named(i)
            shared = set(words_of(titles[i])) & set(words_of(names[i + side]))
            return any(not is_time_name(word) and not time_unit_of(word) for word in shared)

        return all(map(shares, times)) or times == self._unnamed_pairs()

    def _unnamed_pairs(self) -> list[int]:
        """Every other column, if all these rise from one start, and no name speaks against it."""
        numbers = self.of_kind("number")
        times, values, titles = numbers[::2], numbers[1::2], self.header.titles
        vague = all(re.fullmatch(r"([xXt][\d_ .]*)?", titles[i]) for i in times)
        if len(times) != len(values) or len(times) < 2:
            return []
        paired = (vague or not any(titles[i] for i in values)) and self._begin_alike(times)
        return times if paired and not any(map(self.in_order, values)) else []

    def _begin_alike(self, columns: list[int]) -> bool:
        """Whether columns rise throughout, and set out within a step or two of one another."""
        starts, steps = [], []
        for values in map(self.values, columns):
            if len(values) < 5 or not (np.diff(values) > 0).all():
                return False
            starts.append(values[0])
            steps.append(np.median(np.diff(values)))
        return bool(np.ptp(starts) <= 2 * max(steps))

    def _clock(self, columns: list[int]) -> Clock:
        first, options = columns[0], self.reading.options
        title = self.header.titles[first] or self.header.names[first]
        if options.time_format is None and self.kinds[first] == "clock":
            digits, minutes = self.clock_digits(first, False), self.in_minutes(first)
            return ClockSum([ClockPart(first, digits=digits, minutes=minutes)], self.reading)
        parts = clock_sum(self, columns) if options.time_format is None else None
        if parts and parts.columns == columns:
            return parts
        numeric = self.kinds[first] == "number" or (
            options.time_unit and self.mostly(first, cells.NUMBER)
        )
        if options.time_format is None and numeric and len(columns) < 3:
            exact = self.mostly(first, r"\d{16,19}") and len(columns) == 1
            parsers = [self.parsers[i] for i in columns]
            units = self.header.units[first]
            epoch = epoch_of(self.values(first), title, stated_time_unit(title, units))
            extra = self._milliseconds(columns) if epoch == "unix_s" else None
            days = epoch if epoch in DAY_COUNTS else None
            return Numbers(columns, title, units, parsers, self.reading, exact, days, extra)
        parser = StampParser(options.time_format, self.respelling(first))
        titles = " ".join(f"{self.header.titles[i]} {self.header.units[i]}" for i in columns)
        clock = Stamps(columns, titles, parser, self.reading, self._witnesses(columns))
        clock.date_columns = 3 if len(columns) >= 3 and self.kinds[first] != "stamp" else 1
        clock.clock_digits = self.clock_digits(columns[-1], True) if len(columns) == 2 else 0
        if self.kinds[columns[-1]] in ("stamp", "clock") or len(columns) == len(FIELDS):
            clock.milliseconds = self._milliseconds(columns)
        return clock

    def _milliseconds(self, columns: list[int]) -> ClockPart | None:
        """A column named ms completes whole seconds if it stands by them, or orders their ties."""
        seconds, numbers = self.values(columns[-1]), set(self.of_kind("number")) - set(columns)
        for i in sorted(numbers) if len(numbers) > 1 else ():
            words = words_of(self.header.titles[i])
            if "ms" not in map(time_unit_of, words):
                continue
            values, ties = self.values(i), np.diff(seconds) == 0
            if 2 * np.sum((values >= 0) & (values < 1000)) <= len(values):
                continue
            steps = np.sign(np.diff(values)[ties]) if len(values) == len(seconds) else ties[:0]
            orders = abs(steps.sum()) > max(IN_ORDER * np.count_nonzero(steps), 1)
            beside = len(words) == 1 and (i - 1 in columns or i + 1 in columns)
            timelike = all(is_time_name(word) or time_unit_of(word) for word in words)
            if timelike and (orders or beside) and not (seconds % 1).any():
                return ClockPart(i, self.parsers[i], 1e-3)
        return None

    def _witnesses(self, columns: list[int]) -> list[date]:
        """Dates that the file gives beside its timestamps, in ways that cannot be misread."""
        found = dates_in(self.header.context)
        for i in set(self.of_kind("stamp")) - set(columns):
            found += dates_in(trimmed(self.sample.column(i))[0].as_py())
        for i in filter(self.is_named, self.of_kind("number")):
            # Siemens panels write serial days times a million.
            for values in (self.values(i)[:1], self.values(i)[:1] / 1e6):
                if unit := epoch_of(values, "date", None):
                    found += since_epoch(unit, values).astype("datetime64[D]").tolist()
        return found


def times_among(table: Table, reading: Reading) -> tuple[list[int], Axis] | None:
    """Of columns that lie apart from a binary format's values: those of the time, and the times."""
    first = next(pieces := table.pieces())
    header, sample = table.header, first.slice(0, SAMPLE_ROWS)
    parsers = number_columns(header.names, header.units, sample, reading.options.decimal, None)
    for clock in TimeColumns(header, sample, parsers, reading).clocks(table.schema.time):
        name = "+".join(header.names[i] for i in clock.columns)
        return columns_of(clock), times_of_all(name, clock, chain([first], pieces))
    return None
