"""Make one period's result from what is stored and what a detection has found."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnflow._version import __version__
from cnflow.options import DetectOptions
from cnflow.patterns import named_by
from cnflow.plant import blocks, ledger, rule, spans
from cnflow.plant.blocks import Blocks
from cnflow.plant.detection import Detection
from cnflow.plant.inputs import Input, Listing, Revision, digest, in_time
from cnflow.plant.ledger import Content, Cuts, Entry, times_of_channel
from cnflow.plant.machines import Machine
from cnflow.plant.plan import Period
from cnflow.plant.spans import Span
from cnflow.results.columns import Columns, first_ids, joined_channels, machines_table, table_order
from cnflow.results.layout import ANY_CHANNEL, Tick
from cnflow.results.methods import Method, comparable_reading, distinct, with_methods
from cnflow.results.table import EMPTY


class Made(NamedTuple):
    entry: Entry
    table: xr.Dataset
    announced: xr.Dataset | None  # its knots that are news, if any
    withdrawn: dict[Tick, Counter[str]]  # by the start of the result that had them, and by reason
    corrected: bool  # whether samples in the window differ from those analysed before


def method_of(machine: Machine, detector: str = "") -> Method:
    options = json.loads(DetectOptions.checked(**machine.detect).to_json())
    given = [list(machine.channels.items()), comparable_reading(machine.read)]
    return Method(__version__, detector, options, *json.loads(json.dumps(given)))


@dataclass
class Stored:
    """The results that reach into a period's window, as they were when the run began."""

    period: Period
    results: Sequence[tuple[Entry, Content]]
    listing: Listing
    width: Tick  # of the ledger's blocks

    @cached_property
    def all_seen(self) -> dict[str, Blocks]:
        return blocks.by_channel([content.seen for _, content in self.results])

    @cached_property
    def seen(self) -> dict[str, Blocks]:
        """The window's blocks, without those whose samples are dropped or have moved."""
        period, seen = self.period, {}
        for name, own in self.all_seen.items():
            inside = (own["first"] >= period.low) & (own["last"] < period.high)
            inside |= (own["first"] < period.stop) & (own["last"] >= period.start)
            holes = spans.united([*self.dropped(name), *self.revised(name, moved=True)])
            seen[name] = blocks.without(blocks.in_order([own[inside]]), holes)
        return seen

    @cached_property
    def inputs(self) -> list[Input]:
        return self.listing.unrevised(ledger.known_inputs(entry for entry, _ in self.results))

    @cached_property
    def own(self) -> list[tuple[Entry, Content]]:
        """Those that hold a part of the period itself."""
        start, stop = self.period.start, self.period.stop
        return [(e, c) for e, c in self.results if e.start < stop and min(e.stop, e.reach) > start]

    def dropped(self, channel: str) -> list[Span]:
        return spans.united(
            (start, spans.before(end))
            for start, end, patterns in self.period.dropped
            if any(named_by(pattern, [channel]) for pattern in patterns)
        )

    def revised(self, channel: str, moved: bool) -> list[Span]:
        chosen = (each for each in self._revisions if each.moved == moved)
        own = (each for each in chosen if ledger.has_channel(each.variables, channel))
        return spans.united(span for each in own for span in each.times)

    @cached_property
    def _revisions(self) -> list[Revision]:
        low, high = self.period.low, self.period.high
        return [each for each in self.listing.revisions if each.former.overlaps(low, high)]


def make_result(
    machine: Machine, stored: Stored, found: Detection, first: Cuts, date_order: str | None
) -> Made | None:
    """None if the period holds nothing. Its knots begin at the cuts `first`."""
    if not stored.results and not found.columns:
        return None
    choice, method = _Choice(machine.name, stored, found, first), method_of(machine, found.detector)
    for name, case in _cases(machine, stored, found, choice.channels, method):
        choice.decide(name, case)
    knots = choice.knots.assign(sample=choice.samples, knot_id=choice.ids)
    knotted = set(knots["channel_name"][choice.stays])
    channels = _channel_rows(stored, found, choice.seen, choice.lingering, knotted)
    if not len(channels):
        return None
    entry = _entry(machine, stored, found, choice.last, method, bool(choice.lingering))
    columns = Columns(knots[choice.stays], channels, choice.axis_units)
    table = _table(machine, entry, columns, date_order)
    rows = table_order(columns.knots, pd.Index(channels["channel_id"]))
    news = table.isel(knot=choice.announced[choice.stays][rows]) if choice.announced.any() else None
    entry = ledger.summarised(entry, table)
    table = ledger.with_account(table, entry, choice.seen)
    return Made(entry, table, news, choice.withdrawn, choice.corrected)


