"""JSON lines: one record to a line. Nested fields become columns such as ``motor.speed``."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pyarrow as pa

from cnflow.errors import InputError
from cnflow.readers.convert.tables import SAMPLE_ROWS, table_tracks
from cnflow.readers.reading import Reading, check_columns
from cnflow.readers.text.header import Header
from cnflow.readers.text.lines import line_blocks
from cnflow.readers.tracks import Track

_CELLS_AT_ONCE = 2**19
_DEEPEST = 16
_LONGEST_LIST = 16  # longer ones are spectra or bursts, and not channels
# Numbers stay text, so that no digit is lost and a column may mix them with words.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def read_jsonl(reading: Reading) -> list[Track]:
    names: dict[str, None] = {}
    for record in _records(reading):  # any record may bring a new field
        names |= dict.fromkeys(record)
        check_columns(len(names))
    return table_tracks(Header(list(names)), _pieces(reading, list(names)), reading)


def _records(reading: Reading) -> Iterator[dict[str, str]]:
    number = 0
    for block in line_blocks(reading):
        lines = block.splitlines()
        for i, line in enumerate(lines, 1):
            if not (text := line.decode(errors="replace").strip()) or text.startswith(("#", "//")):
                continue
            try:
                record = _DECODER.decode(text)
            except (ValueError, RecursionError):
                record = None
            if isinstance(record, dict):
                yield _flattened(record, "", {}, reading)
            elif i == len(lines) and not block.endswith((b"\n", b"\r")):
                reading.note("the last line is cut short: skipped")
            else:
                raise InputError(
                    f"line {number + i}, {text[:40]!r}, is no JSON record; "
                    "mend it, or export one record to a line"
                )
        number += len(lines)


def _flattened(record: Any, prefix: str, flat: dict[str, str], reading: Reading) -> dict[str, str]:
    for key, value in record.items() if isinstance(record, dict) else enumerate(record, 1):
        name = _encodable(f"{prefix}{key}")
        if isinstance(value, str | bool):
            flat[name] = _encodable(str(value))
        elif value is None:
            continue
        elif isinstance(value, list) and any(isinstance(each, dict) for each in value):
            raise InputError(f"{name!r} holds a list of records; export one record to a line")
        elif name.count(".") < _DEEPEST and (
            isinstance(value, dict) or len(value) <= _LONGEST_LIST
        ):
            _flattened(value, f"{name}.", flat, reading)
        else:
            reading.note(f"skipped {name[:60]!r}, which is a long list or nested too deeply")
    return flat


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def _pieces(reading: Reading, names: list[str]) -> Iterator[pa.Table]:
    records, step = _records(reading), max(SAMPLE_ROWS, _CELLS_AT_ONCE // max(len(names), 1))
    while some := list(islice(records, step)):
        columns = [pa.array([each.get(name, "") for each in some], pa.string()) for name in names]
        yield pa.table(columns, names)
