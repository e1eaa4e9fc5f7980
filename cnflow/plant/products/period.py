"""Make one period's file from the knots that were chosen for it."""

import json
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs.input import Input, in_time
from cnflow.plant.plan import Period
from cnflow.plant.products.choice import Choice, Stored
from cnflow.plant.products.detection import Detection
from cnflow.plant.store import ledger
from cnflow.plant.store.ledger import Cuts, Entry
from cnflow.plant.store.outbox import News
from cnflow.results import spans
from cnflow.results.columns import Columns, joined_channels, machines_table, table_order
from cnflow.results.layout import Tick, digest
from cnflow.results.methods import Method, distinct, with_methods
from cnflow.results.packed import encoded
from cnflow.results.spans import Span
from cnflow.results.table import EMPTY
from cnflow.results.tallies import Blocks


class Made(NamedTuple):
    entry: Entry
    content: bytes
    news: News
    withdrawn: dict[Tick, Counter[str]]  # by the start of the result that had them, and by reason
    corrected: bool  # whether samples in the window differ from those analysed before


def make_result(choice: Choice, first: Cuts, date_order: str | None) -> Made | None:
    """None if the period holds nothing. Its knots begin at the cuts `first`."""
    choice.begin_at(first)
    machine, stored, found = choice.machine, choice.stored, choice.found
    knots = choice.knots.assign(sample=choice.samples, knot_id=choice.ids)
    knotted = set(knots["channel_name"][choice.stays])
    channels = _channel_rows(stored, found, choice.seen, choice.lingering, knotted)
    if not len(channels):
        return None
    entry = _entry(machine, stored, found, choice.last, choice.method, bool(choice.lingering))
    columns = Columns(knots[choice.stays], channels, choice.axis_units)
    table, news = _table(machine, entry, columns, date_order), News(periods=1)
    if choice.announced.any():
        rows = table_order(columns.knots, pd.Index(channels["channel_id"]))
        new = table.isel(knot=choice.announced[choice.stays][rows])
        news = News(1, new.sizes["knot"], str(new["time"].values.min()), ledger.worst_knot(new))
    entry = ledger.summarised(entry, table)
    content = encoded(ledger.with_account(table, entry, choice.seen, machine.folder))
    return Made(entry, content, news, choice.withdrawn, choice.corrected)


def _channel_rows(
    stored: Stored,
    found: Detection,
    seen: dict[str, Blocks],
    lingering: set[str],
    knotted: set[str],
) -> pd.DataFrame:
    """The counts and ends are those of all samples ever analysed, at hand or not."""
    rows = [found.columns.channels] if found.columns else []
    in_own = {name for _, content in stored.own for name in content.columns.channels["channel_id"]}
    if needed := lingering | ((in_own | knotted) - set(found.tallies)):
        results = stored.own if needed <= in_own else stored.results
        earlier = pd.concat([content.columns.channels for _, content in results])
        rows.insert(0, earlier[earlier["channel_id"].isin(needed)])
    if not rows:
        return pd.DataFrame()
    channels = rows[0] if not needed else joined_channels(pd.concat(rows))
    order = {name: i for i, name in enumerate(seen)}
    channels = channels.sort_values("channel_id", key=lambda ids: ids.map(order), kind="stable")
    dtype = np.dtype("f8" if isinstance(stored.period.start, float) else "M8[ns]")
    ends, counts = np.full((2, len(channels)), None, dtype), np.zeros((2, len(channels)), np.int64)
    for i, name in enumerate(channels["channel_id"]):
        if name in seen:
            counts[:, i] = seen[name]["used"].sum(), seen[name]["missing"].sum()
            if len(valid := seen[name][seen[name]["used"] > 0]):
                ends[:, i] = np.array([valid["first"][0], valid["last"].max()]).view(dtype)
    unseen = (counts[0] == 0) & ~channels["channel_id"].isin(list(found.tallies))
    return channels.assign(
        channel_start=ends[0],
        channel_end=ends[1],
        samples_used=counts[0],
        samples_missing=counts[1],
        status=np.where(unseen, EMPTY, channels["status"].astype(str)),
    )


def _entry(
    machine: Machine, stored: Stored, found: Detection, last: Cuts, method: Method, lingering: bool
) -> Entry:
    period, gone = stored.period, _remembered(stored.inputs, stored.period)
    methods = [each for entry, _ in stored.own for each in entry.methods]
    lacking = set(gone)
    if found.columns:
        methods = [*methods, method] if lingering else [method]
    else:
        lacking |= set(period.present).difference(*(entry.analysed for entry, _ in stored.own))
    return Entry(
        start=period.start,
        cuts=last,
        inputs=[*gone, *period.present],
        lacking=frozenset(lacking),
        methods=distinct(methods or [method]),
        dropped=period.dropped,
        plant=machine.plant,
    )


def _remembered(known: Iterable[Input], period: Period) -> list[Input]:
    """The inputs that are gone, but for those whose samples in the window another one has too."""

    def window(each: Input) -> list[Span]:
        return spans.clipped(each.stretches, period.low, period.high)

    kept: list[Input] = []
    covered: dict[tuple[str, tuple[str, ...]], list[Span]] = {}
    gone = set(known).difference(period.present)
    for each in sorted(gone, key=lambda e: (-spans.length(window(e)), in_time(e))):
        if (key := (each.reading, each.variables)) not in covered:
            alike = (e for e in period.present if e.reading == each.reading)
            holders = (e for e in alike if set(each.variables) <= set(e.variables))
            covered[key] = spans.united(span for e in holders for span in e.covered)
        if spans.without(window(each), covered[key]):
            kept.append(each)
            covered[key] = spans.united([*covered[key], *each.covered])
    return sorted(kept, key=in_time)


def _table(machine: Machine, entry: Entry, columns: Columns, date_order: str | None) -> xr.Dataset:
    keys, reading = ("name", "fingerprint", "start", "end", "shift"), digest(machine.read)
    listed = [
        {key: getattr(each, key) for key in keys}
        | ({"read": json.loads(each.options)} if each.options and each.reading != reading else {})
        for each in entry.inputs
    ]
    latest = entry.methods[-1]
    table = machines_table({machine.name: columns}, json.dumps(latest.options), json.dumps(listed))
    read = ({"date_order": date_order} if date_order else {}) | machine.read
    table.attrs = with_methods(table.attrs, entry.methods) | {
        "cnflow_read_options": json.dumps(read),
        "cnflow_channel_options": json.dumps(dict(latest.channel_options)),
    }
    return table
