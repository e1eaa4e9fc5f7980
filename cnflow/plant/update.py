"""Bring one machine's results up to date with its files.

A period's result is a function of the samples in its window, the options, and the place where
the period before it ended. It is made again when any of those differs from what it records.
"""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import CnflowError
from cnflow.patterns import named_by
from cnflow.plant import axes, plan, seams, spans
from cnflow.plant.cluster import Cluster, ClusterError
from cnflow.plant.config import Machine
from cnflow.plant.files import Files, UnreadableError, explained
from cnflow.plant.grid import Grid, Period
from cnflow.plant.inputs import Catalogue, Input, digest, newest_time
from cnflow.plant.outcome import Outcome
from cnflow.plant.period import Analysis, analyse
from cnflow.plant.recent import Recent
from cnflow.plant.results import NO_KNOT, Result, period_table, summarised
from cnflow.plant.retry import retrying
from cnflow.plant.salvage import Salvage, held_cuts, without_false_gaps
from cnflow.plant.stock import Stock
from cnflow.plant.stop import Stop
from cnflow.plant.window import lost_spans, window_samples
from cnflow.results.layout import SECOND, Tick, period_name
from cnflow.results.selection import tick_range

_LOG = logging.getLogger(__name__)


def update(
    machine: Machine,
    cluster: Cluster | None = None,
    redo: tuple[Any, Any] | None = None,
    stop: Stop | None = None,
) -> Outcome:
    """Analyse what is new or changed; or, with `redo`, all from its start to its end afresh.

    Failures are not raised but listed in the outcome.
    """
    run = _Run(machine, cluster or Cluster(), redo, stop or Stop())
    try:
        with run.stock.locked(run.stop):
            run.work()
    except (CnflowError, OSError) as error:
        run.failures.append(explained(machine.folder, error))
    return run.outcome()


