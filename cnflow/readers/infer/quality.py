"""Columns of quality codes, which say that a row's values are not to be trusted."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cnflow.errors import InputError
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.names import key_of, words_of
from cnflow.readers.spelling.numbers import encoded, first_cells, trimmed
from cnflow.readers.text.header import Header

_QUALITY = re.compile(
    r"(opc|data|tag|value)?(quality|qualität|validity|valid|status|q|qc|qual|integrity)"
    r"(code|flag)?|isgood|good|questionable"
)
_BAD = re.compile(
    r"(bad|uncertain|questionable|suspect|invalid|not|no |fail|err|fault|comm|i/o|timeout|stale|"
    r"out of|offline|unreliable|schlecht|ungültig).*|[bue]|false|no",
    re.IGNORECASE,
)
# Words that only ever judge a sample, and those that may as well describe a machine.
_VERDICT = re.compile(
    r"(good|bad|uncertain|questionable|suspect|(in)?valid|stale|unreliable|comm|i/o|gut|schlecht)"
    r"(?![a-z]{2}).*",
    re.IGNORECASE,
)
_OK = re.compile(r"ok|o\.k\.|normal|success|true|yes|[ag]", re.IGNORECASE)
_LEAST_MAKERS_CODE = 16  # states of machines are counted from 0 or 1
_USUALLY_GOOD = 0.8


@dataclass
class Quality:
    """Tells the bad rows from a column of quality codes."""

    column: int
    name: str
    good: tuple[str, ...] | None
    codes: range | None = None  # the numbers that mean good
    judged: bool = False  # holds words such as Good and Bad
    rows: int = 0
    bad_rows: int = 0

    def is_bad(self, piece: pa.Table) -> np.ndarray:
        different, which = encoded(piece.column(self.column))
        texts, counts = different.to_pylist(), Counter[int | None]()
        numbers = [_code(text) for text in texts]
        for number, count in zip(numbers, np.bincount(which), strict=True):
            counts[number] += count
        if self.codes is None and counts.keys() - {None}:
            self.codes = self._good_codes(counts)
        bad = ~np.array(list(map(self._is_good, texts, numbers)), bool)
        self.judged |= any(map(_VERDICT.fullmatch, texts))
        self.rows += len(which)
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
        if key_of(self.name) == "questionable":
            return text.lower() not in cells.TRUE
        return not _BAD.fullmatch(text)

    def _good_codes(self, counts: dict[int | None, int]) -> range:
        """Each maker has its own codes, but the good ones of one are rare or absent in another."""
        if any(code in counts for code in (192, 216)):  # OPC Classic
            return range(192, 256)
        if "valid" in key_of(self.name) or "good" in key_of(self.name):
            return range(1, 2)
        if 128 in counts:  # WinCC and PROFIBUS
            return range(128, 256)
        if 100 in counts:  # per cent good
            return range(100, 101)
        ones = counts.get(1, 0) > counts.get(0, 0) and key_of(self.name) != "questionable"
        return range(1, 2) if ones else range(1)  # OPC UA and PI: 0 is good

    def check(self, reading: Reading) -> None:
        """A column that only may be a quality must not take half of the samples away."""
        guessed = self.good is None and reading.options.quality is None
        plain = "status" not in key_of(self.name) or self.codes == range(192, 256) or self.judged
        if guessed and not plain and 2 * self.bad_rows > self.rows:
            raise InputError(
                f"as a quality, {self.name!r} would make {self.bad_rows:,} of {self.rows:,} rows "
                f"missing; give {how_to_give('good_quality', 'CODE')}, or, if it is the machine's "
                f"state, {how_to_give('quality', NONE)}"
            )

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


def quality_column(
    header: Header, sample: pa.Table, free: list[int], reading: Reading
) -> int | None:
    """The column that gives each row's quality, if the table is long."""
    asked = reading.options.quality
    if asked is not None:
        return None if asked == NONE else header.find(asked, "quality")
    named = [i for i in free if _QUALITY.fullmatch(key_of(header.names[i]))]
    if reading.options.good_quality is None:
        named = [i for i in named if _holds_quality(header.names[i], sample.column(i))]
    keys = {i: key_of(header.names[i]) for i in named}
    return min(named, key=lambda i: ("opc" not in keys[i], "status" in keys[i]), default=None)


def _holds_quality(name: str, column: pa.ChunkedArray) -> bool:
    """``Status`` may as well be the machine's state, and ``Q`` a flow."""
    if key_of(name) not in ("status", "q"):
        return True
    counts = Counter(filter(None, trimmed(column).to_pylist()))
    if not counts or any(map(_VERDICT.fullmatch, counts)):
        return True
    codes = [_code(cell) for cell in counts]
    if None in codes:
        known = all(_OK.fullmatch(cell) or _BAD.fullmatch(cell) for cell in counts)
        return known and any(map(_OK.fullmatch, counts))
    if len(codes) <= 8 and any(not 0 <= (code or 0) < _LEAST_MAKERS_CODE for code in codes):
        return True
    good = max((n for cell, n in counts.items() if _code(cell) in (0, 1, 192)), default=0)
    return good >= _USUALLY_GOOD * counts.total()


def wide_qualities(header: Header, sample: pa.Table, free: list[int]) -> list[int]:
    """In a wide table: the columns named as quality whose codes can mean nothing else."""
    found = []
    for i in free:
        words = words_of(header.names[i])
        if words and words[-1] in ("quality", "status", "qualität", "validity"):
            some = [cell.lower() for cell in first_cells(sample.column(i), 40)]
            worded = any(cell.startswith(("good", "bad")) for cell in some)
            coded = (
                words[-1] != "status"
                and "192" in some
                and len(some) <= 8
                and all(_code(c) is not None and int(_code(c) or 0) % 4 == 0 for c in some)
            )
            found += [i] * (worded or coded)
    return found
