"""LabVIEW measurement files (LVM): a file header, then segments that may each have their own."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.phrases import counted
from cnflow.readers.limits import check_columns
from cnflow.readers.reading import Reading, distinct
from cnflow.readers.spelling.names import split_units, tidy_name
from cnflow.readers.spelling.numbers import NumberColumn, is_text, trimmed
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.text.delimited import Splitter
from cnflow.readers.text.last_line import whole_lines
from cnflow.readers.text.lines import line_blocks
from cnflow.readers.text.rows import Row
from cnflow.readers.tracks import UNSET_BEFORE, Channel, Track, after, sharing_times

_SPECIAL = re.compile(rb"(?s)\*\*\*Start_Special\*\*\*.*?\*\*\*End_Special\*\*\*[^\r\n]*")
_NAMES_LINE = re.compile(rb'(?<![^\r\n])"?X_Value\b[^\r\n]*')
_SEGMENT_START = re.compile(rb'[\r\n]"?(?:Channels|Notes|Test_\w+|UUT_\w+|X_Value)"?[\t,;]')
_LONGEST_HEADER = 2**22
_CODE_PAGE = "cp1252"  # LabVIEW writes in that of Windows, and never marks it


@dataclass
class _Signal:
    units: str
    parser: NumberColumn
    values: GrowingColumn
    times: GrowingColumn


def read_lvm(reading: Reading) -> list[Track]:
    blocks = line_blocks(reading, _CODE_PAGE)
    first = next(blocks, b"")
    marked = re.search(rb'[\r\n]"?Separator"?([\t,;])', first)
    delimiter = reading.options.delimiter or (marked[1].decode() if marked else "\t")
    file = _File(delimiter, reading)
    for is_header, text in _sections(whole_lines(chain([first], blocks), delimiter, reading)):
        if is_header:
            file.begin_segment(text.decode(errors="replace"))
        else:
            file.add(text)
    return file.tracks()


def _sections(blocks: Iterator[bytes]) -> Iterator[tuple[bool, bytes]]:
    """Headers, each ending with its line of names, and the blocks of data between them."""
    header: bytes | None = b""
    for block in blocks:
        block = b"\n" + (header or b"") + block
        if b"***Start_Special" in block:
            block = _SPECIAL.sub(b"", block)
        position = 0
        while position < len(block):
            if header is None:
                start = _SEGMENT_START.search(block, position)
                end = start.start() if start else len(block)
                yield False, block[position:end]
                position, header = end, b"" if start else None
            elif names := _NAMES_LINE.search(block, position):
                yield True, block[position : names.end()]
                position, header = names.end(), None
            else:
                position, header = len(block), block[position:]
        if header and len(header) > _LONGEST_HEADER:
            break
    if header:
        raise InputError("an LVM header has no X_Value line, so it is unfinished; copy it again")


class _File:
    def __init__(self, delimiter: str, reading: Reading) -> None:
        self._delimiter, self._reading = delimiter, reading
        self._fields: dict[str, list[str]] = {}  # later headers override earlier ones
        self._signals: dict[str, _Signal] = {}
        self._names: list[str] = []
        self._dated: bool | None = None
        self._origins: dict[int, tuple[np.datetime64 | None, float]] = {}  # a start, and its X
        self._done: dict[int, int] = {}  # samples of each column in this segment
        self._first_start: np.datetime64 | None = None
        self._splitter: Splitter | None = None

    def begin_segment(self, header: str) -> None:
        rows = [Row(line, self._delimiter).cells for line in header.splitlines() if line.strip()]
        self._names = [tidy_name(cell) for cell in rows[-1]]
        check_columns(len(self._names))
        if self._names[0] != "X_Value" or not set(self._names) - {"X_Value", "Comment", ""}:
            raise InputError("its X_Value line names no channel; check delimiter, or copy it again")
        self._fields |= {row[0].strip(): row for row in rows[:-1]}
        if any(row[0] == "Channels" for row in rows):
            self._done = {}
        self._finish_segment()

    def _finish_segment(self) -> None:
        if self._splitter is not None:
            self._splitter.report(self._reading)
        self._splitter = None

    def _field(self, key: str, column: int = 1) -> str:
        return "".join(self._fields.get(key, [])[column : column + 1]).strip()

    def _number(self, key: str, column: int) -> float:
        try:
            return float(self._field(key, column).replace(",", ".") or "nan")
        except ValueError:
            raise InputError(
                f"its {key} is {self._field(key, column)!r}, which is no number; export it again"
            ) from None

    def _start(self, column: int) -> np.datetime64 | None:
        day, clock = self._field("Date", column), self._field("Time", column)
        try:
            text = f"{re.sub('[/.]', '-', day)}T{clock.replace(',', '.')[:18]}"
            start = np.datetime64(re.findall(r"^\d{4}-\d\d-\d\dT[\d:.]{8,}$", text)[0], "ns")
        except (ValueError, IndexError):
            return None
        return start if start >= UNSET_BEFORE else None

    def _parser(self, name: str) -> NumberColumn:
        given, stated = self._reading.options.decimal, self._field("Decimal_Separator")
        decimal = given or (stated if stated in (".", ",") else None)
        # Version 1 files do not state the mark, but use it in their steps.
        decimal = decimal or ("," if "," in self._field("Delta_X") else ".")
        return NumberColumn(name, decimal, given is not None, decimal, self._delimiter)

    def add(self, block: bytes) -> None:
        if not (first := re.search(rb"[^\r\n]*\d[^\r\n]*", block)):
            return
        width = len(self._names)
        columns = [
            i for i, name in enumerate(self._names) if name not in ("X_Value", "Comment", "")
        ]
        if self._splitter is None:
            usual = min(width, len(Row(first[0].decode(errors="replace"), self._delimiter).cells))
            types = {i: pa.float64() for i, name in enumerate(self._names) if name != "Comment"}
            self._splitter = Splitter(
                self._delimiter, width, usual, self._parser("").decimal or ".", types
            )
        table = self._splitter.split(block)
        filled = {i: _filled(table.column(i)) for i in columns}
        keep = np.logical_or.reduce(list(filled.values()))
        table = table.filter(keep)
        for name, i in zip(distinct(self._names[i] for i in columns), columns, strict=True):
            if name not in self._signals:
                spool = self._reading.spool
                units = self._field("Y_Unit_Label", i) or split_units(name)[1]
                self._signals[name] = _Signal(
                    units, self._parser(name), GrowingColumn(spool), GrowingColumn(spool)
                )
            self._add_signal(self._signals[name], table, i, filled[i][keep])

    def _add_signal(
        self, signal: _Signal, table: pa.Table, column: int, filled: np.ndarray
    ) -> None:
        x = self._x_values(table, column, filled)
        timed = ~np.isnan(x)
        if not timed.any():
            if filled.any():
                raise InputError("it has neither X values nor a Delta_X; export it again with them")
            return
        signal.times.append(self._times(x[timed], column))
        signal.values.append(signal.parser.parse(table.column(column))[0][timed])

    def _x_values(self, table: pa.Table, column: int, filled: np.ndarray) -> np.ndarray:
        """NaN in the rows that hold no sample of this channel."""
        x_column = max(i for i in range(column) if self._names[i] == "X_Value")
        x = self._parser("X_Value").parse(table.column(x_column))[0]
        # A channel slower than its neighbours leaves its cells blank at the end of each packet,
        # and a shared X column is right only for the channel next to it.
        ragged = len(set(map(str.strip, self._fields.get("Samples", [])[1:])) - {"", "0"}) > 1
        step = self._number("Delta_X", column)
        own_rate = ragged and filled.any() and step != self._number("Delta_X", x_column + 1)
        if not np.isnan(x).all() and not (own_rate and step > 0):
            return x
        count = np.cumsum(filled) - 1 if ragged else np.arange(len(x))
        done = self._done.get(column, 0)
        self._done[column] = done + int(count[-1:].sum()) + 1
        x = np.nan_to_num(self._number("X0", column)) + (done + count) * step
        return np.where(filled, x, np.nan) if ragged else x

    def _times(self, x: np.ndarray, column: int) -> np.ndarray:
        """A segment's date and time are those of its first sample."""
        start = self._start(column)
        in_time = self._field("X_Dimension", column).lower() in ("time", "")
        if self._dated is None:
            self._dated = in_time and start is not None and self._field("Time_Pref") == "Absolute"
            self._first_start = start
        if column not in self._origins or self._origins[column][0] != start:
            self._origins[column] = start, float(x[0])
        first_x = self._origins[column][1]
        if self._dated:
            if start is None:
                raise InputError(
                    "a segment has no valid date and time, though others do; export it again"
                )
            return after(start, x - first_x, 10**9)
        if first_x == 0 and in_time and start is not None and self._first_start is not None:
            return x + (start - self._first_start) / np.timedelta64(1, "s")
        return x

    def tracks(self) -> list[Track]:
        self._finish_segment()
        self._reading.note("a LabVIEW measurement file")
        in_time = self._field("X_Dimension").lower() in ("time", "")
        units = self._field("X_Unit_Label") or "s" * in_time
        tracks = []
        for name, signal in self._signals.items():
            signal.parser.check()
            if lost := signal.parser.words + signal.parser.marks + signal.parser.overflows:
                self._reading.note(f"{counted(lost, 'cell')} with no number in {name!r}: missing")
            channel = Channel(name, signal.values.column(), {"units": signal.units})
            tracks.append(Track([channel], signal.times.column(), units, local=bool(self._dated)))
        return sharing_times(tracks)


def _filled(column: pa.ChunkedArray) -> np.ndarray:
    filled = pc.not_equal(trimmed(column), "") if is_text(column) else column.is_valid()
    return np.asarray(filled)
