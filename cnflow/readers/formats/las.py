"""Log ASCII Standard files of wells and drilling rigs. lasio reads the header."""

import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from cnflow.errors import InputError
from cnflow.readers.limits import MAX_LINE_BYTES
from cnflow.readers.reading import NoSamplesError, Reading, import_extra
from cnflow.readers.spelling.names import is_time_name
from cnflow.readers.spelling.units import time_unit_of
from cnflow.readers.table import Header, Schema, Table, stated
from cnflow.readers.text.delimited import Splitter
from cnflow.readers.text.last_line import whole_lines
from cnflow.readers.text.lines import line_blocks
from cnflow.readers.text.rows import SPACES

_DATA = re.compile(rb"(?i)(?<![^\r\n]) *~(A|Log_Data)[^\r\n]*")
_SECTION = re.compile(rb"(?<![^\r\n]) *~")
_COMMENT = re.compile(rb"(?<![^\r\n]) *#[^\r\n]*")
_DELIMITERS = {"COMMA": ",", "TAB": "\t"}


def read_las(reading: Reading) -> Table:
    log = _header(_sections(reading)[0])
    header = Header([each.mnemonic for each in log.curves], [each.unit for each in log.curves])
    if isinstance(null := _value(log.well, "NULL"), float | int):
        header.missing = [float(null)]
    # The first curve is the index: a time, or a depth, which then serves as one.
    index, units = header.names[0], time_unit_of(header.units[0].lower())
    header.units[0] = units or header.units[0]
    is_free = reading.options.time is None and reading.options.rate is None
    schema = Schema(time=stated(0)) if is_free and (units or not is_time_name(index)) else Schema()
    if schema.time:
        reading.note(f"the samples lie along {index!r}")
    return Table(header, partial(_pieces, log, reading), schema)


def _sections(reading: Reading) -> tuple[str, Iterator[bytes]]:
    """The header, and the blocks of data."""
    blocks, head = line_blocks(reading), b""
    while not (start := _DATA.search(head)):
        if len(head) > MAX_LINE_BYTES or (more := next(blocks, None)) is None:
            raise NoSamplesError("it has no ~A section of data; check that it is finished")
        head += more
    return head[: start.start()].decode(), _until_next_section(chain([head[start.end() :]], blocks))


def _pieces(log: Any, reading: Reading) -> Iterator[pa.Table]:
    delimiter = _DELIMITERS.get(str(_value(log.version, "DLM")).upper(), SPACES)
    data, width = _sections(reading)[1], len(log.curves)
    if str(_value(log.version, "WRAP")).upper() == "YES":
        data, delimiter = _unwrapped(data, width), "\t"
    splitter = Splitter(delimiter, width, width)
    yield from map(splitter.split, whole_lines(data, delimiter, reading))
    splitter.report(reading)
    if splitter.short_lines > splitter.lines / 2:
        raise InputError("its rows have fewer values than it has curves; export it again")


def _header(text: str) -> Any:
    lasio = import_extra("lasio", "las")
    # As a stream: given text, the library would take it for a path or an address.
    stream = io.StringIO(re.sub(r"(?im)^ *~Log_Definition", "~Curve", text.replace("\r", "\n")))
    try:
        log = lasio.read(
            stream, ignore_data=True, mnemonic_case="preserve", ignore_header_errors=True
        )
    except (KeyError, ValueError, IndexError, TypeError, AttributeError, OSError) as error:
        raise InputError(f"its header is damaged ({error}); export it again") from None
    if not log.curves:
        raise InputError("its header lists no curves; export it again")
    return log


def _value(section: Any, key: str) -> Any:
    value = next((each.value for each in section if each.mnemonic.upper() == key), None)
    return np.asarray(value).item()


def _until_next_section(blocks: Iterator[bytes]) -> Iterator[bytes]:
    for block in blocks:
        end = _SECTION.search(block) if b"~" in block else None
        data = block[: end.start()] if end else block
        yield _COMMENT.sub(b"", data) if b"#" in data else data
        if end:
            return


def _unwrapped(blocks: Iterator[bytes], width: int) -> Iterator[bytes]:
    cells: list[bytes] = []
    for block in blocks:
        cells += block.split()
        whole = len(cells) - len(cells) % width
        yield b"".join(b"\t".join(cells[i : i + width]) + b"\n" for i in range(0, whole, width))
        del cells[:whole]
    if cells:
        raise InputError("its wrapped rows do not come out even; wait, or export it again")
