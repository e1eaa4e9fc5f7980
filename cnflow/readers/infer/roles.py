"""Complete a table's schema from its first rows. No row is converted here, and nothing noted."""

import re
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest

import numpy as np
import pyarrow as pa

from cnflow.phrases import listed
from cnflow.readers.infer.checks import check_no_time_is_left, check_not_results
from cnflow.readers.infer.long_form import LongForm, find_long_form
from cnflow.readers.infer.quality import quality_column, wide_qualities
from cnflow.readers.infer.time_columns import TimeColumns
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.numbers import NumberColumn, is_text, number_columns, trimmed
from cnflow.readers.table import Header, Origin, Schema, Table, guessed
from cnflow.readers.time.clocks import Clock, Numbers, columns_of, ranks

_UNNAMED = ("", "Unnamed: 0", "__index_level_0__")


@dataclass(frozen=True)
class Roles:
    """What every column of a table is for."""

    sampled: TimeColumns
    schema: Schema  # with no choice left open
    groups: list[tuple[Clock | None, list[int]]]  # columns of values, by the clock they share
    long: LongForm | None
    qualities: dict[int, list[int]]  # each column of codes, with those that it speaks for
    unread: list[int]  # further times, and row numbers
    spare: list[int]  # those that later rows may yet show to be keys

    def notes(self) -> Iterator[str]:
        header, time, long = self.sampled.header, self.schema.time, self.long
        names = header.names
        if len(self.groups) > 1:
            yield "each group of columns has its own time column"
        elif time and time.columns and time.origin is Origin.GUESSED:
            yield f"time is taken from {listed(names[i] for i in time.columns)}"
        if long:
            yield (
                f"a long table: channel names in {listed(names[i] for i in long.keys)}, values in "
                f"{listed(names[i] for i in long.own + long.others)}"
            )
            if unused := [names[i] for i in long.unused if header.titles[i]]:
                yield f"unused columns: {listed(unused)}"

    @property
    def decimal(self) -> str:
        return self.sampled.parsers[0].file_decimal or "."

    def plain_types(self) -> dict[int, pa.DataType]:
        """What a parser of text may convert by itself: columns of nothing but plain numbers."""
        table, clocks = self.sampled, [c for c, _ in self.groups if isinstance(c, Numbers)]
        columns = [i for _, own in self.groups for i in own]
        return {
            i: pa.float64()
            for i in columns + [i for clock in clocks for i in clock.columns]
            if table.kinds[i] == "number"
            and is_text(table.sample.column(i))
            and _is_plain(table.parsers[i], table.some(i), self.decimal)
        } | {clock.columns[0]: pa.int64() for clock in clocks if clock.is_exact}


def find_roles(table: Table, sample: pa.Table, reading: Reading) -> Roles:
    check_not_results(header := deepcopy(table.header))
    known = table.schema.with_options(reading.options, header)
    parsers = number_columns(header.names, header.units, sample, known.decimal, table.delimiter)
    sampled = TimeColumns(header, sample, parsers, reading)
    clocks, kinds = sampled.clocks(known.time), sampled.kinds
    side = sampled.side_of([clock.columns[-1] for clock in clocks])
    for i in (clock.columns[-1] for clock in clocks):
        if kinds[i + side : i + side + 1] == ["number"]:
            header.lend_name(i, i + side)
    times = [i for clock in clocks for i in columns_of(clock)]
    free = [i for i in range(len(header.names)) if i not in times]
    codes = known.quality.columns if known.quality else quality_column(sampled, free)
    long, spare = None, []
    if len(clocks) <= 1 and (known.tag is None or known.tag.columns):
        spare = [i for i in free if i not in codes]
        long = find_long_form(sampled, known, spare, _sample_times(clocks, sample))
        spare = [i for i in spare if not long or i not in long.keys + long.own]
    qualities = (
        dict.fromkeys(codes, free) if long or known.quality else wide_qualities(sampled, free)
    )
    free = [i for i in free if i not in qualities]
    unread = [i for i in free if kinds[i] in ("stamp", "clock") or _is_index(header, sample, i)]
    free = [i for i in free if i not in unread]
    if known.time is None:
        check_no_time_is_left(sampled, clocks, free)
    columns = long.own + long.others if long else free
    borders = [c.columns[0] for c in (clocks[1:] if side > 0 else clocks[:-1])]
    groups = [
        (None if reading.options.rate else clock, [i for i in columns if start <= i < stop])
        for clock, (start, stop) in zip_longest(clocks, pairwise([0, *borders, len(kinds)]))
    ]
    schema = replace(
        known,
        time=known.time or guessed(*times),
        tag=known.tag or guessed(*long.keys if long else ()),
        value=known.value or guessed(*long.own if long else ()),
        quality=known.quality or guessed(*qualities),
    )
    return Roles(sampled, schema, groups, long, qualities, unread, spare)


def _is_plain(parser: NumberColumn, some: list[str], decimal: str) -> bool:
    pattern = rf"[-+]?\d*[{decimal}]?\d+([eE][-+]?\d+)?|NaN|nan|NAN"
    unproven = parser.file_decimal is None and any("." in cell for cell in some)
    agrees = parser.decimal in (decimal, None) and not (unproven and parser.delimiter != ",")
    return agrees and all(re.fullmatch(pattern, cell) for cell in some)


def _is_index(header: Header, sample: pa.Table, i: int) -> bool:
    """An unnamed first column that only counts the rows."""
    if i or header.titles[0] not in _UNNAMED or len(header.titles) < 2:
        return False
    counts = trimmed(sample.column(0)).to_pylist()
    numbers = list(map(str, range(len(counts) + 1)))
    return len(counts) > 2 and counts in (numbers[:-1], numbers[1:])


def _sample_times(clocks: list[Clock], sample: pa.Table) -> np.ndarray | None:
    """The rank of each row's time; NaN where it has none."""
    for clock in clocks:
        valid, arrays = deepcopy(clock, {id(clock.reading): clock.reading}).parse(sample)
        return np.where(valid, ranks(arrays), np.nan)
    return None
