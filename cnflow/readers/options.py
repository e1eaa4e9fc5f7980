"""The readers' options: one definition for Python, the command line and plant.toml."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cnflow.errors import OptionError
from cnflow.readers.registry import FORMATS

NONE = "none"  # in place of a column's name: the table has no such column
FILE_FORMATS = tuple(each.name for each in FORMATS)
SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
EPOCH_UNITS = (
    *("unix_s", "unix_ms", "unix_us", "unix_ns"),
    *("excel", "labview", "dotnet", "filetime", "datenum"),
)
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def _option(text: str, kind: type = str, choices: tuple[str, ...] = ()) -> Any:
    return field(default=None, metadata={"help": text, "kind": kind, "choices": choices})


@dataclass(frozen=True)
class ReadOptions:
    """The keyword options of `open_recording`. None leaves the matter to be guessed."""

    time: str | None = _option("Time column or variable; 'DATE+TIME' for two; 'none' for none.")
    timezone: str | None = _option("Zone of timestamps that carry none, such as Europe/Vienna.")
    rate: float | None = _option("Samples per second; replaces the file's own times.", float)
    date_order: str | None = _option("Order of day, month and year.", str, ("dmy", "mdy", "ymd"))
    time_format: str | None = _option("strptime pattern of the timestamps, such as '%Y %j %H%M'.")
    time_unit: str | None = _option("What numeric times count.", str, (*SECONDS_IN, *EPOCH_UNITS))
    clock_steps: str | None = _option(
        "What to do where time steps back.", str, ("mask", "sort", "shift")
    )
    overlap: str | None = _option(
        "Whether files' channels of one name are one channel.", str, ("splice", "separate")
    )
    file_format: str | None = _option("Format of the files.", str, FILE_FORMATS)
    encoding: str | None = _option("Encoding of text that is not UTF-8, such as cp1252.")
    delimiter: str | None = _option("Column separator: one character, 'tab' or 'space'.")
    decimal: str | None = _option("Decimal mark.", str, (".", ","))
    header_row: int | None = _option("Line of the column names, from 1; 0 for none.", int)
    units_row: int | None = _option("Line of the units, from 1; 0 for none.", int)
    data_row: int | None = _option("First line of data, from 1.", int)
    sheet: str | None = _option("Sheet of a workbook.")
    table: str | None = _option("Table or view of a database; 'SCHEMA.NAME' too.")
    query: str | None = _option("A SELECT statement, in place of table.")
    tag: str | None = _option("Column of channel names; 'A+B' for two; 'none' if it is wide.")
    value: str | None = _option("Column of values in a long table.")
    quality: str | None = _option("Column of quality codes; 'none' to ignore quality.")
    good_quality: tuple[str, ...] | None = _option("A quality code that means good.", tuple)
    missing: tuple[str, ...] | None = _option(
        "A number that means no sample, such as -9999.", tuple
    )
    units: tuple[str, ...] | None = _option("A channel's units, as CHANNEL=UNITS.", tuple)

    def __post_init__(self) -> None:
        for option in fields(self):
            given = getattr(self, option.name)
            if given is not None:
                object.__setattr__(self, option.name, _checked(option.name, given, option.metadata))
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _checked_delimiter(self.delimiter))
        if self.rate is not None and self.time not in (None, NONE):
            raise OptionError("time and rate are both given; rate replaces the times, so give one")
        if self.table and self.query:
            raise OptionError("table and query are both given; give one")
        if self.data_row is not None and self.data_row <= max(
            self.header_row or 0, self.units_row or 0
        ):
            raise OptionError("data_row must be at least 1, and below header_row and units_row")
        if any("=" not in each for each in self.units or ()):
            raise OptionError(f"units is {self.units}; give each as CHANNEL=UNITS")
        _check_timezone(self.timezone)
        _check_encoding(self.encoding)

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Build the options from keywords, suggesting the right name for a misspelt one."""
        names = [option.name for option in fields(cls)]
        for name in given.keys() - names:
            nearest = get_close_matches(name, names, n=1) or names
            raise OptionError(f"there is no reading option {name!r}; use {', '.join(nearest)}")
        return cls(**given)


def how_to_give(name: str, example: str) -> str:
    """An option as a message names it: the key for Python and plant.toml, then the flag."""
    return f"{name} (--{name.replace('_', '-')} {example})"


def _checked(name: str, given: Any, about: Mapping[str, Any]) -> Any:
    number = isinstance(given, Real) and not isinstance(given, bool)
    if about["kind"] is float:
        if not number or not 0 < given < math.inf:
            raise OptionError(f"{name} is {given!r}; give a number above 0")
        return float(given)
    if about["kind"] is int:
        if not number or not isinstance(given, Integral) or int(given) < 0:
            raise OptionError(f"{name} is {given!r}; give a line number, counted from 1")
        return int(given)
    if about["kind"] is tuple:
        if isinstance(given, Mapping):
            return tuple(f"{key}={value}" for key, value in given.items())
        return tuple(map(str, given if isinstance(given, list | tuple | set) else [given]))
    if not isinstance(given, str) or not given:
        raise OptionError(f"{name} is {given!r}; give text, or leave it out")
    if about["choices"] and given not in about["choices"]:
        raise OptionError(f"{name} is {given!r}; give one of {' '.join(about['choices'])}")
    return given


def _checked_delimiter(given: str) -> str:
    delimiter = DELIMITER_NAMES.get(given, given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise OptionError(f"delimiter is {given!r}; give one ASCII character, 'tab' or 'space'")
    return delimiter


def _check_timezone(name: str | None) -> None:
    try:
        if name is not None:
            ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise OptionError(
            f"timezone is {name!r}; give a name such as Europe/Vienna, UTC or Etc/GMT-1"
        ) from None


def _check_encoding(name: str | None) -> None:
    try:
        "a".encode(name or "utf-8")
    except (LookupError, ValueError):
        raise OptionError(f"encoding is {name!r}; give one such as utf-8 or cp1252") from None
