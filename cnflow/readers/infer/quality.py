"""Columns of quality codes, which say that a row's values are not to be trusted."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.infer.sampled import SampledColumns
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.names import is_value_name, key_of, words_of
from cnflow.readers.spelling.numbers import encoded, first_cells, trimmed

_QUALITY = re.compile(
    r"(opc|data|tag|value)?(quality|qualität|validity|valid|status|q|qc|qual|integrity)"
    r"(code|flag|detail)?|isgood|good|questionable"
)
_BAD = re.compile(
    r"(bad|uncertain|questionable|suspect|invalid|not|no |fail|err|fault|comm|i/o|timeout|stale|"
    r"down|out of|offline|unreliable|schlecht|ungültig).*|[bue]|false|no",
    re.IGNORECASE,
)
# Words that only ever judge a sample, and those that may as well describe a machine.
_VERDICT = re.compile(
    r"(good|bad|uncertain|questionable|suspect|(in)?valid|stale|unreliable|comm|i/o|gut|schlecht)"
    r"(?![a-z]{2}).*",
    re.IGNORECASE,
)
# Niagara lists a sample's flags in braces. An alarm or an override leaves it a true reading.
_FLAGS = re.compile(r"\{[\w, ]*\}.*")
_BAD_FLAGS = re.compile(r"\b(down|fault|stale|disabled|null)\b", re.IGNORECASE)
_ENDINGS = ("quality", "qualität", "qual", "qc", "q", "validity", "valid", "good", "status")
_OK = re.compile(r"ok|o\.k\.|normal|success|true|yes|[ag]", re.IGNORECASE)
_OPC_BAD = set(range(0, 32, 4))  # as are all the rows of a sensor that has failed
_ZERO_IS_GOOD = re.compile(r"status|flag|questionable")  # OPC UA and PI; no flag is raised
_LEAST_MAKERS_CODE = 16  # states of machines are counted from 0 or 1
_USUALLY_GOOD = 0.8


@dataclass
class Quality:
    """Tells the bad rows from a column of quality codes."""

    column: int
    name: str
    good: tuple[str, ...] | None
    codes: range | None = None  # the numbers that mean good
    seen: set[int] = field(default_factory=set)
    judged: bool = False  # holds words such as Good and Bad
    rows: int = 0
    bad_rows: int = 0

    def is_bad(self, piece: pa.Table) -> np.ndarray:
        different, which = encoded(piece.column(self.column))
        texts = different.to_pylist()
        numbers = [_code(text) for text in texts]
        self.seen.update(number for number in numbers if number is not None)
        if self.seen and self.good is None:
            codes = self._good_codes()
            if codes is None or codes != (self.codes or codes):  # earlier rows may be misjudged
                raise self._doubt()
            self.codes = codes
        bad = ~np.array(list(map(self._is_good, texts, numbers)), bool)
        self.judged |= any(map(_is_verdict, texts))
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
        return not (_BAD_FLAGS.search(text) if _FLAGS.fullmatch(text) else _BAD.fullmatch(text))

    def _good_codes(self) -> range | None:
        """Each maker has its own codes, but the good ones of one are rare or absent in another."""
        if self.seen & {192, 216}:  # OPC Classic
            return range(192, 256)
        if "valid" in key_of(self.name) or "good" in key_of(self.name):
            return range(1, 2)
        if 128 in self.seen:  # WinCC and PROFIBUS
            return range(128, 256)
        if 100 in self.seen:  # per cent good
            return range(100, 101)
        if 1 not in self.seen or key_of(self.name) == "questionable":
            return range(1)  # OPC UA and PI
        return None if 0 in self.seen else range(1, 2)  # makers disagree on 0 and 1

    def _doubt(self) -> InputError:
        return InputError(
            f"{self.name!r} holds {listed(map(str, sorted(self.seen)))}, and nothing says which is "
            f"good; give {how_to_give('good_quality', 'CODE')}, or, if it is no quality, "
            + how_to_give("quality", NONE)
        )

    def check(self, reading: Reading) -> None:
        """Only all rows together show whether the codes were understood."""
        could_all_be_bad = self.codes == range(1) and 0 in self.seen and self.seen <= _OPC_BAD
        if could_all_be_bad and not _ZERO_IS_GOOD.search(key_of(self.name)):
            raise self._doubt()
        # A column that only may be a quality must not take half of the samples away.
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


def _is_verdict(text: str) -> bool:
    return bool(_VERDICT.fullmatch(text) or _FLAGS.fullmatch(text))


def _code(text: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-fA-F]+", text):
        return int(text, 16)
    return int(match[1]) if (match := re.fullmatch(r"(-?\d+)([.,]0*)?", text)) else None


def quality_column(table: SampledColumns, free: list[int]) -> tuple[int, ...]:
    """The column that gives each row's quality, if the table is long."""
    header, sample, reading = table.header, table.sample, table.reading
    named = [i for i in free if _QUALITY.fullmatch(key_of(header.names[i]))]
    if reading.options.good_quality is None:
        named = [i for i in named if _holds_quality(header.names[i], sample.column(i))]
    keys = {i: key_of(header.names[i]) for i in named}
    # Wonderware's Quality of 0 stands beside OPC's codes, or else beside their detail.
    named = [i for i in named if "detail" not in keys[i] or "192" in table.some(i)]
    ranks = {i: ("opc" not in key, "detail" not in key, "status" in key) for i, key in keys.items()}
    return tuple(sorted(named, key=ranks.__getitem__)[:1])


