"""Bring one machine's results up to date with its files. One Prefect task does this.

Under the `store`'s lock, workers describe the new `inputs`, and the `plan` says which periods are
due. Each of the `products` then has workers make its files, and commits them in order. At last,
what the commits have put into the outbox is delivered.
"""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from cnflow.display.words import span
from cnflow.errors import CnflowError, OptionError, UnreachableError
from cnflow.patterns import named_by
from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs.input import Input, Listing, newest_time
from cnflow.plant.inputs.listing import list_inputs
from cnflow.plant.inputs.opening import Files, UnreadableError
from cnflow.plant.inputs.pulse import pulse_of
from cnflow.plant.inputs.sources import time_written
from cnflow.plant.outcome import Outcome
from cnflow.plant.plan import plan
from cnflow.plant.products.choice import method_of
from cnflow.plant.products.cycles import update_cycles
from cnflow.plant.products.findings import update_findings
from cnflow.plant.products.knots import update_knots
from cnflow.plant.products.other_sensors import without_other_sensors
from cnflow.plant.products.silence import with_silence
from cnflow.plant.products.windows import update_windows
from cnflow.plant.products.work import Product, Work
from cnflow.plant.store import ledger
from cnflow.plant.store.folder import SET_ASIDE, Store
from cnflow.plant.store.input_names import update_names
from cnflow.plant.store.ledger import NO_KNOT, Dropped
from cnflow.plant.store.outbox import DRIFT_EVENT, Message, News, Outbox
from cnflow.plant.store.renaming import follow_renaming, refuse_renaming
from cnflow.results import layout
from cnflow.results.bucket import Bucket
from cnflow.results.findings import FINDINGS
from cnflow.results.layout import SECOND
from cnflow.results.methods import mixture
from cnflow.results.packed import DamagedError
from cnflow.results.selection import tick_range
from cnflow.storage.interruptions import Stop, explained
from cnflow.storage.placeholders import Blocks
from cnflow.storage.urls import Url
from cnflow.workers.cluster import Cluster, ClusterError
from cnflow.workers.share import Workers

PRODUCTS: dict[str, Product] = {
    "its cycles": update_cycles,
    "its windows": update_windows,
    "its findings": update_findings,
    "its knots": update_knots,
}
_FRESH_LOOKS = 2  # at a file that is replaced while it is read, before it is left to the next run


class Listener:
    """Whoever is told of a run. This one is content with the outcome."""

    def deliver(self, messages: list[Message]) -> None:
        """Raises `CnflowError` unless all have arrived."""

    def show_progress(self, text: str) -> None:
        pass


def update(
    machine: Machine,
    cluster: Cluster | None = None,
    redo: tuple[Any, Any] | None = None,
    stop: Stop | None = None,
    blocks: Blocks | None = None,
    listener: Listener | None = None,
    silent: bool | None = None,
) -> Outcome:
    """Analyse what is new or changed; or, with `redo`, all from its start to its end afresh.

    With `silent`, only note whether its logger has fallen silent. Failures are not raised,
    but listed in the outcome.
    """
    try:
        machine, listener = machine.revealed(blocks), listener or Listener()
    except CnflowError as error:
        return Outcome(machine.name, failures=[str(error)])
    with ExitStack() as stack:
        cluster = cluster or stack.enter_context(Cluster())
        workers = Workers(cluster, stop or Stop(), listener.show_progress)
        run = _Run(
            machine, workers, Files(stack.enter_context(workers.in_use()), machine.read), redo
        )
        with run.noting_failure(), run.opened():
            with run.noting_failure():
                run.work() if silent is None else run.note_silence(silent)
            with run.noting_failure():
                run.deliver(listener)
            run.note_condition(silent is None)
        return run.finished()


