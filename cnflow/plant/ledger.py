"""The ledger: each period's result carries an entry that says what was analysed for it.

An entry is stored in the same file as its knots, so the two cannot disagree, and a result that is
restored from a backup brings its own history along.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr

from cnflow.plant import blocks, spans
from cnflow.plant.blocks import Blocks
from cnflow.plant.inputs import Input, digest, from_plain, to_plain
from cnflow.report.words import by_severity, describe
from cnflow.results import layout
from cnflow.results.columns import Columns, stored_arrays
from cnflow.results.layout import ANY_CHANNEL, Tick, json_attribute, ticks
from cnflow.results.methods import Method, stored_methods

Cuts = dict[str, Tick]  # a border's place for each channel, and for `ANY_CHANNEL` else
Worst = tuple[float, str]  # the greatest severity, and that knot in words
NO_KNOT: Worst = (-1.0, "")


class Dropped(NamedTuple):
    """A range of wrong data, from `start` up to but not including `end`."""

    start: Tick
    end: Tick
    channels: tuple[str, ...]  # patterns


@dataclass(frozen=True)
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
    def stop(self) -> Tick:
        return self.cuts[ANY_CHANNEL]

    @property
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
        account = json_attribute(file, "cnflow_period")
        inputs = from_plain(account["inputs"])
        if "dropped" not in account:
            inputs = _with_options(inputs, json_attribute(file, "cnflow_read_options"))
        lacking = set(account["lacking"])
        return Entry(
            start=start,
            cuts={name: np.inf if cut is None else cut for name, cut in account["cuts"].items()},
            inputs=inputs,
            methods=stored_methods(file),
            dropped=[Dropped(a, b, tuple(names)) for a, b, names in account.get("dropped", [])],
            lacking=frozenset(each for each in inputs if _label(each) in lacking),
            plant=account.get("plant", ""),
            sample_counts=json_attribute(file, "cnflow_samples"),
            valid_samples=account["valid_samples"],
            knots=account["knots"],
            worst=tuple(account["worst"]),
        )


def read_content(entry: Entry, path: Path, width: Tick) -> Content:
    """`width` is that of the blocks to estimate for a result of release 1.0.0, which kept none."""
    with layout.opened(path) as file:
        columns = Columns.from_arrays(*stored_arrays(file))
        return Content(columns, _seen(file, entry, columns, width))


def with_account(table: xr.Dataset, entry: Entry, seen: dict[str, Blocks]) -> xr.Dataset:
    account: dict[str, Any] = {
        # Release 1.0.0 must get as far as the inputs, at which it stops with an error. It would
        # take a result without this key for a damaged one, and replace it.
        "recipe": "",
        "inputs": to_plain(entry.inputs),
        "lacking": sorted(map(_label, entry.lacking)),
        "dropped": entry.dropped,
        "plant": entry.plant,
        "cuts": {name: None if cut == np.inf else cut for name, cut in entry.cuts.items()},
        "valid_samples": entry.valid_samples,
        "knots": entry.knots,
        "worst": entry.worst,
    }
    attrs = {
        "cnflow_samples": entry.sample_counts,
        "cnflow_period": account,
        "cnflow_seen": {name: blocks.packed(own) for name, own in seen.items() if len(own)},
    }
    return table.assign_attrs({key: json.dumps(value) for key, value in attrs.items()})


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


def has_channel(variables: Iterable[str], channel: str) -> bool:
    """An array's channels are named as in ``temp[probe=3]``."""
    return any(channel == name or channel.startswith(f"{name}[") for name in variables)


def _seen(file: h5py.File, entry: Entry, columns: Columns, width: Tick) -> dict[str, Blocks]:
    if "cnflow_seen" in file.attrs:
        stored = json_attribute(file, "cnflow_seen")
        return {name: blocks.unpacked(text, entry.kind) for name, text in stored.items()}
    seen, rows = {}, columns.channels[columns.channels["samples_used"] > 0]
    ends = zip(*(ticks(rows[e]).tolist() for e in ("channel_start", "channel_end")), strict=True)
    for row, own in zip(rows.itertuples(), ends, strict=True):
        times = spans.common(times_of_channel(row.channel_id, entry.inputs), [own]) or [own]
        counts = row.samples_used, row.samples_missing
        seen[row.channel_id] = blocks.estimated(times, *counts, width, entry.kind)
    return seen


def _with_options(inputs: list[Input], read: dict[str, Any]) -> list[Input]:
    """Release 1.0.0 stored only its latest reading options, with the date order it had learnt."""
    given = {key: value for key, value in read.items() if key != "date_order"}
    texts = {digest(each): json.dumps(each, sort_keys=True) for each in ({}, read, given)}
    return [replace(each, options=texts.get(each.reading, "")) for each in inputs]


def _label(each: Input) -> str:
    return f"{' '.join(each.version)} {each.shift}"
