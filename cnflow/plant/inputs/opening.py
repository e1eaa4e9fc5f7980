"""Open a machine's inputs, in whichever process a task runs."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from cnflow.channels import axes
from cnflow.channels.digests import begins_with
from cnflow.errors import ChangedInputError, UnreachableError
from cnflow.plant import files
from cnflow.plant.inputs import growth
from cnflow.plant.inputs.input import Input
from cnflow.readers.locate.files import fingerprint
from cnflow.results.layout import Tick, digest
from cnflow.storage.interruptions import explained, retrying
from cnflow.storage.paths import Place
from cnflow.storage.sending import Parcel
from cnflow.storage.urls import Url
from cnflow.workers.memory import kept


class UnreadableError(Exception):
    """A file that had been described cannot be read after all."""

    def __init__(self, name: str, message: str, changed: bool) -> None:
        super().__init__(name, message, changed)
        self.name, self.message, self.changed = name, message, changed

    @classmethod
    def of(cls, which: Input, cause: Exception) -> Self:
        changed = isinstance(cause, ChangedInputError | FileNotFoundError)
        return cls(which.name, explained(which.name, cause), changed)


@dataclass
class Log:
    """What a task has to tell of the files that it has read."""

    opened: set[str] = field(default_factory=set)
    notes: dict[str, None] = field(default_factory=dict)  # a set that keeps its order
    failures: list[str] = field(default_factory=list)

    def add(self, other: "Log") -> None:
        self.opened |= other.opened
        self.notes |= other.notes
        self.failures += other.failures


@dataclass
class Files:
    """It holds no samples, and no secret that may not be sent, so it can go to a worker."""

    run: str  # the name under which each process keeps them open
    options: Mapping[str, Any]
    places: dict[str, Path | Parcel] = field(default_factory=dict)  # by name
    date_order: str | None = None
    grown_from: dict[Input, Input] = field(default_factory=dict)  # of text that was appended to
    log: Log = field(default_factory=Log)

    @property
    def reading(self) -> str:
        return digest(self.options)

    def for_task(self, names: Iterable[str]) -> Self:
        places = {name: self.places[name] for name in names}
        grown_from = {new: old for new, old in self.grown_from.items() if new.name in places}
        return replace(self, places=places, grown_from=grown_from, log=Log())

    def place(self, name: str) -> Place:
        return place if isinstance(place := self.places[name], Path) else place.opened()

    def read(self, place: Place, options: Mapping[str, Any] | None = None) -> xr.Dataset:
        options = self.options if options is None else options
        return files.read(self.run, place, options, self.date_order)

    def recording(self, name: str, stamp: str) -> xr.Dataset:
        """The file on its own clock. `stamp` is its fingerprint."""
        data = kept(self.run, (name, stamp), lambda: self.read(self.place(name)))
        return self._logged(name, data)

    def fetched_stamp(self, name: str) -> str:
        """The fingerprint of a database's rows, which is known only once they are fetched."""
        data = self.read(self.place(name))
        stamp = json.loads(data.attrs["cnflow_inputs"])[0]["fingerprint"]
        kept(self.run, (name, stamp), lambda: data)
        return stamp

    def grown(self, earlier: Input, stamp: str) -> growth.Grown | None:
        """None unless the text that has the fingerprint `stamp` is `earlier` with more rows."""
        path = Path(str(self.place(earlier.name)))
        excerpt = partial(growth.grown_text, earlier, stamp, path, self.read)
        if grown := kept(self.run, (earlier.name, stamp, earlier.fingerprint), excerpt):
            self._logged(earlier.name, grown.rest)
        return grown

    def open(self, which: Input, load: bool = False, since: Tick = -np.inf) -> xr.Dataset:
        """The file on the machine's clock; in memory if `load` is set and it is small.

        It may lack the samples before `since`.
        """
        try:
            return retrying(partial(self._open, which, load, since), hopeless=(ChangedInputError,))
        except UnreachableError:
            raise
        except Exception as error:
            raise UnreadableError.of(which, error) from error

    def check(self, which: Input, low: float, high: float) -> None:
        """Read a stretch of a file through, to learn whether it is the cause of a failure."""
        data = self.open(which)
        try:
            values = axes.between(data, low, high).data_vars.values()
            dask.compute([np.isnan(each.data).sum() for each in values])
        except UnreachableError:
            raise
        except Exception as error:
            raise UnreadableError.of(which, error) from error

    def _open(self, which: Input, load: bool, since: Tick) -> xr.Dataset:
        earlier = self.grown_from.get(which)
        if earlier and since > earlier.end and (grown := self.grown(earlier, which.fingerprint)):
            return axes.on_clock(grown.rest, which.shift)
        data = self.recording(which.name, which.fingerprint)
        if load and data.nbytes <= files.SMALL_BYTES:
            data.load()
        shift = which.shift
        # Samples whose own times tell their place are right in any version of the file.
        if which.checksum is not None or which.tail or which.shift:
            if self._has_changed(which) and not begins_with(
                axes.on_clock(data), which.samples, which.checksum
            ):
                raise ChangedInputError.of(which.name)
            if which.kind == "M":
                # Which pass of autumn's hour a reader takes it for depends on the files beside it.
                start = min(axes.measure(axis)[1][0][0] for axis in axes.time_axes(data).values())
                shift = which.start - start
        return axes.on_clock(data, shift)

    def _has_changed(self, which: Input) -> bool:
        place = self.place(which.name)
        place = replace(place, stamp="") if isinstance(place, Url) else place
        return fingerprint(place) != which.fingerprint

    def _logged(self, name: str, data: xr.Dataset) -> xr.Dataset:
        self.log.opened.add(name)
        self.log.notes |= dict.fromkeys(json.loads(data.attrs.get("cnflow_notes", "[]")))
        return data
