"""Find, in the first lines of a text table, its separator and where its data begin."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from cnflow.errors import InputError
from cnflow.readers.limits import check_columns
from cnflow.readers.options import ReadOptions, how_to_give
from cnflow.readers.reading import NoSamplesError
from cnflow.readers.spelling.cells import WRAPPING, Kind, kind_of
from cnflow.readers.spelling.names import PLAIN_TIME, key_of
from cnflow.readers.text.rows import SPACES, Row
from cnflow.readers.text.settings import is_timing

_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # in order of preference where they do equally well
_JUDGED_LINES = 40
_JUDGED_BYTES = 2**16  # fewer lines are judged where they are long
_SURE_RUN = 25  # so many rows of data in succession are no part of a title block
_VALUES = (Kind.NUMBER, Kind.TIME)


@dataclass
class Layout:
    delimiter: str
    rows: list[Row]
    start: int  # of the data, among the rows
    kinds: list[Kind]  # what each column of the data mostly holds

    def columns(self, *kinds: Kind) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in kinds]

    @cached_property
    def filled(self) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind is not Kind.BLANK]

    @cached_property
    def key(self) -> int:
        """The column that best tells data from other rows: the first of times, or of numbers."""
        return (self.columns(Kind.TIME) or self.columns(Kind.NUMBER) or [0])[0]

    def step(self, column: int) -> float:
        """The usual step of a column that never falls at first; else 0."""
        rows = [row for row in self.rows[self.start :][:5] if self.is_data(row)]
        try:
            steps = np.diff([float(row.cells[column].replace(",", ".")) for row in rows])
        except (ValueError, IndexError):
            return 0
        return float(np.median(steps)) if len(steps) and (steps >= 0).all() else 0

    def is_data(self, row: Row) -> bool:
        if self.kinds[self.key] is Kind.TIME:
            return row.kind(self.key) is Kind.TIME
        found = Counter(row.kind(i) for i in self.columns(Kind.NUMBER))
        if row.kind(self.key) in (Kind.TEXT, Kind.TIME) or found[Kind.TEXT] > found[Kind.NUMBER]:
            return False
        labelled = any(row.kind(i) is Kind.TEXT for i in self.columns(Kind.BLANK) if i < self.key)
        ruled = all(re.fullmatch(r"[-=_*# ]{2,}|\s*", cell) for cell in row.cells)
        return bool(found[Kind.NUMBER] or found[Kind.MISSING]) and not labelled and not ruled

    def is_heading(self, row: Row) -> bool:
        """Whether a row that is not data says something above most of the columns."""
        said = sum(row.kind(i) is not Kind.BLANK for i in self.filled)
        unnamed_key = row.kind(self.key) is Kind.BLANK and row.delimiter != SPACES
        most = 2 * (said + unnamed_key) > len(self.filled)
        return Kind.TEXT in row.kinds and (most or self.spans_pairs(row))

    def spans_pairs(self, row: Row) -> bool:
        """Whether each channel's name stands over the first of its columns, that of its times."""
        said = [i for i, kind in enumerate(row.kinds) if kind is not Kind.BLANK]
        firsts = self.columns(Kind.TIME) or self.filled[::2]
        if not said or said != firsts or row.delimiter == SPACES:
            return False
        # Alone, it must look like a tag, or any title would do.
        tag = len(self.filled) == 2 and re.fullmatch(r"[\w:-]*[\d.][\w.:-]*", row.cells[said[0]])
        return len(said) > 1 or bool(tag)


def find_layout(lines: list[str], options: ReadOptions, delimiter: str | None) -> Layout:
    last_named = max(options.header_row or 0, options.units_row or 0)
    first = options.data_row - 1 if options.data_row else last_named
    if not first and options.header_row is None:
        _check_is_past_its_header(lines)
    judged = _spread([line for line in lines[first:] if line.strip()])
    delimiter = delimiter or _delimiter(judged, lines, options)
    rows = [Row(line, delimiter) for line in lines]
    kinds = _column_kinds([Row(line, delimiter) for line in judged])
    layout = Layout(delimiter, rows, first, kinds)
    if not layout.columns(*_VALUES):
        only_a_header = sum(map(bool, lines)) < _SURE_RUN
        raise (NoSamplesError if only_a_header else InputError)(
            "no rows of numbers were found; check that it is a finished table, or give "
            f"{how_to_give('delimiter', 'CHARACTER')} and {how_to_give('data_row', 'LINE')}"
        )
    if options.data_row is None:
        layout.start = _data_start(layout, first)
    return layout


def _check_is_past_its_header(lines: list[str]) -> None:
    """Until the first sample is written, the numbers in a title would be taken for the data."""

    def names_time(cells: list[str]) -> bool:
        is_timed = len(cells) > 1 and any(key_of(cell) in PLAIN_TIME for cell in cells)
        return is_timed and all(kind_of(cell) is Kind.TEXT for cell in cells)

    if not 0 < len(lines := [line for line in lines if line.strip()]) <= _SURE_RUN:
        return
    *above, last = (re.split('[,;\t|"]+', line.strip(WRAPPING + ",;|")) for line in lines)
    is_footer = any(names_time(cells) or kind_of(cells[0]) is Kind.TIME for cells in above)
    if names_time(last) and not is_footer:
        raise NoSamplesError("no rows of numbers follow its header; check that it is finished")


