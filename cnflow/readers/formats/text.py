"""Delimited text, Campbell's TOA5 among it."""

import re
from collections.abc import Iterator, Mapping
from itertools import chain, islice

import pyarrow as pa

from cnflow.errors import InputError
from cnflow.readers.reading import MAX_LINE_BYTES, Reading
from cnflow.readers.tables.cells import Kind
from cnflow.readers.tables.delimited import Splitter
from cnflow.readers.tables.header import Header, find_header, padded
from cnflow.readers.tables.layout import Layout, Row, find_layout
from cnflow.readers.tables.lines import line_blocks, long_line_error
from cnflow.readers.tables.table import SAMPLE_ROWS, Table
from cnflow.readers.tracks import Track

HEAD_LINES = 3000  # the data must begin within these, unless data_row says where
_HEAD_BYTES = 2**22
_TAIL_LINES = 50  # against which a last line with no line end is compared
_LINE = re.compile(rb"([^\r\n]*)(?:\r*\n|\r|(?<=[^\r\n])\Z)")
_TOA5_LINES = 4  # logger, names, units, processing


def read_text(reading: Reading) -> list[Track]:
    blocks = line_blocks(reading)
    first = b"".join(islice(blocks, 1))
    if (
        first.lstrip(b'\r\n"').startswith(b"LabVIEW Measurement")
        and not reading.options.file_format
    ):
        from cnflow.readers.formats.lvm import lvm_tracks

        return lvm_tracks(chain([first], blocks), reading)
    return text_tracks(chain([first], blocks), reading, reading.options.delimiter)


def text_tracks(blocks: Iterator[bytes], reading: Reading, delimiter: str | None) -> list[Track]:
    options = reading.options
    given = max(options.data_row or 0, options.header_row or 0, options.units_row or 0)
    head = next(blocks)
    while len(head) < _HEAD_BYTES and (more := next(blocks, None)) is not None:
        head += more
    lines, offsets = _head_lines(head, given)
    if hint := re.fullmatch(r'"?sep=(.)"?', "".join(lines[:1])):  # as Excel marks its separator
        delimiter = delimiter or hint[1]
    _join_broken_names(lines)
    layout = find_layout(lines, options, delimiter)
    header = _toa5_header(layout, reading) or find_header(layout, reading)
    splitter = Splitter(layout.delimiter, len(header.titles), len(layout.kinds))
    start, stop = offsets[layout.start], offsets[min(layout.start + SAMPLE_ROWS, len(lines))]
    sample = Splitter(layout.delimiter, splitter.width, splitter.usual_width).split(
        head[start:stop]
    )
    table = Table(header, sample, reading, layout.delimiter)
    splitter.decimal, splitter.types = table.decimal, _types(table.plain_columns, layout)
    for block in whole_lines(chain([head[start:]], blocks), layout.delimiter, reading):
        table.add(splitter.split(block))
    splitter.report(reading)
    return table.tracks()


def _types(plain: Mapping[int, pa.DataType], layout: Layout) -> dict[int, pa.DataType]:
    return {i: dtype for i, dtype in plain.items() if layout.kinds[i : i + 1] == [Kind.NUMBER]}


def _head_lines(head: bytes, given: int) -> tuple[list[str], list[int]]:
    """The first lines, and the offsets at which each begins and the last ends."""
    lines, offsets = [], [0]
    for match in islice(_LINE.finditer(head), given + HEAD_LINES):
        if len(match[1]) > MAX_LINE_BYTES:
            raise long_line_error()
        lines.append(match[1].decode(errors="replace"))
        offsets.append(match.end())
        if match.end() > _HEAD_BYTES and len(lines) > given + _TAIL_LINES:
            break
    if given > len(lines):
        raise InputError(f"it has no line {given}; check header_row, units_row and data_row")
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
    if (
        len(rows) < _TOA5_LINES
        or rows[0].cells[0].strip() != "TOA5"
        or reading.options.header_row is not None
    ):
        return None
    titles, units = rows[1].cells, [cell.strip() for cell in rows[2].cells]
    if len(titles) <= layout.filled[-1]:
        raise InputError(
            "its rows have more values than its TOA5 header has names; collect it again"
        )
    reading.note("a Campbell TOA5 table")
    width = max(len(titles), len(layout.kinds))
    units = ["" if each in ("TS", "RN") else each for each in units]  # timestamp, record number
    return Header(padded(titles, width), padded(units, width))


def whole_lines(blocks: Iterator[bytes], delimiter: str, reading: Reading) -> Iterator[bytes]:
    """The blocks, without a last line that was cut short."""
    previous = b""
    for block in blocks:
        if not block.endswith((b"\n", b"\r")):
            end = max(block.rfind(b"\n"), block.rfind(b"\r")) + 1
            tail = (previous[-_HEAD_BYTES // 16 :] + block[-_HEAD_BYTES // 16 :]).splitlines()
            rows = [
                Row(line.decode(errors="replace"), delimiter)
                for line in tail[-_TAIL_LINES:]
                if line
            ]
            if len(rows) > 2 and _is_cut(rows[-1], rows[1:-1]):
                reading.note("the last line is cut short: skipped")
                block = block[:end]
        previous = block
        yield block


def _is_cut(last: Row, before: list[Row]) -> bool:
    """Whether a line has fewer cells than all before it, or a last number with fewer digits."""
    if len(last.cells) < min(len(row.cells) for row in before) or last.line.count('"') % 2:
        return True
    if len(last.cells) > max(len(row.cells) for row in before):
        return False
    cell, others = last.cells[-1].strip(), [row.cells[-1].strip() for row in before]
    if not all(re.search(r"\d$", each) for each in others):
        return False
    if not re.search(r"\d$", cell):
        return bool(re.fullmatch(r"[-+]?([\d.,]+([eE][-+]?)?)?", cell))
    shapes = [
        re.sub(r"\d", "0", re.sub(r"^[-+]|(?<=[eE])[-+]", "", each)) for each in [cell, *others]
    ]
    # From the decimal mark on, if all have one, since the whole part may rightly grow or shrink.
    if all(re.search("[.,]", shape) for shape in shapes[1:]):
        shapes = [shape.lstrip("0") for shape in shapes]
    lengths = [len(shape) for shape in shapes[1:]]
    leeway = 0 if min(lengths) == max(lengths) else 2
    return len(before) >= 5 and len(shapes[0]) < min(lengths) - leeway