class _Run:
    def __init__(
        self, machine: Machine, workers: Workers, files: Files, redo: tuple[Any, Any] | None
    ) -> None:
        self.machine, self.workers, self.files, self.redo = machine, workers, files, redo
        self.store = Store(machine.folder, machine.set_aside_days)
        self.results = layout.machine_folder(machine.remote or machine.output, machine.name)
        self.bucket = (
            Bucket(self.results, machine.folder) if isinstance(self.results, Url) else None
        )
        aside = (
            f"the old results are kept in {self.results / SET_ASIDE} until {self.store.kept_until}"
        )
        self.outbox, self.outcome = Outbox(self.store, aside), Outcome(machine.name)
        self.listing: Listing | None = None
        self.is_cut_off = False  # then what else is out of reach is no news

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except UnreachableError as error:
            self.outcome.failures += [] if self.is_cut_off else [str(error)]
            self.is_cut_off = True
        except (CnflowError, OSError) as error:
            self.outcome.failures.append(explained(self.results, error))

    @contextmanager
    def opened(self) -> Iterator[None]:
        stop = self.workers.stop
        with ExitStack() as stack:
            if self.bucket and self.machine.remote:
                stack.enter_context(self.bucket.held(stop))
                if not layout.period_files(self.store.folder):
                    refuse_renaming(self.machine, self.machine.remote)
                # Whatever goes wrong, the copy is as sound as a local folder would be.
                stack.callback(self.bucket.publish)
            else:
                self.outcome.notes += follow_renaming(self.machine, stop)
            yield stack.enter_context(self.store.opened(stop))

    def work(self) -> None:
        looks: Counter[str] = Counter()
        left_out: set[str] = set()
        while True:
            try:
                return self._pass(left_out)
            except DamagedError as error:
                looks[name := error.args[0]] += 1
                if looks[name] > 1:  # so it is not the file, since that has been made again
                    raise CnflowError(
                        f"a worker cannot read {name}; give all the same cnflow"
                    ) from None
                self.store.put_away(name)
            except UnreadableError as error:
                looks[error.name] += 1
                if not error.changed or looks[error.name] > _FRESH_LOOKS:
                    left_out.add(error.name)
                    self.outcome.failures.append(error.message)
            finally:
                self.outbox.discard()

    def deliver(self, listener: Listener) -> None:
        if messages := self.outbox.waiting():
            if self.bucket:  # nobody is told of what is not yet stored
                self.bucket.publish()
            drifts = (each.payload["findings"] for each in messages if each.event == DRIFT_EVENT)
            self.outcome.new_drifts = [sentence for each in drifts for sentence in each]
            try:
                listener.deliver(messages)
            except CnflowError:
                self.outbox.keep(messages)
                raise
            self.outbox.clear()

    def note_silence(self, is_silent: bool) -> None:
        condition, news = with_silence(self.store.condition(), self._dated_inputs(), is_silent)
        self.store.stage(FINDINGS, condition.packed())
        self.outbox.add(News(findings=tuple(map(condition.fields, news))))
        self._commit()

    def note_condition(self, with_failures: bool) -> None:
        """``cnflow status`` must not call a machine well whose run has failed."""
        condition, outcome = self.store.condition(), self.outcome
        if with_failures and (failures := self._failures()) != condition.failures:
            with suppress(*[OSError] * bool(failures)):  # a full disk is among them already
                self.store.stage(FINDINGS, replace(condition, failures=failures).packed())
                self.store.commit()
        outcome.drifts = [each.sentence for each in condition.open]
        outcome.findings = list(map(condition.fields, condition.open))
        if dated := self._dated_inputs():
            outcome.pulse = pulse_of(dated, condition)

    def _inputs(self) -> list[Input]:
        present = self.listing.present if self.listing else ()
        return [*present, *ledger.known_inputs(self.store.in_order())]

    def _dated_inputs(self) -> list[Input]:
        return [each for each in self._inputs() if each.kind == "M"]

    def _failures(self) -> list[str]:
        found = [*self.store.failures, *self.files.log.failures, *self.outcome.failures]
        causes = {each.partition(": ")[2] for each in found}  # two products may meet the same
        folder = str(self.store.folder)
        return [
            e.replace(folder, str(self.results)) for e in dict.fromkeys(found) if e not in causes
        ]

    def _pass(self, left_out: set[str]) -> None:
        machine, store, files = self.machine, self.store, self.files
        update_names(machine, store)
        entries = store.in_order()
        trusted = known = ledger.known_inputs(entries)
        if self.redo and known:
            bounds = tick_range(*self.redo, known[0].kind)
            trusted = [each for each in known if not each.overlaps(*bounds)]
        listing = list_inputs(machine, files, self.workers, known, trusted, left_out)
        self.listing = listing = without_other_sensors(listing, files, store, self.workers)
        if not (known or listing.present):
            return
        kind = (listing.present or entries)[0].kind
        if entries and entries[0].kind != kind:
            entries, listing = [], Listing(listing.present)
        try:
            dropped = [Dropped(*tick_range(a, b, kind), names) for a, b, names in machine.drop]
        except OptionError as error:
            raise OptionError(f"drop: {error}") from None
        backfill = tick_range(*self.redo, kind) if self.redo else None
        planned = plan(entries, listing, method_of(machine), machine.max_support, dropped, backfill)
        shared = self.workers, store, self.outbox, self.outcome, files, self._commit
        work = Work(machine, *shared, listing, kind, dropped, planned)
        for name, product in PRODUCTS.items():
            try:
                product(work)
            except (UnreadableError, DamagedError, UnreachableError, ClusterError, OSError):
                raise
            except Exception as error:  # it stays due, and the other products do not depend on it
                self.outbox.discard()
                self.workers.stop.check()
                self.outcome.failures.append(f"{name}: {explained(self.results, error)}")

    def _commit(self) -> None:
        self.outbox.commit()
        if self.bucket:
            self.bucket.publish(patient=True)

    def finished(self) -> Outcome:
        outcome, entries, log = self.outcome, self.store.in_order(), self.files.log
        present = self.listing.present if self.listing else ()
        inputs = self._inputs()
        if dated := self._dated_inputs():
            outcome.newest = newest_time(dated) / SECOND
        outcome.files, outcome.files_read = len(present), len(log.opened)
        outcome.samples = sum(each.valid_samples for each in entries)
        outcome.knots = sum(each.knots for each in entries)
        outcome.most_severe = max((each.worst for each in entries), default=NO_KNOT)[1]
        told = self.outbox.committed
        outcome.periods_written, outcome.new_knots = told.periods, told.knots
        outcome.most_severe_new, outcome.withdrawn_knots = told.worst[1], told.withdrawn.total()
        if outcome.most_severe_new and dated and self.files.options.get("timezone"):
            outcome.most_severe_new += " UTC"  # it is printed beside findings on the local clock
        outcome.withdrawals = self.outbox.withdrawals(told)
        outcome.failures = [*self._failures(), *self._too_old()]
        mixed = mixture(self.machine.name, [(e.start, e.stop, e.methods) for e in entries])
        unused = self._unused_patterns(set().union(*{each.variables for each in inputs}))
        outcome.notes = list(
            dict.fromkeys([*outcome.notes, *unused, *filter(None, [mixed]), *log.notes])
        )
        return outcome

    def _too_old(self) -> list[str]:
        limit, newest = self.machine.max_age, self.outcome.newest
        if limit is None or self.redo or self.listing is None:
            return []
        if newest is None:  # times that are not dates say nothing of age, but a file's own does
            newest = time_written([self.files.place(each.name) for each in self.listing.present])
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
