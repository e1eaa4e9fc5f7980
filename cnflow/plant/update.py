"""Bring one machine's results up to date with its files. One Prefect task does this.

Under the `store`'s lock, the `survey` describes new and changed files, and the `plan` says which
periods are due. Their `cycles` are found first. Then each `window` of samples is detected and
tallied in `blocks`, the `rule` chooses between stored and new knots, and the `period` is committed.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import ChangedInputError, CnflowError, OptionError, UnreachableError
from cnflow.patterns import named_by
from cnflow.placeholders import Blocks
from cnflow.plant import axes, growth, ledger, rule
from cnflow.plant.bucket import Bucket
from cnflow.plant.cluster import Cluster, ClusterError
from cnflow.plant.cycles import CyclePass, owe_cycles
from cnflow.plant.detection import Detection, detect_window
from cnflow.plant.files import Files, UnreadableError, explained
from cnflow.plant.input_names import update_names
from cnflow.plant.inputs import Listing, newest_time
from cnflow.plant.interruptions import Stop, retrying
from cnflow.plant.ledger import NO_KNOT, Content, Cuts, Dropped, Entry
from cnflow.plant.machines import Machine
from cnflow.plant.period import Made, Stored, make_result, method_of
from cnflow.plant.plan import Period, Plan, due_periods, plan
from cnflow.plant.renaming import follow_renaming, refuse_renaming
from cnflow.plant.reporting import Outcome
from cnflow.plant.sources import time_written
from cnflow.plant.spans import Span
from cnflow.plant.store import SET_ASIDE, Store, withdrawal
from cnflow.plant.window import RECENT, Recent, read_recent, window_samples, write_recent
from cnflow.report.words import span
from cnflow.results import layout, write_knots
from cnflow.results.layout import ANY_CHANNEL, SECOND, Tick, period_name
from cnflow.results.methods import mixture
from cnflow.results.selection import tick_range
from cnflow.results.stored_cycles import CYCLES
from cnflow.urls import Url

_LOG = logging.getLogger(__name__)
_MOST_COPIED_BYTES = 2**28
_FRESH_LOOKS = 2  # at a file that is replaced while it is read, before it is left to the next run


def update(
    machine: Machine,
    cluster: Cluster | None = None,
    redo: tuple[Any, Any] | None = None,
    stop: Stop | None = None,
    blocks: Blocks | None = None,
) -> Outcome:
    """Analyse what is new or changed; or, with `redo`, all from its start to its end afresh.

    Failures are not raised but listed in the outcome.
    """
    try:
        run = _Run(machine.revealed(blocks), cluster or Cluster(), redo, stop or Stop())
    except CnflowError as error:
        return Outcome(machine.name, failures=[str(error)])
    try:
        with run.opened():
            run.work()
    except UnreachableError as error:
        run.outcome.failures.append(str(error))
    except (CnflowError, OSError) as error:
        run.outcome.failures.append(explained(run.results, error))
    return run.finished()


class _Run:
    def __init__(
        self, machine: Machine, cluster: Cluster, redo: tuple[Any, Any] | None, stop: Stop
    ) -> None:
        self.machine, self.cluster, self.redo, self.stop = machine, cluster, redo, stop
        self.store = Store(machine.folder, machine.set_aside_days)
        self.files = Files(machine, load=cluster.address is None)
        self.results = layout.machine_folder(machine.remote or machine.output, machine.name)
        self.bucket = (
            Bucket(self.results, machine.folder) if isinstance(self.results, Url) else None
        )
        self._unpublished: list[tuple[Sequence[Made], Counter[str]]] = []
        self.listing, self.outcome = Listing(), Outcome(machine.name)
        self.withdrawn: Counter[str] = Counter()
        self.worst_new, self.surveyed = NO_KNOT, False

    @contextmanager
    def opened(self) -> Iterator[None]:
        if self.bucket is None or self.machine.remote is None:
            self.outcome.notes += follow_renaming(self.machine, self.stop)
            with self.store.opened(self.stop):
                yield
            return
        with self.bucket.held(self.stop):
            if not layout.period_files(self.store.folder):
                refuse_renaming(self.machine, self.machine.remote)
            try:
                with self.store.opened(self.stop):
                    yield
            finally:  # whatever went wrong, the copy is as sound as a local folder would be
                drifts, self.outcome.new_drifts = self.outcome.new_drifts, []
                self.bucket.publish()
                self.outcome.new_drifts = drifts
                self._count()

    def work(self) -> None:
        update_names(self.machine, self.store)
        changes: Counter[str] = Counter()
        while True:
            trusted = known = ledger.known_inputs(self.store.in_order())
            if self.redo and known:
                bounds = tick_range(*self.redo, known[0].kind)
                trusted = [each for each in known if not each.overlaps(*bounds)]
            self.listing, self.surveyed = self.files.survey(known, trusted, self.stop), True
            try:
                return _Pass(self).work() if known or self.listing.present else None
            except UnreadableError as error:
                self.store.discard()
                changes[error.which.name] += 1
                if not error.changed or changes[error.which.name] > _FRESH_LOOKS:
                    self.files.give_up(error)

    def record(self, made: Sequence[Made], withdrawn: Counter[str]) -> None:
        """Count what a commit has changed, as soon as it is stored."""
        self._unpublished.append((made, withdrawn))
        if self.bucket is None or self.bucket.publish(patient=True):
            self._count()

    def _count(self) -> None:
        for made, withdrawn in self._unpublished:
            self.withdrawn += withdrawn
            self.outcome.periods_written += len(made)
            for news in (each.announced for each in made if each.announced is not None):
                self.outcome.first_new = self.outcome.first_new or str(news["time"].values.min())
                self.outcome.new_knots += news.sizes["knot"]
                self.worst_new = max(self.worst_new, ledger.worst_knot(news))
        self._unpublished = []

    def finished(self) -> Outcome:
        outcome, entries = self.outcome, self.store.in_order()
        inputs = [*self.listing.present, *ledger.known_inputs(entries)]
        if dated := [each for each in inputs if each.kind == "M"]:
            outcome.newest = newest_time(dated) / SECOND
        outcome.files, outcome.files_read = len(self.listing.present), len(self.files.opened)
        outcome.samples = sum(each.valid_samples for each in entries)
        outcome.knots = sum(each.knots for each in entries)
        outcome.most_severe = max((each.worst for each in entries), default=NO_KNOT)[1]
        outcome.most_severe_new = self.worst_new[1]
        if self.withdrawn:
            outcome.withdrawn_knots = self.withdrawn.total()
            outcome.withdrawals = [
                withdrawal(self.withdrawn),
                f"the old results are kept in {self.results / SET_ASIDE} until "
                f"{self.store.kept_until}",
            ]
        failures = [*self.store.failures, *self.files.failures, *outcome.failures, *self._too_old()]
        outcome.failures = [
            e.replace(str(self.store.folder), str(self.results)) for e in dict.fromkeys(failures)
        ]
        mixed = mixture(self.machine.name, [(e.start, e.stop, e.methods) for e in entries])
        unused = self._unused_patterns(set().union(*{each.variables for each in inputs}))
        outcome.notes += [*unused, *filter(None, [mixed]), *self.files.notes]
        return outcome

    def _too_old(self) -> list[str]:
        limit, newest = self.machine.max_age, self.outcome.newest
        if limit is None or self.redo or not self.surveyed:
            return []
        if newest is None:  # times that are not dates say nothing of age, but a file's own does
            newest = time_written([self.files.places[each.name] for each in self.listing.present])
        if (age := time.time() - newest) <= limit:
            return []
        found = f"the newest data is {span(age, 's')} old" if newest else "there is no data"
        return [f"{found}, and max_age is {span(limit, 's')}; check that the logger is running"]

    def _unused_patterns(self, variables: set[str]) -> list[str]:
        patterns = {pattern: f"channels.{pattern!r}" for pattern in self.machine.channels}
        patterns |= {p: f"{p!r} in drop" for _, _, own in self.machine.drop for p in own}
        return [
            f"{place} matches no channel; see their names with `cnflow inspect`"
            for pattern, place in patterns.items()
            if variables
            and not named_by(pattern, variables)
            and not named_by(pattern.partition("[")[0], variables)  # some channels of an array
        ]


class _Pass:
    """One walk through the periods that are due, against the ledger as it was at the start."""

    def __init__(self, run: _Run) -> None:
        self.run, self.machine, self.store, self.listing = run, run.machine, run.store, run.listing
        self.entries = run.store.in_order()
        self.kind = (self.listing.present or self.entries)[0].kind
        self.contents: dict[Tick, Content] = {}
        self.made: list[Made] = []
        self.withdrawn: dict[Tick, Counter[str]] = {}
        self.moves = any(each.moved for each in self.listing.revisions)

    @cached_property
    def recent(self) -> Recent:
        if self.moves:
            return Recent()
        return read_recent(self.store.folder / RECENT, self.run.files.reading)

    def work(self) -> None:
        if self.entries and self.entries[0].kind != self.kind:
            for entry in self.entries:
                self.store.remove(entry)
                self.withdrawn[entry.start] = +Counter({rule.MOVED: entry.knots})
            self.entries, self.listing = [], Listing(self.listing.present)
        if self.moves:
            self.store.remove(RECENT)
        planned = self._plan()
        due = due_periods(planned.periods)
        self._update_cycles(
            [(each.start, each.stop) for each in planned.periods if each.start in due]
        )
        stored_cuts = {entry.stop: entry.cuts for entry in self.entries}
        first: Cuts = {ANY_CHANNEL: -np.inf}
        for period in planned.periods:
            plain = {ANY_CHANNEL: period.start}
            before = stored_cuts.get(period.start, plain)
            # Knots may change sides where a cut has moved, so both sides must change together.
            bound = period.tied or (
                first[ANY_CHANNEL] > -np.inf
                and first != before
                and (before != plain or bool(self._starting_in(period, first)))
            )
            if not bound and not self.run.listing.revisions:
                self._commit()
            last = None
            if bound or period.start in due:
                self.run.stop.check()
                last = self._refresh(planned, period, first, bound)
            first = last or stored_cuts.get(period.stop, {ANY_CHANNEL: period.stop})
        self._commit()

    @cached_property
    def dropped(self) -> list[Dropped]:
        try:
            return [
                Dropped(*tick_range(a, b, self.kind), names) for a, b, names in self.machine.drop
            ]
        except OptionError as error:
            raise OptionError(f"drop: {error}") from None

    def _plan(self) -> Plan:
        machine, redo = self.machine, self.run.redo
        backfill = tick_range(*redo, self.kind) if redo else None
        method = method_of(machine)
        return plan(self.entries, self.listing, method, machine.max_support, self.dropped, backfill)

    def _update_cycles(self, due: list[Span]) -> None:
        """Trouble with the cycles does not stop the knots; they stay due."""
        if (options := self.machine.cycles) is None:
            return owe_cycles(self.store.folder, due)
        run, known = self.run, self.listing.unrevised(ledger.known_inputs(self.entries))
        recent = self.recent if due else Recent()
        cycles = CyclePass(
            options, self.store.folder, run.files, self.listing, known, recent, self.dropped,
            self.kind, bool(run.redo), run.stop, run.outcome.notes,
        )  # fmt: skip
        try:
            run.outcome.drifts, new = cycles.work(due).drifts(options.limits)
            run.outcome.new_drifts += new
        except (UnreadableError, UnreachableError):
            raise
        except Exception as error:
            run.outcome.failures.append(explained(self.store.folder / CYCLES, error))

    def _starting_in(self, period: Period, first: Cuts) -> list[Entry]:
        return [each for each in self.entries if first[ANY_CHANNEL] <= each.start < period.stop]

    def _refresh(self, planned: Plan, period: Period, first: Cuts, bound: bool) -> Cuts | None:
        """Stage a period's new result, and return where its knots end."""
        path = self.store.folder / period_name(period.start, self.kind)
        _LOG.info("Analysing %s: %s", self.machine.name, path.stem)
        stored, replaced = self._stored(planned, period), self._starting_in(period, first)
        layers: list[xr.Dataset] = []
        found = Detection()  # with none, the stored knots are carried over
        try:
            if bound or not period.settled:
                layers, found = self._detected(stored)
        except (UnreadableError, ClusterError, OSError):
            raise
        except Exception as error:  # the other periods do not depend on this one
            self.run.outcome.failures.append(explained(path, error))
            in_shape = [(e.start, e.stop) for e in replaced] in ([], [(period.start, period.stop)])
            if in_shape and not bound and not self.listing.revisions:
                return None
        made = make_result(self.machine, stored, found, first, self.run.files.date_order)
        for entry in replaced:
            self.store.remove(entry)
        if made is None:
            return {ANY_CHANNEL: period.stop}
        retrying(partial(write_knots, made.table, self.store.stage(made.entry)))
        self.made.append(made._replace(table=xr.Dataset()))
        for start, reasons in made.withdrawn.items():
            self.withdrawn.setdefault(start, Counter()).update(reasons)
        if period.stop == np.inf and layers:
            start = planned.recent_start
            # To get at the earlier samples of a long text file, the next run would parse it all.
            long_text = any(growth.is_text(e) and e.start < period.low for e in period.present)
            if long_text and sum(each.nbytes for each in layers) <= _MOST_COPIED_BYTES:
                start = period.low
            copy = Recent(start, period.present, [axes.between(e, start, np.inf) for e in layers])
            reading = self.run.files.reading
            retrying(partial(write_recent, copy, reading, self.store.stage(RECENT)))
        elif made.corrected and period.high > self.recent.start:
            self.store.remove(RECENT)  # or the samples from before the correction could return
        return made.entry.cuts

    def _stored(self, planned: Plan, period: Period) -> Stored:
        """A result is read before it is replaced, and kept while later windows reach it."""
        near = [e for e in self.entries if e.start < period.high and e.reach > period.low]
        for entry in near:
            if entry.start not in self.contents:
                read = partial(
                    ledger.read_content, entry, self.store.path(entry), planned.block_width
                )
                self.contents[entry.start] = retrying(read)
        lowest = min(each.low for each in planned.periods if each.start >= period.start)
        for entry in self.entries:
            if entry.reach <= lowest:
                self.contents.pop(entry.start, None)
        results = [(entry, self.contents[entry.start]) for entry in near]
        return Stored(period, results, self.listing, planned.block_width)

    def _detected(self, stored: Stored) -> tuple[list[xr.Dataset], Detection]:
        period, files, cluster = stored.period, self.run.files, self.run.cluster

        def attempt() -> tuple[list[xr.Dataset], Detection]:
            # A cluster's workers read for themselves.
            how = {"load": cluster.address is None, "forced": period.forced}
            layers = window_samples(
                period.low, period.high, period.present, files, self.recent, **how
            )
            found = detect_window(
                layers, self.machine, period, stored.seen, stored.width, cluster.compute
            )
            return layers, found

        try:
            return retrying(attempt, hopeless=(ChangedInputError, UnreadableError))
        except (UnreadableError, ClusterError, UnreachableError):
            raise
        except Exception:
            for each in period.present:
                files.check(each, period.low, period.high)
            raise

    def _commit(self) -> None:
        for start, reasons in self.withdrawn.items():
            if reasons:
                self.store.set_aside(self.store.entries[start], reasons)
        self.store.commit()
        self.run.record(self.made, sum(self.withdrawn.values(), Counter()))
        self.made, self.withdrawn = [], {}
