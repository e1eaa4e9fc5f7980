"""Tables whose names, units and time base stand in settings above or beside the data."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import dropwhile, groupby, pairwise

import numpy as np
import pyarrow as pa

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import ReadAgain, Reading
from cnflow.readers.spelling.cells import WRAPPING, Kind
from cnflow.readers.spelling.names import is_time_name, is_units, tidy_units
from cnflow.readers.spelling.numbers import matching, trimmed
from cnflow.readers.text.header import Header, find_header, padded
from cnflow.readers.text.layout import SPACES, Layout, Row
from cnflow.readers.text.settings import (
    CHANNEL_LABELS,
    NAME_LABELS,
    TIME_UNITS,
    UNITS,
    VALUE_UNITS,
    Setting,
    Settings,
    is_label,
    is_timing,
    settings_in,
)
from cnflow.readers.time.zones import zone_stated_in

_LISTED_NAME = re.compile(
    r"\W*(?:\d+\s+)?(sig|signal|col|column|name|series|channel|ch|field|variable)[\s_#]?(\d{1,5})"
    r"[\s:=,;]+(.+)",
    re.IGNORECASE,
)
# As in "prdM: Pressure [db]" and "Salinity(psu)".
_NAME_AND_UNITS = re.compile(r"(\S+)(?::\s.*?(?:\[([^\[\]]*)\])?\s*|\(([a-z]+)\))")
_PLAIN_TIME = ("time", "date", "timestamp", "datetime")
_JUDGED_ROWS = 40
_BLOCK_KEY = "name of the block"


def read_header(layout: Layout, reading: Reading) -> tuple[Header, Settings, list[int]]:
    """The header, the settings, and the columns that hold data rather than settings."""
    options, header = reading.options, None
    guessing = options.header_row is None
    if guessing and options.data_row is None and (found := _beside(layout)):
        reading.note("names and units are taken from the settings beside the data")
        return found
    above = layout.rows[: layout.start]
    settings = Settings([each for i, row in enumerate(above) for each in _settings(row, i)])
    for i, (key, below) in enumerate(pairwise(above), 1):  # a key on a line of its own
        label, value = (row.line.rstrip(" \t,;") for row in (key, below))
        if re.fullmatch(r"[\w ]+:", label) and value and not value.endswith(":"):
            settings.items.append(Setting.of(label, [cell.strip() for cell in below.cells], i))
    if guessing and (header := _listed(layout, settings) or _labelled(layout, settings)):
        reading.note(f"names are listed in the title block, data from line {layout.start + 1}")
        header.context = "\n".join(row.line for row in above)
    header = header or find_header(layout, reading)
    columns = _without_settings(header, layout, settings)
    _add_units(header, layout, settings)
    header.time_base, header.missing = settings.time_base(), settings.missing()
    reading.stated_zone = zone_stated_in([row.line for row in above])
    return header, settings, columns


def _settings(row: Row, index: int = 0) -> list[Setting]:
    if row.delimiter == "\t" and re.fullmatch(r"[^\t,\d]+,[^\t]*", row.line):
        row = Row(row.line, ",")  # a single column of samples does not show the separator
    if row.delimiter != SPACES:
        return settings_in(row.line, row.cells, index)
    marked = re.search(r"=|: ", row.line)
    return settings_in(row.line, [row.line] if marked else re.split(r"\s{2,}|\t", row.line), index)


def _is_headed(layout: Layout) -> bool:
    """Whether an ordinary row of names stands above the data, at most a row of units away."""
    rows = [row for row in layout.rows[: layout.start] if row.line.strip("-=_*,;| \t")]
    for row in rows[:-3:-1]:
        said = [cell for each in row.cells if (cell := each.strip(WRAPPING + "#"))]
        all_alike = len(said) > 2 and len(set(said[1:])) == 1
        if said and said[0].lower() in _PLAIN_TIME and Kind.TIME not in row.kinds:
            return not all_alike
        complete = len(said) + (row.kind(0) is Kind.BLANK) >= len(layout.filled)
        keyed = any(re.search(r"^0x|(?<!Header)[:=]$", cell) for cell in said[:2])
        if not said or not complete or keyed or not set(row.kinds) <= {Kind.TEXT, Kind.BLANK}:
            return False
        if not all(map(is_units, said[1:])) or len(said) == 1:
            return not is_label(said[0]) and not all_alike and not _LISTED_NAME.fullmatch(row.line)
    return False


def _value_columns(layout: Layout, count: int) -> list[int]:
    """Where so many names belong: after the stamps, after a time, or each after its own time."""
    numbers, stamps = layout.columns(Kind.NUMBER), layout.columns(Kind.TIME)
    numbers = [i for i in numbers if i > min(stamps, default=-1)]
    if len(numbers) == count:
        return numbers
    if not stamps and len(numbers) == count + 1 and _step(layout, numbers[0]) > 0:
        return numbers[1:]
    paired = not stamps and len(numbers) == 2 * count
    return numbers[1::2] if paired and all(_step(layout, i) > 0 for i in numbers[::2]) else []


def _step(layout: Layout, column: int) -> float:
    """The usual step of a column that never falls at first; else 0."""
    rows = [row for row in layout.rows[layout.start :][:5] if layout.is_data(row)]
    try:
        steps = np.diff([float(row.cells[column].replace(",", ".")) for row in rows])
    except (ValueError, IndexError):
        return 0
    return float(np.median(steps)) if len(steps) and (steps >= 0).all() else 0


def _header(
    layout: Layout, settings: Settings, columns: list[int], names: list[str], units: list[str]
) -> Header:
    """Columns of numbers that get no name are times, unless there are stamps or they count."""
    titles, all_units = [""] * len(layout.kinds), [""] * len(layout.kinds)
    for i in [] if layout.columns(Kind.TIME) else layout.columns(Kind.NUMBER):
        counts = _step(layout, i) == 1 != (settings.step() or (1, ""))[0]
        titles[i] = "" if counts else "time"
    for i, name, own in zip(columns, names, padded(units, len(names)), strict=True):
        titles[i], all_units[i] = name, "" if own.lower() in ("none", "(none)") else tidy_units(own)
    return Header(titles, all_units)


def _listed(layout: Layout, settings: Settings) -> Header | None:
    """Names given one to a line, as in ``Sig1  Time (min)`` or ``# name 0 = timeS: ...``."""
    lists: dict[str, dict[int, str]] = defaultdict(dict)
    for row in layout.rows[: layout.start]:
        if match := _LISTED_NAME.fullmatch(row.line.strip()[:1000]):
            lists[match[1].lower()][int(match[2])] = match[3].split("\t")[0].strip(",;")
    for label, texts in lists.items():
        numbers, all_named = list(texts), len(texts) == len(layout.filled)
        if numbers not in (list(range(len(texts))), list(range(1, len(texts) + 1))):
            continue
        of_columns = all_named and label.startswith(("sig", "col"))
        columns = layout.filled if all_named else _value_columns(layout, len(texts))
        if columns and (of_columns or not _is_headed(layout)):
            parts = [(_NAME_AND_UNITS.fullmatch(text), text) for text in texts.values()]
            names = [match[1] if match else text for match, text in parts]
            units = [(match and (match[2] or match[3])) or "" for match, _ in parts]
            return _header(layout, settings, columns, names, units)
    return None


