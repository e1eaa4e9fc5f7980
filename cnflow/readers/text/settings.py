"""What an instrument says of its samples in settings such as ``Sample Interval,4e-05``."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

from cnflow.readers.options import SECONDS_IN
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.units import tidy_units, time_unit_of
from cnflow.readers.table import TimeBase
from cnflow.readers.text.rows import SPACES, Row

# Patterns of keys, which are in lower case and have only letters and digits.
_SAMPLE = "(sample|sampling|scan|logging|log|acquisition|time|x)"
_STEP_IN_SECONDS = (
    rf"{_SAMPLE}(increment|incr|inc|step|delta)|(sample|sampling)(interval|period|time)|increment|"
    r"tinc|tinterval|dt|delta[tx]|hresolution|wfincrement"
)
_STEP = (
    rf"{_STEP_IN_SECONDS}|{_SAMPLE}?interval|{_SAMPLE}period|delta|(abtast|mess)(intervall|zeit)"
)
_RATE_IN_HERTZ = r"(sample|sampling)(rate|freq|frequency)|fs|sr|sfreq|abtast(rate|frequenz)"
_RATE = rf"{_RATE_IN_HERTZ}|({_SAMPLE}|data)?rate"
_START = r"start(times?|date|datetime)?|[tx](0|zero|start|org|origin|offset)|hoffset|startzeit"
# The better label first.
CHANNEL_LABELS = (
    "(trace|channel|signal|tag|variable|sensor)names?",
    "variable|channel|signal|tag|trace|sensor",
)
NAME_LABELS = (CHANNEL_LABELS[0], "variable", "name", CHANNEL_LABELS[1], "source|label")
VALUE_UNITS = "(v|y|vertical|yaxis)units?"
UNITS = f"{VALUE_UNITS}|(eng|engineering)?units?|einheit"
TIME_UNITS = "(h|x|horizontal|xaxis|time)units?"
_MISSING = r"bad(flag|value)|(null|nodata|missing|fill|invalid)(value|data|flag)?"
_KNOWN = re.compile(
    "|".join([_STEP, _RATE, UNITS, TIME_UNITS, _MISSING, "recordlength|datatype|symbolname"])
)
_TIMING = re.compile(f"{_STEP}|{_START}")
_KEY_AND_UNITS = re.compile(r"(.*?)(?:[\[(]([^\[\]()]*)[\])]|[ _/]([kM]?[Hh]z|[mµun]?s))?[\s:=]*")
_QUANTITY = re.compile(r"(?:(\w+): ?)?([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\.? ?([^\d\s]\S*)?")
_HERTZ = re.compile(r"([kMG]?)(?i:hz|sa?/s|sps|samples/s\w*|1/s)")


@dataclass
class Setting:
    key: str
    units: str  # that stand in the key
    values: list[str]
    line: int = 0

    @classmethod
    def of(cls, label: str, values: list[str], line: int = 0) -> "Setting":
        match = _KEY_AND_UNITS.fullmatch(" ".join(label.split())[:80])
        assert match is not None
        key = re.sub(r"[\W_]+", "", match[1].lower()).lstrip("0123456789")
        return cls(key, match[2] or match[3] or "", values, line)

    def per_channel(self) -> list[str]:
        """Some instruments repeat the key before each value, or name the channel in it."""
        values = self.values
        if later := [b for a, b in pairwise(values) if a and Setting.of(a, []).key == self.key]:
            values = [values[0], *later]
        return [re.sub(r"^CH\d+: ?", "", value) for value in values]

    def quantity(self) -> tuple[float, str] | None:
        """The number and its units, unless the values, one for each channel, differ."""
        found = [m for value in self.values if (m := _QUANTITY.fullmatch(value))]
        numbers = {float(match[2].replace(",", ".")) for match in found}
        if len(numbers) != 1 or not _QUANTITY.fullmatch(self.values[0]):
            return None
        before = found[0][1] if time_unit_of(found[0][1] or "") else ""
        beside = [each for each in self.values[1:2] if not _QUANTITY.fullmatch(each)]
        units = found[0][3] or before or self.units or "".join(beside)
        return (number, tidy_units(units)) if math.isfinite(number := numbers.pop()) else None


def settings_in(line: str, row: list[str], number: int = 0) -> list[Setting]:
    """From ``key,value,value``, ``key: value`` or ``key = value, key = value``."""
    row = [cell.strip(cells.WRAPPING) for cell in row]
    row = row[bool(row and re.fullmatch(r"#+\w?\d?", row[0])) :]
    while row and not row[-1]:
        row.pop()
    if not row or len(line) > 2**16:
        return []
    if pairs := [cell.split("=", 1) for cell in row if re.search(r"\w ?[\])]? *= *\S", cell)]:
        return [Setting.of(key, [value.strip()], number) for key, value in pairs]
    if match := re.match(r"\W*([^\W\d][^:]*): +(\S.*)", row[0]):
        rest = re.fullmatch(r"\d+ ?[^\d\s]*", row[1]) if len(row) == 2 else None  # a decimal comma
        values = [f"{match[2]},{rest[0]}"] if rest and match[2].isdigit() else [match[2], *row[1:]]
        return [Setting.of(match[1], values, number)]
    return [Setting.of(row[0], row[1:], number)] * (len(row) > 1)


def settings_of(row: Row, index: int = 0) -> list[Setting]:
    if row.delimiter == "\t" and re.fullmatch(r"[^\t,\d]+,[^\t]*", row.line):
        row = Row(row.line, ",")  # a single column of samples does not show the separator
    if row.delimiter != SPACES:
        return settings_in(row.line, row.cells, index)
    marked = re.search(r"=|: ", row.line)
    return settings_in(row.line, [row.line] if marked else re.split(r"\s{2,}|\t", row.line), index)


def is_setting(row: list[str]) -> bool:
    """Whether a row is one of the known settings with its value, and so holds no names."""
    key, colon, value = "".join(row).partition(":")
    if len(row) == 1 and colon and (value.startswith(",") or is_label(key)):
        return True
    return any(_KNOWN.fullmatch(each.key) and each.quantity() for each in settings_in("", row)[:1])


def is_timing(cell: str) -> bool:
    return bool(_TIMING.fullmatch(Setting.of(cell, []).key))


def is_label(cell: str) -> bool:
    return bool(_KNOWN.fullmatch(Setting.of(cell, []).key))


@dataclass
class Settings:
    items: list[Setting] = field(default_factory=list)

    @classmethod
    def of(cls, pairs: Iterable[tuple[str, object]]) -> "Settings":
        return cls([Setting.of(key, [str(value)]) for key, value in pairs])

    @classmethod
    def above(cls, rows: list[Row]) -> "Settings":
        items = [each for i, row in enumerate(rows) for each in settings_of(row, i)]
        for i, (key, below) in enumerate(pairwise(rows), 1):  # a key on a line of its own
            label, value = (row.line.rstrip(" \t,;") for row in (key, below))
            if re.fullmatch(r"[\w ]+:", label) and value and not value.endswith(":"):
                items.append(Setting.of(label, [cell.strip() for cell in below.cells], i))
        return cls(items)

    def units(self, pattern: str = UNITS) -> str:
        units = tidy_units("".join(each.values[0] for each in self.named(pattern)[:1]))
        return "s" if units == "S" and pattern == TIME_UNITS else units

    def named(self, pattern: str) -> list[Setting]:
        """Those nearest the data first."""
        return [each for each in self.items[::-1] if re.fullmatch(pattern, each.key)]

    def step(self) -> tuple[float, str] | None:
        """The time between samples, in the file's own unit of time."""
        stated = "".join(each.values[0] for each in self.named(TIME_UNITS)[:1])
        for setting in self.named(_STEP) + self.named(_RATE):
            number, units = setting.quantity() or (0, "")
            is_rate = re.fullmatch(_RATE, setting.key)
            # Only some keys mean seconds or hertz when they do not say so.
            plain = re.fullmatch(f"{_STEP_IN_SECONDS}|{_RATE_IN_HERTZ}", setting.key)
            units = units or ("" if not plain else "Hz" if is_rate else stated or "s")
            if number > 0 and (unit := time_unit_of(units) or time_unit_of(units.lower())):
                return number, unit
            if number > 0 and is_rate and (hertz := _HERTZ.fullmatch(units)):
                return 1 / (number * 1000 ** " kMG".index(hertz[1] or " ")), "s"
        return None

    def time_base(self) -> TimeBase | None:
        if (step := self.step()) is None:
            return None
        seconds = step[0] * SECONDS_IN[step[1]]
        for setting in self.named(_START):
            if quantity := setting.quantity():
                unit = time_unit_of(quantity[1]) or step[1]
                return TimeBase(seconds, quantity[0] * SECONDS_IN[unit])
        starts = " ".join(value for each in self.named(_START)[::-1] for value in each.values[:2])
        stamp = re.match(cells.STAMP, starts[:200])
        return TimeBase(seconds, stamp=stamp[0].strip() if stamp and stamp["hour"] else "")

    def missing(self) -> list[float]:
        """Marks of a missing sample. Small numbers under such a key are counts."""
        found = filter(None, (each.quantity() for each in self.named(_MISSING)))
        return [n for n, _ in found if not 0 <= n <= 30_000 or f"{n:.0f}".startswith("999")]
