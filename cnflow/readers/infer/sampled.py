"""What each column of a table's first rows holds, and how it would advance as a time."""

import re
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.readers.reading import Reading
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.names import is_time_name
from cnflow.readers.spelling.numbers import NumberColumn, is_text, matching, trimmed
from cnflow.readers.table import Header
from cnflow.readers.time.dates import readings_of
from cnflow.readers.time.numeric import stated_time_unit
from cnflow.readers.time.stamps import StampParser, parse_clock

_JUDGED_CELLS = 12
_DATE_PATTERN = re.compile(r"(yy){1,2}mmdd(?!hh)|(ddmm|mmdd)(yy){1,2}")
_MINUTES_PATTERN = re.compile(r"(?<![a-z:])(mm?|min(ute)?s?) ?: ?(ss?|se[ck])")
IN_ORDER = 0.9  # the share of steps in one direction that marks a column as time


def _as_headed(pattern: str) -> tuple[str, str]:
    """The respelling of dates that are digits in the order of a heading such as ``ddmmyy``."""
    fields = re.findall("y+|m+|d+", pattern)
    groups = [rf"(\d{{{len(each) - (i == 0)},{len(each)}}})" for i, each in enumerate(fields)]
    year, month, day = (1 + [each[0] for each in fields].index(letter) for letter in "ymd")
    century = "" if "yyyy" in fields else "20"
    return "".join(groups) + r"(?:\.0)?", rf"{century}\{year}-\{month}-\{day}"


def _commonest_step_count(values: np.ndarray) -> int:
    return int(np.unique(np.diff(values).round(3), return_counts=True)[1].max(initial=0))


