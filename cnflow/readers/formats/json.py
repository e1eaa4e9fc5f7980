"""JSON, as one document or one to a line. Nested fields become columns such as ``motor.speed``."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.readers.formats.json_records import SERIES, Record, records_in
from cnflow.readers.limits import check_columns, check_unpacked_size
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.names import key_of
from cnflow.readers.table import SAMPLE_ROWS, Header, Schema, Table
from cnflow.readers.text.lines import line_blocks, text_chunks

MAX_DOCUMENT_BYTES = 2**27  # it is parsed whole, and takes ten times that in memory
_CELLS_AT_ONCE = 2**19
_MICROSOFT_DATE = r"^/Date\((-?\d+)([-+]\d{4})?\)/$"  # of OData 2: Unix milliseconds
_REMARK = re.compile(r"(?m)^ *(#|//|```).*")  # or a Markdown fence
_START = re.compile(r"\S")
# Numbers stay text, so that no digit is lost and a column may mix them with words.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def read_json(reading: Reading) -> Table:
    content = b""
    for chunk in text_chunks(reading):
        if len(content := content + chunk) > MAX_DOCUMENT_BYTES:
            raise InputError(
                f"it is a JSON document of over {MAX_DOCUMENT_BYTES // 2**20} MB, which is the "
                "limit; export one record to a line"
            )
    text, documents, end = _REMARK.sub("", content.decode()).strip(), [], 0
    try:
        while end < len(text):  # some loggers append one indented record after another
            document, end = _DECODER.raw_decode(text, next(_START.finditer(text, end)).start())
            documents.append(document)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its JSON is damaged or unfinished ({error}); export it again") from None
    records = list(records_in(documents, reading))
    if len(records) == len(documents) == 1 and not _is_sample(records[0]):
        raise InputError("it is JSON, but holds no list of records; export one record to a sample")
    return _table(partial(iter, records), reading)


def _is_sample(record: Record) -> bool:
    """As is the first line of a log that has only just begun."""
    return any(key_of(name) in ("t", "time", "timestamp", "ts", "datetime") for name in record)


def read_jsonl(reading: Reading) -> Table:
    def records() -> Iterator[Record]:
        for document in _documents(reading):
            if isinstance(document, dict) and set(map(type, document.values())) == {str}:
                yield document  # the usual line, which needs no search
            else:
                yield from records_in([document], reading)

    return _table(records, reading)


def _documents(reading: Reading) -> Iterator[Any]:
    number = 0
    for block in line_blocks(reading):
        lines = block.splitlines()
        for i, line in enumerate(lines, 1):
            if not (text := line.decode().strip()) or text.startswith(("#", "//", "```")):
                continue
            try:
                document = _DECODER.decode(text)
            except (ValueError, RecursionError):
                document = None
            if isinstance(document, dict | list):
                yield document
            elif i == len(lines) and not block.endswith((b"\n", b"\r")):
                reading.note("the last line is cut short: skipped")
            else:
                raise InputError(
                    f"line {number + i}, {text[:40]!r}, is no JSON record; "
                    "mend it, or export one record to a line"
                )
        number += len(lines)


def _table(records: Callable[[], Iterator[Record]], reading: Reading) -> Table:
    names: dict[str, Any] = {}
    size = reading.path.stat().st_size
    for count, record in enumerate(records(), 1):
        if not record.keys() <= names.keys() or not count % SAMPLE_ROWS:  # any may bring a field
            names |= record
            check_columns(len(names))
            check_unpacked_size(count * len(names), size)
    titles = list(map(_encodable, names))

    def pieces() -> Iterator[pa.Table]:
        rest, step = records(), max(SAMPLE_ROWS, _CELLS_AT_ONCE // max(len(names), 1))
        while some := list(islice(rest, step)):
            yield pa.table([_column([each.get(n, "") for each in some]) for n in names], titles)

    keys = tuple(i for i, name in enumerate(names) if name.startswith(SERIES))
    return Table(Header(titles), pieces, Schema(further_keys=keys))


def _column(cells: list[str]) -> pa.Array:
    column = pa.array(cells if "".join(cells).isascii() else map(_encodable, cells), pa.string())
    is_dated = pc.any(pc.starts_with(column, "/Date(")).as_py()
    return pc.replace_substring_regex(column, _MICROSOFT_DATE, r"\1") if is_dated else column


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text.encode(errors="replace").decode()
