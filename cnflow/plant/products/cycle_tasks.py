"""The workers' part in a machine's cycles: to learn, to cut, and to reconcile with what is stored.

A stored cycle is replaced only if all its samples are at hand.
"""

import math
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr

from cnflow.analysis.cycle_model import Cuts, cuts_in, extended, learned
from cnflow.analysis.cycles import described
from cnflow.channels import blocks
from cnflow.channels.groups import channel_groups
from cnflow.channels.record import records_of
from cnflow.condition.changes import FEWEST
from cnflow.cycling.alignment import LONGEST
from cnflow.cycling.recipes import FEWEST_OF_A_RECIPE
from cnflow.errors import InputError
from cnflow.plant.products.life import Learned
from cnflow.plant.products.window import Window
from cnflow.plant.store.ledger import Entry, read_content
from cnflow.readers.spelling.units import spelling_free
from cnflow.results import spans
from cnflow.results.layout import DAY, SECOND, Tick, ticks
from cnflow.results.packed import Copy, encoded
from cnflow.results.spans import Span
from cnflow.results.stored_cycles import joined
from cnflow.results.table import FORMAT_VERSION

_FILE_CYCLES, _SHORTEST_FILE = 4096, DAY >> 4
_FILE_EXAMPLES = 12
_NEAR = 0.2  # of the work of a cycle: starts as close as this are the same


@dataclass(frozen=True)
class Scales:
    """A typical cycle's, in ticks."""

    length: Tick
    reach: Tick  # how far after its start a cycle's features look
    near: Tick
    file_width: Tick

    @classmethod
    def of(cls, typical: Learned, kind: str) -> "Scales":
        def in_ticks(length: float) -> Tick:
            return int(length * SECOND) + 1 if kind == "M" else length

        shapes = [each for recipe in typical.model.recipes for each in recipe.typicals.values()]
        length = in_ticks(typical.length)
        width: Tick = 2.0 ** math.ceil(math.log2(_FILE_CYCLES * length))
        if kind == "M":
            doublings = math.ceil(math.log2(_FILE_CYCLES * length / _SHORTEST_FILE))
            width = _SHORTEST_FILE << max(doublings, 0)
        reach = in_ticks(LONGEST * max(each.span for each in shapes) + typical.length)
        return cls(length, reach, in_ticks(_NEAR * min(each.work for each in shapes)), width)


class Piece(NamedTuple):
    table: bytes  # pickled; empty if there is no cycle
    absent: list[Span]
    odd: bool = False  # whether several cycles are, as those of a new recipe would be


class Circumstances(NamedTuple):
    """Where stored cycles may go, and where new ones may come."""

    life: Span
    due: Sequence[Span]
    at_hand: Sequence[Span]
    moved: Sequence[Span]
    dropped: Sequence[Span]


def learn(window: Window, starts: str | None, channel: str | None) -> tuple[Learned | None, int]:
    """The typical cycle if there are enough, and how many there are."""
    with window.blaming_files():
        if not (layers := window.layers()):
            return None, 0
        records = records_of(layers[0], None)
        model, cuts = learned(records, starts, channel)
        if len(times := cuts.starts) <= FEWEST or not model.typicals:
            return None, len(times)
        model = described(records, model, cuts, 0)[1]
    units = {name: records[name].group.units for name in model.typicals}
    return Learned(model, float(np.median(np.diff(times))), units, starts, channel), len(times)


def learn_recipes(window: Window, typical: Learned) -> Learned | None:
    """The same with more recipes, if these samples have new ones. Its features all stay."""
    with window.blaming_files():
        if not (layers := window.layers()):
            return None
        records = records_of(layers[0], None)
        model, cuts = extended(records, typical.model)
        if len(model.recipes) == len(typical.model.recipes):
            return None
        return replace(typical, model=described(records, model, cuts, 0)[1])


