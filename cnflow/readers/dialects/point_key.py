"""Columns such as ``Point_1``, which a key above the table names (Siemens Apogee, trend pens)."""

import re
from dataclasses import replace

from cnflow.phrases import listed
from cnflow.readers.dialects import plain
from cnflow.readers.spelling.cells import OFF, ON, WRAPPING, Kind, kind_of
from cnflow.readers.spelling.units import is_units
from cnflow.readers.table import Table
from cnflow.readers.text.head import Head
from cnflow.readers.text.header import find_header

_NUMBERED = re.compile(r"([^\W\d_]+)[ _#-]?\d+")
_ENTRY = re.compile(r"\W*([^\W\d_]+[ _#-]?\d+) *(?:[:=] *(.*))?")


def read(head: Head) -> Table | None:
    key: dict[str, str] = {}
    for row in head.preamble:
        said = [cell for each in row.cells if (cell := each.strip(WRAPPING))] or [""]
        first, *rest = said[::-1] if said[-1].endswith(":") else said  # the label may come last
        if (entry := _ENTRY.fullmatch(first)) and (names := list(filter(None, [entry[2], *rest]))):
            key.setdefault(_plain(entry[1]), names[0])  # the header below may begin as an entry
    if not key:
        return None
    header = find_header(head.layout, replace(head.reading, notes=[]))
    points = [
        i for i, name in enumerate(header.names) if header.titles[i] and _NUMBERED.fullmatch(name)
    ]
    names = [key.get(_plain(header.names[i]), "") for i in points]
    # Settings such as "CH1,ON" or "CH1,10V" are listed by channel too.
    are_new = len(set(names) - set(header.names)) == len(names)
    if not points or not are_new or not all(map(_is_name, names)):
        return None
    header, named = find_header(head.layout, head.reading), dict(zip(points, names, strict=True))
    head.reading.note(f"the key above the table names {listed(header.names[i] for i in points)}")
    titles = [named.get(i, title) for i, title in enumerate(header.titles)]
    return plain.with_settings(head, replace(header, titles=titles))


def _plain(name: str) -> str:
    return re.sub("[ _#-]", "", name.lower())


def _is_name(cell: str) -> bool:
    is_switch = cell.lower() in (*ON, *OFF, "ac", "dc")
    return kind_of(cell) is Kind.TEXT and not (
        is_switch or is_units(cell) or re.fullmatch(r"(?i)ch\d+", cell)
    )