def _per_channel(setting: Setting) -> list[str]:
    """Some instruments repeat the key before each channel's value, or name the channel in it."""
    values = setting.values
    if later := [b for a, b in pairwise(values) if a and Setting.of(a, []).key == setting.key]:
        values = [values[0], *later]
    return [re.sub(r"^CH\d+: ?", "", value) for value in values]


def _labelled(layout: Layout, settings: Settings) -> Header | None:
    """Names in a row such as ``TraceName,CH1,CH2``, among rows of other settings."""
    headed = _is_headed(layout)
    for setting in (each for label in NAME_LABELS for each in settings.named(label)):
        names = [name for name in _per_channel(setting) if name]
        repeated = 2 * len(names) == len(setting.values) + 1 == len(layout.filled) > 2
        if headed and not repeated:
            continue
        others = [each for each in settings.items if each is not setting]
        among = any(each.quantity() or is_label(each.key) for each in others)
        columns = _value_columns(layout, len(names))
        # A row of names that begins with "Tag" is a heading, if it is the last.
        is_last = not any(each.line > setting.line for each in others) and not any(
            row.line.strip() for row in layout.rows[setting.line + 1 : layout.start]
        )
        is_heading = is_last and len(names) + 1 == len(layout.kinds) and not settings.step()
        is_heading |= any(name.lower() in _PLAIN_TIME for name in names)
        if columns and (among or repeated) and not is_heading:
            stated = (_per_channel(each) for each in settings.named(UNITS))
            units = next((each for each in stated if len(each) <= len(names)), [])
            return _header(layout, settings, columns, names, units)
    return None


