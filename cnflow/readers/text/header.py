"""Names and units of a table's columns, from the rows above its data."""

import re
from functools import partial

from cnflow.errors import InputError
from cnflow.phrases import counted
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.cells import WRAPPING, Kind, kind_of
from cnflow.readers.spelling.names import is_time_name
from cnflow.readers.spelling.units import is_units, tidy_units
from cnflow.readers.table import Header, padded
from cnflow.readers.text.layout import Layout
from cnflow.readers.text.rows import SPACES, Row
from cnflow.readers.text.settings import CHANNEL_LABELS, is_setting

_MOST_HEADER_ROWS = 24
_MOST_ROWS_BETWEEN = 4  # remarks between the header and the data
_COMMENT = re.compile(r"^ *(#+|[%;~]+(?= |\w{3})|//+) *(?=[^\s,;|])")
_UNITS_LABEL = re.compile(r"(eng\w*\.? ?)?(units?|einheit(en)?|unités?|uom):?", re.IGNORECASE)
_NAMES_LABEL = re.compile(r"(tag|channel|signal|point|variable) ?(names?|id)?:?", re.IGNORECASE)
_PROSE = re.compile(r"(^| )(by|the|from|with|for|and|is|was|this|of|on|at|von|vom|mit|=)( |$)|: ")
_ASSIGNMENT = re.compile(r"\w+ ?= ?[-+\d].*")
_MEASURE = re.compile(r"(\w+:)? ?[-+]?\d*\.\d+([eE][-+]?\d+)?|[A-Za-z]+: ?\d{3,}")
_SHORT_UNITS = 12  # characters


def find_header(layout: Layout, reading: Reading) -> Header:
    options = reading.options
    rows = {i: _cells(layout.rows[i], layout) for i in _heading_rows(layout)}
    for number in filter(None, (options.header_row, options.units_row)):
        rows[number - 1] = _cells(layout.rows[number - 1], layout)
    names_at, units_at = _roles(rows, layout, reading)
    apart = names_at is not None and not layout.is_heading(layout.rows[layout.start - 1])
    if apart and options.header_row is None and len(rows[names_at or 0]) < layout.filled[-1]:
        names_at = units_at = None  # a short line, some way above the data, is part of the title
    if names_at is not None and options.header_row is None:
        if is_setting(rows[names_at]):
            names_at = units_at = None
        else:
            _check_are_names(rows[names_at], layout.rows[names_at], names_at)
    titles = [] if names_at is None else rows[names_at]
    if names_at is not None and options.header_row is None:
        others = [i for i in rows if i not in (names_at, units_at)]
        for i in sorted(others, key=lambda i: (i < names_at, abs(i - names_at))):
            titles = _told_apart(titles, rows[i], above=i < names_at)
    units = [] if units_at is None else [_units(cell) for cell in rows[units_at]]
    if titles and len(titles) <= layout.filled[-1] and options.header_row is None:
        at, added = _missing_titles(titles, layout)
        titles[at:at], units[at:at] = added, [""] * len(added)
    width = max(len(layout.kinds), len(titles))
    top = min([layout.start, *(i for i in (names_at, units_at) if i is not None)])
    reading.note(_described(layout, names_at, units_at, top))
    return Header(padded(titles, width), units)


def _check_are_names(cells: list[str], row: Row, index: int) -> None:
    """A remark or a setting may by chance have as many words as the table has columns."""
    said = [cell for cell in cells if cell]
    if not said or (_names_time(said[:2]) and not said[0].endswith(":")):
        return
    values = [cell for cell in said[1:] if kind_of(cell) in (Kind.NUMBER, Kind.TIME)]
    labelled = (
        said[0].endswith((":", "="))
        and len(said) > 1
        and (values or (len(said) == 2 and not said[1].endswith(":")))
    )
    dated = any(kind_of(cell) is Kind.TIME for cell in said)
    numbered = re.fullmatch(rf"\d+\.({CHANNEL_LABELS[1]})", said[0].lower())
    if labelled or numbered or dated or (_COMMENT.match(row.line) and _is_prose(said, values, row)):
        raise InputError(
            f"line {index + 1}, {row.line.strip()[:60]!r}, reads as a remark and not as names; "
            f"give {how_to_give('header_row', 'LINE')}, which is 0 if the columns have no names"
        )


def _is_prose(said: list[str], values: list[str], row: Row) -> bool:
    if row.delimiter != SPACES and re.search(f"{re.escape(row.delimiter)}\\S", row.line):
        return False  # a sentence has a blank after its comma
    as_a_sentence = (
        len(said) > 1
        and re.match("[A-Z][a-z]", said[0])
        and all(re.fullmatch(r"[a-z]{3}[a-z\d .]*", cell) for cell in said[1:])
    )
    return bool(as_a_sentence or _PROSE.search(" ".join(said)) or 0 < len(values) < len(said) - 1)


