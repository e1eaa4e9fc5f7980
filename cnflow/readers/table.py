"""A table, with all that is known of its columns. Formats make one, and `infer/` completes it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import pyarrow as pa

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.limits import check_columns
from cnflow.readers.options import NONE, ReadOptions
from cnflow.readers.reading import distinct
from cnflow.readers.spelling.cells import WRAPPING
from cnflow.readers.spelling.names import is_time_name, split_units, tidy_name

SAMPLE_ROWS = 2000  # from which the columns' roles are guessed


class Origin(Enum):
    GIVEN = auto()  # by an option
    STATED = auto()  # by the format or the dialect
    GUESSED = auto()


@dataclass(frozen=True)
class Choice:
    columns: tuple[int, ...]  # none, if the table has no such column
    origin: Origin


def stated(*columns: int) -> Choice:
    return Choice(columns, Origin.STATED)


def guessed(*columns: int) -> Choice:
    return Choice(columns, Origin.GUESSED)


@dataclass(frozen=True)
class Schema:
    """Which column is what. None leaves the matter open."""

    time: Choice | None = None
    tag: Choice | None = None  # the keys of a long table
    value: Choice | None = None
    quality: Choice | None = None
    decimal: str | None = None
    further_keys: tuple[int, ...] = ()  # beside those in `tag`, which may yet be guessed

    def with_options(self, options: ReadOptions, header: "Header") -> "Schema":
        """Options settle what the format has left open."""
        schema = replace(self, decimal=self.decimal or options.decimal)
        for role in ("time", "tag", "value", "quality"):
            if getattr(self, role) is None and (names := getattr(options, role)) is not None:
                columns = () if names == NONE else header.find_all(names, role)
                schema = replace(schema, **{role: Choice(columns, Origin.GIVEN)})  # type: ignore[arg-type]
        return schema


@dataclass(frozen=True)
class Table:
    header: "Header"
    pieces: Callable[[], Iterator[pa.Table]]  # from the first row on, at each call
    schema: Schema = Schema()
    delimiter: str = ","  # a semicolon speaks for decimal commas, and a comma against
    # Text is parsed faster if the types of its plain columns and the decimal mark are known.
    typed_pieces: Callable[[Mapping[int, pa.DataType], str], Iterator[pa.Table]] | None = None

    def reshaped(
        self, header: "Header", reshape: Callable[[pa.Table], pa.Table], schema: Schema
    ) -> "Table":
        """The table that `reshape` makes of each piece."""
        return Table(header, lambda: map(reshape, self.pieces()), schema, self.delimiter)


@dataclass(frozen=True)
class TimeBase:
    step: float  # in seconds, as is the start
    start: float = 0.0
    stamp: str = ""  # the date and time of the first sample, as the file spells it


@dataclass
class Header:
    titles: list[str]  # as the file has them; "" where it has none
    units: list[str] = field(default_factory=list)
    names: list[str] = field(init=False)  # of the channels: distinct, and without units
    context: str = ""  # all that stands above the data
    time_base: TimeBase | None = None  # for a table with no time column
    missing: list[float] = field(default_factory=list)  # numbers that the file says are no samples

    def __post_init__(self) -> None:
        check_columns(len(self.titles))
        self.titles = [tidy_name(title.strip(WRAPPING)) for title in self.titles]
        parts = [split_units(title) for title in self.titles]
        given = padded(self.units, len(parts))
        self.units = [own or named for own, (_, named) in zip(given, parts, strict=True)]
        # Where only the units tell columns apart, they stay in the name.
        uses = Counter(stem for stem, _ in dict(zip(self.titles, parts, strict=True)).values())
        self.names = distinct(
            (stem if uses[stem] == 1 else title) or f"column_{i + 1}"
            for i, (title, (stem, _)) in enumerate(zip(self.titles, parts, strict=True))
        )

    def only(self, columns: list[int]) -> "Header":
        titles, units = ([each[i] for i in columns] for each in (self.titles, self.units))
        return replace(self, titles=titles, units=units)

    def lend_name(self, time: int, values: int) -> None:
        """A name that spans a pair of columns stands over the times, but is that of the values."""
        if (title := self.titles[time]) and not is_time_name(title) and not self.titles[values]:
            self.names[time], self.names[values] = self.names[values], self.names[time]
            self.titles[time], self.titles[values] = "", title
            self.units[values] = self.units[values] or split_units(title)[1]

    def find_all(self, names: str, option: str) -> tuple[int, ...]:
        """The columns that an option names, as in ``Date+Time``."""
        several = [names] if names in self.names + self.titles else names.split("+")
        return tuple(self._find(name.strip(), option) for name in several)

    def _find(self, name: str, option: str) -> int:
        for spellings in (self.names, self.titles):
            for fold in (str.strip, str.casefold):
                if fold(name) in (folded := [fold(each) for each in spellings]):
                    return folded.index(fold(name))
        raise InputError(f"{option} is {name!r}, but the columns are {listed(self.names, 20)}")


def padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]
