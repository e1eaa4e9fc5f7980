"""Long tables, as historians export them: one row per tag and time, with a quality code."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.phrases import listed
from cnflow.readers.options import NONE
from cnflow.readers.reading import Reading
from cnflow.readers.tables import cells
from cnflow.readers.tables.header import Header
from cnflow.readers.tables.names import words_of
from cnflow.readers.tables.numbers import first_cells, is_text, trimmed

_TAG = re.compile(
    r"((tag|var|variable|point|item|signal|sensor|channel|param|parameter|metric|series|node|"
    r"entity|datapoint|attribute|field|measurement|messstelle|kanal)(name|id|index|path|key)?|name|id|key|"
    r"topic|path)"
)
_VALUE = re.compile(
    r"(var|tag|real|float|num|numeric|mess|raw)?(value|val|wert|valeur|valor)|reading"
)
_QUALITY = re.compile(
    r"(opc|data|tag|value)?(quality|qualität|validity|valid|status|q|qc|qual)(code|flag)?|isgood|good|questionable"
)
_UNITS = re.compile(r"(eng|engineering)?(units?|uom|einheit|eu)(ofmeasure)?")
_BAD = re.compile(
    r"(bad|uncertain|questionable|suspect|invalid|not|no |fail|err|fault|comm|i/o|timeout|stale|"
    r"out of|offline|unreliable|schlecht|ungültig).*|[bue]|false|no",
    re.IGNORECASE,
)
_INTERLEAVED = 0.2  # of rows that do not advance the time, beyond which a table may be long
_IN_ORDER = 0.95


def _key(name: str) -> str:
    return "".join(words_of(name))


def _named(pattern: re.Pattern, header: Header, among: list[int]) -> list[int]:
    return [i for i in among if pattern.fullmatch(_key(header.names[i]))]


@dataclass
class LongForm:
    tag: int
    values: list[int]
    units: int | None


def find_long_form(
    header: Header,
    sample: pa.Table,
    kinds: list[str],
    free: list[int],
    times: np.ndarray | None,
    reading: Reading,
) -> LongForm | None:
    """`free` are the columns that hold neither time nor quality; `times` rank the sample's rows."""
    options = reading.options
    if options.tag == NONE:
        return None
    values = _named(_VALUE, header, free)
    if options.value is not None:
        values = [header.find(options.value, "value")]
    tag = None if options.tag is None else header.find(options.tag, "tag")
    if tag is None:
        named = _named(_TAG, header, free)
        texts = [i for i in free if kinds[i] == "other" and i not in values]
        # Of several tag columns, a name is better than a number.
        candidates = sorted({*named, *texts}, key=lambda i: (i not in named, i not in texts, i))
        tag = next(
            (i for i in candidates if _interleaves(sample.column(i), times, i in named)), None
        )
        stalls = times is not None and bool((np.diff(times) == 0).any())
        for i in (i for i in candidates if tag is None and values and i in named):
            count = len(pc.unique(sample.column(i)))
            # One unchanging number beside several measurements only identifies the logger.
            serial = count == 1 and i not in texts and sum(kinds[j] == "number" for j in free) > 2
            if (2 * count <= len(sample) and not serial) or (stalls and i in texts):
                tag = i
    if tag is None:
        return None
    values = values[:1] or [i for i in free if i != tag and kinds[i] == "number"]
    reading.note(
        f"a long table: channel names in {header.names[tag]!r}, values in "
        f"{listed(header.names[i] for i in values)}"
    )
    units = next(iter(_named(_UNITS, header, free)), None)
    if unused := [
        header.names[i] for i in free if i not in (tag, units, *values) and header.titles[i]
    ]:
        reading.note(f"unused columns: {listed(unused)}")
    return LongForm(tag, values, units)