def _units(cell: str) -> str:
    return "" if _UNITS_LABEL.fullmatch(cell) else tidy_units(cell)


def _described(layout: Layout, names_at: int | None, units_at: int | None, top: int) -> str:
    delimiter = {"\t": "tabs", SPACES: "spaces"}.get(layout.delimiter, repr(layout.delimiter))
    parts = [f"columns separated by {delimiter}"] * (len(layout.kinds) > 1)
    parts += [f"{counted(top, 'title line')} skipped"] * (top > 0)
    parts.append("no names" if names_at is None else f"names in line {names_at + 1}")
    parts += [] if units_at is None else [f"units in line {units_at + 1}"]
    return ", ".join([*parts, f"data from line {layout.start + 1}"])


def _cells(row: Row, layout: Layout) -> list[str]:
    blank_first = row.line.startswith(row.delimiter) and row.delimiter != SPACES
    line = row.line if blank_first else _COMMENT.sub("", row.line)
    cells = Row(line, row.delimiter).cells
    if row.delimiter != SPACES:
        return [cell.strip(WRAPPING) for cell in cells]
    # Blanks separate the columns but also occur within names: take the split that fits.
    width, times = len(layout.kinds), layout.columns(Kind.TIME)
    splits = [cells, re.split(r"\s{2,}", line.strip()), re.split(r"\s+(?![\s(\[])", line.strip())]
    for split in splits:
        if len(split) == width:
            return split
    for split in splits:
        if len(split) == width - 1 and len(times) > 1:  # one name above a date and a clock
            return [*split[: times[1]], "", *split[times[1] :]]
    return _aligned(line, layout) or (cells if len(cells) == width - 1 else [])


def _aligned(line: str, layout: Layout) -> list[str]:
    """In a table of fixed width, each heading goes to the column that it stands above."""
    spans = [match.span() for match in re.finditer(r"\S+", layout.rows[layout.start].line)]
    headings = list(re.finditer(r"\S+( \S+)*", line))
    cells = [""] * len(spans)
    for heading in headings:
        shared = [min(stop, heading.end()) - max(start, heading.start()) for start, stop in spans]
        column = shared.index(max(shared))
        if cells[column] or len(headings) < 2:
            return []
        cells[column] = heading[0]
    return cells


def _heading_rows(layout: Layout) -> list[int]:
    """The unbroken rows that stand above the columns, nearest the data first."""
    found: list[int] = []
    named = passed = 0
    for i in range(layout.start - 1, -1, -1):
        row = layout.rows[i]
        cells = _cells(row, layout)
        said = [cell for cell in cells if cell.strip("-=_* ")]
        if len(said) > 1 and all(map(_ASSIGNMENT.fullmatch, said)) and _repeats(layout, i):
            continue  # each channel's settings, as in "dt =1 ms"
        sparse_units = said and len(cells) > 1 and all(map(is_units, said)) and not named
        numbered = said and i == 0 and not found and len(said) >= len(layout.filled) - 1 > 0
        if said and (layout.is_heading(row) or sparse_units or numbered):
            found.append(i)
            named += not _looks_like_units(cells, layout) and Kind.NUMBER not in row.kinds
        elif named and (said or row.is_blank):
            # Merged cells above the names leave a row with gaps.
            found += [i] * (len(said) > 1 and i + 1 == found[-1] and _repeats(layout, i + 1))
            break
        else:
            passed += bool(said)
        if passed > _MOST_ROWS_BETWEEN or len(found) > _MOST_HEADER_ROWS:
            break
    return found


def _repeats(layout: Layout, index: int) -> bool:
    said = [cell for cell in _cells(layout.rows[index], layout) if cell]
    return len(set(said)) < len(said)


def _looks_like_units(cells: list[str], layout: Layout) -> bool:
    if cells and _UNITS_LABEL.fullmatch(cells[0]):
        return True
    said = [cells[i] for i in layout.columns(Kind.NUMBER) if i < len(cells) and cells[i].strip("-")]
    said = [cell for cell in said if is_units(cell) or not is_time_name(cell)]
    return bool(said) and 2 * sum(map(is_units, said)) >= len(said)


def _begins_with_word(cells: list[str]) -> bool:
    first = _units("".join(cells[:1]))
    return bool(first) and not is_units(first)


def _names_time(cells: list[str]) -> bool:
    return any(is_time_name(cell) and not is_units(cell) for cell in cells)


