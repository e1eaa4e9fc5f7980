"""InfluxDB's line protocol, and the annotated CSV that its queries give."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.readers.convert.tables import table_tracks
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.numbers import matching
from cnflow.readers.text.header import Header
from cnflow.readers.text.lines import line_blocks
from cnflow.readers.tracks import Track

_STRING = r'"(?:[^"\\]|\\.)*"'
_NAME = r"(?:[^\\ ,=]|\\.)+"
_FIELD = rf'{_NAME}=(?:{_STRING}|[^ ,"]+)'
_POINT = rf"^(?P<series>(?:[^\\ ]|\\.)+) +(?P<fields>{_FIELD}(?:,{_FIELD})*) +(?P<time>\d{{1,19}})$"
_LINES_AT_ONCE = 2**16
_HEADER = re.compile(rb"(?m)^,?result,table,[^\r\n]*")
_ANNOTATION = re.compile(rb"(?m)^(#|,?result,table,)[^\r\n]*")


def read_influx(reading: Reading) -> list[Track]:
    """Each field is a channel, named after its measurement and the values of its tags."""
    reading.note("InfluxDB line protocol")
    options = replace(reading.options, tag="tag", value=None, decimal=".")
    header = Header(["time", "tag", "value"])
    return table_tracks(header, _pieces(reading), replace(reading, options=options))


def _pieces(reading: Reading) -> Iterator[pa.Table]:
    for block in line_blocks(reading):
        lines = block.decode(errors="replace").replace("\r", "\n").split("\n")
        last = lines.pop().strip()
        if last and _is_finished(last, reading):
            lines.append(last)
        elif last:
            reading.note("the last line is cut short: skipped")
        for start in range(0, len(lines), _LINES_AT_ONCE):
            text = pa.array([line.strip() for line in lines[start : start + _LINES_AT_ONCE]])
            yield _fields(text.filter(~matching(text, "|#.*|CREATE DATABASE .*")))


def _is_finished(last: str, reading: Reading) -> bool:
    """Whether a line with no line end has as many digits in its time as the first line."""
    first = re.search(rb"=\S* +(\d+) *[\r\n]", next(line_blocks(reading)))
    digits = len(first[1]) if first else 19
    return bool(re.search(rf" \d{{{digits}}}$", last))


def _fields(lines: pa.Array) -> pa.Table:
    points = pc.extract_regex(lines, _POINT)
    if points.null_count:
        raise InputError(
            f"{lines.filter(points.is_null())[0].as_py()[:80]!r} is no line of InfluxDB's protocol "
            "with a time; export it again with timestamps"
        )
    series, fields, times = (points.field(name) for name in ("series", "fields", "time"))
    series = pc.replace_substring_regex(series, rf"([^\\]),{_NAME}=", r"\1.")
    fields = pc.split_pattern(pc.replace_substring_regex(fields, rf"({_FIELD}),?", "\\1\n"), "\n")
    rows, flat = pc.list_parent_indices(fields), pc.list_flatten(fields)
    pairs = pc.extract_regex(flat, rf"^(?P<name>{_NAME})=(?P<value>.*)")
    names = pc.binary_join_element_wise(series.take(rows), pairs.field("name"), ".")
    values = pairs.field("value")
    for pattern, plain in ((r"^(-?\d+)[iu]$", r"\1"), ("^[tT]$", "true"), ("^[fF]$", "false")):
        values = pc.replace_substring_regex(values, pattern, plain)
    names = pc.replace_substring_regex(names, r"\\([ ,=])", r"\1")
    table = pa.table({"time": times.take(rows), "tag": names, "value": values})
    return table.filter(pairs.is_valid())


def query_columns(titles: list[str]) -> set[int]:
    """In annotated CSV, the columns that describe the query and not the samples."""
    own = ("result", "table", "_start", "_stop") if {"table", "_time"} <= set(titles) else ()
    return {i for i, title in enumerate(titles) if title in own}


def with_one_header(reading: Reading) -> Iterator[bytes]:
    """Annotated CSV is a run of tables, each with its own columns. Make one table of them."""
    headers = dict.fromkeys(m[0] for block in line_blocks(reading) for m in _HEADER.finditer(block))
    if not headers:
        yield from line_blocks(reading)
        return
    columns = {each: each.decode(errors="replace").split(",") for each in headers}
    names = list(dict.fromkeys(name for own in columns.values() for name in own))
    yield ",".join(names).encode() + b"\n"
    own = names
    for block in line_blocks(reading):
        position = 0
        for match in [*_ANNOTATION.finditer(block), None]:
            rows = block[position : match.start() if match else None]
            yield rows if own == names else _rearranged(rows, own, names)
            if match:
                position, own = match.end(), columns.get(match[0], own)


def _rearranged(rows: bytes, own: list[str], names: list[str]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, names, extrasaction="ignore")
    for row in filter(None, csv.reader(io.StringIO(rows.decode(errors="replace"), newline=""))):
        if len(row) != len(own):
            raise InputError(
                f"the row {','.join(row)[:80]!r} does not fit its header; export it again"
            )
        writer.writerow(dict(zip(own, row, strict=True)))
    return text.getvalue().encode()
