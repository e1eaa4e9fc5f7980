"""Delimited text, Campbell's TOA5 among it."""

import re
from collections.abc import Iterator
from copy import copy
from itertools import chain, islice

import pyarrow as pa

from cnflow.errors import InputError
from cnflow.readers.convert.tables import SAMPLE_ROWS, Table
from cnflow.readers.formats.influx import query_columns, with_one_header
from cnflow.readers.reading import MAX_LINE_BYTES, NoSamplesError, Reading
from cnflow.readers.spelling.cells import Kind
from cnflow.readers.text.delimited import Splitter
from cnflow.readers.text.header import Header, padded
from cnflow.readers.text.instruments import Blocks, read_header
from cnflow.readers.text.last_line import whole_lines
from cnflow.readers.text.layout import Layout, find_layout
from cnflow.readers.text.lines import line_blocks, long_line_error
from cnflow.readers.text.settings import Settings
from cnflow.readers.tracks import Track

HEAD_LINES = 3000  # the data must begin within these, unless data_row says where
_HEAD_BYTES = 2**22
_LEAST_LINES = 50  # of data that are looked at, however long they are
_LINE = re.compile(rb"([^\r\n]*)(?:\r*\n|\r|(?<=[^\r\n])\Z)")
_MARKUP = re.compile(rb'\s*(<[?!a-zA-Z]\w*[ >]\S*(version|html|<)|<html|\{\s*"|\[\s*[{[])')
_TOA5_LINES = 4  # logger, names, units, processing


def read_text(reading: Reading) -> list[Track]:
    blocks = line_blocks(reading)
    first = b"".join(islice(blocks, 1))
    blocks = chain([first], blocks)
    if _MARKUP.match(first):
        raise InputError(
            "it is JSON, XML or HTML, which cnflow does not read; export it as CSV or JSON lines"
        )
    if first.startswith((b"#group", b"#datatype", b"#default", b",result,table")):
        blocks = with_one_header(reading)
    return text_tracks(blocks, reading, reading.options.delimiter)


def text_tracks(blocks: Iterator[bytes], reading: Reading, delimiter: str | None) -> list[Track]:
    options = reading.options
    given = max(options.data_row or 0, options.header_row or 0, options.units_row or 0)
    head = next(blocks, b"")
    while len(head) < _HEAD_BYTES and (more := next(blocks, None)) is not None:
        head += more
    lines, offsets = _head_lines(head, given)
    if hint := re.fullmatch(r'"?sep=(.)"?', "".join(lines[:1])):  # as Excel marks its separator
        delimiter = delimiter or hint[1]
    _join_broken_names(lines)
    layout = find_layout(lines, options, delimiter)
    if toa5 := _toa5_header(layout, reading):
        header, settings, columns = toa5, Settings(), list(range(len(toa5.titles)))
    else:
        header, settings, columns = read_header(layout, reading)
    columns = sorted(set(columns) - query_columns(header.titles))
    splitter = Splitter(layout.delimiter, len(header.titles), len(layout.kinds))
    header, named = header.only(columns), Blocks.find(layout, settings, reading)
    if named and named.are_several:
        header = named.extended(header)

    def piece(block: bytes, splitter: Splitter, named: Blocks | None) -> pa.Table:
        rows = splitter.split(block).select(columns)
        return named.labelled(rows) if named else rows

    start, stop = offsets[layout.start], offsets[min(layout.start + SAMPLE_ROWS, len(lines))]
    sample = piece(head[start:stop], copy(splitter), copy(named))
    table = Table(header, sample, reading, layout.delimiter)
    splitter.decimal = table.decimal
    numbers = set(layout.columns(Kind.NUMBER))
    splitter.types = {
        columns[i]: dtype for i, dtype in table.plain_columns.items() if columns[i] in numbers
    }
    for block in whole_lines(chain([head[start:]], blocks), layout.delimiter, reading):
        table.add(piece(block, splitter, named))
    splitter.report(reading)
    return table.tracks()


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


def _toa5_header(layout: Layout, reading: Reading) -> Header | None:
    rows = [row for row in layout.rows[: layout.start] if not row.is_blank][-_TOA5_LINES:]
    is_toa5 = len(rows) == _TOA5_LINES and rows[0].cells[0].strip() == "TOA5"
    if not is_toa5 or reading.options.header_row is not None:
        return None
    titles, units = rows[1].cells, [cell.strip() for cell in rows[2].cells]
    if len(titles) <= layout.filled[-1]:
        raise InputError(
            "its rows have more values than its TOA5 header has names; collect it again"
        )
    reading.note("a Campbell TOA5 table")
    units = ["" if each in ("TS", "RN") else each for each in units]  # timestamp, record number
    return Header(padded(titles, max(len(titles), len(layout.kinds))), units)