class _Choice:
    """The stored and the new knots of a window in one frame, and which of them the period gets."""

    def __init__(self, machine: str, stored: Stored, found: Detection, first: Cuts) -> None:
        self._stored, self._found, self._first = stored, found, first
        parts = [content.columns for _, content in stored.results]
        parts += [found.columns] if found.columns else []
        self.knots = pd.concat([each.knots for each in parts], ignore_index=True)
        self.axis_units = parts[-1].axis_units
        self._part = np.repeat(np.arange(len(parts)), [len(each.knots) for each in parts])
        self._facts = rule.essentials(self.knots)
        self._rows = self.knots.groupby("channel_name").indices
        self.channels = list(dict.fromkeys([*found.tallies, *stored.seen, *map(str, self._rows)]))
        self.samples = self.knots["sample"].to_numpy().copy()
        fresh = found.columns.knots if found.columns else self.knots[:0]
        ids = [content.columns.knots["knot_id"].to_numpy(object) for _, content in stored.results]
        self.ids = np.concatenate([*ids, first_ids([machine] * len(fresh), fresh)])
        self.stays, self.announced = np.zeros((2, len(self.knots)), bool)
        self.withdrawn: dict[Tick, Counter[str]] = defaultdict(Counter)
        self.last: Cuts = {ANY_CHANNEL: stored.period.stop}
        self.seen: dict[str, Blocks] = {}
        self.lingering: set[str] = set()  # channels that an earlier analysis still answers for
        self.corrected = False

    def decide(self, name: str, case: rule.Circumstances) -> None:
        period, samples = self._stored.period, case.samples
        self.seen[name] = blocks.starting_in(samples.blocks, self._first[ANY_CHANNEL], period.stop)
        self.corrected |= bool(samples.corrected or samples.unknown)
        if spans.clipped(samples.absent, period.start, period.stop):
            self.lingering.add(name)
        if (rows := self._rows.get(name)) is None:
            return
        is_old = self._part[rows] < len(self._stored.results)
        old, new, facts = rows[is_old], rows[~is_old], self._facts
        verdict = rule.judge(facts[old], facts[new], case)
        again = verdict.same >= 0
        self.ids[new[verdict.same[again]]] = self.ids[old[again]]
        staying = facts[np.r_[old[verdict.keep], new[verdict.take]]]
        cut = rule.cut_at(period.stop, period.furthest_cut, staying, case.step)
        if cut != period.stop:
            self.last[name] = cut
        first = self._first.get(name, self._first[ANY_CHANNEL])
        verdict = rule.between_cuts(facts[old], facts[new], verdict, first, cut)
        self.stays[old], self.stays[new] = verdict.keep, verdict.take
        self.announced[new] = verdict.announce
        if verdict.keep.any():
            self.lingering.add(name)
        for part, why in zip(self._part[old], verdict.why_not.tolist(), strict=True):
            if why:
                self.withdrawn[self._stored.results[part][0].start][why] += 1
        self._recount(name, rows[self.stays[rows]], samples.blocks)

    def _recount(self, name: str, rows: np.ndarray, seen: Blocks) -> None:
        """Make ``sample`` count from the period's start, through all samples ever analysed."""
        stored = self._stored
        now = blocks.starting_in(seen, stored.period.start, np.inf)
        for part in np.unique(self._part[rows]).tolist():
            start, counted = stored.period.start, self._found.tallies
            if part < len(stored.results):
                start, counted = stored.results[part][0].start, stored.all_seen
            then = blocks.starting_in(counted.get(name, now), start, np.inf)
            if any(then[count].sum() != now[count].sum() for count in ("used", "missing")):
                own = rows[self._part[rows] == part]
                times = self._facts["time"][own]
                self.samples[own] += blocks.rows_before(now, times)
                self.samples[own] -= blocks.rows_before(then, times)


def _cases(
    machine: Machine, stored: Stored, found: Detection, names: list[str], method: Method
) -> Iterator[tuple[str, rule.Circumstances]]:
    period, analysed = stored.period, found.columns is not None
    latest = [entry.methods[-1] for entry, _ in stored.own if analysed]
    ever = [each for entry, _ in stored.own for each in entry.methods if analysed]
    before = {each for entry, _ in stored.results for each in entry.analysed}
    intact = [each for each in period.present if each in before and analysed]
    arrived = [each for each in period.present if each not in before]
    reading = digest(machine.read)
    foreign = [each for each in stored.inputs if each.reading != reading]
    nothing = np.zeros(0, blocks.block_type("f" if isinstance(period.start, float) else "M"))
    for name, options in machine.channel_options(names).items():
        seen, now = stored.seen.get(name, nothing), found.tallies.get(name, nothing)
        vouched = []
        if not seen["exact"].all():
            vouched = spans.without(times_of_channel(name, intact), times_of_channel(name, arrived))
        reread = stored.revised(name, moved=False) if analysed else []
        samples = blocks.compare(seen, now, stored.width, vouched, reread)
        step = blocks.usual_step(samples.blocks)
        ends = seen["last"][seen["used"] > 0]
        case = rule.Circumstances(
            samples=samples,
            step=step or blocks.usual_step(stored.all_seen.get(name, now)),
            options=options,
            newest=ends.max().item() if len(ends) else -np.inf,
            at_hand=bool(now["used"].any() or reread),
            dropped=stored.dropped(name),
            moved=stored.revised(name, moved=True),
            foreign=times_of_channel(name, foreign),
            backfill=analysed and period.forced,
            other_options=not all(map(method.has_options_of, latest)),
            # An earlier detector's knots at absent samples are not in question.
            other_detector=not all(map(method.has_detector_of, latest if samples.absent else ever)),
        )
        yield name, case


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
