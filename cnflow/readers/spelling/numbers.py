"""Turn a table's columns into numbers, and count what was not one."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.units import factor_between, is_units, tidy_units
from cnflow.readers.tracks import without_overflow

_OTHER_MARK = {".": ",", ",": "."}
_JUDGED_CELLS = 2000
_WORDS_KEPT = 16
# A column in which words outnumber numbers is still a channel if they are this few different ones.
_FEW_WORDS = 3
_MEASURED = re.compile(r"-?\d+[.,]\d+ [^\W\d]")
_NOT_ZERO = re.compile(r"[^\D0]")
_MULTIPLES = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9}  # among plain numbers
_RESPELLINGS = (
    (f"[,+{cells.SPACERS}]", ""),
    ("−", "-"),
    ("[dD]", "e"),
    (r"^\((.*)\)$", r"-\1"),
    ("^(.*)-$", r"-\1"),
)


def is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type))


def _as_text(column: Any) -> pa.Array:
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    text = column if is_text(column) else column.cast(pa.string())
    return text.fill_null("") if text.null_count else text


def trimmed(column: Any) -> pa.Array:
    """A column as one array of text, with plain blanks, no wrapping, and "" for null."""
    text = pc.utf8_trim(_as_text(column), cells.WRAPPING)
    is_ascii = pc.all(pc.string_is_ascii(text), min_count=0).as_py()
    return text if is_ascii else pc.replace_substring_regex(text, r"\p{Zs}", " ")


def encoded(column: Any) -> tuple[pa.Array, np.ndarray]:
    """A column's different cells, trimmed, and for each row the number of its cell."""
    found = _as_text(column).dictionary_encode()
    return trimmed(found.dictionary), found.indices.to_numpy()


def matching(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, cells.whole(pattern)).to_numpy(zero_copy_only=False)