def _merit_as_names(rows: dict[int, list[str]], layout: Layout, i: int) -> tuple[int, ...]:
    cells = padded(rows[i], len(layout.kinds))
    said = [cells[column] for column in layout.filled if column != layout.key]
    complete = all(said) and len(set(said)) == len(said)
    labelled = complete and len(said) > 1 and layout.key == 0 and _NAMES_LABEL.fullmatch(cells[0])
    # Names such as V and F look like units, but then no row above can hold the names.
    named_above = any(j < i and layout.spans_pairs(layout.rows[j]) for j in rows) or any(
        j < i
        and len(row) == len(rows[i])
        and all(row[1:2])
        and not any(map(_MEASURE.fullmatch, row))  # "Offset,CH1:0.5"
        and not row[0].endswith(":")
        and _names_time(row) >= _names_time(cells)
        and (len(row) > 2 or _names_time(row) or not cells[0] or is_units(cells[0]))  # "key,value"
        for j, row in rows.items()
    )
    return (  # the weightiest first
        len(rows[i]) >= layout.filled[-1],
        bool(labelled),
        not (named_above and _looks_like_units(rows[i], layout)),
        not any(kind_of(cell) in (Kind.NUMBER, Kind.TIME) for cell in cells),
        _names_time(cells),
        complete,
        -sum(map(is_units, said)) if named_above else 0,
    )


def _roles(
    rows: dict[int, list[str]], layout: Layout, reading: Reading
) -> tuple[int | None, int | None]:
    """Which row holds the names, and which the units."""
    header_row, units_row = reading.options.header_row, reading.options.units_row

    free = sorted((i for i in rows if i + 1 != units_row), reverse=True)  # the nearest wins a tie
    names_at = (
        max(free, key=partial(_merit_as_names, rows, layout), default=None)
        if header_row is None
        else header_row - 1
    )
    names_at = None if names_at == -1 else names_at
    if units_row is not None:
        return names_at, units_row - 1 if units_row else None
    others = sorted((i for i in rows if i != names_at), reverse=True)
    # Above the names, a row that begins with a word belongs to the title: "Rate,1000,Hz".
    others = [i for i in others if i > (names_at or 0) or not _begins_with_word(rows[i])]
    units_at = next((i for i in others if _looks_like_units(rows[i], layout)), None)
    if units_at is None and names_at is not None and names_at + 1 in rows:
        # Units that are not in our vocabulary are still short, and leave the time blank or
        # stand beside ones that are.
        cells = padded(rows[names_at + 1], len(layout.kinds))
        untimed = not cells[layout.key] or any(map(is_units, cells))
        short = all(len(cell) <= _SHORT_UNITS for cell in cells if not is_units(cell))
        repeated = len(set(rows[names_at])) < len(rows[names_at])
        units_at = names_at + 1 if untimed and short and not repeated else None
    return names_at, units_at


def _told_apart(titles: list[str], cells: list[str], above: bool) -> list[str]:
    """Join another header row to the names, if some of them are alike or absent."""
    cells = padded(cells, len(titles))
    if above:  # a merged cell is saved in its first column only
        for i in range(1, len(cells)):
            cells[i] = cells[i] or cells[i - 1] * bool(titles[i])
    said = [title for title in titles if title]
    if len(set(said)) == len(said):
        return titles if above else [own or cell for own, cell in zip(titles, cells, strict=True)]
    pairs = zip(cells, titles, strict=True) if above else zip(titles, cells, strict=True)
    joined = [" ".join(dict.fromkeys(filter(None, pair))) for pair in pairs]
    return joined if len(set(joined)) > len(set(titles)) else titles


def _missing_titles(titles: list[str], layout: Layout) -> tuple[int, list[str]]:
    """Where titles are to be added, and which. Any other shortfall would misplace the names.

    R leaves out the title of its row labels; milliseconds after a semicolon seem a column.
    """
    after = max(layout.columns(Kind.TIME), default=-1) + 1
    some = [row for row in layout.rows[layout.start :][:50] if layout.is_data(row)]
    starts = (";".join(row.cells[: after + 1]) for row in some)
    one_short = len(titles) == layout.filled[-1]
    is_split = some and all(re.search(r":\d\d;\d{3}$", start) for start in starts)
    if one_short and layout.delimiter == ";" and is_split:
        return after, ["ms"]
    labelled = layout.kinds[0] is not Kind.NUMBER or layout.rows[layout.start].line.startswith('"')
    in_place = is_time_name(titles[0]) and layout.kinds[0] is Kind.TIME
    if one_short and labelled and not in_place:
        return 0, [""]
    if layout.kinds[len(titles) :].count(Kind.NUMBER) == 0:
        return 0, []
    cause = "decimal commas among commas cannot be read; " * (layout.delimiter == ",")
    raise InputError(
        f"the header has {counted(len(titles), 'name')}, but line {layout.start + 1} has "
        f"{layout.filled[-1] + 1} values; {cause}if the first names are right, give "
        + how_to_give("header_row", "LINE")
    )
