"""Workbooks: xlsx, xlsb, xls and ods. The chosen sheet is then read like a text table."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.formats.text import text_tracks
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import Reading, check_unpacked_size, import_extra
from cnflow.readers.tables.cells import Kind, kind_of
from cnflow.readers.tracks import Track

MAX_CELLS = 50_000_000  # the library holds a sheet's whole rectangle in memory, 32 bytes a cell
_ROWS_AT_ONCE = 20_000
_JUDGED_ROWS = 200


def read_workbook(reading: Reading) -> list[Track]:
    calamine = import_extra("python_calamine", "excel")
    _check_size(reading.path)
    with reading.path.open("rb") as file:
        workbook = calamine.CalamineWorkbook.from_filelike(file)
    sheets = [s for s in workbook.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    names, asked = [each.name for each in sheets], reading.options.sheet
    if asked is not None and asked not in names:
        raise InputError(f"sheet is {asked!r}, but the sheets are {listed(names, 20)}")
    visible = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    candidates = map(workbook.get_sheet_by_name, [asked] if asked else visible or names)
    sheet = max(candidates, key=_estimated_values)
    if asked is None and len(names) > 1:
        reading.note(
            f"sheet {sheet.name!r} holds the most numbers and is read; for "
            f"{listed(n for n in names if n != sheet.name)}, give {how_to_give('sheet', 'NAME')}"
        )
    return text_tracks(_as_text(sheet), reading, "\t") if sheet.height else []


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


def _as_text(sheet: Any) -> Iterator[bytes]:
    rows = sheet.iter_rows()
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
