"""The samples at hand for a stretch of time: from the files, and from the copy of the newest."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from cnflow.channels import axes
from cnflow.errors import UnreachableError
from cnflow.phrases import listed
from cnflow.plant.files import SMALL_BYTES
from cnflow.plant.inputs.input import Input, Timeline
from cnflow.plant.inputs.opening import Files, UnreadableError
from cnflow.plant.store.recent import Recent
from cnflow.readers.join.splicing import Source, nonempty, spliced
from cnflow.results import spans
from cnflow.results.layout import Tick
from cnflow.results.spans import Span

_WORTH_LOADING = 1 / 8  # of a small file; then all of it is read, for the periods beside


@dataclass
class Window:
    """Where its samples are. A worker reads them."""

    low: Tick
    high: Tick
    present: Sequence[Input]
    files: Files
    recent: Recent
    forced: bool  # by a backfill, for which files count before their copy

    def layers(self) -> list[xr.Dataset]:
        """One Dataset; or more if a channel's units change, since a step between units is no knot.

        Few enough samples are brought into memory.
        """
        whole, recent, notes = [(self.low, self.high)], self.recent, self.files.log.notes
        uncopied = spans.united([(-np.inf, recent.start), *recent.lacks(self.present)])
        needed = whole if self.forced else spans.common(uncopied, whole)
        wanted = {
            e: times for e in self.present if (times := nonempty(spans.common(e.times, needed)))
        }
        timeline = Timeline(wanted)
        rivals = {each: timeline.rivals(each) for each in wanted}
        since = {e: t[0][0] if e.lineage and not rivals[e] else -np.inf for e, t in wanted.items()}
        opened = {each: self.files.open(each, False, since[each]) for each in wanted}
        if sum(each.nbytes for each in opened.values()) <= 2 * SMALL_BYTES:
            for each, times in wanted.items():
                if spans.length(times) >= _WORTH_LOADING * spans.length(each.stretches):
                    opened[each] = self.files.open(each, True, since[each])
        copies = recent.layers()
        copied = spans.united(span for each in copies for span in axes.unbroken(each))
        sources = _ranked(opened, wanted, rivals, copied, notes)
        sources += [Source(e, spans.clipped(whole, recent.start, np.inf)) for e in copies]
        order = [name for each in self.present for name in each.variables]
        layers = []
        for data in spliced(sources, notes):
            data = data[
                [n for n in dict.fromkeys([*order, *data.data_vars]) if n in data.data_vars]
            ]
            layers.append(data.compute() if data.nbytes <= SMALL_BYTES else data)
        return layers

    @contextmanager
    def blaming_files(self) -> Iterator[None]:
        """Turn a failure into an `UnreadableError`, if one of the files is its cause."""
        try:
            yield
        except (UnreadableError, UnreachableError):
            raise
        except Exception:
            for each in self.present:
                self.files.check(each, self.low, self.high)
            raise


def _ranked(
    opened: dict[Input, xr.Dataset],
    wanted: dict[Input, list[Span]],
    rivals_of: dict[Input, list[Input]],
    copied: list[Span],
    notes: dict[str, None],
) -> list[Source]:
    """Of two stretches that overlap, the one that starts later counts, unless it has no values.

    A gap ends a stretch, so one stray stamp does not make a file hide all that lies between,
    be that in another file or among the `copied` samples.
    """
    ranked: list[tuple[Any, Source]] = []
    for each, data in opened.items():
        times, rivals = wanted[each], rivals_of[each]
        if not (rivals or nonempty(spans.common(times, copied))):
            ranked.append(((True, each.start), Source(data, times)))
            continue
        if rivals:
            names = listed(sorted(PurePath(other.name).name for other in [each, *rivals]))
            note = f"{names} overlap: for each channel there, the one that starts later is used"
            notes[note] = None
        for dim, axis in axes.time_axes(data).items():
            along = data[[name for name, v in data.data_vars.items() if dim in v.dims]]
            for low, high in axes.measure(axis, axes.SHORT_GAP)[1]:
                for span in nonempty(spans.common([(low, spans.after(high))], times)):
                    filled = axes.between(along, *span).notnull().any().compute()
                    for has_values in (True, False):
                        own = [name for name in filled if filled[name].item() == has_values]
                        rank = (has_values, low, high, each.name)
                        ranked += [(rank, Source(along[own], [span]))] if own else []
    return [source for _, source in sorted(ranked, key=lambda each: each[0], reverse=True)]
