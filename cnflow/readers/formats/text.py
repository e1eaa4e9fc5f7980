"""Delimited text. `dialects/` says where its names are."""

import re
from functools import partial

from cnflow.errors import InputError
from cnflow.readers.dialects import influx_csv, table_of
from cnflow.readers.reading import Reading
from cnflow.readers.table import Table
from cnflow.readers.text.head import Head
from cnflow.readers.text.lines import first_bytes, line_blocks

_MARKUP = re.compile(rb"\s*(<[?!a-zA-Z]\w*[ >]\S*(version|html|<)|<html)")


def read_text(reading: Reading) -> Table:
    if _MARKUP.match(start := first_bytes(reading)):
        raise InputError("it is XML or HTML, which cnflow does not read; export it as CSV or JSON")
    if influx_csv.claims(start):
        return influx_csv.read(reading)
    return table_of(Head.of(partial(line_blocks, reading), reading.options.delimiter, reading))
