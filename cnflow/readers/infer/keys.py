"""The keys of a long table: the columns that together say which channel a row belongs to."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from copy import deepcopy
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.readers.infer.sampled import SampledColumns
from cnflow.readers.limits import MAX_COLUMNS
from cnflow.readers.spelling.names import is_key_name, is_tag_name, key_of, words_of
from cnflow.readers.spelling.numbers import encoded, matching, trimmed

_INTERLEAVED = 0.2  # of rows that do not advance the time, beyond which a table may be long
_IN_ORDER = 0.95
ZIGZAG = 5  # times a series' own step: the step between rows of different series
_FIRST_COLUMNS = 3
_MOST_COMBINED = 8  # columns among which two or three keys are sought
# A column of numbers named Pump or Line is more often a measurement or a count than a key.
_NUMBERED = re.compile(r".*(id|no|nr|number)|machine|asset|device|equipment|station|turbine|unit")


def first_keys(
    table: SampledColumns,
    free: list[int],
    values: list[int],
    times: np.ndarray | None,
) -> list[int]:
    """The keys that the first rows show. `times` rank those rows; `values` are named as such."""
    header, sample, kinds = table.header, table.sample, table.kinds
    named = [i for i in free if is_tag_name(header.names[i])]
    texts = [i for i in free if kinds[i] == "other" and i not in values]
    # Of several tag columns, a name is better than a number.
    candidates = sorted({*named, *texts}, key=lambda i: (i not in named, i not in texts, i))
    for i in candidates:
        if _interleaves(_codes(sample, [i]), times, i in named):
            return [i]
    numbers = [i for i in free if kinds[i] == "number"]
    for i in texts if len(numbers) == 1 else ():
        # Rows of one value each, whose names take turns, as in "Xpos,1.5" and "Load,35".
        codes = _codes(sample, [i])
        turns = np.mean(np.diff(codes, prepend=0) != 0) > _INTERLEAVED and 3 * codes.max() < len(
            codes
        )
        if turns and (not header.titles[i] or _parts_values(codes, table, numbers[0])):
            return [i]
    stalls = times is not None and bool((np.diff(times) == 0).any())
    for i in (i for i in candidates if values and i in named):
        count = len(pc.unique(sample.column(i)))
        # One unchanging number beside several measurements only identifies the logger.
        serial = count == 1 and i not in texts and sum(kinds[j] == "number" for j in free) > 2
        if (2 * count <= len(sample) and not serial) or (stalls and i in texts):
            return [i]
    varied = [i for i in candidates if i in texts and len(pc.unique(sample.column(i))) > 1]
    several = (list(c) for n in (2, 3) for c in combinations(varied[:_MOST_COMBINED], n))
    return next((keys for keys in several if _interleaves(_codes(sample, keys), times, False)), [])


def _parts_values(codes: np.ndarray, table: SampledColumns, i: int) -> bool:
    """Whether the values step far less within each tag than from row to row."""
    values = deepcopy(table.parsers[i]).parse(table.sample.column(i), convert=False).values
    codes, values = codes[~np.isnan(values)], values[~np.isnan(values)]
    order = np.argsort(codes, kind="stable")
    within = np.abs(np.diff(values[order]))[np.diff(codes[order]) == 0]
    return len(within) > 3 and np.median(np.abs(np.diff(values))) > ZIGZAG * np.median(within)


def _encoded(column: Any) -> tuple[np.ndarray, list[str]]:
    """For each row the number of its text, and the texts. Those that look alike are one."""
    texts, which = encoded(column)
    texts = pc.replace_substring_regex(pc.utf8_normalize(texts, "NFC"), r"\p{Cf}", "")
    alike, own = encoded(trimmed(texts))
    return own[which], alike.to_pylist()


def _combined(codes: list[np.ndarray]) -> np.ndarray:
    """One number for each combination, counted in the order of appearance."""
    result = codes[0]
    for more in codes[1:]:
        pairs = result.astype(np.int64) << 32 | more
        result = pa.array(pairs).dictionary_encode().indices.to_numpy()
    return result


def _codes(rows: pa.Table, keys: list[int]) -> np.ndarray:
    return _combined([_encoded(rows.column(i))[0] for i in keys])


def rows_by_key(rows: pa.Table, keys: list[int]) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    columns = [_encoded(rows.column(i)) for i in keys]
    codes = _combined([each for each, _ in columns])
    # NumPy sorts 16 bits by counting, which is several times quicker.
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    for chosen in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
        yield tuple(texts[own[chosen[0]]] for own, texts in columns), chosen


def _interleaves(codes: np.ndarray, times: np.ndarray | None, named: bool) -> bool:
    """Whether time runs one way within each tag, though not in the table as a whole."""
    if times is None or np.count_nonzero(~np.isnan(times)) < 4:
        return False
    codes = codes[~np.isnan(times)]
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


class KeyWatch:
    """Notices, row by row, that a further column tells apart what was taken for one channel.

    The first rows cannot show that, if the table is sorted by machine or one machine joins late.
    """

    def __init__(self, table: SampledColumns, unused: list[int], is_long: bool) -> None:
        self._named = {i for i in unused if is_key_name(table.header.names[i])}
        self._is_long = is_long
        # For each watched column, the numbers of its texts.
        self._numbers: dict[int, dict[str, int]] = {i: {} for i in unused if self._may_be(table, i)}
        self._counts: dict[int, Counter[str]] = defaultdict(Counter)
        self._rows = self._ties = 0
        self._ends: dict[Any, tuple[float, float, dict[int, int]]] = {}

    def _may_be(self, table: SampledColumns, i: int) -> bool:
        name, column = table.header.names[i], table.sample.column(i)
        if table.kinds[i] == "other":
            return i in self._named or self._is_long or len(pc.unique(column)) == 1
        numbered = i in self._named and (self._is_long or _NUMBERED.fullmatch(key_of(name)))
        # A table that is sorted by machine has that machine's number among its first columns.
        leads = i < _FIRST_COLUMNS and len(pc.unique(column)) < _INTERLEAVED * len(column)
        leads = leads and table.kinds[i] == "number" and bool((np.diff(table.values(i)) >= 0).all())
        if table.kinds[i] != "number" or not (numbered or leads or words_of(name)[-1:] == ["id"]):
            return False
        return bool(matching(trimmed(column), r"\d*([.,]0+)?|\D+").all())  # or a footer's words

    def __bool__(self) -> bool:
        return bool(self._numbers)

    def see(self, rows: pa.Table, times: np.ndarray, series: list[tuple[Any, Any]]) -> None:
        """`series` are the keys so far, each with its rows."""
        codes = {}
        for i, numbers in list(self._numbers.items()):
            own, texts = _encoded(rows.column(i))
            if len(numbers) + len(texts) > 2 * MAX_COLUMNS:
                del self._numbers[i]
                continue
            codes[i] = np.array([numbers.setdefault(text, len(numbers)) for text in texts])[own]
        self._rows += len(rows)
        for key, chosen in series:
            own_times, own_codes = times[chosen], {i: each[chosen] for i, each in codes.items()}
            first, last, last_codes = self._ends.get(key, (own_times[0], np.nan, {}))
            away = np.abs(np.append(last, own_times) - first)  # whichever way the table runs
            events = {
                "ties": away[1:] == away[:-1],
                "backs": away[1:] < away[:-1],
                "restarts": away[1:] < away[:-1] / 2,
            }
            self._ties += int(events["ties"].sum())
            for i, own in own_codes.items():
                changes = np.diff(own, prepend=last_codes.get(i, own[0])) != 0
                if changes.any():
                    self._counts[i]["changes"] += int(changes.sum())
                    self._counts[i].update({k: int(e[changes].sum()) for k, e in events.items()})
            self._ends[key] = first, own_times[-1], {i: each[-1] for i, each in own_codes.items()}

    def missed(self, dated: bool) -> int | None:
        """The column that is most plainly a key, if any is."""
        keys = [i for i in self._numbers if self._is_key(i, dated)]
        return min(keys, key=lambda i: (i not in self._named, i), default=None)

    def _is_key(self, i: int, dated: bool) -> bool:
        counts, different = self._counts[i], len(self._numbers[i])
        changes, ties = counts["changes"], counts["ties"]
        if not changes or 3 * different > self._rows:
            return False
        if i in self._named:
            takes_turns = changes > _INTERLEAVED * self._rows
            return takes_turns or 2 * counts["backs"] >= changes or 3 * ties >= max(changes, 6)
        once_each = counts["restarts"] == changes <= (different - 1) * len(self._ends)
        explains_ties = ties > _INTERLEAVED * self._rows and 3 * ties > self._ties
        return explains_ties or (once_each and (dated or self._is_long))
