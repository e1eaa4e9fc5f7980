"""MTConnect's adapter logs: no header, and after each time any number of ``item|value`` pairs."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import zip_longest

import pyarrow as pa

from cnflow.phrases import counted
from cnflow.readers.spelling.cells import WRAPPING, Kind, kind_of
from cnflow.readers.table import Header, Schema, Table, stated
from cnflow.readers.text.head import Head
from cnflow.readers.text.last_line import whole_lines
from cnflow.readers.text.rows import Row

_CONDITIONS = ("NORMAL", "WARNING", "FAULT")  # the rest of such a line is a message
_JUDGED_ROWS = 200


def read(head: Head) -> Table | None:
    layout = head.layout
    rows = [] if layout.key else layout.rows[: layout.start + _JUDGED_ROWS]
    first = next((i for i, row in enumerate(rows) if _is_timed(row)), None)
    if first is None or layout.rows[first].kind(1) is not Kind.TEXT:
        return None
    timed = [row for row in layout.rows[first:][:_JUDGED_ROWS] if _is_timed(row)]
    paired = [pairs for row in timed if (pairs := _pairs(row))]
    later = [value for pairs in paired for _, value in pairs[1:]]
    # Other tables of this shape have a state, or units and a quality, in those columns.
    is_sure = Kind.NUMBER in map(kind_of, later) or (layout.delimiter == "|" and not later)
    headed = any(len(row.cells) > 2 and layout.is_heading(row) for row in layout.rows[:first][-3:])
    if headed or not is_sure or 2 * len(paired) <= len(timed):
        return None
    head.reading.note("each line holds a time, and then pairs of a name and a value")
    header, schema = Header(["time", "item", "value"]), Schema(tag=stated(1))
    return Table(header, partial(_pieces, head, head.offsets[first]), schema, layout.delimiter)


def _is_timed(row: Row) -> bool:
    return row.kind(0) is Kind.TIME or bool(re.match(r"1\d{9}", row.line))  # or Unix time


def _pairs(row: Row) -> list[tuple[str, str]]:
    """None for the agent's commands, and for conditions, messages and bursts of samples."""
    cells = [cell.strip(WRAPPING) for cell in row.cells[1:]]
    pairs = [pair for pair in zip_longest(cells[::2], cells[1::2]) if any(pair)]
    named = all(value is not None and re.match(r"[^\W\d]", name) for name, value in pairs)
    return pairs if pairs and named and pairs[0][1].upper() not in _CONDITIONS else []


def _pieces(head: Head, start: int) -> Iterator[pa.Table]:
    delimiter, skipped = head.layout.delimiter, 0
    for block in whole_lines(head.blocks_from(start), delimiter, head.reading):
        samples = []
        for row in (Row(line.decode(), delimiter) for line in block.splitlines() if line.strip()):
            pairs = _pairs(row)
            samples += [(row.cells[0], *pair) for pair in pairs]
            skipped += not pairs
        if samples:
            yield pa.table(
                list(map(pa.array, zip(*samples, strict=True))), ["time", "item", "value"]
            )
    if skipped:
        head.reading.note(f"skipped {counted(skipped, 'line')} of commands, conditions or messages")
