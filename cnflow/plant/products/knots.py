"""Bring a machine's stored knots up to date.

Workers analyse many periods at once. A period's knots begin where those of the one before end, so
once that is known a second, short task makes its file. The flow only passes cuts and bytes on.
"""

import pickle
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cnflow.channels import axes
from cnflow.errors import ChangedInputError, UnreachableError
from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs import growth
from cnflow.plant.inputs.input import Input, Revision
from cnflow.plant.inputs.opening import Log, UnreadableError
from cnflow.plant.plan import Period
from cnflow.plant.products import rule
from cnflow.plant.products.choice import Choice, Stored
from cnflow.plant.products.detection import Detection, detect_window
from cnflow.plant.products.period import Made, make_result
from cnflow.plant.products.window import Window
from cnflow.plant.products.work import Work
from cnflow.plant.store import ledger
from cnflow.plant.store.ledger import Cuts, Entry
from cnflow.plant.store.outbox import News, withdrawal
from cnflow.plant.store.recent import RECENT, Recent
from cnflow.results.layout import ANY_CHANNEL, Tick, period_name
from cnflow.results.packed import Copy
from cnflow.storage.interruptions import explained, retrying

_MOST_COPIED_BYTES = 2**28


class _Job(NamedTuple):
    """All that a worker needs to analyse one period."""

    machine: Machine
    period: Period
    window: Window | None  # with none, the stored knots are carried over
    results: list[tuple[Entry, Copy]]  # those that reach into the window
    inputs: list[Input]  # of these results
    revisions: list[Revision]
    block_width: Tick
    recent_start: Tick


class _Analysis(NamedTuple):
    last: Cuts  # where the period's knots end
    choice: bytes  # pickled, since only a worker needs to look into it
    recent: bytes
    log: Log


class _Step(NamedTuple):
    period: Period
    bound: bool  # to the step before, with which it must be committed
    replaced: list[Entry]
    recent: bytes


def update_knots(work: Work) -> None:
    _Walk(work).through()


