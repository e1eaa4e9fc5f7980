"""One block of rows for each channel, under a line such as ``1.Variable; Level`` (CODESYS)."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cnflow.readers.dialects import listed_names, plain
from cnflow.readers.spelling.cells import Kind
from cnflow.readers.spelling.numbers import matching, trimmed
from cnflow.readers.spelling.units import tidy_units
from cnflow.readers.table import Schema, Table, stated
from cnflow.readers.text.head import Head
from cnflow.readers.text.layout import Layout
from cnflow.readers.text.rows import Row
from cnflow.readers.text.settings import (
    CHANNEL_LABELS,
    UNITS,
    Setting,
    settings_of,
)


def read(head: Head) -> Table | None:
    labels = (each for label in CHANNEL_LABELS for each in head.settings.named(label))
    label = next((each for each in labels if len(each.values) == 1), None)
    if label is None or head.reading.options.tag is not None or head.layout.kinds[0] is Kind.TEXT:
        return None
    if not _has_another(head, label):  # then the label is only a title
        return None
    table = listed_names.read(head) or plain.read(head)
    header = replace(table.header, titles=[*table.header.titles, "name of the block", "units"])

    def pieces() -> Iterator[pa.Table]:
        block = label.values[0], head.settings.units()
        for piece in table.pieces():
            piece, block = _labelled(piece, block, label.key, head.layout)
            yield piece

    return Table(header, pieces, Schema(tag=stated(len(table.header.titles))), table.delimiter)


def _has_another(head: Head, label: Setting) -> bool:
    """Whether the label comes again, further down, with another name."""
    word = label.key[:3].encode()
    for block in head.blocks_from(head.offsets[head.layout.start]):
        lines = block.splitlines() if word in block.lower() else []
        rows = (Row(line.decode(), head.layout.delimiter) for line in lines if word in line.lower())
        for each in (each for row in rows for each in settings_of(row)):
            if each.key == label.key and each.values[0] != label.values[0]:
                return True
    return False


def _labelled(
    piece: pa.Table, block: tuple[str, str], key: str, layout: Layout
) -> tuple[pa.Table, tuple[str, str]]:
    """The rows of samples, each with the name and the units of its block; and the last block."""
    worded = np.flatnonzero(matching(trimmed(piece.column(0)), r"\PL*\pL\pL.*"))
    keep, blocks, starts = np.ones(len(piece), bool), [block], []
    texts = zip(*(trimmed(c.take(worded)).to_pylist() for c in piece.columns), strict=True)
    for i, cells in zip(worded, texts, strict=True):
        row = Row(layout.delimiter.join(cells), layout.delimiter)
        keep[i] = layout.is_data(row)
        for setting in [] if keep[i] else settings_of(row):
            if setting.key == key and setting.values[0] != block[0]:
                block = setting.values[0], ""
            elif re.fullmatch(UNITS, setting.key):
                block = block[0], tidy_units(setting.values[0])
            blocks.append(block)
            starts.append(i)
    which = np.searchsorted(starts, np.arange(len(piece)), "right")
    for each in zip(*blocks, strict=True):
        piece = piece.append_column("", pa.array(each).take(which))
    return piece.filter(keep), block
