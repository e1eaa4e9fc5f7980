"""The first lines of a text table: all that is known before anything says where its names are."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import pyarrow as pa

from cnflow.errors import InputError
from cnflow.readers.limits import MAX_LINE_BYTES
from cnflow.readers.reading import NoSamplesError, Reading
from cnflow.readers.spelling.cells import Kind
from cnflow.readers.table import SAMPLE_ROWS, Header, Schema, Table
from cnflow.readers.text.delimited import Splitter
from cnflow.readers.text.last_line import whole_lines
from cnflow.readers.text.layout import Layout, find_layout
from cnflow.readers.text.lines import long_line_error
from cnflow.readers.text.rows import Row
from cnflow.readers.text.settings import Settings

HEAD_LINES = 3000  # the data must begin within these, unless data_row says where
_HEAD_BYTES = 2**22
_LEAST_LINES = 50  # of data that are looked at, however long they are
_LINE = re.compile(rb"([^\r\n]*)(?:\r*\n|\r|(?<=[^\r\n])\Z)")
Blocks = Callable[[], Iterator[bytes]]  # of whole lines, from the first on, at each call


@dataclass(frozen=True)
class Head:
    """What a dialect is given."""

    layout: Layout
    reading: Reading
    blocks: Blocks
    content: bytes  # of the layout's rows
    offsets: list[int]  # at which each row begins and the last ends

    @classmethod
    def of(cls, blocks: Blocks, delimiter: str | None, reading: Reading) -> "Head":
        options, content = reading.options, b""
        given = max(options.data_row or 0, options.header_row or 0, options.units_row or 0)
        for block in blocks():
            content += block
            if len(content) >= _HEAD_BYTES or content.count(b"\n") > given + HEAD_LINES:
                break
        lines, offsets = _head_lines(content, given)
        if hint := re.fullmatch(r'"?sep=(.)"?', "".join(lines[:1])):  # as Excel marks its separator
            delimiter = delimiter or hint[1]
        _join_broken_names(lines)
        layout = find_layout(lines, options, delimiter)
        return cls(layout, reading, blocks, content[: offsets[-1]], offsets)

    @property
    def preamble(self) -> list[Row]:
        """The rows above the data."""
        return self.layout.rows[: self.layout.start]

    @cached_property
    def settings(self) -> Settings:
        return Settings.above(self.preamble)

    def table(self, header: Header, columns: list[int] | None = None) -> Table:
        """The data under this header, or only some of its `columns`."""
        layout = self.layout
        kept = list(range(len(header.titles))) if columns is None else columns
        start = self.offsets[layout.start]
        stop = self.offsets[min(layout.start + SAMPLE_ROWS, len(layout.rows))]

        def splitter() -> Splitter:
            return Splitter(layout.delimiter, len(header.titles), len(layout.kinds))

        def split(blocks: Iterator[bytes], splitter: Splitter) -> Iterator[pa.Table]:
            for block in whole_lines(blocks, layout.delimiter, self.reading):
                yield splitter.split(block).select(kept)
            splitter.report(self.reading)

        def pieces() -> Iterator[pa.Table]:  # a first one that is quickly had
            return split(chain([self.content[start:stop]], self.blocks_from(stop)), splitter())

        def typed_pieces(types: Mapping[int, pa.DataType], decimal: str) -> Iterator[pa.Table]:
            numbers, typed = set(layout.columns(Kind.NUMBER)), splitter()
            typed.types = {kept[i]: each for i, each in types.items() if kept[i] in numbers}
            typed.decimal = decimal
            return split(self.blocks_from(start), typed)

        return Table(header.only(kept), pieces, Schema(), layout.delimiter, typed_pieces)

    def blocks_from(self, offset: int) -> Iterator[bytes]:
        for block in self.blocks():
            if offset < len(block):
                yield block[offset:]
            offset = max(offset - len(block), 0)


def _head_lines(head: bytes, given: int) -> tuple[list[str], list[int]]:
    """The first lines, and the offsets at which each begins and the last ends."""
    lines, offsets = [], [0]
    for match in islice(_LINE.finditer(head), given + HEAD_LINES):
        if len(match[1]) > MAX_LINE_BYTES:
            raise long_line_error()
        lines.append(match[1].decode(errors="replace"))
        offsets.append(match.end())
        if match.end() > _HEAD_BYTES and len(lines) > given + _LEAST_LINES:
            break
    if given > len(lines):
        only_a_header = given == len(lines) + 1
        raise (NoSamplesError if only_a_header else InputError)(
            f"it has no line {given}; check header_row, units_row and data_row"
        )
    return lines, offsets


def _join_broken_names(lines: list[str]) -> None:
    """Spreadsheets save a name with a line break in it as a quoted cell over two lines."""
    first = 0
    for i in range(1, len(lines)):
        opened = lines[first].count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', lines[first])
        if opened and re.match(r'[^",;\t]*"([,;\t]|$)', lines[i]):
            lines[first], lines[i] = f"{lines[first]} {lines[i]}", ""
        else:
            first = i
