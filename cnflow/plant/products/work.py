"""What all products work with during one pass over a machine's record.

A product is a function of a `Work`. It has workers make its tables from `window`s of samples and
reconcile them with copies of the stored ones; then it stages the files that come back, and commits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs.input import Listing, Timeline
from cnflow.plant.inputs.opening import Files
from cnflow.plant.outcome import Outcome
from cnflow.plant.plan import Plan
from cnflow.plant.products.window import Window
from cnflow.plant.store.folder import Store
from cnflow.plant.store.ledger import Dropped, known_inputs
from cnflow.plant.store.outbox import Outbox
from cnflow.plant.store.recent import Recent
from cnflow.results import spans
from cnflow.results.layout import SECOND, Tick
from cnflow.results.selection import tick_range
from cnflow.results.spans import Span
from cnflow.workers.share import Workers


@dataclass
class Work:
    machine: Machine
    workers: Workers
    store: Store
    outbox: Outbox
    outcome: Outcome
    files: Files
    commit: Callable[[], None]  # what is staged in the store and the outbox
    listing: Listing
    kind: str  # of the time axis
    dropped: Sequence[Dropped]
    plan: Plan  # its entries are the ledger as it was when the pass began

    @cached_property
    def present(self) -> Timeline:
        return Timeline(self.listing.present)

    @cached_property
    def recent(self) -> Recent:
        return Recent() if self.listing.moves else Recent.stored(self.store, self.files.reading)

    @cached_property
    def at_hand(self) -> list[Span]:
        """The times of the samples that can be read."""
        recent, present = self.recent, self.listing.present
        copied = spans.clipped((s for e in recent.inputs for s in e.covered), recent.start, np.inf)
        return spans.united([*copied, *(s for each in present for s in each.covered)])

    @cached_property
    def newest(self) -> Tick:
        inputs = [*self.listing.present, *known_inputs(self.plan.entries[-1:])]
        return max(each.end for each in inputs)

    @cached_property
    def overhauls(self) -> list[Tick]:
        given = self.machine.cycles.overhauls if self.machine.cycles else ()
        starts = sorted(tick_range(each, None, self.kind)[0] for each in given)
        return [each // SECOND * SECOND if self.kind == "M" else each for each in starts]

    def window(self, low: Tick, high: Tick, forced: bool) -> Window:
        present = self.present.overlapping(low, high)
        copied = high > self.recent.start and low < self._reach
        recent = self.recent if copied else Recent()
        files = self.files.for_task(each.name for each in present)
        return Window(low, high, present, files, recent, forced)

    @cached_property
    def _reach(self) -> Tick:
        return max((entry.reach for entry in self.plan.entries), default=float("inf"))


Product = Callable[[Work], None]
