"""Long tables, as historians export them: one row per tag and time. Which column is what?"""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cnflow.readers.infer.keys import first_keys
from cnflow.readers.infer.sampled import SampledColumns
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.names import (
    is_key_name,
    is_tag_name,
    is_time_name,
    is_value_name,
    key_of,
    words_of,
)
from cnflow.readers.spelling.numbers import first_cells
from cnflow.readers.table import Header, Schema

_TYPE = (
    r"(u?int(eger)?|bigint|long|float|double|dbl|real|decimal|num(eric|ber)?|bool(ean)?|"
    r"str(ing)?|text|varchar|analog|digital|discrete)"
)
# Databases keep one column of values for each type, and fill one of them in each row.
_TYPED_VALUE = re.compile(rf"{_TYPE}(value|val|v)|(measure)?(value|val){_TYPE}|vvalue")
_UNITS = re.compile(r"(eng|engineering)?(units?|uom|einheit|eu)(ofmeasure)?")
_BOOKKEEPING = {
    *("id", "key", "index", "no", "nr", "number", "row", "record", "seq", "sequence", "type"),
    *("quality", "code", "flag", "flags", "version", "ww", "tagid", "millitm", "ms", "unnamed"),
    *("annotated", "substituted", "questionable", "marker", "internal"),
}


@dataclass(frozen=True)
class LongForm:
    keys: list[int]
    own: list[int]  # whichever of these a row fills is the value of the tag itself
    others: list[int]  # each gives a channel "tag.column"
    units: int | None
    unused: list[int]


def find_long_form(
    table: SampledColumns, schema: Schema, free: list[int], times: np.ndarray | None
) -> LongForm | None:
    """`free` are the columns that hold neither time nor quality; `times` rank the sample's rows."""
    header, sample, kinds, names = table.header, table.sample, table.kinds, table.header.names
    own = list(schema.value.columns) if schema.value else _own_values(header, sample, kinds, free)
    keys = list(schema.tag.columns) if schema.tag else first_keys(table, free, own, times)
    if not (keys := keys + [i for i in schema.further_keys if i not in keys]):
        return None
    if schema.tag is None or schema.further_keys:
        keys.sort(key=lambda i: (is_tag_name(names[i]), i))  # where, and then what
    own, rest = [i for i in own if i not in keys], [i for i in free if i not in keys + own]
    units = next((i for i in rest if _UNITS.fullmatch(key_of(names[i]))), None)
    # A column that is blank so far may be filled by a later tag.
    others = [
        i
        for i in rest
        if kinds[i] == "number"
        or (
            i != units
            and kinds[i] == "other"
            and header.titles[i]
            and not first_cells(sample.column(i), 1)
        )
    ]
    if not own and len(filled := [i for i in others if kinds[i] == "number"]) == 1:
        own, others = filled, [i for i in others if i not in filled]
    if own:
        others = [i for i in others if not schema.value and _may_be_measured(header, i)]
    return LongForm(keys, own, others, units, [i for i in rest if i not in (units, *others)])


def _own_values(header: Header, sample: pa.Table, kinds: list[str], free: list[int]) -> list[int]:
    typed = [i for i in free if _TYPED_VALUE.fullmatch(key_of(header.names[i]))]
    if own := [i for i in free if is_value_name(header.names[i]) and i not in typed][:1] + typed:
        return own
    # "State" holds the values, numbers and words alike, where nothing else can.
    for i in (i for i in free if key_of(header.names[i]) == "state"):
        found = set(map(cells.kind_of, first_cells(sample.column(i))))
        alone = not any(kinds[j] == "number" for j in free if j != i)
        if alone or {cells.Kind.NUMBER, cells.Kind.TEXT} <= found:
            return [i]
    return []


def _may_be_measured(header: Header, i: int) -> bool:
    name = header.names[i]
    described = _BOOKKEEPING & set(words_of(name)) or is_key_name(name) or is_time_name(name)
    return bool(header.titles[i]) and not described and not _UNITS.fullmatch(key_of(name))