class _Walk:
    def __init__(self, work: Work) -> None:
        self.work, self.store, self.periods = work, work.store, work.plan.periods
        self.withdrawn: dict[Tick, Counter[str]] = defaultdict(Counter)
        self._copies: dict[Entry, Copy] = {}

    def through(self) -> None:
        work, steps = self.work, deque[_Step]()
        for entry in self.store.in_order():
            if entry.kind != work.kind:
                self.store.remove(entry.name)
                self.withdrawn[entry.start] += Counter({rule.MOVED: entry.knots})
        if work.listing.moves:
            self.store.remove(RECENT)
        due = [each for each in self.periods if each.due]
        tasks = (partial(_analyse, self._job(each, not each.settled)) for each in due)
        with (
            closing(work.workers.map(tasks, len(due), "periods")) as analyses,
            closing(work.workers.map(self._finishing(analyses, steps))) as results,
        ):
            for made in results:
                self._stage(steps.popleft(), made)
                # Revised samples leave their old place and take the new one in a single step.
                if steps and not steps[0].bound and not work.listing.revisions:
                    self._commit()
                    work.workers.stop.check()
        self._commit()

    def _finishing(
        self, analyses: Iterator[_Analysis], steps: deque[_Step]
    ) -> Iterator[partial[Made | None]]:
        """The tasks that make the periods' files, in order. Each adds to `steps`."""
        work, first = self.work, {ANY_CHANNEL: -np.inf}
        stored_cuts = {entry.stop: entry.cuts for entry in work.plan.entries}
        lowest = list(accumulate((each.low for each in self.periods[::-1]), min))[::-1]
        for period, low in zip(self.periods, lowest, strict=True):
            self._copies = {e: copy for e, copy in self._copies.items() if e.reach > low}
            plain = {ANY_CHANNEL: period.start}
            before = stored_cuts.get(period.start, plain)
            replaced = work.plan.starting_in(first[ANY_CHANNEL], period.stop)
            # Knots may change sides where a cut has moved, so both sides must change together.
            bound = period.tied or (
                first[ANY_CHANNEL] > -np.inf
                and first != before
                and (before != plain or bool(replaced))
            )
            analysis = next(analyses) if period.due else None
            if bound and (analysis is None or period.settled):
                analysis = work.workers.run(partial(_analyse, self._job(period, True)))
            if analysis:
                work.files.log.add(analysis.log)
                in_shape = [(e.start, e.stop) for e in replaced] in (
                    [],
                    [(period.start, period.stop)],
                )
                if analysis.log.failures and in_shape and not bound and not work.listing.revisions:
                    analysis = None  # the other periods do not depend on this one
            if analysis is None:
                first = stored_cuts.get(period.stop, {ANY_CHANNEL: period.stop})
                continue
            steps.append(_Step(period, bound, replaced, analysis.recent))
            yield partial(_finish, analysis.choice, first, work.files.date_order)
            first = analysis.last

    def _job(self, period: Period, detecting: bool) -> _Job:
        """A result is read before it is replaced, and kept while later windows reach it."""
        work, low, high = self.work, period.low, period.high
        near = work.plan.reaching_into(low, high)
        for entry in near:
            if entry not in self._copies:
                self._copies[entry] = self.store.copy(entry.name)
        return _Job(
            machine=replace(work.machine, source=(), remote=None, table=None),  # which hold secrets
            period=period,
            window=work.window(low, high, period.forced) if detecting else None,
            results=[(entry, self._copies[entry]) for entry in near],
            inputs=work.listing.unrevised(ledger.known_inputs(near)),
            revisions=[e for e in work.listing.revisions if e.former.overlaps(low, high)],
            block_width=work.plan.block_width,
            recent_start=work.plan.recent_start,
        )

    def _stage(self, step: _Step, made: Made | None) -> None:
        for entry in step.replaced:
            self.store.remove(entry.name)
        if made is None:
            return
        self.store.stage(made.entry.name, made.content, made.entry)
        self.work.outbox.add(made.news)
        for start, reasons in made.withdrawn.items():
            self.withdrawn[start] += reasons
        if step.recent:
            self.store.stage(RECENT, step.recent)
        elif made.corrected and step.period.high > self.work.recent.start:
            self.store.remove(RECENT)  # or the samples from before the correction could return

    def _commit(self) -> None:
        for start, reasons in self.withdrawn.items():
            if reasons:
                self.store.set_aside(period_name(start), withdrawal(reasons))
        self.work.outbox.add(News(withdrawn=sum(self.withdrawn.values(), Counter())))
        self.work.commit()
        self.withdrawn.clear()


def _analyse(job: _Job) -> _Analysis:
    results = [(entry, ledger.read_content(entry, copy)) for entry, copy in job.results]
    stored = Stored(job.period, results, job.inputs, job.revisions, job.block_width)
    found, recent, log = Detection(), b"", job.window.files.log if job.window else Log()
    try:
        if job.window:
            found, recent = _detected(job, job.window, stored)
    except (UnreadableError, UnreachableError, OSError):
        raise
    except Exception as error:
        log.failures.append(explained(job.machine.folder / period_name(job.period.start), error))
    choice = Choice(job.machine, stored, found) if results or found.columns else None
    last = choice.last if choice else {ANY_CHANNEL: job.period.stop}
    return _Analysis(last, pickle.dumps(choice), recent, log)


def _detected(job: _Job, window: Window, stored: Stored) -> tuple[Detection, bytes]:
    """The knots; and of the newest period, a copy of the samples that the next run will need."""
    period = job.period

    def attempt() -> tuple[Detection, bytes]:
        layers = window.layers()
        found = detect_window(layers, job.machine, period, stored.seen, stored.width)
        if period.stop < np.inf or not layers:
            return found, b""
        # To get at the earlier samples of a long text file, the next run would parse it all.
        long_text = any(growth.is_text(e) and e.start < period.low for e in period.present)
        whole = long_text and sum(each.nbytes for each in layers) <= _MOST_COPIED_BYTES
        start = period.low if whole else job.recent_start
        newest = [axes.between(each, start, np.inf) for each in layers]
        return found, Recent.of(start, period.present, window.files.reading, newest).content

    with window.blaming_files():
        return retrying(attempt, hopeless=(ChangedInputError, UnreadableError))


def _finish(choice: bytes, first: Cuts, date_order: str | None) -> Made | None:
    chosen = pickle.loads(choice)
    return make_result(chosen, first, date_order) if chosen else None