def _holds_quality(name: str, column: pa.ChunkedArray) -> bool:
    """``Status`` may as well be the machine's state, and ``Q`` a flow."""
    if key_of(name) not in ("status", "q"):
        return True
    counts = Counter(filter(None, trimmed(column).to_pylist()))
    if not counts or any(map(_is_verdict, counts)):
        return True
    codes = [_code(cell) for cell in counts]
    if None in codes:
        known = all(_OK.fullmatch(cell) or _BAD.fullmatch(cell) for cell in counts)
        return known and any(map(_OK.fullmatch, counts))
    if len(codes) <= 8 and any(not 0 <= (code or 0) < _LEAST_MAKERS_CODE for code in codes):
        return True
    good = max((n for cell, n in counts.items() if _code(cell) in (0, 1, 192)), default=0)
    return good >= _USUALLY_GOOD * counts.total()


def wide_qualities(table: SampledColumns, free: list[int]) -> dict[int, list[int]]:
    """In a wide table: each column of quality codes, with the columns that it speaks for."""
    names, found = table.header.names, {}
    # A single tag's export is a long table that lacks only its key.
    for i in quality_column(table, free) if any(is_value_name(names[i]) for i in free) else ():
        if table.kinds[i] == "other" or key_of(names[i]) in ("good", "isgood"):
            return {i: free}
    channels = {_letters(names[i]): i for i in free}
    for i in free:
        words = words_of(names[i])
        ending = next((word for word in words[-1:] + words[:1] if word in _ENDINGS), None)
        if ending is None:
            continue
        own = _letters(names[i])
        stem = own.removesuffix(ending) if ending == words[-1] else own.removeprefix(ending)
        channel = next(
            (
                channels[s]
                for s in (stem, f"{stem}value")
                if stem not in ("", own) and s in channels
            ),
            None,
        )
        is_bare = bool(_QUALITY.fullmatch(key_of(names[i]))) and ending not in ("q", "good")
        # Amid the channels, a steady Quality of 1 is a measurement, such as that of a GPS fix.
        is_bare = is_bare and (
            i == free[-1] or len(first_cells(table.sample.column(i))) > 1 or len(free) == 2
        )
        if _judges(table, i, ending, is_bare or channel is not None):
            found[i] = [i - 1 if channel is None else channel]
    alone = len(found) == 1 and _QUALITY.fullmatch(key_of(names[min(found)]))
    return dict.fromkeys(found, free) if alone else found


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


def _judges(table: SampledColumns, i: int, ending: str, is_plain: bool) -> bool:
    """`is_plain`: its name is a quality's and no more, or that and a channel's."""
    some = [cell.lower() for cell in first_cells(table.sample.column(i), 40)]
    codes = set(map(_code, some))
    if any(cell.startswith(("good", "bad")) or _FLAGS.fullmatch(cell) for cell in some):
        return True
    if is_plain and table.reading.options.good_quality is not None:
        return True
    if ending == "status" or not some:  # which is as often the state of a machine
        return False
    if 192 in codes and len(codes) <= 8 and all(c is not None and c % 4 == 0 for c in codes):
        return True
    worded = all(_OK.fullmatch(cell) or _BAD.fullmatch(cell) for cell in some)
    return is_plain and (worded or codes <= {0, 1})
