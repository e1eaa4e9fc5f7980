"""The results in one machine's folder, while a run holds its lock."""

import json
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from filelock import BaseFileLock, FileLock, Timeout

from cnflow.atomic import remove_leftovers, replacing
from cnflow.errors import CnflowError, InputError
from cnflow.plant import seams
from cnflow.plant.grid import Period
from cnflow.plant.results import (
    NO_KNOT,
    Result,
    read_columns,
    read_result,
    worst_knot,
    write_result,
)
from cnflow.plant.retry import retrying
from cnflow.plant.stop import Stop
from cnflow.results import layout
from cnflow.results.columns import Columns
from cnflow.results.layout import Tick
from cnflow.results.netcdf import NewerFormatError

LOCK_PATIENCE = 600  # seconds to wait for another run, before leaving the machine to it
_LOCK_ATTEMPT = 0.25  # seconds


class Stock:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.results: dict[Tick, Result] = {}  # by start
        self.failures: list[str] = []
        self.written: set[Path] = set()
        self.replaced_until: Tick = -np.inf  # how far the results that were replaced had reached
        self.new_knots, self.worst_new, self.first_new = 0, NO_KNOT, ""
        self._replaced_knots: list[tuple[Tick, pd.DataFrame]] = []

    @contextmanager
    def locked(self, stop: Stop) -> Iterator[None]:
        """Read the results under a lock, which the operating system frees if its holder dies."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with _acquired(FileLock(self.folder / ".lock"), stop):
            remove_leftovers(self.folder)
            for start, path in layout.period_files(self.folder):
                self._read(start, path)
            yield
            self._list_sample_counts()

    def put(
        self, period: Period, result: Result, table: xr.Dataset, steps: dict[str, float]
    ) -> None:
        """Store a period's table in place of all that start in it.

        Those are removed first: a crash may leave knots missing until the next run, never double.
        """
        self._forget_sample_counts()
        for start in [start for start in self.results if period.start <= start < period.stop]:
            self._retire(start, remove=start != period.start)
        retrying(partial(write_result, result, table))
        self.results[period.start] = result
        self.written.add(result.path)
        self._count_new(period, table, steps)

    def drop_before(self, first: Tick) -> None:
        """Remove results from before the record's start, which a corrected file has moved."""
        for start in [start for start in self.results if start < first]:
            self._forget_sample_counts()
            self._retire(start, remove=True)

    def clear(self) -> None:
        """Remove all results, to make them again on another kind of time axis."""
        self._forget_sample_counts()
        while self.results:
            self.results.popitem()[1].path.unlink()

    def _retire(self, start: Tick, remove: bool) -> None:
        end = self.results[start].end
        self._replaced_knots.append((end, self.columns(start).knots))
        self.replaced_until = max(self.replaced_until, end)
        if remove:
            self.results.pop(start).path.unlink()

    def columns(self, start: Tick) -> Columns:
        return retrying(partial(read_columns, self.results[start].path))

    def _count_new(self, period: Period, table: xr.Dataset, steps: dict[str, float]) -> None:
        """A knot that more samples have merely moved a little is not new."""
        self._replaced_knots = [each for each in self._replaced_knots if each[0] >= period.start]
        if self._replaced_knots:
            known = seams.reach_spans(pd.concat([old for _, old in self._replaced_knots]), steps)
            table = table.isel(knot=~seams.within(Columns.of(table).knots, known))
        if table.sizes["knot"] and not self.new_knots:
            self.first_new = str(table["time"].values.min())
        self.new_knots += table.sizes["knot"]
        self.worst_new = max(self.worst_new, worst_knot(table))

    def _read(self, start: Tick, path: Path) -> None:
        try:
            self.results[start] = retrying(partial(read_result, path))
        except InputError as error:
            out_of_reach = getattr(error.__cause__, "errno", None)  # and so perhaps sound
            if out_of_reach or isinstance(error, NewerFormatError):
                raise
            self._forget_sample_counts()
            aside = path.replace(path.with_suffix(".damaged"))
            self.failures.append(
                f"{path} was damaged; it is now {aside.name}, and is made again from the inputs "
                "that still exist"
            )

    def _forget_sample_counts(self) -> None:
        """Before any change to the results, so that a crash cannot leave the list stale."""
        (self.folder / layout.SAMPLE_COUNTS).unlink(missing_ok=True)

    def _list_sample_counts(self) -> None:
        path = self.folder / layout.SAMPLE_COUNTS
        if self.results and not path.exists():
            counts = {each.path.name: each.sample_counts for each in self.results.values()}
            with replacing(path) as temporary:
                temporary.write_text(json.dumps(counts))


def _acquired(lock: BaseFileLock, stop: Stop) -> AbstractContextManager[object]:
    deadline = time.monotonic() + LOCK_PATIENCE
    while time.monotonic() < deadline:
        stop.check()
        with suppress(Timeout):
            return lock.acquire(_LOCK_ATTEMPT)
    raise CnflowError("another run is still working here; let it finish")
