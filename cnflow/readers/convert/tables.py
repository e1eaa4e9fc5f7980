"""From the pieces of a table, in whatever format it came, to tracks."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.convert.other_rows import OtherRows
from cnflow.readers.convert.series import OWN, STATES, Series
from cnflow.readers.infer.checks import (
    check_cells_are_kept,
    check_no_time_is_left,
    check_not_merged,
    check_not_results,
)
from cnflow.readers.infer.keys import KeyWatch, rows_by_key
from cnflow.readers.infer.long_form import find_long_form
from cnflow.readers.infer.quality import Quality, quality_column, wide_qualities
from cnflow.readers.infer.time_columns import TimeColumns
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import ReadAgain, Reading, check_columns
from cnflow.readers.spelling.cells import ACTIVE, INACTIVE, NO_STATE
from cnflow.readers.spelling.names import split_units
from cnflow.readers.spelling.numbers import (
    NumberColumn,
    encoded,
    is_text,
    matching,
    states_of,
    trimmed,
)
from cnflow.readers.text.header import Header
from cnflow.readers.time.clocks import Axis, Clock, Numbers, Stamps, times_of, times_of_all
from cnflow.readers.tracks import Channel, Column, Track, sharing_times

SAMPLE_ROWS = 2000  # from which the columns' roles are guessed
_SENTINELS = (-9999.0, -99999.0, -32768.0, -7999.0, -999.0)  # loggers' marks, but possible values
_NO_TAG = re.compile(r"|\$RT_\w+\$")  # Siemens panels log their own state as $RT_OFF$
_UNNAMED = ("", "Unnamed: 0", "__index_level_0__")
_SETPOINT = re.compile(r"(?i)set ?point|target|soll|\bsp\b")


@dataclass
class _Group:
    """Columns that share a clock."""

    clock: Clock | None
    columns: list[int]
    other_rows: OtherRows
    series: dict[tuple[str, ...], Series] = field(default_factory=dict)


def table_tracks(header: Header, pieces: Iterable[pa.Table], reading: Reading) -> list[Track]:
    """Read a table whose cells come from a library, so that any numbers in text have a point."""
    pieces = (piece for piece in pieces if len(piece))
    if (first := next(pieces, None)) is None or not first.num_columns:
        return []
    table = Table(header, first.slice(0, SAMPLE_ROWS), reading, ",")
    for piece in chain([first], pieces):
        table.add(piece)
    return table.tracks()


def times_in_text(
    names: list[str], pieces: Iterator[list[np.ndarray]], reading: Reading
) -> tuple[str, Axis] | None:
    """The times among columns of text that lie beside a binary format's values, and their names."""
    tables = (pa.table([pa.array(each, pa.string()) for each in piece], names) for piece in pieces)
    first, header = next(tables), Header(names)
    sample, quiet = first.slice(0, SAMPLE_ROWS), replace(reading, notes=[])
    parsers = number_columns(header, sample, quiet, None)
    for clock in TimeColumns(header, sample, parsers, quiet).clocks():
        clock.reading, name = reading, "+".join(names[i] for i in clock.columns)
        return name, times_of_all(name, clock, chain([first], tables))
    return None


