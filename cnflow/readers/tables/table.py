"""From the pieces of a table, in whatever format it came, to tracks."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading, check_columns
from cnflow.readers.spool import GrowingColumn, Spool
from cnflow.readers.tables.clocks import Clock, Numbers, Stamps
from cnflow.readers.tables.header import Header
from cnflow.readers.tables.historian import Quality, find_long_form, quality_column, wide_qualities
from cnflow.readers.tables.names import split_units
from cnflow.readers.tables.numbers import NumberColumn, is_text, trimmed
from cnflow.readers.tables.other_rows import OtherRows
from cnflow.readers.tables.time_columns import TimeColumns
from cnflow.readers.tracks import Channel, Track

SAMPLE_ROWS = 2000  # from which the columns' roles are guessed
_SENTINELS = (-9999.0, -99999.0, -32768.0, -7999.0, -999.0)  # loggers' marks, but possible values


@dataclass
class _Series:
    """The rows of one tag, or all rows of a wide table."""

    spool: Spool
    units: str = ""
    words: int = 0
    numbers: int = 0
    times: list[GrowingColumn] = field(default_factory=list)
    values: dict[int, GrowingColumn] = field(default_factory=dict)

    def append(self, times: list[np.ndarray], values: dict[int, np.ndarray]) -> None:
        self.times = self.times or [GrowingColumn(self.spool) for _ in times]
        for column, block in zip(self.times, times, strict=True):
            column.append(block)
        for i, block in values.items():
            self.values.setdefault(i, GrowingColumn(self.spool)).append(block)


@dataclass
class _Group:
    """Columns that share a clock."""

    clock: Clock | None
    columns: list[int]
    other_rows: OtherRows
    series: dict[str, _Series] = field(default_factory=dict)


class Table:
    """Guesses the roles of the columns from `sample`; is then given every piece by `add`."""

    def __init__(
        self, header: Header, sample: pa.Table, reading: Reading, delimiter: str | None = None
    ) -> None:
        self._header, self._reading = header, reading
        self._parsers = number_columns(header, sample, reading, delimiter)
        self.decimal = self._parsers[0].file_decimal or "."
        time_columns = TimeColumns(header, sample, self._parsers, reading)
        clocks, kinds = time_columns.clocks(), time_columns.kinds
        taken = {i for clock in clocks for i in clock.columns}
        taken |= {c.milliseconds for c in clocks if isinstance(c, Stamps) and c.milliseconds}
        free = [i for i in range(len(header.names)) if i not in taken]
        quality = quality_column(header, free, reading)
        times = _sample_times(clocks[0], sample) if len(clocks) == 1 else None
        others = [i for i in free if i != quality]
        self._long = None
        if len(clocks) <= 1:
            self._long = find_long_form(header, sample, kinds, others, times, reading)
        self._qualities = self._find_qualities(quality, sample, free)
        columns = [i for i in free if i not in {q.column for q, _ in self._qualities}]
        self._unread = [
            i for i in columns if kinds[i] in ("stamp", "clock") or _is_index(header, sample, i)
        ]
        columns = self._long.values if self._long else [i for i in columns if i not in self._unread]
        starts = [0, *(clock.columns[0] for clock in clocks[1:]), len(header.names)]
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
            covered = {} if quality is None else {quality: free}
        else:
            found = wide_qualities(header, sample, free)
            alone = len(found) == 1 and found == [quality]
            covered = {i: free if alone else [i - 1] for i in found}
        return [(Quality(i, header.names[i], options.good_quality), c) for i, c in covered.items()]

    def add(self, piece: pa.Table) -> None:
        for group in self._groups:
            timed, times = group.clock.parse(piece) if group.clock else (None, [])
            rows, keep = piece, group.other_rows.keep(piece, timed, times)
            if self._long is not None:  # Siemens panels log their own state as tags like $RT_OFF$
                tags = trimmed(piece.column(self._long.tag)).dictionary_encode()
                real = [
                    bool(t) and not re.fullmatch(r"\$RT_\w+\$", t)
                    for t in tags.dictionary.to_pylist()
                ]
                keep = keep & np.array(real, bool)[tags.indices.to_numpy()]
            if not keep.all():
                rows, times = piece.filter(keep), [each[keep] for each in times]
            if len(rows):
                self._add_rows(group, rows, times)

    def _add_rows(self, group: _Group, rows: pa.Table, times: list[np.ndarray]) -> None:
        values, words = {}, None
        for i in group.columns:
            values[i], words = self._parsers[i].parse(rows.column(i))
            if (least := float(np.fmin.reduce(values[i]))) in _SENTINELS:
                self._suspects.setdefault(least, self._header.names[i])
        for quality, covered in self._qualities:
            if own := values.keys() & covered:
                bad = quality.is_bad(rows)
                values |= {i: np.where(bad, np.nan, values[i]) for i in own if bad.any()}
        if self._long is None:
            group.series.setdefault("", _Series(self._reading.spool)).append(times, values)
            return
        for tag, chosen in _rows_by_tag(rows.column(self._long.tag)):
            series = group.series.setdefault(tag, _Series(self._reading.spool))
            check_columns(len(group.series))
            own_values = {i: each[chosen] for i, each in values.items()}
            series.append([each[chosen] for each in times], own_values)
            series.words += 0 if words is None else int(words[chosen].sum())
            series.numbers += sum(int(np.isfinite(each).sum()) for each in own_values.values())
            if self._long.units is not None and not series.units:
                series.units = trimmed(rows.column(self._long.units).take(chosen[:1]))[0].as_py()

    def tracks(self) -> list[Track]:
        tracks: dict[bytes, Track] = {}
        skipped = [self._header.names[i] for i in self._unread if not self._long]
        used: list[NumberColumn] = []
        for group in self._groups:
            group.other_rows.report(self._reading)
            columns = [i for i in group.columns if self._is_channel(i)]
            skipped += [
                self._header.names[i]
                for i in group.columns
                if self._parsers[i].words and i not in columns
            ]
            for i in columns:
                self._parsers[i].check()
                used.append(self._parsers[i])
            for tag, series in group.series.items():
                if series.words and not series.numbers:
                    skipped.append(tag)
                    continue
                track = Track([self._channel(tag, series, i, len(columns)) for i in columns])
                if group.clock is not None:
                    axis = group.clock.finish([each.column() for each in series.times])
                    track.time, track.time_units, track.local = axis
                if not columns:
                    continue
                key = _identity(track) if len(group.series) + len(self._groups) > 2 else b""
                if (same := tracks.setdefault(key, track)) is not track:
                    same.channels += track.channels
        self._report(used, skipped)
        if not tracks and skipped:
            raise InputError(
                f"it has no column of numbers, only {listed(skipped)}; check "
                f"{how_to_give('delimiter', 'CHARACTER')} and {how_to_give('decimal', 'MARK')}"
            )
        return list(tracks.values())

    def _is_channel(self, i: int) -> bool:
        parser = self._parsers[i]
        if self._long is not None and len(self._long.values) == 1:
            return True
        return parser.is_numeric and bool(
            self._header.titles[i] or parser.numbers or parser.misfits
        )

    def _channel(self, tag: str, series: _Series, i: int, columns: int) -> Channel:
        name, units = self._header.names[i], self._header.units[i] or self._parsers[i].units
        if tag and columns == 1:
            name, units = tag, series.units or split_units(tag)[1] or units
        elif tag:
            name = f"{tag}.{name}"
        return Channel(name, series.values[i].column(), {"units": units})

    def _report(self, used: list[NumberColumn], skipped: list[str]) -> None:
        note = self._reading.note
        if skipped:
            note(f"skipped, as not measurements: {listed(skipped, 20)}")
        if count := sum(each.marks + each.words + each.misfits for each in used):
            examples = sorted({cell for each in used for cell in each.examples})
            note(f"{counted(count, 'cell')} with no number ({listed(examples, 4)}): missing")
        if count := sum(each.overflows for each in used):
            note(f"{counted(count, 'overflow value')} such as 9.9e37: missing")
        if self._reading.options.decimal is None:
            for each in [each for each in used if each.guessed_from][:1]:
                note(f"{each.guessed_from!r} is read with {each.decimal!r} as the decimal mark")
            if any(each.decimal == "," for each in used):
                note("numbers have a decimal comma")
        for quality, _ in self._qualities:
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
        NumberColumn(name, given, given is not None, given, delimiter) for name in header.names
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
    plain = all(re.fullmatch(pattern, cell) for cell in some)
    return (
        plain and parser.decimal in (decimal, None) and not (unproven and parser.delimiter != ",")
    )


def _is_index(header: Header, sample: pa.Table, i: int) -> bool:
    """An unnamed first column that only counts the rows."""
    if (
        i
        or header.titles[0] not in ("", "Unnamed: 0", "__index_level_0__")
        or len(header.titles) < 2
    ):
        return False
    counts = trimmed(sample.column(0)).to_pylist()
    return len(counts) > 2 and any(
        counts == [str(n + k) for n in range(len(counts))] for k in (0, 1)
    )


def _sample_times(clock: Clock, sample: pa.Table) -> np.ndarray:
    """Numbers that rise as the times do, if the dates come in order; NaN in rows with no time."""
    valid, arrays = deepcopy(clock, {id(clock.reading): clock.reading}).parse(sample)
    times = arrays[0] * 86400e9 + arrays[1] if len(arrays) == 2 else arrays[0]
    return np.where(valid, times, np.nan)


def _rows_by_tag(tags: pa.ChunkedArray) -> Iterator[tuple[str, np.ndarray]]:
    encoded = pc.utf8_normalize(trimmed(tags), "NFC").dictionary_encode()
    codes = encoded.indices.to_numpy()
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return zip(encoded.dictionary.to_pylist(), rows, strict=True)


def _identity(track: Track) -> bytes:
    """Equal for tracks with equal times."""
    digest = hashlib.blake2b(f"{len(track)} {track.time_units}".encode())
    for _, piece in track.time.pieces() if track.time is not None else ():
        digest.update(piece.tobytes())
    return digest.digest()