def _interleaves(tags: Any, times: np.ndarray | None, named: bool) -> bool:
    """Whether time runs one way within each tag, though not in the table as a whole."""
    if times is None or np.count_nonzero(~np.isnan(times)) < 4:
        return False
    codes = trimmed(tags).dictionary_encode().indices.to_numpy()[~np.isnan(times)]
    times = times[~np.isnan(times)]
    order = np.argsort(codes, kind="stable")
    within = np.sign(np.diff(times[order]))[np.diff(codes[order]) == 0]
    overall = np.sign(np.diff(times))
    if 2 * len(within) < len(times) or abs(within.sum()) < _IN_ORDER * len(within):
        return False
    against = overall * np.sign(within.sum())
    changes = np.diff(codes) != 0
    once_each = changes.sum() == codes.max()
    # Tags take turns, or come one after the other, each going back to the start.
    return bool(
        np.mean(against <= 0) > _INTERLEAVED
        or ((named or once_each) and changes.any() and np.mean(against[changes] < 0) > 0.75)
    )


@dataclass
class Quality:
    """Tells the bad rows from a column of quality codes."""

    column: int
    name: str
    good: tuple[str, ...] | None
    codes: range | None = None  # the numbers that mean good
    bad_rows: int = 0

    def is_bad(self, piece: pa.Table) -> np.ndarray:
        encoded = trimmed(piece.column(self.column)).dictionary_encode()
        which, texts = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        numbers = [_code(text) for text in texts]
        if self.codes is None and any(each is not None for each in numbers):
            self.codes = self._good_codes(dict(zip(numbers, np.bincount(which), strict=True)))
        bad = np.array(
            [not self._is_good(*each) for each in zip(texts, numbers, strict=True)], bool
        )
        self.bad_rows += int(bad[which].sum())
        return bad[which]

    def _is_good(self, text: str, number: int | None) -> bool:
        if self.good is not None:
            return any(
                text.lower() == g.lower() or (number is not None and number == _code(g))
                for g in self.good
            )
        if number is not None:
            return number in (self.codes or ())
        if _key(self.name) == "questionable":
            return text.lower() not in cells.TRUE
        return not _BAD.fullmatch(text)

    def _good_codes(self, counts: dict[int | None, int]) -> range:
        """Each maker has its own codes, but the good ones of one are rare or absent in another."""
        if any(code in counts for code in (192, 216)):  # OPC Classic
            return range(192, 256)
        if "valid" in _key(self.name) or "good" in _key(self.name):
            return range(1, 2)
        if 128 in counts:  # WinCC and PROFIBUS
            return range(128, 256)
        if 100 in counts:  # per cent good
            return range(100, 101)
        ones = counts.get(1, 0) > counts.get(0, 0) and _key(self.name) != "questionable"
        return range(1, 2) if ones else range(1)  # OPC UA and PI: 0 is good

    def describe(self) -> str:
        rule = ""
        if self.good is None and self.codes is not None:
            codes = " to ".join(map(str, sorted({self.codes[0], self.codes[-1]})))
            rule = f" ({codes} counts as good; good_quality overrides that)"
        return f"bad quality in {self.name!r}{rule}: {self.bad_rows:,} missing"


def _code(text: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-fA-F]+", text):
        return int(text, 16)
    return int(match[1]) if (match := re.fullmatch(r"(-?\d+)([.,]0*)?", text)) else None


def quality_column(header: Header, free: list[int], reading: Reading) -> int | None:
    """The column that gives each row's quality, if the table is long."""
    asked = reading.options.quality
    if asked is not None:
        return None if asked == NONE else header.find(asked, "quality")
    named = _named(_QUALITY, header, free)
    keys = {i: _key(header.names[i]) for i in named}
    return min(named, key=lambda i: ("opc" not in keys[i], "status" in keys[i]), default=None)


def wide_qualities(header: Header, sample: pa.Table, free: list[int]) -> list[int]:
    """In a wide table: the columns named as quality whose codes can mean nothing else."""
    found = []
    for i in free:
        words = words_of(header.names[i])
        if words and words[-1] in ("quality", "status", "qualität", "validity"):
            some = [cell.lower() for cell in first_cells(sample.column(i), 40)]
            worded = is_text(sample.column(i)) and any(
                cell.startswith(("good", "bad")) for cell in some
            )
            coded = (
                words[-1] != "status"
                and "192" in some
                and len(some) <= 8
                and all(_code(c) is not None and int(_code(c) or 0) % 4 == 0 for c in some)
            )
            found += [i] * (worded or coded)
    return found