def _spread(lines: list[str]) -> list[str]:
    count = _JUDGED_BYTES * len(lines) // max(sum(map(len, lines)), 1)
    count = max(3, min(_JUDGED_LINES, count))
    # From the end backwards, since titles come first.
    return lines[:: -max(1, len(lines) // count)]


def _delimiter(judged: list[str], lines: list[str], options: ReadOptions) -> str:
    """The separator that leaves the most digits in cells that are numbers or times."""

    def score(delimiter: str) -> float:
        if delimiter == options.decimal and '"' not in "".join(judged):
            return -1
        rows = [Row(line, delimiter) for line in judged if delimiter in line.strip(" ")]
        values = (c for row in rows for i, c in enumerate(row.cells) if row.kind(i) in _VALUES)
        return sum(map(str.isdigit, "".join(values)))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    if any(scores[d] and _is_headed(judged, lines, d) for d in _DELIMITERS if d != SPACES):
        scores[SPACES] = 0  # blanks within cells, as in a remark or a date, separate nothing
    # Title lines add a few digits to any separator, so nearly as good is as good.
    best = next(d for d in _DELIMITERS if scores[d] >= 0.85 * max(scores.values()))
    close = [d for d in _DELIMITERS[:-1] if scores[d] >= 0.85 * scores[best] > 0]
    if len(close) > 1:  # as where milliseconds follow a semicolon
        best = next((d for d in close if _is_headed(judged, lines, d)), best)
    undivided = [line for line in judged if kind_of(line) is Kind.NUMBER]
    if sum(sum(map(str.isdigit, line)) for line in undivided) <= 0.85 * scores[best]:
        return best
    # Each line is one number as it stands: "12,5" or "1 250". Only a heading can say otherwise.
    heading = [line for line in lines if line.strip() and kind_of(line) is Kind.TEXT][-1:]
    if all("," in line for line in undivided) and best == "," and options.decimal is None:
        if any("," in line for line in heading):
            return ","
        if not heading and not any(re.search(r",0\d", line) for line in undivided):
            raise InputError(
                f"{undivided[-1].strip()!r} may be one number or two; give "
                f"{how_to_give('decimal', ',')} or {how_to_give('delimiter', ',')}"
            )
    spaced = best == SPACES and all(SPACES in line.strip() for line in undivided)
    return SPACES if spaced else "\t"


def _is_headed(judged: list[str], lines: list[str], delimiter: str) -> bool:
    """Whether a line of words has as many of this separator as most lines have."""
    usual, _ = Counter(line.count(delimiter) for line in judged).most_common(1)[0]
    alike = (Row(line, delimiter) for line in lines if usual and line.count(delimiter) == usual)
    return any(set(row.kinds) <= {Kind.TEXT, Kind.BLANK} for row in islice(alike, 1))


def _column_kinds(rows: list[Row]) -> list[Kind]:
    """What each column holds, in the rows of the commonest shape."""
    shapes: dict[tuple, list[Row]] = {}
    for row in rows:
        if values := [(i, kind) for i, kind in enumerate(row.kinds) if kind in _VALUES]:
            shapes.setdefault((len(row.cells), values[0]), []).append(row)
    if not shapes:
        return []
    body = max(shapes.values(), key=lambda some: sum(k in _VALUES for r in some for k in r.kinds))
    check_columns(len(body[0].cells))
    # A spreadsheet pads settings to the width of the data, but they still hold fewer values.
    held = [sum(kind in (*_VALUES, Kind.MISSING) for kind in row.kinds) for row in body]
    full = [count >= sorted(held)[len(held) // 2] for count in held]
    kinds = []
    for column in zip(*(row.kinds for row in body), strict=True):
        counts = Counter(
            kind
            for kind, is_full in zip(column, full, strict=True)
            if kind in _VALUES or (kind is Kind.TEXT and is_full)
        )
        otherwise = Kind.NUMBER if Kind.MISSING in column else Kind.BLANK
        kinds.append(counts.most_common(1)[0][0] if counts else otherwise)
    return kinds


def _data_start(layout: Layout, first: int) -> int:
    """Find the longest run of data rows, and go back from it as far as the heading."""
    rows, best, run = layout.rows, [first], []
    for i in range(first, len(rows)):
        if layout.is_data(rows[i]):
            run.append(i)
            best = run if len(run) > len(best) or not layout.is_data(rows[best[0]]) else best
            if len(run) >= _SURE_RUN:
                break
        elif not rows[i].is_blank:
            run = []
    start = i = best[0]
    lines = [row.line for row in rows]
    while (i := i - 1) >= first:
        if layout.is_data(rows[i]):
            is_setting = i > 0 and ":" in lines[i - 1] and is_timing(lines[i - 1])  # under "dt:"
            start = i if len(rows[i].cells) >= len(layout.kinds) and not is_setting else start
        elif layout.is_heading(rows[i]) and lines.index(lines[i], first) == i:
            break  # a heading that came before is only being repeated
    cells = [cell.strip() for cell in rows[start].cells]
    if set(cells) <= {"", "-"}:  # a row of units, where there are none
        return start + 1
    numbered = [str(n) for n in range(len(cells))]
    following = "".join(lines[start + 1 : start + 2])
    # pandas heads unnamed columns 0, 1, 2.
    if i < first and "." in following and cells[1:] and cells in (numbered, ["", *numbered[:-1]]):
        return start + 1
    return start
