"""The usual table: a row of names above the data, and perhaps settings above that."""

import re

import numpy as np

from cnflow.readers.spelling.cells import Kind
from cnflow.readers.spelling.names import is_time_name
from cnflow.readers.spelling.units import tidy_units
from cnflow.readers.table import Header, Table
from cnflow.readers.text.head import Head
from cnflow.readers.text.header import find_header
from cnflow.readers.text.layout import Layout
from cnflow.readers.text.settings import (
    TIME_UNITS,
    VALUE_UNITS,
    Setting,
    Settings,
    is_timing,
)
from cnflow.readers.time.zones import zone_stated_in

_JUDGED_ROWS = 40


def read(head: Head) -> Table:
    return with_settings(head, find_header(head.layout, head.reading))


def with_settings(head: Head, header: Header) -> Table:
    """The table, with the units, the time base and the zone that its preamble states."""
    settings, lines = Settings(head.settings.items.copy()), [row.line for row in head.preamble]
    columns = _without_settings(header, head.layout, settings)
    _add_units(header, head.layout, settings)
    header.time_base, header.missing = settings.time_base(), settings.missing()
    header.context, head.reading.stated_zone = "\n".join(lines), zone_stated_in(lines)
    return head.table(header, columns)


def _without_settings(header: Header, layout: Layout, settings: Settings) -> list[int]:
    """Settings may stand among the names: ``tInc = 1e-4``, or ``Increment`` over a lone number."""
    rows = [row for row in layout.rows[: layout.start] if not row.is_blank][-1:]
    rows += layout.rows[layout.start :][:_JUDGED_ROWS]
    columns = []
    for i, title in enumerate(header.titles):
        beyond = i > layout.filled[-1]
        if beyond or is_timing(title):
            numbered = [n for n, row in enumerate(rows) if row.kind(i) is Kind.NUMBER]
            if numbered == [0] or (numbered == [1] and len(rows) > 5 and is_timing(title)):
                settings.items.append(Setting.of(title, [rows[numbered[0]].cells[i].strip()]))
                continue
        if not (beyond and re.fullmatch(r"\w+ *= *\S+", title)):
            columns.append(i)
    return columns


def _add_units(header: Header, layout: Layout, settings: Settings) -> None:
    numbers = layout.columns(Kind.NUMBER)
    times = [i for i in numbers if is_time_name(header.names[i])]
    values = [i for i in numbers if i not in times]
    for setting in settings.named(VALUE_UNITS)[:1]:
        if len(given := [each for each in setting.per_channel() if each]) == len(values):
            for i, units in zip(values, given, strict=True):
                header.units[i] = header.units[i] or tidy_units(units)
    step, unit = settings.step() or (0, "")
    # Times that move by the stated step have its unit, and so have their fellows.
    agrees = any(np.isclose(layout.step(i), step, rtol=0.01, atol=0) for i in times[:1])
    steps = [each.units for each in settings.items if each.key == "sampletime" and each.units]
    for i in times:
        own = header.units[i] or settings.units(TIME_UNITS)
        header.units[i] = own or unit * agrees or "".join(steps[:1])
