"""A machine's files during one run: found, described, and kept open while they are needed."""

import json
import os
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from cnflow.errors import CnflowError, InputError, MissingInputError
from cnflow.plant import axes
from cnflow.plant.config import Machine
from cnflow.plant.inputs import Input, describe, digest
from cnflow.plant.retry import retrying
from cnflow.plant.stop import Stop
from cnflow.readers import open_recording
from cnflow.readers.reading import AmbiguousDatesError
from cnflow.readers.sources.files import expand, fingerprint
from cnflow.results.layout import AXIS_NAMES

SMALL_BYTES = 2**26  # up to here, plain arrays are quicker than a dask graph
_KEPT_BYTES = 2**28  # of open files, so that describing and detecting share one reading
_KEPT_FILES = 256  # well below the usual limit on open files


class UnreadableError(InputError):
    """A file that had been described cannot be read after all."""

    def __init__(self, which: Input, cause: Exception) -> None:
        super().__init__(explained(which.name, cause))
        self.which = which


def explained(subject: object, error: BaseException) -> str:
    """One line that names the file or folder and the cause."""
    text = " ".join(str(error).split())
    if not isinstance(error, CnflowError | OSError):
        text = f"{type(error).__name__}: {text}"
    return text if str(subject) in text else f"{subject}: {text}"


class Files:
    def __init__(self, machine: Machine) -> None:
        self.failures: list[str] = []
        self.notes: dict[str, None] = {}  # a set that keeps its order
        self.opened: set[str] = set()
        self._machine = machine
        self._reading = digest(machine.read)
        self.date_order: str | None = None
        self._kept: OrderedDict[str, xr.Dataset] = OrderedDict()

    def survey(self, known: list[Input], trusted: Iterable[Input], stop: Stop) -> list[Input]:
        """Describe the usable files, in the order of their names. `trusted` ones stay shut."""
        versions = {(each.name, each.fingerprint, each.reading): each for each in trusted}
        self._learn_date_order(known)
        found: dict[Path, Input | None] = dict.fromkeys(self._paths())
        ambiguous = []
        for path in found:
            stop.check()
            with self._noting_failure(path):
                try:
                    found[path] = retrying(partial(self._described, path, versions))
                except AmbiguousDatesError:
                    ambiguous.append(path)
        # A day's file from the first twelve days of a month takes its order from the others.
        self._learn_date_order([*known, *filter(None, found.values())])
        for path in ambiguous:
            stop.check()
            with self._noting_failure(path):
                found[path] = retrying(partial(self._described, path, versions))
        return self._of_one_kind(list(filter(None, found.values())), known)

    def open(self, which: Input, load: bool) -> xr.Dataset:
        """The file on the machine's clock; in memory if `load` is set and it is small."""

        def opened() -> xr.Dataset:
            data = self._open(which.name)
            return data.load() if load and data.nbytes <= SMALL_BYTES else data

        try:
            return axes.on_clock(retrying(opened), which.shift)
        except Exception as error:
            raise UnreadableError(which, error) from error

    def check(self, which: Input, low: float, high: float) -> None:
        """Read a stretch of a file through, to learn whether it is the cause of a failure."""
        data = self.open(which, load=False)
        try:
            values = axes.between(data, low, high).data_vars.values()
            dask.compute([np.isnan(each.data).sum() for each in values])
        except Exception as error:
            raise UnreadableError(which, error) from error

    def note(self, data: xr.Dataset) -> None:
        """Pass on what was guessed, skipped or repaired in reading or joining `data`."""
        self.notes |= dict.fromkeys(json.loads(data.attrs.get("cnflow_notes", "[]")))

    def _paths(self) -> Iterator[Path]:
        results = os.path.join(os.path.normpath(self._machine.output), "")  # noqa: PTH118
        for pattern in self._machine.source:
            try:
                paths = [os.path.normpath(path) for path in expand(pattern)]
            except (MissingInputError, OSError) as error:
                self.failures.append(str(error))
                continue
            # A wide pattern must not feed the results back in.
            yield from (
                Path(p) for p in paths if not p.startswith(results) or pattern.startswith(results)
            )

    def _described(self, path: Path, versions: dict[tuple[str, str, str], Input]) -> Input:
        # The fingerprint is taken first, so that a change during reading shows next time.
        key = (str(path), fingerprint(path), self._reading)
        if key in versions:
            return versions[key]
        self._kept.pop(str(path), None)
        return describe(*key, axes.on_clock(self._open(str(path))))

    def _open(self, name: str) -> xr.Dataset:
        if name not in self._kept:
            try:
                data = open_recording(name, **self._machine.read)
            except AmbiguousDatesError:
                if self.date_order is None:
                    raise
                data = open_recording(name, **self._machine.read, date_order=self.date_order)
            if name not in self.opened:
                self.note(data)
            self.opened.add(name)
            self._kept[name] = data
            sizes = [each.nbytes for each in self._kept.values()]
            while len(sizes) > _KEPT_FILES or sum(sizes[:-2]) > _KEPT_BYTES:
                self._kept.popitem(last=False)
                del sizes[0]
        self._kept.move_to_end(name)
        return self._kept[name]

    def _learn_date_order(self, inputs: Iterable[Input]) -> None:
        orders = {each.date_order for each in inputs if each.reading == self._reading} - {None}
        self.date_order = orders.pop() if len(orders) == 1 else None

    def _of_one_kind(self, inputs: list[Input], known: list[Input]) -> list[Input]:
        """Leave out files whose kind of time is not that of the results, or of most samples."""
        if not inputs:
            return inputs
        kind = max(AXIS_NAMES, key=lambda k: sum(each.samples for each in inputs if each.kind == k))
        # Other reading options may change the kind, if every result can be made again.
        names = {each.name for each in inputs if each.kind == kind}
        if any(each.name not in names or each.reading == self._reading for each in known):
            kind = known[0].kind
        self.failures += [
            f"{each.name} has {AXIS_NAMES[each.kind]} as times, but this machine's record has "
            f"{AXIS_NAMES[kind]}; leave it out of source, or move {self._machine.folder} away"
            for each in inputs
            if each.kind != kind
        ]
        return [each for each in inputs if each.kind == kind]

    @contextmanager
    def _noting_failure(self, path: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever one file does, the others are still analysed
            self.failures.append(explained(path, error))
