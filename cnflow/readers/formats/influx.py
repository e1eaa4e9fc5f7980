"""InfluxDB's line protocol."""

import re
from collections.abc import Iterator
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.readers.limits import check_columns
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.numbers import matching
from cnflow.readers.table import Header, Schema, Table, stated
from cnflow.readers.text.lines import line_blocks

_STRING = r'"(?:[^"\\]|\\.)*"'
_NAME = r"(?:[^\\ ,=]|\\.)+"
_FIELD = rf'{_NAME}=(?:{_STRING}|[^ ,"]+)'
_POINT = rf"^(?P<series>(?:[^\\ ]|\\.)+) +(?P<fields>{_FIELD}(?:,{_FIELD})*) +(?P<time>\d{{1,19}})$"
_NO_POINT = "|#.*|```.*|CREATE DATABASE .*"
_LINES_AT_ONCE = 2**16


def read_influx(reading: Reading) -> Table:
    """Each field is a channel, named after its measurement and the values of its tags."""
    reading.note("InfluxDB line protocol")
    schema = Schema(tag=stated(1), value=stated(2), decimal=".")
    return Table(Header(["time", "tag", "value"]), partial(_pieces, reading), schema)


def _pieces(reading: Reading) -> Iterator[pa.Table]:
    for block in line_blocks(reading):
        lines = block.decode().replace("\r", "\n").split("\n")
        last = lines.pop().strip()
        if last.startswith("```") or (last and _is_finished(last, reading)):
            lines.append(last)
        elif last:
            reading.note("the last line is cut short: skipped")
        for start in range(0, len(lines), _LINES_AT_ONCE):
            text = pa.array([line.strip() for line in lines[start : start + _LINES_AT_ONCE]])
            yield _fields(text.filter(~matching(text, _NO_POINT)), reading.series_names)


def _is_finished(last: str, reading: Reading) -> bool:
    """Whether a line with no line end has as many digits in its time as the first line."""
    first = re.search(rb"=\S* +(\d+) *[\r\n]", next(line_blocks(reading)))
    digits = len(first[1]) if first else 19
    return bool(re.search(rf" \d{{{digits}}}$", last))


def _series_name(series: str, names: dict[tuple[str, ...], str]) -> str:
    """The order of tags means nothing, so a series keeps the name under which it first came."""
    measurement, *tags = re.findall(r"(?:[^\\,]|\\.)+", series) or [""]
    if (key := (measurement, *sorted(tags))) not in names:
        check_columns(len(names))
        name = ".".join([measurement, *(re.sub(f"^{_NAME}=", "", tag) for tag in tags)])
        names[key] = ".".join(key) if name in names.values() else name
    return names[key]


def _fields(lines: pa.Array, known: dict[tuple[str, ...], str]) -> pa.Table:
    points = pc.extract_regex(lines, _POINT)
    if points.null_count:
        raise InputError(
            f"{lines.filter(points.is_null())[0].as_py()[:80]!r} is no line of InfluxDB's protocol "
            "with a time; export it again with timestamps"
        )
    series, fields, times = (points.field(name) for name in ("series", "fields", "time"))
    series = series.dictionary_encode()
    own = [_series_name(each, known) for each in series.dictionary.to_pylist()]
    series = pa.array(own, pa.string()).take(series.indices)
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
