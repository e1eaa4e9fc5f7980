"""Names in the title block, as oscilloscopes, analysers and probes write them.

They are listed one to a line, as in ``# name 0 = timeS: Time [s]``, or stand in one row among
other settings, as in ``TraceName,CH1,CH2``.
"""

import re
from collections import defaultdict

from cnflow.readers.dialects import plain
from cnflow.readers.spelling.cells import WRAPPING, Kind
from cnflow.readers.spelling.names import PLAIN_TIME
from cnflow.readers.spelling.units import is_units, tidy_units
from cnflow.readers.table import Header, Table, padded
from cnflow.readers.text.head import Head
from cnflow.readers.text.layout import Layout
from cnflow.readers.text.settings import (
    NAME_LABELS,
    UNITS,
    Settings,
    is_label,
)

_LISTED_NAME = re.compile(
    r"\W*(?:\d+\s+)?(sig|signal|col|column|name|series|channel|ch|field|variable)[\s_#]?(\d{1,5})"
    r"[\s:=,;]+(.+)",
    re.IGNORECASE,
)
# As in "prdM: Pressure [db]" and "Salinity(psu)".
_NAME_AND_UNITS = re.compile(r"(\S+)(?::\s.*?(?:\[([^\[\]]*)\])?\s*|\(([a-z]+)\))")


def read(head: Head) -> Table | None:
    layout, settings = head.layout, head.settings
    if head.reading.options.header_row is not None:
        return None
    if (header := _listed(layout, settings) or _labelled(layout, settings)) is None:
        return None
    head.reading.note(f"names are listed in the title block, data from line {layout.start + 1}")
    return plain.with_settings(head, header)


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


def _labelled(layout: Layout, settings: Settings) -> Header | None:
    """Names in a row such as ``TraceName,CH1,CH2``, among rows of other settings."""
    headed = _is_headed(layout)
    for setting in (each for label in NAME_LABELS for each in settings.named(label)):
        names = [name for name in setting.per_channel() if name]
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
        is_heading |= any(name.lower() in PLAIN_TIME for name in names)
        if columns and (among or repeated) and not is_heading:
            given = (each.per_channel() for each in settings.named(UNITS))
            units = next((each for each in given if len(each) <= len(names)), [])
            return _header(layout, settings, columns, names, units)
    return None


def _is_headed(layout: Layout) -> bool:
    """Whether an ordinary row of names stands above the data, at most a row of units away."""
    rows = [row for row in layout.rows[: layout.start] if row.line.strip("-=_*,;| \t")]
    for row in rows[:-3:-1]:
        said = [cell for each in row.cells if (cell := each.strip(WRAPPING + "#"))]
        all_alike = len(said) > 2 and len(set(said[1:])) == 1
        if said and said[0].lower() in PLAIN_TIME and Kind.TIME not in row.kinds:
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
    if not stamps and len(numbers) == count + 1 and layout.step(numbers[0]) > 0:
        return numbers[1:]
    paired = not stamps and len(numbers) == 2 * count
    return numbers[1::2] if paired and all(layout.step(i) > 0 for i in numbers[::2]) else []


def _header(
    layout: Layout, settings: Settings, columns: list[int], names: list[str], units: list[str]
) -> Header:
    """Columns of numbers that get no name are times, unless there are stamps or they count."""
    titles, all_units = [""] * len(layout.kinds), [""] * len(layout.kinds)
    for i in [] if layout.columns(Kind.TIME) else layout.columns(Kind.NUMBER):
        counts = layout.step(i) == 1 != (settings.step() or (1, ""))[0]
        titles[i] = "" if counts else "time"
    for i, name, own in zip(columns, names, padded(units, len(names)), strict=True):
        titles[i], all_units[i] = name, "" if own.lower() in ("none", "(none)") else tidy_units(own)
    return Header(titles, all_units)