def first_cells(column: Any, count: int = _JUDGED_CELLS) -> list[str]:
    """Some different cells of a column, none blank, spread over its length."""
    different = pc.unique(trimmed(column))
    different = different.filter(pc.not_equal(different, ""))
    return different[:: max(1, len(different) // count)].to_pylist()


def proven_decimal(some: list[str]) -> str | None:
    """The decimal mark, if numbers occur that can be read in one way only."""
    votes: Counter[str] = Counter()
    for cell in filter(re.compile("[.,]").search, some):
        cell = re.sub(r"\s?[^\d\s.,]\D*$", "", cell)  # units after the number
        marks = [mark for mark, pattern in cells.NUMBER_WITH.items() if re.fullmatch(pattern, cell)]
        votes.update(marks if len(marks) == 1 else [])
        if votes.total() >= _WORDS_KEPT:
            break
    return votes.most_common(1)[0][0] if votes else None


def states_of(words: pa.Array, ones: tuple[str, ...], zeros: tuple[str, ...]) -> np.ndarray:
    """NaN for the words that are neither."""
    one, zero = (matching(words, f"(?i:{'|'.join(each)})") for each in (ones, zeros))
    return np.where(one | zero, one, np.nan)


class Parsed(NamedTuple):
    values: np.ndarray
    words: np.ndarray | None = None  # the cells of text other than marks of a missing sample
    units: pa.Array | None = None  # as each cell gives them, unless converted


@dataclass
class NumberColumn:
    """Parses the successive pieces of one column."""

    name: str
    decimal: str | None  # None until a cell proves it or needs it
    decimal_is_given: bool
    file_decimal: str | None  # as the other columns prove it
    delimiter: str | None
    stated_units: str = ""  # in the header
    suffix: str = ""  # units written after the numbers, to which other prefixes are converted
    converted: set[str] = field(default_factory=set)
    garbled: int = 0  # words that begin as a number does
    garbled_example: str = ""
    is_switch: bool = False  # holds On and Off
    numbers: int = 0
    overflows: int = 0
    marks: int = 0  # cells such as "Bad"
    words: int = 0  # other text
    examples: set[str] = field(default_factory=set)
    guessed_from: str = ""  # the cell whose decimal mark had to be guessed
    misfits: int = 0  # numbers with the other decimal mark
    misfit: str = ""
    only_zeros: bool = True  # so far; a zero is often written without its units

    def learn(self, sample: Any) -> None:
        if not is_text(sample):
            return
        some = first_cells(sample, 40)
        self.only_zeros = self.only_zeros and not any(map(_NOT_ZERO.search, some))
        self.decimal = self.decimal or proven_decimal(some)
        states = {cell.lower() for cell in some if not re.fullmatch(cells.MISSING, cell)}
        self.is_switch = bool(states) and states <= {*cells.ON, *cells.OFF}
        found = [m for cell in some if (m := re.fullmatch(cells.WITH_SUFFIX, cell))]
        suffixes = Counter(m["suffix"] for m in found if _is_suffix(m["suffix"]))
        # One word after every measured number is their units, known or not.
        if len({m["suffix"] for m in found}) == 1 and any(_MEASURED.match(m[0]) for m in found):
            suffixes = Counter(m["suffix"] for m in found)
        for usual, _ in suffixes.most_common(1):
            alike = [each for each in suffixes if factor_between(each, usual)]
            others = list(filter(_NOT_ZERO.search, states))
            plain = any(re.fullmatch(cells.NUMBER, cell) for cell in others)
            # Numbers such as 12A and 13B are codes.
            spaced = sum(" " in m[0] for m in found if m["suffix"] in suffixes)
            if 2 * max(spaced, sum(suffixes[each] for each in alike)) > len(others) and not (
                plain and usual in _MULTIPLES
            ):
                stated = self.stated_units and factor_between(usual, self.stated_units)
                self.suffix = self.stated_units if stated else min(alike, key=len)

    @property
    def units(self) -> str:
        return tidy_units(self.suffix)

    @property
    def is_numeric(self) -> bool:
        few_words = len(self.examples) <= _FEW_WORDS < self.numbers
        return self.numbers + self.misfits >= self.words or few_words

    def check(self) -> None:
        if self.misfits and (not self.decimal_is_given or self.misfits > self.numbers):
            raise InputError(
                f"{self.name!r} holds {self.misfit!r}, but its decimal mark seems to be "
                f"{self.decimal!r}; give {how_to_give('decimal', 'MARK')}, and numbers with the "
                "other mark count as missing"
            )

    def parse(self, column: Any, convert: bool = True) -> Parsed:
        """Without `convert`, cells may have any units, which are handed on."""
        words = units = None
        if is_text(column):
            if self.only_zeros and not self.suffix and not self.is_switch:
                self.learn(column)
            text, which = encoded(column)
            text, factors, units = self._without_suffixes(text, convert)
            values, is_word = self._from_text(text, np.bincount(which))
            values, words = (values * factors)[which], is_word[which] if is_word.any() else None
            units = units and units.take(which)
        else:
            single = pa.types.is_float32(column.type)
            typed = column if single else column.cast(pa.float64(), safe=False)
            values = typed.to_numpy(zero_copy_only=False)
            self.numbers += len(column) - column.null_count
        values, overflows = without_overflow(values)
        self.overflows += overflows
        self.only_zeros = self.only_zeros and not np.any(np.abs(values) > 0)
        return Parsed(values, words, units)

    def _without_suffixes(self, text: pa.Array, convert: bool) -> tuple[pa.Array, Any, Any]:
        """The cells without the units after their numbers, their factors, and those units."""
        odd = text.filter(pc.not_equal(pc.ascii_trim(text, "0123456789.,+-eE"), ""))
        if not self.suffix and not matching(odd, r"[^\pL]*\d\s?[^\d\s.,eEdD-].*").any():
            return text, 1, None
        parts = pc.extract_regex(text, cells.whole(cells.WITH_SUFFIX))
        suffixes = pc.struct_field(parts, "suffix").fill_null("").dictionary_encode()
        different = suffixes.dictionary.to_pylist()
        factors = np.array([self._factor(each, convert) for each in different], float)
        if convert:
            self.converted |= {s for s, f in zip(different, factors, strict=True) if 0 < f != 1}
        factors = factors[suffixes.indices.to_numpy()]
        known = ~np.isnan(factors)
        units = None if convert else pc.if_else(known, suffixes.dictionary_decode(), "")
        text = pc.if_else(known, pc.struct_field(parts, "number"), text)
        return text, np.where(known, factors, 1), units

    def _factor(self, suffix: str, convert: bool) -> float | None:
        if suffix and suffix == self.suffix:
            return 1
        if not convert:
            return 1 if _is_suffix(suffix) else None
        if target := self.suffix or self.stated_units:
            return factor_between(suffix, target) if _is_suffix(suffix) else None
        return _MULTIPLES.get(suffix)

    def _from_text(self, text: pa.Array, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of each different cell, and whether it is a word. `counts` are their rows."""
        if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
            text = pc.utf8_normalize(text, "NFKC")  # full-width digits
        if self.decimal is None:
            self._settle_decimal(text, counts)
        decimal = self.decimal or "."
        is_number = matching(text, cells.NUMBER_WITH[decimal])
        values, words = np.full(len(text), np.nan), np.zeros(len(text), bool)
        values[is_number] = _floats(text.filter(is_number), decimal)
        if (rest := ~is_number & (pc.binary_length(text).to_numpy() > 0)).any():
            values[rest], words[rest] = self._from_words(text.filter(rest), counts[rest], decimal)
        self.numbers += int(counts[~np.isnan(values)].sum())
        return values, words

    def _from_words(self, text: pa.Array, counts: np.ndarray, decimal: str) -> tuple[Any, Any]:
        on, off = (cells.ON, cells.OFF) if self.is_switch else ((), ())
        states = states_of(text, cells.TRUE + on, cells.FALSE + off)
        is_mark = matching(text, cells.MISSING)
        is_misfit = matching(text, cells.NUMBER_WITH[_OTHER_MARK[decimal]])
        is_word = np.isnan(states) & ~is_mark & ~is_misfit
        is_garbled = is_word & matching(text, rf"[<>≤≥~≈]? ?{cells.SIGN}[.,]?\d.*")
        self.marks += int(counts[is_mark].sum())
        self.words += int(counts[is_word].sum())
        self.garbled += int(counts[is_garbled].sum())
        self.misfits += int(counts[is_misfit].sum())
        self.garbled_example = self.garbled_example or _first(text, is_garbled)
        self.misfit = self.misfit or _first(text, is_misfit)
        if len(self.examples) < _WORDS_KEPT:
            self.examples.update(text.filter(np.isnan(states))[:_WORDS_KEPT].to_pylist())
        return states, is_word

    def _settle_decimal(self, text: pa.Array, counts: np.ndarray) -> None:
        """1,234 and 1.234 are the only numbers that can be read in two ways."""
        point, comma = (matching(text, cells.NUMBER_WITH[mark]) for mark in ".,")
        if (point != comma).any():
            self.decimal = "." if counts[point].sum() >= counts[comma].sum() else ","
            return
        marked = point & matching(text, ".*[.,].*")
        if not marked.any():
            return
        example = _first(text, marked)
        mark = "," if "," in example else "."
        among_hundreds = counts[marked].sum() > _WORDS_KEPT and matching(text, r"-?[1-9]\d\d").any()
        usual = mark == "." or self.delimiter == ";"
        if self.file_decimal is None:
            doubtful = not usual or (among_hundreds and self.delimiter != ",")
        else:  # semicolons speak for a decimal comma as loudly as the other columns speak against
            doubtful = (self.file_decimal, mark, self.delimiter) == (".", ",", ";")
        if doubtful:
            raise InputError(
                f"in {self.name!r}, the {mark!r} in {example!r} may mark decimals or thousands; "
                f"give {how_to_give('decimal', 'MARK')}"
            )
        self.decimal = self.file_decimal or mark
        if self.decimal != "." or mark != ".":
            self.guessed_from = example


def number_columns(
    names: list[str], units: list[str], sample: pa.Table, given: str | None, delimiter: str | None
) -> list[NumberColumn]:
    """A parser for each column. One whose own cells prove no decimal mark follows the others."""
    parsers = [
        NumberColumn(name, given, given is not None, given, delimiter, own)
        for name, own in zip(names, units, strict=True)
    ]
    for parser, column in zip(parsers, sample.columns, strict=True):
        parser.learn(column)
    proven = Counter(parser.decimal for parser in parsers if parser.decimal)
    for parser in parsers:
        parser.file_decimal = proven.most_common(1)[0][0] if proven else None
    return parsers


def _first(text: pa.Array, chosen: np.ndarray) -> str:
    return text[chosen.argmax()].as_py() if chosen.any() else ""


def _is_suffix(text: str) -> bool:
    return is_units(text) and not re.fullmatch(r"[eEdD]\d+", text)


def _floats(numbers: pa.Array, decimal: str) -> np.ndarray:
    if decimal == ",":
        numbers = pc.replace_substring(pc.replace_substring(numbers, ".", ""), ",", ".")
    try:
        return numbers.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        for pattern, plain in _RESPELLINGS:
            numbers = pc.replace_substring_regex(numbers, pattern, plain)
        return numbers.cast(pa.float64()).to_numpy()