def cut(
    window: Window, typical: Learned, low: Tick, high: Tick, stored: list[tuple[Entry, Copy]]
) -> Piece:
    """The cycles that start from `low` to `high`. `stored` are the periods in the window."""
    with window.blaming_files():
        samples, model = window.layers(), typical.model
        absent = _absent(samples, window, stored, {model.channel, *model.typicals})
        layers = [records_of(each, None) for each in samples]
        for name, record in (item for records in layers for item in records.items()):
            units, former = record.group.units, typical.units.get(name)
            if former and units and spelling_free(units) != spelling_free(former):
                raise InputError(
                    f"{name!r} is now in {units!r}, but its typical cycle in {former!r}; give "
                    "units, or enter the day of the change in cycles.overhauls"
                )
        if not layers or not len((cuts := cuts_in(layers[0], model)).starts):
            return Piece(b"", absent)
        starts, recipes = cuts
        first, stop = np.searchsorted(ticks(layers[0][model.channel].times(starts)), [low, high])
        end = starts[stop] if stop < len(starts) else None
        own = Cuts(starts[first:stop], recipes[first:stop])
        table, _ = described(layers[0], model, own, _FILE_EXAMPLES, end)
        several = min(FEWEST_OF_A_RECIPE, stop - first + 1) / 2
        return Piece(pickle.dumps(table), absent, bool(table["odd"].sum() >= several))


def _absent(
    layers: list[xr.Dataset], window: Window, stored: list[tuple[Entry, Copy]], names: set[str]
) -> list[Span]:
    """Where one of these channels had samples when its knots were found, and now lacks some."""
    seen = blocks.by_channel([read_content(entry, copy).seen for entry, copy in stored])
    seen = {name: blocks.within(seen[name], window.low, window.high) for name in names & set(seen)}
    if not seen:
        return []
    groups, width = (
        (group for each in layers for group in channel_groups(each)),
        window.high - window.low,
    )
    now = blocks.by_channel(
        dask.compute(*(p for g in groups for p in blocks.tally(g, width, seen)))
    )
    compared = (
        blocks.compare(own, blocks.in_order([now.get(name, own[:0])]), width, [], [])
        for name, own in seen.items()
    )
    return spans.united(span for each in compared for span in each.absent)


def reconcile(
    own: Copy | None, beside: list[Copy], found: list[Piece], case: Circumstances, scales: Scales
) -> tuple[bytes | None, int]:
    """One file's new content, if it has any, and how many of its cycles it loses."""
    parts, gone = [], np.zeros(0)
    tables = [pickle.loads(each.table) for each in found if each.table]
    if own is not None:
        # A file may hold a cycle just beyond its border, which is due if it was cut again.
        again = _near([t for each in tables for t in ticks(each["start"]).tolist()], scales)
        case = case._replace(due=spans.united([*case.due, *again]))
        table = own.table("cycles")
        absent = spans.united(span for each in found for span in each.absent)
        goes = _may_go(table, absent, again, case, scales)
        parts, gone = [table.isel(cycle=~goes)], ticks(table["start"])[goes]
    stored = [*parts, *(each.table("cycles") for each in beside)]
    others = [t for e in stored for t in ticks(e["start"]).tolist()]
    for table in tables:
        starts = ticks(table["start"])
        new = spans.distance(starts, spans.united([*_near(others, scales), *case.dropped])) > 0
        parts.append(table.isel(cycle=new & (starts >= case.life[0]) & (starts < case.life[1])))
        others += ticks(parts[-1]["start"]).tolist()
    lost = int(np.sum(spans.distance(gone, _near(others, scales)) > 0))
    if not any(part.sizes["cycle"] for part in parts):
        return None, lost
    table = joined(parts, _FILE_EXAMPLES).assign_attrs(cnflow_format_version=FORMAT_VERSION)
    return encoded(table), lost


def _near(starts: list[Tick], scales: Scales) -> list[Span]:
    return spans.united((each - scales.near, each + scales.near) for each in starts)


def _may_go(
    table: xr.Dataset, absent: list[Span], again: list[Span], case: Circumstances, scales: Scales
) -> np.ndarray:
    starts = ticks(table["start"])
    lengths = table["duration"].values * (SECOND if table["start"].dtype.kind == "M" else 1)
    ends = starts + np.minimum(lengths, scales.reach)
    whole = spans.distance(starts / 2 + ends / 2, absent) > (ends - starts) / 2
    # That it is not found `again` says nothing unless the samples before and after are there too.
    # The ledger may not know that those are gone, if a run was killed between cycles and knots.
    away = (spans.distance(each, case.at_hand) for each in (starts - scales.near, ends))
    whole &= (spans.distance(starts, again) == 0) | (np.maximum(*away) < scales.near / 2)
    due, at_hand, moved, dropped = (
        spans.distance(starts, each) == 0
        for each in (case.due, case.at_hand, case.moved, case.dropped)
    )
    return due & ((whole & at_hand) | moved | dropped)
