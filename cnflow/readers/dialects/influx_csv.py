"""InfluxDB's annotated CSV: a run of tables, each with its own columns, read as one."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial

from cnflow.errors import InputError
from cnflow.readers.reading import Reading
from cnflow.readers.table import Table
from cnflow.readers.text.head import Head
from cnflow.readers.text.header import find_header
from cnflow.readers.text.lines import line_blocks

_HEADER = re.compile(rb"(?m)^,?result,table,[^\r\n]*")
_ANNOTATION = re.compile(rb"(?m)^(#|,?result,table,)[^\r\n]*")
_ERROR = re.compile(rb"(?m)^,?error,reference[\r\n]+,?([^\r\n]*)")
_OF_THE_QUERY = ("result", "table", "_start", "_stop")


def claims(start: bytes) -> bool:
    is_annotated = start.startswith((b"#group", b"#datatype", b"#default"))
    return is_annotated or bool(_HEADER.search(start) or _ERROR.search(start))


def read(reading: Reading) -> Table:
    headers: dict[bytes, list[str]] = {}
    for block in line_blocks(reading):
        if b"error,reference" in block and (error := _ERROR.search(block)):
            raise InputError(
                f"InfluxDB's query failed with {error[1].decode()[:200]!r}, so rows are lacking; "
                "export it again"
            )
        headers |= {match[0]: match[0].decode().split(",") for match in _HEADER.finditer(block)}
    blocks = (
        partial(_with_one_header, headers, reading) if headers else partial(line_blocks, reading)
    )
    head = Head.of(blocks, reading.options.delimiter, reading)
    header = find_header(head.layout, reading)
    return head.table(header, [i for i, t in enumerate(header.titles) if t not in _OF_THE_QUERY])


def _with_one_header(columns: dict[bytes, list[str]], reading: Reading) -> Iterator[bytes]:
    names = list(dict.fromkeys(name for own in columns.values() for name in own))
    yield ",".join(names).encode() + b"\n"
    own: list[str] = []  # above the first header, there are only titles
    for block in line_blocks(reading):
        position = 0
        for match in [*_ANNOTATION.finditer(block), None]:
            rows = block[position : match.start() if match else None]
            if own:
                yield rows if own == names else _rearranged(rows, own, names)
            if match:
                position, own = match.end(), columns.get(match[0], own)


def _rearranged(rows: bytes, own: list[str], names: list[str]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, names, extrasaction="ignore")
    for row in filter(None, csv.reader(io.StringIO(rows.decode(), newline=""))):
        if len(row) != len(own):
            raise InputError(
                f"the row {','.join(row)[:80]!r} does not fit its header; export it again"
            )
        writer.writerow(dict(zip(own, row, strict=True)))
    return text.getvalue().encode()