class Table:
    """Guesses the roles of the columns from `sample`; is then given every piece by `add`."""

    def __init__(
        self, header: Header, sample: pa.Table, reading: Reading, delimiter: str | None = None
    ) -> None:
        check_not_results(header)
        self._header, self._reading = header, reading
        self._parsers = number_columns(header, sample, reading, delimiter)
        self.decimal = self._parsers[0].file_decimal or "."
        time_columns = TimeColumns(header, sample, self._parsers, reading)
        clocks, kinds = time_columns.clocks(), time_columns.kinds
        side = time_columns.side_of([clock.columns[-1] for clock in clocks])
        for i in (clock.columns[-1] for clock in clocks):
            if kinds[i + side : i + side + 1] == ["number"]:
                header.lend_name(i, i + side)
        taken = {i for clock in clocks for i in clock.columns}
        taken |= {c.milliseconds for c in clocks if isinstance(c, Stamps) and c.milliseconds}
        free = [i for i in range(len(header.names)) if i not in taken]
        quality = quality_column(header, sample, free, reading)
        times = _sample_times(clocks[0], sample) if len(clocks) == 1 else None
        others = [i for i in free if i != quality]
        self._long, self._watch = None, None
        if len(clocks) <= 1 and reading.options.tag != NONE:
            self._long = long = find_long_form(header, sample, kinds, others, times, reading)
            unused = [i for i in others if not long or i not in long.keys + long.own]
            self._watch = KeyWatch(header, sample, kinds, unused, long is not None)
        self._qualities = self._find_qualities(quality, sample, free)
        columns = [i for i in free if i not in {q.column for q, _ in self._qualities}]
        self._unread = [
            i for i in columns if kinds[i] in ("stamp", "clock") or _is_index(header, sample, i)
        ]
        columns = [i for i in columns if i not in self._unread]
        columns = self._long.own + self._long.others if self._long else columns
        check_no_time_is_left(time_columns, clocks, [i for i in free if i not in self._unread])
        borders = [c.columns[0] for c in (clocks[1:] if side > 0 else clocks[:-1])]
        starts = [0, *borders, len(header.names)]
        self._groups = []
        for clock, (start, stop) in zip_longest(clocks, pairwise(starts)):
            own = [i for i in columns if start <= i < stop]
            clock = None if reading.options.rate else clock
            self._groups.append(_Group(clock, own, OtherRows(header, sample, kinds, own, clock)))
        self._suspects: dict[float, str] = {}
        # What a parser of text may convert by itself: columns of nothing but plain numbers.
        numeric_clocks = [clock for clock in clocks if isinstance(clock, Numbers)]
        self.plain_columns = {
            i: pa.float64()
            for i in [*columns, *(i for clock in numeric_clocks for i in clock.columns)]
            if kinds[i] == "number"
            and is_text(sample.column(i))
            and _is_plain(self._parsers[i], time_columns.some(i), self.decimal)
        } | {clock.columns[0]: pa.int64() for clock in numeric_clocks if clock.is_exact}

    def _find_qualities(
        self, quality: int | None, sample: pa.Table, free: list[int]
    ) -> list[tuple[Quality, list[int]]]:
        """Each column of quality codes, with the columns that it speaks for."""
        header, options = self._header, self._reading.options
        if options.quality == NONE:
            return []
        if self._long or options.quality:
            covered = {} if quality is None else {quality: [*free, OWN, STATES]}
        else:
            found = wide_qualities(header, sample, free)
            alone = len(found) == 1 and found == [quality]
            covered = {i: free if alone else [i - 1] for i in found}
        return [(Quality(i, header.names[i], options.good_quality), c) for i, c in covered.items()]

    def add(self, piece: pa.Table) -> None:
        for group in self._groups:
            timed, times = group.clock.parse(piece) if group.clock else (None, [])
            self._add_rows(group, piece, times, group.other_rows.keep(piece, timed, times))

    def _add_rows(self, group: _Group, rows: pa.Table, times: list[Any], keep: np.ndarray) -> None:
        if not keep.all():
            rows, times = rows.filter(keep), [each[keep] for each in times]
        if not len(rows):
            return
        long = self._long
        by_key: list[Any] = list(rows_by_key(rows, long.keys)) if long else [((), slice(None))]
        if untagged := [own for key, own in by_key if key and all(map(_NO_TAG.fullmatch, key))]:
            keep = ~np.isin(np.arange(len(rows)), np.concatenate(untagged))
            return self._add_rows(group, rows, times, keep)
        if self._watch:
            ranks = _ranks(times) if times else np.full(len(rows), np.nan)
            self._watch.see(rows, ranks, by_key)
            if (missed := self._watch.missed(isinstance(group.clock, Stamps))) is not None:
                self._reading.learnt.append(self._header.names[missed])
                raise ReadAgain
        values, words, units = self._values(group, rows)
        spellings, which = encoded(units) if units else (None, keep)
        for key, chosen in by_key:
            if key not in group.series:
                group.series[key] = Series(".".join(filter(None, key)), self._reading)
                check_columns(len(group.series))
            series, own = group.series[key], {i: each[chosen] for i, each in values.items()}
            if spellings:
                own[OWN] = series.in_own_units(own[OWN], spellings, which[chosen])
            series.append([each[chosen] for each in times], own)
            if long:
                series.words += int(words[chosen].sum())
                series.numbers.update({i: int(np.isfinite(each).sum()) for i, each in own.items()})

    def _values(
        self, group: _Group, rows: pa.Table
    ) -> tuple[dict[int, np.ndarray], np.ndarray, pa.Array | None]:
        """Each column's values; and in a long table, the rows of unknown words, and the units."""
        long, values, units = self._long, {}, None
        own = long.own if long else []
        words = np.zeros(len(rows), bool)
        for i in group.columns:
            parsed = self._parsers[i].parse(rows.column(i), convert=i not in own)
            found = parsed.values
            if self._header.missing:
                found = np.where(np.isin(found, self._header.missing), np.nan, found)
            if (least := float(np.fmin.reduce(found))) in _SENTINELS:
                self._suspects.setdefault(least, self._header.names[i])
            if i not in own:
                values[i] = found
                continue
            earlier = values.get(OWN)
            values[OWN] = found if earlier is None else np.where(np.isnan(earlier), found, earlier)
            states = values.setdefault(STATES, np.full(len(rows), np.nan, np.float32))
            units = units or parsed.units
            if parsed.words is not None:
                said = trimmed(rows.column(i)).filter(parsed.words)
                states[parsed.words] = known = states_of(said, ACTIVE, INACTIVE)
                words[parsed.words] = np.isnan(known) & ~matching(said, NO_STATE)
        if long and own and long.units is not None:
            stated = rows.column(long.units)
            units = pc.if_else(pc.equal(units, ""), trimmed(stated), units) if units else stated
        for quality, covered in self._qualities:
            if judged := values.keys() & covered:
                bad = quality.is_bad(rows)
                values |= {i: np.where(bad, np.nan, values[i]) for i in judged if bad.any()}
        return values, words, units

    def tracks(self) -> list[Track]:
        tracks = []
        names = self._header.names
        skipped = [names[i] for i in self._unread if not self._long]
        used: list[NumberColumn] = []
        for group in self._groups:
            group.other_rows.report(self._reading)
            columns = [i for i in group.columns if self._is_channel(i, group)]
            for i in group.columns:
                parser, stored = self._parsers[i], not self._long or i in self._long.others
                if i in columns or not stored:
                    parser.check()
                    used.append(parser)
                if stored:
                    check_cells_are_kept(parser, i in columns, self._reading)
                    if i not in columns and parser.words + parser.numbers:
                        skipped.append(names[i])
            for series in group.series.values():
                track = Track(self._channels(series, columns, skipped))
                if group.clock is not None:
                    axis = group.clock.finish([each.column() for each in series.times])
                    track.time, track.time_units, track.local = axis
                if not track.channels:
                    continue
                check_not_merged(track, self._reading)
                if group.clock is None and (base := self._header.time_base):
                    axis = times_of(Column.evenly_spaced(len(track), 1), base, self._reading)
                    track.time, track.time_units, track.local = axis
                tracks.append(track)
        self._report(used, skipped)
        if not tracks and skipped:
            raise InputError(
                f"it has no column of numbers, only {listed(skipped)}; check "
                f"{how_to_give('delimiter', 'CHARACTER')} and {how_to_give('decimal', 'MARK')}"
            )
        return sharing_times(tracks)

    def _is_channel(self, i: int, group: _Group) -> bool:
        parser = self._parsers[i]
        if (self._long and i in self._long.own) or not parser.is_numeric:
            return False
        if self._long is None:
            return bool(self._header.titles[i] or parser.numbers or parser.misfits)
        if not self._long.own or _SETPOINT.search(self._header.names[i]):
            return bool(parser.numbers or parser.misfits)
        # Beside the values, what never changes within a tag describes it: a limit, an address.
        return any(np.less(*series.values[i].column().span()) for series in group.series.values())

    def _channels(self, series: Series, columns: list[int], skipped: list[str]) -> list[Channel]:
        header, channels = self._header, []
        if self._long and self._long.own:
            if (values := series.own_values()) is None:
                skipped.append(series.name)
            else:
                first = self._long.own[0]
                units = series.units or split_units(series.name)[1] or header.units[first]
                channels.append(Channel(series.name, values, {"units": units}))
        for i in columns:
            name, units = header.names[i], header.units[i] or self._parsers[i].units
            if self._long and not self._long.own and len(columns) == 1:
                name, units = series.name, split_units(series.name)[1] or units
            elif self._long:
                name = f"{series.name}.{name}"
            if not (self._long and self._long.own) or series.numbers[i]:
                channels.append(Channel(name, series.values[i].column(), {"units": units}))
        return channels

    def _report(self, used: list[NumberColumn], skipped: list[str]) -> None:
        note = self._reading.note
        if skipped:
            note(f"skipped, as not measurements: {listed(skipped, 20)}")
        if count := sum(each.marks + each.words + each.misfits for each in used):
            examples = sorted({cell for each in used for cell in each.examples})
            note(f"{counted(count, 'cell')} with no number ({listed(examples, 4)}): missing")
        for each in (each for each in used if each.converted):
            note(f"{each.name!r} is also given in {listed(sorted(each.converted))}: converted")
        if count := sum(each.overflows for each in used):
            note(f"{counted(count, 'overflow value')} such as 9.9e37: missing")
        if self._reading.options.decimal is None:
            for each in [each for each in used if each.guessed_from][:1]:
                note(f"{each.guessed_from!r} is read with {each.decimal!r} as the decimal mark")
            if any(each.decimal == "," for each in used):
                note("numbers have a decimal comma")
        for quality, _ in self._qualities:
            quality.check(self._reading)
            note(quality.describe())
        for value, name in self._suspects.items():
            if self._reading.options.missing is None:
                option = how_to_give("missing", f"{value:g}")
                note(f"{name!r} holds {value:g}; if that means no sample, give {option}")


def number_columns(
    header: Header, sample: pa.Table, reading: Reading, delimiter: str | None
) -> list[NumberColumn]:
    """A parser for each column. One whose own cells prove no decimal mark follows the others."""
    given = reading.options.decimal
    parsers = [
        NumberColumn(name, given, given is not None, given, delimiter, units)
        for name, units in zip(header.names, header.units, strict=True)
    ]
    for parser, column in zip(parsers, sample.columns, strict=True):
        parser.learn(column)
    proven = Counter(parser.decimal for parser in parsers if parser.decimal)
    for parser in parsers:
        parser.file_decimal = proven.most_common(1)[0][0] if proven else None
    return parsers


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


def _sample_times(clock: Clock, sample: pa.Table) -> np.ndarray:
    """Numbers that rise as the times do, if the dates come in order; NaN in rows with no time."""
    valid, arrays = deepcopy(clock, {id(clock.reading): clock.reading}).parse(sample)
    return np.where(valid, _ranks(arrays), np.nan)


def _ranks(times: list[np.ndarray]) -> np.ndarray:
    return times[0] * 86400e9 + times[1] if len(times) == 2 else times[0].astype(float)
