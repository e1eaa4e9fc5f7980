"""The ledger: each period's result carries an entry that says what was analysed for it.

An entry is stored in the same file as its knots, so the two cannot disagree, and a result that is
restored from a backup brings its own history along.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnflow.display.words import by_severity, describe
from cnflow.patterns import named_by
from cnflow.plant.inputs.input import Input, from_plain, to_plain
from cnflow.results import layout, spans, tallies
from cnflow.results.columns import Columns
from cnflow.results.layout import ANY_CHANNEL, Tick
from cnflow.results.methods import Method, stored_methods
from cnflow.results.migrations import period_arrays, period_attribute
from cnflow.results.packed import Copy
from cnflow.results.table import FORMAT_VERSION
from cnflow.results.tallies import Blocks

Cuts = dict[str, Tick]  # a border's place for each channel, and for `ANY_CHANNEL` else
Worst = tuple[float, str]  # the greatest severity, and that knot in words
NO_KNOT: Worst = (-1.0, "")


class Dropped(NamedTuple):
    """A range of wrong data, from `start` up to but not including `end`."""

    start: Tick
    end: Tick
    channels: tuple[str, ...]  # patterns


@dataclass(frozen=True, eq=False)
class Entry:
    """All that a run needs to know of a result in order to plan."""

    start: Tick
    cuts: Cuts  # where its knots end and the next period's begin
    inputs: Sequence[Input]  # those that reach into its margins too, and those that are gone
    methods: Sequence[Method]  # all that found its knots; the last analysis comes last
    dropped: Sequence[Dropped] = ()
    lacking: frozenset[Input] = frozenset()  # those of `inputs` that the last analysis did not have
    plant: str = ""  # the plant.toml
    sample_counts: dict[str, int] | None = None
    valid_samples: int = 0
    knots: int = 0
    worst: Worst = NO_KNOT

    @property
    def kind(self) -> str:
        return "f" if isinstance(self.start, float) else "M"

    @property
    def name(self) -> str:
        return layout.period_name(self.start)

    @property
    def stop(self) -> Tick:
        return self.cuts[ANY_CHANNEL]

    @cached_property
    def reach(self) -> Tick:
        """None of its knots or samples lies at this time or later."""
        if self.stop < np.inf:
            return max(self.cuts.values())
        return spans.after(max((each.end for each in self.inputs), default=self.start))

    @property
    def analysed(self) -> list[Input]:
        return [each for each in self.inputs if each not in self.lacking]


class Content(NamedTuple):
    """A result's table, and the samples of its own period that have been analysed."""

    columns: Columns
    seen: dict[str, Blocks]


def read_entry(start: Tick, path: Path) -> Entry:
    with layout.opened(path) as file:
        account = period_attribute(file, "cnflow_period")
        former = period_attribute(file, "cnflow_folder")
        for each in account["inputs"]["files"]:
            each["name"] = layout.relocated(each["name"], former, path.parent)
        inputs = from_plain(account["inputs"])
        return Entry(
            start=start,
            cuts={name: np.inf if cut is None else cut for name, cut in account["cuts"].items()},
            inputs=inputs,
            methods=stored_methods(file),
            dropped=[Dropped(a, b, tuple(names)) for a, b, names in account["dropped"]],
            lacking=frozenset(inputs[i] for i in account["lacking"]),
            plant=account["plant"],
            sample_counts=period_attribute(file, "cnflow_samples"),
            valid_samples=account["valid_samples"],
            knots=account["knots"],
            worst=tuple(account["worst"]),
        )


def read_content(entry: Entry, stored: Copy) -> Content:
    with stored.opened() as path, layout.opened(path) as file:
        packed = period_attribute(file, "cnflow_seen")
        seen = {name: tallies.unpacked(text, entry.kind) for name, text in packed.items()}
        return Content(Columns.from_arrays(*period_arrays(file)), seen)


def with_account(
    table: xr.Dataset, entry: Entry, seen: dict[str, Blocks], folder: Path
) -> xr.Dataset:
    account: dict[str, Any] = {
        "inputs": to_plain(entry.inputs),
        "lacking": [i for i, each in enumerate(entry.inputs) if each in entry.lacking],
        "dropped": entry.dropped,
        "plant": entry.plant,
        "cuts": {name: None if cut == np.inf else cut for name, cut in entry.cuts.items()},
        "valid_samples": entry.valid_samples,
        "knots": entry.knots,
        "worst": entry.worst,
    }
    attrs = {
        "cnflow_format_version": FORMAT_VERSION,
        "cnflow_samples": json.dumps(entry.sample_counts),
        "cnflow_period": json.dumps(account),
        "cnflow_seen": json.dumps({n: tallies.packed(own) for n, own in seen.items() if len(own)}),
        "cnflow_folder": json.dumps(str(folder)),
    }
    return table.assign_attrs(attrs)


def summarised(entry: Entry, table: xr.Dataset) -> Entry:
    used = table["samples_used"].values
    totals = (used + table["samples_missing"].values).tolist()
    most = max(totals, default=0)
    names = table["channel_id"].values.tolist()
    counts = {name: n for name, n in zip(names, totals, strict=True) if n != most}
    return replace(
        entry,
        sample_counts=counts | {ANY_CHANNEL: most},
        valid_samples=int(used.sum()),
        knots=table.sizes["knot"],
        worst=worst_knot(table),
    )


def worst_knot(table: xr.Dataset) -> Worst:
    rows = by_severity(table)[:1]
    if not len(rows):
        return NO_KNOT
    words = "{channel}: {kind} of {jump} at {time}".format_map(describe(table, rows)[0])
    return float(np.nan_to_num(table["severity"].values[rows[0]])), words


def known_inputs(entries: Iterable[Entry]) -> list[Input]:
    return list(dict.fromkeys(each for entry in entries for each in entry.inputs))


def times_of_channel(channel: str, inputs: Iterable[Input]) -> list[spans.Span]:
    return spans.united(s for e in inputs if has_channel(e.variables, channel) for s in e.covered)


def dropped_times(channel: str, dropped: Iterable[Dropped]) -> list[spans.Span]:
    return spans.united(
        (start, spans.before(end))
        for start, end, patterns in dropped
        if any(named_by(pattern, [channel]) for pattern in patterns)
    )


def has_channel(variables: Iterable[str], channel: str) -> bool:
    """An array's channels are named as in ``temp[probe=3]``."""
    return any(channel == name or channel.startswith(f"{name}[") for name in variables)