@dataclass
class SampledColumns:
    header: Header
    sample: pa.Table
    parsers: list[NumberColumn]
    reading: Reading
    _judged: dict[int, list[str]] = field(default_factory=dict)
    _values: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def kinds(self) -> list[str]:
        """For each column: stamp, clock, number or other."""
        return [self._kind(i) for i in range(self.sample.num_columns)]

    def some(self, i: int) -> list[str]:
        """A few cells of a column, none blank, spread over the sample's rows."""
        if i not in self._judged:
            text = trimmed(self.sample.column(i))
            text = text.filter(pc.not_equal(text, ""))
            self._judged[i] = text[:: max(1, len(text) // _JUDGED_CELLS)].to_pylist()
        return self._judged[i]

    def mostly(self, i: int, pattern: str) -> bool:
        some = self.some(i)
        found = sum(bool(re.fullmatch(pattern, cell)) for cell in some)
        return 2 * found > len(some) or (found, len(some)) == (1, 2)

    def is_named(self, i: int) -> bool:
        return is_time_name(self.header.names[i])

    def respelling(self, i: int) -> tuple[str, str] | None:
        known = cells.RESPELLINGS + cells.DIGIT_RESPELLINGS * self.is_named(i)
        if pattern := _DATE_PATTERN.search(self._heading(i)):
            known = (_as_headed(pattern[0]), *known)
        return next((each for each in known if self.mostly(i, each[0])), None)

    def _heading(self, i: int) -> str:
        return f"{self.header.titles[i]} {self.header.units[i]}".lower()

    def _kind(self, i: int) -> str:
        dtype = self.sample.column(i).type
        if pa.types.is_timestamp(dtype) or pa.types.is_date(dtype):
            return "stamp"
        if pa.types.is_time(dtype) or pa.types.is_duration(dtype):
            return "clock"
        text = is_text(self.sample.column(i))
        found = Counter(map(cells.kind_of, self.some(i) if text else []))
        if not text or found[cells.Kind.NUMBER] > found[cells.Kind.TEXT] + found[cells.Kind.TIME]:
            if self.is_named(i) and self.respelling(i):
                return "stamp"
            return "clock" if self.is_named(i) and self.clock_digits(i, False) else "number"
        dates = [m["date"] for cell in self.some(i) if (m := re.fullmatch(cells.STAMP, cell))]
        if (self.mostly(i, cells.STAMP) and any(map(readings_of, dates))) or self.respelling(i):
            return "stamp"
        return "clock" if self.mostly(i, cells.CLOCK) else "other"

    def of_kind(self, kind: str) -> list[int]:
        return [i for i, each in enumerate(self.kinds) if each == kind]

    def values(self, i: int) -> np.ndarray:
        """Numbers that rise and fall as the column's times do."""
        if i not in self._values:
            self._values[i] = self._parsed(i)
        return self._values[i]

    def _parsed(self, i: int) -> np.ndarray:
        column = self.sample.column(i)
        if self.kinds[i] == "clock":
            valid, seconds = parse_clock(column, self.clock_digits(i, False), self.in_minutes(i))
            return seconds[valid]
        if self.kinds[i] == "stamp":
            valid, days, nanoseconds = StampParser(None, self.respelling(i)).parse(column)
            return (days * 86400.0 + nanoseconds / 1e9)[valid]
        values = deepcopy(self.parsers[i]).parse(column)[0]
        return values[~np.isnan(values)]

    def advancing(self, i: int) -> float:
        """The share of rows in which the column moves on, less those in which it moves back."""
        steps = np.sign(np.diff(self.values(i)))
        return abs(steps.sum()) / max(len(self.sample) - 1, 1)

    def evenness(self, i: int) -> float:
        """The share of the column's steps that are of about the usual size."""
        steps = np.diff(self.values(i))
        steps = steps[steps != 0]  # a long table repeats its times
        if len(steps) < 4:
            return 0
        return float(np.mean(np.abs(steps - np.median(steps)) <= 0.25 * abs(np.median(steps))))

    def in_order(self, i: int) -> bool:
        steps = np.sign(np.diff(self.values(i)))
        return abs(steps.sum()) > IN_ORDER * np.count_nonzero(steps)

    def is_days(self, i: int) -> bool:
        return not (self.values(i) % 86400).any()

    def clock_digits(self, i: int, beside_dates: bool) -> int:
        """The length of a column's readings if they are HHMMSS, HHMM or HHMMSSmmm; else 0."""
        text = trimmed(self.sample.column(i))
        text = text.filter(matching(text, r"\d.*"))
        if beside_dates and len(text) and matching(text, cells.DOTTED_CLOCK).all():
            return 6
        if not len(text) or not matching(text, r"\d{1,9}([.,]\d+)?").all():
            return 0
        lengths = {len(re.split("[.,]", cell)[0]) for cell in text.to_pylist()}
        headed = re.search("hhmm(ss)?", re.sub("h(ou)?r_?min(ute)?", "hhmm", self._heading(i)))
        digits = 9 if max(lengths) > 6 else 6 if max(lengths) > 4 else 4
        if headed:
            return max(digits, len(headed[0]))
        if stated_time_unit(self.header.names[i], self.header.units[i]):
            return 0
        numbers = pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()
        digits = 6 if digits == 4 and numbers.max() > 2400 else digits
        valid, seconds = parse_clock(text, digits)
        if not valid.all() or seconds.max() > 86400 or (digits == 4 and (numbers % 1).any()):
            return 0
        # Plain numbers would not leap from 59 to 100, nor begin with a zero.
        leaps = _commonest_step_count(seconds) > _commonest_step_count(numbers) and len(numbers) > 5
        leaps |= len(set(numbers // 100)) > 3 and len(set(numbers % 100 // 1)) > 20
        leaps |= lengths == {6} and bool(matching(text, "0[1-9].*").any())
        if beside_dates:
            return digits * (leaps or lengths == {digits} or lengths <= {5, 6})
        return digits * (digits == 6 and leaps)

    def in_minutes(self, i: int) -> bool:
        """Whether 05:30 is minutes and seconds: by the heading, or as it runs up to 59:59."""
        if "hh" in self._heading(i) or _MINUTES_PATTERN.search(self._heading(i)):
            return bool(_MINUTES_PATTERN.search(self._heading(i)))
        text = trimmed(self.sample.column(i))
        late, turned = matching(text, r"5\d:\d\d"), matching(text, r"0?0:\d\d|0?1:00:\d\d")
        return bool((late[:-1] & turned[1:]).any())
