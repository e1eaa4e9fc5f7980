"""Find the recordings that a knot table was made from."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.channels.groups import time_dims
from cnflow.channels.samples import elapsed
from cnflow.errors import CnflowError, MissingInputError, OptionError
from cnflow.readers import open_recording
from cnflow.readers.join.combine import combine
from cnflow.readers.locate.files import fingerprint, size_in
from cnflow.readers.locate.names import Names
from cnflow.storage.paths import Place
from cnflow.storage.placeholders import PLACEHOLDER
from cnflow.storage.urls import Url, is_url

Recordings = Callable[[str | None, Any], xr.Dataset | None]

CHANGED = "cnflow_changed"  # set on a recording whose files are not those that were analysed
_FILES_NEARBY = 3  # the one that holds the knot, and one to either side
_KEPT_OPEN = 4


@dataclass(frozen=True, eq=False)
class Stretch:
    """A part of a machine's record that is opened as one: a plant's file, or all there is."""

    open: Callable[[], xr.Dataset | None]
    start: float = -np.inf  # as `position` gives them
    end: float = np.inf
    size: int = 0  # in bytes, if it is one file of many


def position(times: Any) -> np.ndarray:
    """Times as floats: seconds since 1970, the seconds of a duration, or the numbers themselves."""
    times = np.asarray(times)
    return elapsed(times, np.zeros((), times.dtype))


def as_function(recordings: Any, knots: xr.Dataset) -> Recordings:
    if recordings is None:
        return Reopened(knots)
    if isinstance(recordings, xr.Dataset | xr.DataArray | xr.DataTree):
        return lambda machine, time: recordings  # type: ignore[return-value]
    if not callable(recordings):
        raise OptionError("recordings is not the data itself; open files with open_recording first")
    return recordings


def recordings_of(knots: xr.Dataset, results: Place, moved: Sequence[str] = ()) -> Recordings:
    """The recordings of stored results: the files in `moved`, or else those that they name."""
    if not moved:
        return Reopened(knots, [results.parent] if isinstance(results, Path) else [])
    if len({each.get("machine") for each in inputs_of(knots)}) > 1:
        raise OptionError("--recording belongs to one machine; choose it with --machine")
    options = _options_of(next(iter(inputs_of(knots)), {}), knots)
    return as_function(open_recording(list(moved), **options), knots)


class Reopened:
    """Opens a table's inputs: where it names them, or else in one of `folders`.

    `urls` are each machine's sources with their secrets, which a table does not keep.
    """

    def __init__(
        self,
        knots: xr.Dataset,
        folders: Sequence[Path] = (),
        urls: Mapping[str, Sequence[Url]] | None = None,
    ) -> None:
        self._urls = [url for own in (urls or {}).values() for url in own]
        self._names = {machine: Names(own) for machine, own in (urls or {}).items()}
        self._shared: dict[str, Any] = {}
        self._knots, self._folders, self._inputs = knots, folders, inputs_of(knots)
        self._opened = lru_cache(_KEPT_OPEN)(self._open)

    def __call__(self, machine: str | None, time: Any) -> xr.Dataset | None:
        own = self._of(machine)
        if spans := self._spans(own, time):
            at = position(time)
            away = {i: max(start - at, at - end) for i, (start, end) in spans.items()}
            holding = sum(distance <= 0 for distance in away.values())
            own = sorted(sorted(away, key=away.__getitem__)[: max(holding, 1) * _FILES_NEARBY])
        return self._opened(tuple(own))

    def files(self, machine: str | None, time: Any) -> list[Stretch]:
        """A plant's files, oldest first; `time` is any of the machine's. Empty outside a plant."""
        spans = self._spans(self._of(machine), time)
        return [
            Stretch(partial(self._opened, (i,)), *spans[i], size_in(self._inputs[i]["fingerprint"]))
            for i in sorted(spans, key=spans.__getitem__)
        ]

    def _of(self, machine: str | None) -> list[int]:
        return [i for i, each in enumerate(self._inputs) if each.get("machine", machine) == machine]

    def _spans(self, chosen: list[int], time: Any) -> dict[int, tuple[float, float]]:
        """A plant notes each file's span, in nanoseconds or the axis's own numbers."""
        unit = 1e9 if time.dtype.kind in "mM" else 1
        return {
            i: (entry["start"] / unit, entry["end"] / unit)
            for i in chosen
            if (entry := self._inputs[i]).get("start") is not None
        }

    def _open(self, chosen: tuple[int, ...]) -> xr.Dataset | None:
        entries = [self._inputs[i] for i in chosen]
        if not any(is_url(entry["name"]) for entry in entries):
            return self._joined(
                {p: e for e in entries if (p := _locate(e, self._folders))}, entries
            )
        try:
            return self._joined({self._url(entry): entry for entry in entries}, entries)
        except CnflowError:  # the knots are worth showing without their signals
            return None

    def _url(self, entry: dict[str, Any]) -> Place:
        if not is_url(name := entry["name"]):
            return Path(name)
        # Only its own machine's sources count, since another's may be masked to the same name.
        if (url := self._names.get(entry.get("machine", ""), Names([])).url_of(name)) is None:
            if PLACEHOLDER.search(name):
                raise MissingInputError(f"{name} is none of the sources at hand")
            if (url := Url(name)).is_database:
                text, _, rows = name.partition("#")
                url = Url(text.replace(":***@", "@"), rows)
            else:
                url = next((e.at(name) for e in self._urls if e.scheme == url.scheme), url)
        if url.is_database:
            return replace(url, stamp=entry["fingerprint"], shared=self._shared)
        return url

    def _joined(self, found: dict[Place, Any], entries: list[dict[str, Any]]) -> xr.Dataset | None:
        if not found:
            return None
        options = _options_of(entries[0], self._knots)
        if any(entry.get("shift") for entry in entries):
            parts = [_shifted(open_recording(p, **options), e["shift"]) for p, e in found.items()]
            data = combine(parts)
        else:
            data = open_recording(list(found), **options)
        changed = any(fingerprint(path) != entry["fingerprint"] for path, entry in found.items())
        # Unless their spans are noted, files may rely on those before them for their times.
        incomplete = len(found) < len(entries) and "start" not in entries[0]
        return data.assign_attrs({CHANGED: changed or incomplete})


def _locate(entry: dict[str, Any], folders: Sequence[Path]) -> Path | None:
    """The file that was analysed; failing that, one of its name."""
    name = Path(entry["name"])
    places = [name, *(folder / each for folder in folders for each in (name, name.name))]
    existing = [place for place in places if os.access(place, os.R_OK)]
    return max(existing, key=lambda path: fingerprint(path) == entry["fingerprint"], default=None)


def _shifted(data: xr.Dataset, shift: float) -> xr.Dataset:
    """A file with no clock of its own, moved to where a plant put it in the machine's record."""
    for dim in time_dims(data):
        axis = data[dim].variable
        step = np.timedelta64(int(shift), "ns") if axis.dtype.kind in "mM" else shift
        data = data.assign_coords({dim: xr.Variable(dim, axis.data + step, axis.attrs)})
    return data


def inputs_of(knots: xr.Dataset) -> list[dict[str, Any]]:
    return json.loads(knots.attrs.get("cnflow_inputs", "[]"))


def _options_of(entry: dict[str, Any], knots: xr.Dataset) -> dict[str, Any]:
    return entry.get("read") or json.loads(knots.attrs.get("cnflow_read_options", "{}"))