class _Run:
    def __init__(
        self, machine: Machine, cluster: Cluster, redo: tuple[Any, Any] | None, stop: Stop
    ) -> None:
        self.machine, self.cluster, self.redo, self.stop = machine, cluster, redo, stop
        self.stock, self.recent = Stock(machine.folder), Recent(machine.folder)
        self.files, self.catalogue = Files(machine), Catalogue([], [])
        self.failures: list[str] = []

    def work(self) -> None:
        trusted = known = [each for result in self.stock.results.values() for each in result.inputs]
        if self.redo and known:
            bounds = tick_range(*self.redo, known[0].kind)
            trusted = [each for each in known if not each.overlaps(*bounds)]
        present = self.files.survey(known, trusted, self.stop)
        if present and known and present[0].kind != known[0].kind:
            self.recent.remove()
            self.stock.clear()
            known = []
        self.catalogue = Catalogue(present, known)
        while self.catalogue.inputs:
            try:
                return self._refresh_periods()
            except UnreadableError as error:
                self.failures.append(str(error))
                self.catalogue.lose(error.which)

    def outcome(self) -> Outcome:
        results, inputs = self.stock.results.values(), self.catalogue.inputs
        dated = inputs and inputs[0].kind == "M"
        variables = {name for names in {each.variables for each in inputs} for name in names}
        unused = [
            f"channels.{pattern!r} matches no channel; see their names with `cnflow inspect`"
            for pattern in self.machine.channels
            if variables
            and not named_by(pattern, variables)
            and not named_by(pattern.partition("[")[0], variables)  # some channels of an array
        ]
        failures = [*self.stock.failures, *self.files.failures, *self.failures]
        return Outcome(
            machine=self.machine.name,
            files=len(self.catalogue.present),
            files_read=len(self.files.opened),
            periods_written=len(self.stock.written),
            samples=sum(each.valid_samples for each in results),
            knots=sum(each.knots for each in results),
            new_knots=self.stock.new_knots,
            first_new=self.stock.first_new,
            most_severe=max((each.worst for each in results), default=NO_KNOT)[1],
            most_severe_new=self.stock.worst_new[1],
            newest=newest_time(inputs) / SECOND if dated else None,
            failures=list(dict.fromkeys(failures)),
            notes=[*unused, *self.files.notes],
        )

    def _refresh_periods(self) -> None:
        grid = Grid(self.catalogue.inputs, self.machine.max_support)
        low, high = tick_range(*self.redo, grid.kind) if self.redo else (-np.inf, np.inf)
        periods = plan.periods(grid, self.catalogue, self.recent, self.stock.results)
        self.stock.drop_before(periods[0].start)
        before: Result | None = None
        for period in periods:
            self.stop.check()
            chosen = period.start < high and period.stop > low
            path = self.machine.folder / period_name(period.start, grid.kind)
            if chosen or self._disturbed(period, before):
                forced = chosen and self.redo is not None and path not in self.stock.written
                try:
                    self._refresh(grid, period, path, plan.first_cuts(period, before), forced)
                except (UnreadableError, ClusterError, OSError):
                    raise
                except Exception as error:  # the other periods do not depend on this one
                    self.failures.append(explained(path, error))
            before = self.stock.results.get(period.start, before)

    def _disturbed(self, period: Period, before: Result | None) -> bool:
        """Beyond its range, a backfill mends only what it may have moved or cut off."""
        follows = before is not None and before.path in self.stock.written
        cut_off = period.start < self.stock.replaced_until
        return cut_off or (follows and period.start in self.stock.results)

    def _refresh(
        self, grid: Grid, period: Period, path: Path, first: seams.Cuts, forced: bool
    ) -> None:
        machine, earlier = self.machine, self.stock.results.get(period.start)
        inputs = self.catalogue.overlapping(period.low, period.high)
        recipe = self._recipe(period, first, inputs)
        if earlier and earlier.recipe == recipe and not forced:
            present = {each.version for each in inputs if each in self.catalogue.present}
            if present.isdisjoint(earlier.lacking):
                return
        lost = lost_spans(self.catalogue, self.recent, period.low, period.high)
        if plan.is_final(period, earlier, inputs, lost):
            return
        _LOG.info("Analysing %s: %s", machine.name, path.stem)
        data, found = self._analysed(period, forced)
        found = without_false_gaps(found, lost)
        if earlier and lost:
            salvage = Salvage(earlier, self.stock.columns(period.start), lost, inputs)
            found = salvage.added_to(found, data, period, machine.max_support)
        last = seams.cuts_at(period.stop, period.furthest_cut, found.columns.knots, found.steps)
        last = held_cuts(last, earlier, lost)
        knots = seams.between_cuts(found.columns.knots, first, last)
        columns = found.columns._replace(knots=knots)
        table = period_table(machine, columns, inputs, self.files.date_order)
        if period.stop == np.inf:
            self._copy_recent(data, grid.recent_start(period))
        result = summarised(table, path, recipe, inputs, [each.version for each in lost], last)
        self.stock.put(period, result, table, found.steps)

    def _recipe(self, period: Period, first: seams.Cuts, inputs: list[Input]) -> str:
        versions = [each.version for each in inputs]
        options = [self.machine.detect, list(self.machine.channels.items())]
        return digest([period.low, period.stop, period.high, first, versions, options])

    def _analysed(self, period: Period, afresh: bool) -> tuple[xr.Dataset, Analysis]:
        def attempt() -> tuple[xr.Dataset, Analysis]:
            sources = (self.catalogue, self.files, self.recent)
            load = self.cluster.address is None  # a cluster's workers read for themselves
            data = window_samples(*sources, period.low, period.high, load=load, afresh=afresh)
            return data, analyse(data, self.machine, period, self.cluster.compute)

        try:
            return retrying(attempt)
        except (UnreadableError, ClusterError):
            raise
        except Exception:
            for each in self.catalogue.overlapping(period.low, period.high):
                if each in self.catalogue.present:
                    self.files.check(each, period.low, period.high)
            raise

    def _copy_recent(self, data: xr.Dataset, start: Tick) -> None:
        lost = lost_spans(self.catalogue, self.recent, start, np.inf)
        start = max([start, *(spans.after(times[-1][1]) for times in lost.values())])
        inputs = self.catalogue.overlapping(start, np.inf)
        retrying(partial(self.recent.replace, axes.between(data, start, np.inf), start, inputs))
