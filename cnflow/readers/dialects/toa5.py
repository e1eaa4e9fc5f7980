"""Campbell's TOA5: four lines above the data, of logger, names, units and processing."""

from cnflow.errors import InputError
from cnflow.readers.table import Header, Table, padded
from cnflow.readers.text.head import Head


def read(head: Head) -> Table | None:
    rows = [row for row in head.preamble if not row.is_blank][-4:]
    if len(rows) < 4 or rows[0].cells[0].strip().upper() != "TOA5":
        return None
    titles, units = rows[1].cells, [cell.strip() for cell in rows[2].cells]
    if len(titles) <= head.layout.filled[-1]:
        raise InputError(
            "its rows have more values than its TOA5 header has names; collect it again"
        )
    head.reading.note("a Campbell TOA5 table")
    units = ["" if each in ("TS", "RN") else each for each in units]  # timestamp, record number
    return head.table(Header(padded(titles, max(len(titles), len(head.layout.kinds))), units))
