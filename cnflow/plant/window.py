"""The samples of a stretch of a machine's record, from its files and its recent copy."""

import numpy as np
import xarray as xr

from cnflow.plant import axes, spans
from cnflow.plant.files import SMALL_BYTES, Files
from cnflow.plant.inputs import Catalogue, Input
from cnflow.plant.recent import Recent
from cnflow.plant.spans import Span
from cnflow.readers.sources.combine import combine
from cnflow.results.layout import Tick


def lost_spans(
    catalogue: Catalogue, recent: Recent, low: Tick, high: Tick
) -> dict[Input, list[Span]]:
    """The times at which inputs that are gone had samples that the copy does not hold either."""
    lost = {}
    for each in catalogue.overlapping(low, high):
        if gone := spans.clipped(catalogue.gone.get(each, []), low, high):
            lost[each] = spans.clipped(gone, low, recent.start) if each in recent.inputs else gone
    return {each: times for each, times in lost.items() if times}


def window_samples(
    catalogue: Catalogue,
    files: Files,
    recent: Recent,
    low: Tick,
    high: Tick,
    *,
    load: bool,
    afresh: bool,
) -> xr.Dataset:
    """What combining all files would give from `low` to `high`, but for what is lost.

    With `load`, few enough samples are brought into memory. With `afresh`, every file that is
    present is read, whatever the copy holds.
    """
    inputs = catalogue.overlapping(low, high)
    copied = [] if afresh else spans.clipped(_trusted(catalogue, recent), low, high)
    rest = [(a, b) for a, b in spans.without([(low, high)], copied) if a < b]
    to_read = [e for e in inputs if e in catalogue.present and any(e.overlaps(*r) for r in rest)]
    opened = [files.open(each, load=False) for each in to_read]
    if load and sum(each.nbytes for each in opened) <= 2 * SMALL_BYTES:
        opened = [files.open(each, load=True) for each in to_read]
    # A file that arrives late makes the copy stale from there on, but for files that are gone.
    only_copied = [
        (a, spans.after(b))
        for each in recent.inputs.intersection(inputs)
        for a, b in catalogue.gone.get(each, [])
    ]
    copied = spans.clipped(spans.united([*copied, *only_copied]), low, high)
    pieces = [(a, axes.between(recent.samples, a, b)) for a, b in copied]
    if opened:
        joined = combine(opened)
        files.note(joined)
        pieces += [(a, axes.between(joined, a, b)) for a, b in rest]
    filled = [
        piece
        for _, piece in sorted(pieces, key=lambda each: each[0])
        if any(axis.size for axis in axes.time_axes(piece).values())
    ]
    data = combine(filled or [pieces[0][1]])
    names = dict.fromkeys(name for each in inputs for name in each.variables)
    data = data[[name for name in names if name in data.data_vars]]
    return data.compute() if load and data.nbytes <= SMALL_BYTES else data


def _trusted(catalogue: Catalogue, recent: Recent) -> list[Span]:
    """The copy holds from its start to the start of the first file that has come or changed."""
    if not recent.inputs:
        return []
    changed = recent.inputs.symmetric_difference(catalogue.overlapping(recent.start, np.inf))
    stop = min((each.start for each in changed), default=np.inf)
    return [(recent.start, stop)] if stop > recent.start else []
