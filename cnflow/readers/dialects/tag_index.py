"""A long table with a ``TagIndex``, which a list above the table names (FactoryTalk View)."""

import re

import pyarrow as pa

from cnflow.readers.dialects import plain
from cnflow.readers.spelling.cells import WRAPPING, Kind, kind_of
from cnflow.readers.spelling.names import key_of
from cnflow.readers.spelling.numbers import encoded
from cnflow.readers.table import Schema, Table, padded, stated
from cnflow.readers.text.head import Head

_INDEX = re.compile(r"(tag|point|pen|item|var|variable|signal|channel|sensor)(index|idx|id|no|nr)")


def read(head: Head) -> Table | None:
    rows = [[cell.strip(WRAPPING) for cell in row.cells] for row in head.preamble]
    heading = next((i for i, row in reversed(list(enumerate(rows))) if _index_in(row) >= 0), None)
    names = {}
    for row in rows[:heading] if heading else ():
        name, number = sorted(padded(row, 2), key=str.isdecimal)
        if number.isdecimal() and kind_of(name) is Kind.TEXT:
            names[str(int(number))] = name
    if (
        not names
        or heading is None
        or (column := _index_in(rows[heading])) >= len(head.layout.kinds)
    ):
        return None
    data = filter(head.layout.is_data, head.layout.rows[head.layout.start :][:50])
    if not all(padded(row.cells, column + 1)[column].strip(WRAPPING) in names for row in data):
        return None
    table = plain.read(head)
    head.reading.note("the list above the table names its tags")

    def named(piece: pa.Table) -> pa.Table:
        numbers, which = encoded(piece.column(column))
        tags = pa.array([names.get(each, each) for each in numbers.to_pylist()], pa.string())
        return piece.set_column(column, "tag", tags.take(which))

    return table.reshaped(table.header, named, Schema(tag=stated(column)))


def _index_in(cells: list[str]) -> int:
    return next((i for i, cell in enumerate(cells) if _INDEX.fullmatch(key_of(cell))), -1)
