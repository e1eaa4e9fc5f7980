"""A meter's load profile: a row for each day, and a column for each time of day."""

import re

import numpy as np
import pyarrow as pa

from cnflow.phrases import counted, listed
from cnflow.readers.spelling.cells import WRAPPING, Kind
from cnflow.readers.spelling.names import is_key_name, key_of
from cnflow.readers.spelling.numbers import matching, trimmed
from cnflow.readers.table import Header, Schema, Table, padded, stated
from cnflow.readers.text.head import Head
from cnflow.readers.time.stamps import parse_clock
from cnflow.readers.time.zones import zone_stated_in

_CLOCK = r"\d\d?[:.]\d\d(?::\d\d)?(?: ?[AaPp][Mm])?"
_UNTIL = r"(?:[-–—/_~ ]+|\.\.+| ?(?i:to|bis) ?)"
_INTERVAL = re.compile(rf"({_CLOCK})(?:{_UNTIL}{_CLOCK})?(?: ?(?:h|Uhr))?")
_HOUR = re.compile(r"(?i)(?:h|he|hr|hour|stunde)?[ _]?(\d\d?)")
_FEWEST_TIMES = 4


def read(head: Head) -> Table | None:
    layout = head.layout
    if len(layout.columns(Kind.TIME)) > 1 or len(layout.kinds) <= _FEWEST_TIMES:
        return None
    found = ((row, _clocks(row.cells)) for row in head.preamble[:-5:-1])
    row, clocks = next(((row, clocks) for row, clocks in found if clocks), (None, {}))
    if row is None:
        return None
    header = Header(padded(row.cells, max(len(row.cells), len(layout.kinds))))
    day = next(iter(layout.columns(Kind.TIME)), 0)
    days = (each.cells[day] for each in filter(layout.is_data, layout.rows[layout.start :][:50]))
    if day in clocks or any(re.search(r"[1-9]\d?:|:\d?[1-9]", each) for each in days):
        return None  # rows with times of their own are samples, under names that are numbers
    if not layout.columns(Kind.TIME) and not re.fullmatch("date|datum|day", key_of(row.cells[0])):
        return None
    others = [i for i in range(len(header.names)) if i != day and i not in clocks]
    labels = [
        i for i in others if layout.kinds[i : i + 1] == [Kind.TEXT] or is_key_name(header.names[i])
    ]
    head.reading.note(f"a row for each day, with {counted(len(clocks), 'time')} of day in columns")
    if skipped := [header.names[i] for i in others if i not in labels and header.titles[i]]:
        head.reading.note(f"skipped, as not measurements: {listed(skipped, 20)}")

    def melted(piece: pa.Table) -> pa.Table:
        is_blank = np.all([matching(trimmed(piece.column(i)), "") for i in (day, *clocks)], 0)
        piece = piece.filter(~is_blank & ~matching(trimmed(piece.column(day)), r"\D+"))  # a total
        rows, columns = np.divmod(np.arange(len(piece) * len(clocks)), len(clocks))
        cells = pa.concat_arrays([trimmed(piece.column(i)) for i in clocks])
        own = [pa.array(clocks.values()).take(columns), cells.take(columns * len(piece) + rows)]
        repeated = [piece.column(i).take(rows) for i in (day, *labels)]
        return pa.table([repeated[0], *own, *repeated[1:]], titles)

    titles = ["date", "time", "value", *(header.titles[i] for i in labels)]
    long = Header(titles, ["", "", head.settings.units()], "\n".join(r.line for r in head.preamble))
    head.reading.stated_zone = zone_stated_in(long.context.splitlines())
    return head.table(header).reshaped(long, melted, Schema(time=stated(0, 1)))


def _clocks(cells: list[str]) -> dict[int, str]:
    """The time of day of each column that is headed by one. That of an interval is its start."""
    cells = [cell.strip(WRAPPING) for cell in cells]
    hours = {i: int(m[1]) for i, cell in enumerate(cells) if (m := _HOUR.fullmatch(cell))}
    numbers = list(hours.values())
    if len(numbers) in (24, 48, 96) and numbers[0] < 2 and set(np.diff(numbers)) == {1}:
        minutes = 1440 // len(numbers)  # hours, half hours or quarters
        return {i: f"{k * minutes // 60}:{k * minutes % 60:02}" for k, i in enumerate(hours)}
    found = {i: m[1] for i, cell in enumerate(cells) if (m := _INTERVAL.fullmatch(cell))}
    if len(found) < _FEWEST_TIMES or not all(
        ":" in cell or "-" in cells[i] for i, cell in found.items()
    ):
        return {}
    clocks = {i: cell.replace(".", ":") for i, cell in found.items()}
    if np.median(np.diff(parse_clock(pa.array(clocks.values()))[1])) < 0:
        clocks = dict(reversed(clocks.items()))
    *_, before, last = clocks
    is_late = re.match(r"1[2-9]|2\d|.*[Pp]", clocks[before])
    if is_late and re.fullmatch("0?0:00(:00)?|12:00(:00)? ?[Aa][Mm]", clocks[last]):
        clocks[last] = "24:00"
    return clocks
