"""Apply the rule to each channel of a period's window: which stored and which new knots stay."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cnflow._version import __version__
from cnflow.channels import blocks
from cnflow.options import DetectOptions
from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs.input import Input, Revision
from cnflow.plant.plan import Period
from cnflow.plant.products import rule
from cnflow.plant.products.detection import Detection
from cnflow.plant.store import ledger
from cnflow.plant.store.ledger import Content, Cuts, Entry, dropped_times, times_of_channel
from cnflow.results import spans
from cnflow.results.columns import first_ids
from cnflow.results.layout import ANY_CHANNEL, Tick, digest
from cnflow.results.methods import Method, comparable_reading
from cnflow.results.spans import Span
from cnflow.results.tallies import Blocks


def method_of(machine: Machine, detector: str = "") -> Method:
    options = json.loads(DetectOptions.checked(**machine.detect).to_json())
    given = [list(machine.channels.items()), comparable_reading(machine.read)]
    return Method(__version__, detector, options, *json.loads(json.dumps(given)))


@dataclass
class Stored:
    """The results that reach into a period's window, as they were when the run began."""

    period: Period
    results: Sequence[tuple[Entry, Content]]
    inputs: list[Input]  # what is left of theirs once the revised samples are taken out
    revisions: list[Revision]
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
            holes = spans.united([*dropped_times(name, period.dropped), *self.revised(name, True)])
            seen[name] = blocks.without(blocks.in_order([own[inside]]), holes)
        return seen

    @cached_property
    def own(self) -> list[tuple[Entry, Content]]:
        """Those that hold a part of the period itself."""
        start, stop = self.period.start, self.period.stop
        return [(e, c) for e, c in self.results if e.start < stop and min(e.stop, e.reach) > start]

    def revised(self, channel: str, moved: bool) -> list[Span]:
        chosen = (each for each in self.revisions if each.moved == moved)
        own = (each for each in chosen if ledger.has_channel(each.variables, channel))
        return spans.united(span for each in own for span in each.times)


class Choice:
    """The stored and the new knots of a window in one frame, and which of them the period gets."""

    def __init__(self, machine: Machine, stored: Stored, found: Detection) -> None:
        self.machine, self.stored, self.found = machine, stored, found
        self.method = method_of(machine, found.detector)
        parts = [content.columns for _, content in stored.results]
        parts += [found.columns] if found.columns else []
        self.knots = pd.concat([each.knots for each in parts], ignore_index=True)
        self.axis_units = parts[-1].axis_units
        self._part = np.repeat(np.arange(len(parts)), [len(each.knots) for each in parts])
        self._facts = rule.essentials(self.knots)
        self.samples = self.knots["sample"].to_numpy().copy()
        fresh = found.columns.knots if found.columns else self.knots[:0]
        ids = [content.columns.knots["knot_id"].to_numpy(object) for _, content in stored.results]
        self.ids = np.concatenate([*ids, first_ids([machine.name] * len(fresh), fresh)])
        self.stays, self.announced = np.zeros((2, len(self.knots)), bool)
        self.withdrawn: dict[Tick, Counter[str]] = defaultdict(Counter)
        self.last: Cuts = {ANY_CHANNEL: stored.period.stop}
        self.seen: dict[str, Blocks] = {}
        self.lingering: set[str] = set()  # channels that an earlier analysis still answers for
        self.corrected = False
        self._verdicts: dict[str, tuple[np.ndarray, np.ndarray, rule.Verdict]] = {}
        rows_of = self.knots.groupby("channel_name").indices
        names = list(dict.fromkeys([*found.tallies, *stored.seen, *map(str, rows_of)]))
        for name, case in _cases(machine, stored, found, names, self.method):
            self._judge(name, case, rows_of.get(name))

    def _judge(self, name: str, case: rule.Circumstances, rows: np.ndarray | None) -> None:
        period, samples = self.stored.period, case.samples
        self.seen[name] = samples.blocks
        self.corrected |= bool(samples.corrected or samples.unknown)
        if spans.clipped(samples.absent, period.start, period.stop):
            self.lingering.add(name)
        if rows is None:
            return
        is_old = self._part[rows] < len(self.stored.results)
        old, new, facts = rows[is_old], rows[~is_old], self._facts
        verdict = rule.judge(facts[old], facts[new], case)
        again = verdict.same >= 0
        self.ids[new[verdict.same[again]]] = self.ids[old[again]]
        staying = facts[np.r_[old[verdict.keep], new[verdict.take]]]
        cut = rule.cut_at(period.stop, period.furthest_cut, staying, case.step)
        if cut != period.stop:
            self.last[name] = cut
        self._verdicts[name] = old, new, verdict

    def begin_at(self, first: Cuts) -> None:
        """Narrow the choice to the period's own knots, now that the one before has its end."""
        facts, stop = self._facts, self.stored.period.stop
        for name, (old, new, verdict) in self._verdicts.items():
            cuts = first.get(name, first[ANY_CHANNEL]), self.last.get(name, stop)
            verdict = rule.between_cuts(facts[old], facts[new], verdict, *cuts)
            self.stays[old], self.stays[new] = verdict.keep, verdict.take
            self.announced[new] = verdict.announce
            if verdict.keep.any():
                self.lingering.add(name)
            for part, why in zip(self._part[old], verdict.why_not.tolist(), strict=True):
                if why:
                    self.withdrawn[self.stored.results[part][0].start][why] += 1
            self._recount(name, np.r_[old[verdict.keep], new[verdict.take]], self.seen[name])
        self.seen = {
            n: blocks.starting_in(b, first[ANY_CHANNEL], stop) for n, b in self.seen.items()
        }

    def _recount(self, name: str, rows: np.ndarray, seen: Blocks) -> None:
        """Make ``sample`` count from the period's start, through all samples ever analysed."""
        stored = self.stored
        now = blocks.starting_in(seen, stored.period.start, np.inf)
        for part in np.unique(self._part[rows]).tolist():
            start, counted = stored.period.start, self.found.tallies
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
    lacked = {each for entry, _ in stored.results for each in entry.lacking}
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
            dropped=dropped_times(name, period.dropped),
            moved=stored.revised(name, moved=True),
            returned=spans.common(times_of_channel(name, lacked), times_of_channel(name, arrived)),
            foreign=times_of_channel(name, foreign),
            backfill=analysed and period.forced,
            other_options=not all(map(method.has_options_of, latest)),
            # An earlier detector's knots at absent samples are not in question.
            other_detector=not all(map(method.has_detector_of, latest if samples.absent else ever)),
        )
        yield name, case
