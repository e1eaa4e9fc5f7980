"""Tektronix's layout: settings in columns of their own, beside the samples from the first line."""

from dataclasses import replace
from itertools import dropwhile, groupby

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.spelling.cells import Kind
from cnflow.readers.table import Header, Table
from cnflow.readers.text.head import Head
from cnflow.readers.text.settings import NAME_LABELS, TIME_UNITS, Settings, is_label, settings_in

_JUDGED_ROWS = 40


def read(head: Head) -> Table | None:
    layout = head.layout
    last = max(layout.columns(Kind.NUMBER), default=0)
    rows = [row for row in layout.rows[: _JUDGED_ROWS + 1] if not row.is_blank][:-1]
    rows = list(dropwhile(lambda row: row.kind(last) is not Kind.NUMBER, rows))  # a title
    width = len(rows[0].cells) if len(rows) > 5 else 0
    dense = [i for i in range(width) if all(row.kind(i) is Kind.NUMBER for row in rows)]
    labels = [
        i
        for i in range(width - 1)
        if dense
        and rows[0].kind(i) is Kind.TEXT
        and any(row.kind(i) is Kind.TEXT and is_label(row.cells[i]) for row in rows)
        and not {i, i + 1} & set(dense)
    ]
    runs = [[i for _, i in run] for _, run in groupby(enumerate(dense), lambda x: x[1] - x[0])]
    if head.reading.options.data_row:
        return None
    if not labels or len(labels) != len(runs):
        unheaded = rows if dense and rows[0] is layout.rows[0] else []
        known = [cell for row in unheaded for cell in row.cells[:_JUDGED_ROWS] if is_label(cell)]
        if len(known) == len(set(known)) > 2:
            raise InputError(
                f"settings such as {known[0]!r} stand beside the samples, but not before "
                f"their values; export it again, or give {how_to_give('header_row', '0')}"
            )
        return None
    titles, units = [""] * width, [""] * width
    for label, run in zip(labels, runs, strict=True):
        stop = min([i for i in dense if i > label], default=width)
        settings = Settings([s for row in rows for s in settings_in("", row.cells[label:stop])])
        names = next((s.values for key in NAME_LABELS for s in settings.named(key)), [])
        for i in run[len(run) > 1 :]:
            titles[i], units[i] = "".join(names[:1]), settings.units()
        if len(run) > 1:
            titles[run[0]] = "time"
            units[run[0]] = settings.units(TIME_UNITS) or (settings.step() or (0, ""))[1]
    head.reading.note("names and units are taken from the settings beside the data")
    kinds = [Kind.NUMBER if i in dense else Kind.BLANK for i in range(width)]
    head = replace(head, layout=replace(layout, start=layout.rows.index(rows[0]), kinds=kinds))
    return head.table(Header(titles, units, time_base=settings.time_base()), dense)
