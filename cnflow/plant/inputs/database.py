"""Cut a database's table into stretches of time, each of which a run takes for a file.

A stretch is named ``URL#LOW..HIGH``, by values of the time column; the newest has no end. The
ledger keeps the names, so a run fetches only the newest, the look-back, and what it has not
seen. The others it only counts.
"""

import operator
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from cnflow.plant.inputs.input import Input, newest_time
from cnflow.readers.formats.database import Rows
from cnflow.readers.table import SAMPLE_ROWS
from cnflow.results.layout import SECOND
from cnflow.storage.urls import Url

_MOST_CELLS = 2**21  # in a stretch
_GROWTH = 4  # from a stretch to the one before, so a look-back fetches little more than it must
Bounds = tuple[Any, ...]


def stretches(
    rows: Rows, known: Sequence[Input], trusted: Collection[Input], look_back: float
) -> list[Url]:
    """Those that need no fetching have their stamp. `known` inputs were read with these options."""
    if rows.first is None:
        return []
    versions: dict[Bounds, list[Input]] = defaultdict(list)
    for each in known:
        if (parts := each.name.rpartition("#"))[0] == str(rows.url):
            versions[tuple(rows.bounds(parts[2]))].append(each)
    settled = _settled(rows, versions, trusted, look_back) if versions else {}
    borders = {end for ends in versions for end in ends if end is not None and end > rows.first}
    found = []
    for low, high in pairwise([rows.first, *sorted(borders), None]):
        if (low, high) in settled:
            found.append(replace(rows.between(low, high), stamp=settled[low, high]))
        elif high is None or not any(a < low and high <= b for a, b in settled):
            cuts = [low, *sorted(_cuts(rows, low, high)), high]
            found += [rows.between(*ends) for ends in pairwise(cuts)]
    return found


def _settled(
    rows: Rows, versions: Mapping[Bounds, list[Input]], trusted: Collection[Input], look_back: float
) -> dict[Bounds, str]:
    """The fingerprints of the stretches that are older than the look-back and have no late rows."""
    inputs = [each for own in versions.values() for each in own]
    dated = inputs[0].kind == "M"
    newest = newest_time(inputs) if dated else max(each.end for each in inputs)
    horizon = newest - look_back * (SECOND if dated else 1)
    settled = {}
    for (low, high), own in versions.items():
        if high is None or high <= rows.first or max(each.end for each in own) >= horizon:
            continue
        count = rows.count(low, high)
        # What retention has left of a stretch was analysed with the rest of it.
        fits = operator.ge if low < rows.first or not count else operator.eq
        alike = [e for e in own if e in trusted and fits(rows.count_in(e.fingerprint), count)]
        if len(alike) == 1:
            settled[low, high] = alike[0].fingerprint
    return settled


def _cuts(rows: Rows, low: Any, high: Any) -> Iterator[Any]:
    """Every stretch keeps enough rows for its columns' roles to be guessed."""
    most = max(_MOST_CELLS // len(rows.names), _GROWTH * SAMPLE_ROWS)
    count = SAMPLE_ROWS if high is None else most
    while (high := rows.time_of(-count, low, high)) is not None:
        if rows.time_of(SAMPLE_ROWS, low, high) is None:
            return
        yield high
        count = min(_GROWTH * count, most)
