"""Delimited text. `dialects/` says where its names are."""

import re
from functools import partial

from cnflow.errors import InputError
from cnflow.readers.dialects import influx_csv, table_of
from cnflow.readers.reading import Reading
from cnflow.readers.table import Table
from cnflow.readers.text.head import Head
from cnflow.readers.text.lines import line_blocks, text_chunks

_JSON = re.compile(rb'(?m)^[\[ ]*\{\s*"[^"\n]*" ?:')
_ROW = re.compile(rb'(?m)^(?:"?[-\d]|[^\s"[{][^\n]*[,;\t]\d| *[-\d.]+ +[-\d])')
_JUDGED_BYTES = 2**16
_MARKUP = re.compile(rb"\s*(<[?!a-zA-Z]\w*[ >]\S*(version|html|<)|<html)")


def read_text(reading: Reading) -> Table:
    if _MARKUP.match(start := next(text_chunks(reading))[:_JUDGED_BYTES]):
        raise InputError("it is XML or HTML, which cnflow does not read; export it as CSV or JSON")
    # A table may have JSON in its title, but then rows follow.
    record = None if reading.options.data_row else _JSON.search(start)
    if record and not _ROW.search(start, record.end()):
        raise InputError("it is JSON among other text; delete the lines above and below the JSON")
    if influx_csv.claims(start):
        return influx_csv.read(reading)
    return table_of(Head.of(partial(line_blocks, reading), reading.options.delimiter, reading))
