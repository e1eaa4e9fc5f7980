"""What all products work with during one pass over a machine's record.

A product is a function of a `Work`. It has workers make its tables from `window`s of samples and
reconcile them with copies of the stored ones; then it stages the files that come back, and commits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs.input import Listing, Timeline
from cnflow.plant.inputs.opening import Files
from cnflow.plant.outcome import Outcome
from cnflow.plant.plan import Plan
from cnflow.plant.products.window import Window
from cnflow.plant.store.folder import Store
from cnflow.plant.store.ledger import Dropped
from cnflow.plant.store.outbox import Outbox
from cnflow.plant.store.recent import Recent
from cnflow.results.layout import Tick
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
