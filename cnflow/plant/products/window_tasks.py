"""The workers' part in a machine's windows: to summarise, and to reconcile with what is stored.

A channel's stored summary is replaced only by summaries of at least as many of its samples.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from io import BytesIO
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from cnflow.channels.groups import channel_groups
from cnflow.condition.windows import Summaries, checked_every, first_width, summarise, tabulated
from cnflow.errors import ChangedInputError, InputError, UnreachableError
from cnflow.patterns import named_by
from cnflow.plant.inputs.opening import UnreadableError
from cnflow.plant.products.watch import Asking, Seen, watch
from cnflow.plant.products.window import Window
from cnflow.plant.store.ledger import Dropped
from cnflow.readers.spelling.units import spelling_free
from cnflow.results import spans
from cnflow.results.layout import SECOND
from cnflow.results.packed import Copy, DamagedError
from cnflow.results.refusals import check_version
from cnflow.results.spans import Span
from cnflow.results.table import FORMAT_VERSION
from cnflow.storage.interruptions import retrying

_SLACK = 1000  # nanoseconds, more than a date loses as a float


class Changes(NamedTuple):
    found: list[Summaries]
    revised: list[Span]  # where fewer samples may replace more
    moved: list[Span]  # where samples no longer lie


def summarised(
    window: Window, every: float | None, step: float, size: int
) -> list[Summaries] | str:
    """Or why the files cannot be joined. `step` and `size` are of all the samples at hand."""
    least = first_width(step, size, "M" if isinstance(window.low, int) else "f") if step else 0

    def attempt() -> list[Summaries]:
        return [summarise(channel_groups(each), every, least) for each in window.layers()]

    try:
        with window.blaming_files():
            return retrying(attempt, hopeless=(ChangedInputError, UnreadableError))
    except (UnreadableError, UnreachableError):
        raise
    except InputError as error:
        return str(error)


def extents(stored: Copy, kind: str, due: list[Span]) -> list[Span]:
    """The times of the stored summaries that reach into `due`, a little widened."""
    rows = _unpacked(stored).rows
    first, last = rows["first"], np.nextafter(rows["last"], np.inf)
    if kind == "M":
        first, last = (np.rint(each * SECOND).astype(np.int64) for each in (first, last))
        first, last = first - _SLACK, last + _SLACK
    meets = spans.distance(first / 2 + last / 2, due) <= (last - first) / 2
    return sorted(set(zip(first[meets].tolist(), last[meets].tolist(), strict=True)))


def reconciled(
    stored: Copy | None, changes: Changes, every: Any, dropped: Sequence[Dropped], asking: Asking
) -> tuple[bytes | None, Seen | None]:
    """The file's new content, and the drift in it; neither if there is no sample."""
    parts = [*([_unpacked(stored)] if stored else []), *changes.found]
    if not parts:
        return None, None
    kind, unit = parts[-1].kind, SECOND if parts[-1].kind == "M" else 1
    whole = (
        parts[0]
        if stored and parts[0].kind == kind
        else replace(parts[-1], rows=parts[-1].rows[:0])
    )
    count = len(whole.rows)
    for each in changes.found:
        whole += _apart_if_in_other_units(each, whole)
    rows, fixed = whole.rows, every is not None
    times = (rows["first"] + rows["last"]) / 2 * unit
    is_new = np.arange(len(rows)) >= count
    keep = _kept(
        rows,
        is_new,
        spans.distance(times, changes.revised) == 0,
        spans.distance(times, changes.moved) == 0,
    )
    width = checked_every(every, kind) or whole.width
    whole = replace(whole, rows=rows[keep], width=width)
    if not len(whole.rows):
        return None, None
    content = _packed(whole := whole.in_windows(fixed)[0])
    for start, end, patterns in dropped:
        names, rows = list(whole.units), whole.rows
        channels = [names.index(name) for each in patterns for name in named_by(each, names)]
        meets = (rows["first"] * unit < end) & (rows["last"] * unit >= start)
        whole = replace(whole, rows=rows[~(meets & np.isin(rows["channel"], channels))])
    return content, watch(tabulated(whole, fixed), asking)


def _apart_if_in_other_units(new: Summaries, known: Summaries) -> Summaries:
    """A change of units is no drift, so the channel goes on under another name."""

    def named(name: str, units: str) -> str:
        former = known.units.get(name)
        differ = former and units and spelling_free(former) != spelling_free(units)
        return f"{name} [{units}]" if differ else name

    return replace(new, units={named(*each): each[1] for each in new.units.items()})


def _kept(
    rows: np.ndarray, is_new: np.ndarray, revised: np.ndarray, moved: np.ndarray
) -> np.ndarray:
    """Of a channel's summaries that overlap, either the stored ones or the new ones."""
    keep = is_new | ~moved
    for channel in np.unique(rows["channel"]):
        own = np.flatnonzero((rows["channel"] == channel) & keep)
        own = own[np.argsort(rows["first"][own], kind="stable")]
        reach = np.append(-np.inf, np.maximum.accumulate(rows["last"][own]))[:-1]
        group, samples = np.cumsum(rows["first"][own] > reach), rows["samples"][own]
        new, old = (np.bincount(group, samples * each) for each in (is_new[own], ~is_new[own]))
        replaced = (new >= old) | ((new > 0) & (np.bincount(group, revised[own]) > 0))
        replaced &= np.bincount(group, is_new[own]) > 0
        keep[own] = is_new[own] == replaced[group]
    return keep


def _packed(found: Summaries) -> bytes:
    about = {name: value for name, value in vars(found).items() if name != "rows"}
    text = json.dumps(about | {"cnflow_format_version": FORMAT_VERSION})
    np.savez(file := BytesIO(), rows=found.rows, about=text)
    return file.getvalue()


def _unpacked(stored: Copy) -> Summaries:
    try:
        with np.load(BytesIO(stored.content)) as arrays:
            about, rows = json.loads(arrays["about"].item()), arrays["rows"]
    except (ValueError, KeyError, EOFError, BadZipFile):
        raise DamagedError(stored.name) from None
    check_version(stored.name, about)
    del about["cnflow_format_version"]
    return Summaries(rows, **about)
