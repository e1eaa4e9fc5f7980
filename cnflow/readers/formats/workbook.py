"""Workbooks: xlsx, xlsb, xls and ods. The chosen sheets are then read like a text table."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.convert.tables import table_tracks
from cnflow.readers.dialects import table_of
from cnflow.readers.limits import check_unpacked_size
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import Reading, import_extra
from cnflow.readers.spelling.cells import Kind, kind_of
from cnflow.readers.text.head import Head
from cnflow.readers.text.header import find_header
from cnflow.readers.text.layout import find_layout
from cnflow.readers.tracks import Track

MAX_CELLS = 50_000_000  # the library holds a sheet's whole rectangle in memory, 32 bytes a cell
_ROWS_AT_ONCE = 20_000
_JUDGED_ROWS = 200
_FULL_SHEETS = (2**16, 2**20)  # rows


def read_excel(reading: Reading) -> list[Track]:
    calamine = import_extra("python_calamine", "excel")
    _check_size(reading.path)
    with reading.path.open("rb") as file:
        workbook = calamine.CalamineWorkbook.from_filelike(file)
    sheets = [s for s in workbook.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    names, asked = [each.name for each in sheets], reading.options.sheet
    if asked is not None and asked not in names:
        raise InputError(f"sheet is {asked!r}, but the sheets are {listed(names, 20)}")
    visible = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    # Sheets are large, so only the last one used stays in memory.
    load = lru_cache(1)(workbook.get_sheet_by_name)
    sizes, headings = {}, {}
    for name in [asked] if asked else visible or names:
        sizes[name], headings[name] = _estimated_values(load(name)), _heading(load(name), reading)
    best = max(sizes, key=sizes.__getitem__)

    def tracks(chosen: list[str], reading: Reading) -> list[Track]:
        first = min(chosen, key=lambda name: not headings[name].titles)
        skipped = {name: headings[name].lines for name in chosen if name != first}

        def blocks() -> Iterator[bytes]:
            for name in [first, *skipped]:
                yield from _as_text(load(name), skipped.get(name, 0))

        return table_tracks(table_of(Head.of(blocks, "\t", reading)), reading)

    chosen = _continuing(best, headings, tracks, reading)
    if len(chosen) > 1:
        reading.note(f"the table goes on through the sheets {listed(chosen, 20)}")
    if asked is None and len(names) > len(chosen):
        reading.note(
            f"sheet {best!r} holds the most numbers and is read; for "
            f"{listed(n for n in names if n not in chosen)}, give {how_to_give('sheet', 'NAME')}"
        )
    return tracks(chosen, reading) if load(best).height else []


@dataclass
class _Heading:
    """What tells that two sheets hold parts of one table."""

    titles: list[str] = field(default_factory=list)  # with their units; none if it has no header
    times: list[int] = field(default_factory=list)
    width: int = 0
    lines: int = 0  # above the data
    is_full: bool = False


def _heading(sheet: Any, reading: Reading) -> _Heading:
    lines = next(_as_text(sheet, 0, _JUDGED_ROWS), b"").decode().split("\r\n")[:-1]
    try:
        layout = find_layout(lines, reading.options, "\t")
        header = find_header(layout, replace(reading, notes=[]))
    except (InputError, IndexError):  # no table, or one too short for the rows that options name
        return _Heading()
    titles = header.titles + header.units if any(header.titles) else []
    is_full = sheet.end[0] + 1 in _FULL_SHEETS
    return _Heading(titles, layout.columns(Kind.TIME), len(layout.kinds), layout.start, is_full)


def _continuing(
    best: str,
    headings: dict[str, _Heading],
    tracks: Callable[[list[str], Reading], list[Track]],
    reading: Reading,
) -> list[str]:
    """The sheets with the header of the best, or with none, that cover other times than it."""
    alike = [name for name, each in headings.items() if each.width == headings[best].width > 0]
    alike = [name for name in alike if headings[name].times == headings[best].times]
    above = takewhile(lambda name: name != best, alike)
    titles = next(filter(None, (headings[name].titles for name in [*above, best][::-1])), [])
    alike = [name for name in alike if headings[name].titles in (titles, [])]
    if len(alike) < 2:
        return [best]
    spans: dict[str, dict[Any, tuple[Any, Any]]] = {}
    for name in sorted(alike, key=lambda name: name != best):
        # Any order of day and month will do to tell whether sheets overlap.
        trial = replace(reading, notes=[], date_order=reading.date_order or "dmy")
        try:
            found = tracks([name], trial)
        except InputError:
            if name == best:
                break
            continue
        own = _spans(found, bool(headings[name].titles))
        follows_full = name != alike[0] and headings[alike[alike.index(name) - 1]].is_full
        apart = own and all(_are_apart(own, other) for other in spans.values())
        if name == best or apart or (follows_full and not own):
            spans[name] = own
    return [name for name in alike if name in spans] or [best]


def _spans(tracks: list[Track], named: bool) -> dict[Any, tuple[Any, Any]]:
    """Each channel's first and last time; and under None, those of the whole sheet."""
    spans: dict[Any, Any] = {}
    for track in tracks:
        if track.time is not None and len(track):
            spans |= dict.fromkeys([each.name for each in track.channels], track.time.span())
    ends = [end for span in spans.values() for end in span]
    return (spans if named else {}) | ({None: (min(ends), max(ends))} if ends else {})


def _are_apart(one: dict[Any, tuple[Any, Any]], other: dict[Any, tuple[Any, Any]]) -> bool:
    """A long table that is sorted by tag has other tags, at the same times, in its next sheet."""
    if not other or one[None][0].dtype != other[None][0].dtype:
        return False
    compared = one.keys() & other.keys() - {None} if len(one) > 1 and len(other) > 1 else {None}
    return all(one[k][0] >= other[k][1] or other[k][0] >= one[k][1] for k in compared)


def _check_size(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        check_unpacked_size(sum(each.file_size for each in archive.infolist()), path.stat().st_size)
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(2**12))
            if corner:
                columns = sum(26**i * (c - ord("A") + 1) for i, c in enumerate(corner[1][::-1]))
                if columns * int(corner[2]) > MAX_CELLS:
                    raise InputError(
                        f"a sheet spans over {MAX_CELLS:,} cells, which is the limit; delete "
                        "stray cells far from the table, or save the sheet as CSV"
                    )


def _estimated_values(sheet: Any) -> float:
    if not sheet.height:
        return 0
    rows = sheet.to_python(nrows=_JUDGED_ROWS)
    values = sum(kind_of(_text(cell)) in (Kind.NUMBER, Kind.TIME) for row in rows for cell in row)
    return float(values * sheet.height / len(rows))


def _as_text(sheet: Any, start: int, stop: int | None = None) -> Iterator[bytes]:
    rows = islice(sheet.iter_rows() if sheet.height else (), start, stop)
    while some := list(islice(rows, _ROWS_AT_ONCE)):
        text = io.StringIO()
        csv.writer(text, delimiter="\t").writerows([_text(cell) for cell in row] for row in some)
        yield text.getvalue().encode(errors="replace")


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A further zero shows that the point in 1.234 marks no thousands.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime | date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(abs(cell).total_seconds(), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).split())