def _beside(layout: Layout) -> tuple[Header, Settings, list[int]] | None:
    """Settings in columns of their own, with the samples beside them from the first line on."""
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
            titles[i], units[i] = "".join(names[:1]), _first(settings, UNITS)
        if len(run) > 1:
            titles[run[0]] = "time"
            units[run[0]] = _first(settings, TIME_UNITS) or (settings.step() or (0, ""))[1]
    layout.start = layout.rows.index(rows[0])
    layout.kinds = [Kind.NUMBER if i in dense else Kind.BLANK for i in range(width)]
    return Header(titles, units, time_base=settings.time_base()), Settings(), dense


def _first(settings: Settings, pattern: str) -> str:
    units = tidy_units("".join(each.values[0] for each in settings.named(pattern)[:1]))
    return "s" if units == "S" and pattern == TIME_UNITS else units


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
        if len(stated := [each for each in _per_channel(setting) if each]) == len(values):
            for i, units in zip(values, stated, strict=True):
                header.units[i] = header.units[i] or tidy_units(units)
    step, unit = settings.step() or (0, "")
    # Times that move by the stated step have its unit, and so have their fellows.
    agrees = any(np.isclose(_step(layout, i), step, rtol=0.01, atol=0) for i in times[:1])
    steps = [each.units for each in settings.items if each.key == "sampletime" and each.units]
    for i in times:
        own = header.units[i] or _first(settings, TIME_UNITS)
        header.units[i] = own or unit * agrees or "".join(steps[:1])


@dataclass
class Blocks:
    """One block of rows for each channel, under a line such as ``1.Variable; Level``."""

    layout: Layout
    reading: Reading
    key: str
    name: str
    units: str

    @classmethod
    def find(cls, layout: Layout, settings: Settings, reading: Reading) -> "Blocks | None":
        """Until a second block turns up, the first one's label is only a title."""
        labels = [each for label in CHANNEL_LABELS for each in settings.named(label)]
        label = next((each for each in labels if len(each.values) == 1), None)
        if label is None or reading.options.tag is not None or layout.kinds[0] is Kind.TEXT:
            return None
        return cls(layout, reading, label.key, label.values[0], _first(settings, UNITS))

    @property
    def are_several(self) -> bool:
        return _BLOCK_KEY in self.reading.learnt

    def extended(self, header: Header) -> Header:
        return replace(header, titles=[*header.titles, _BLOCK_KEY, "units"])

    def labelled(self, piece: pa.Table) -> pa.Table:
        """The rows of samples, each with the name and the units of its block."""
        if not pa.types.is_string(piece.column(0).type) and not self.are_several:
            return piece
        worded = np.flatnonzero(matching(trimmed(piece.column(0)), r"\PL*\pL\pL.*"))
        keep, blocks, starts = np.ones(len(piece), bool), [(self.name, self.units)], []
        texts = zip(*(trimmed(c.take(worded)).to_pylist() for c in piece.columns), strict=True)
        for i, cells in zip(worded, texts, strict=True):
            row = Row(self.layout.delimiter.join(cells), self.layout.delimiter)
            keep[i] = self.layout.is_data(row)
            for setting in [] if keep[i] else _settings(row):
                if setting.key == self.key and setting.values[0] != self.name:
                    self.name, self.units = setting.values[0], ""
                    if not self.are_several:
                        self.reading.learnt.append(_BLOCK_KEY)
                        raise ReadAgain
                elif re.fullmatch(UNITS, setting.key):
                    self.units = tidy_units(setting.values[0])
                blocks.append((self.name, self.units))
                starts.append(i)
        if not self.are_several:
            return piece
        which = np.searchsorted(starts, np.arange(len(piece)), "right")
        for title, each in zip((_BLOCK_KEY, "units"), zip(*blocks, strict=True), strict=True):
            piece = piece.append_column(title, pa.array(each).take(which))
        return piece.filter(keep)
