"""Find the recordings that a knot table was made from."""

import json
import os
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import OptionError
from cnflow.readers import open_recording
from cnflow.readers.sources.combine import combine
from cnflow.readers.sources.dataset import time_dims
from cnflow.readers.sources.files import fingerprint

Recordings = Callable[[str | None, Any], xr.Dataset | None]

CHANGED = "cnflow_changed"  # set on a recording whose files are not those that were analysed
_FILES_NEARBY = 3  # the one that holds the knot, and one to either side


def as_function(recordings: Any, knots: xr.Dataset) -> Recordings:
    if recordings is None:
        return reopened(knots)
    if isinstance(recordings, xr.Dataset | xr.DataArray):
        return lambda machine, time: recordings  # type: ignore[return-value]
    if not callable(recordings):
        raise OptionError("recordings is not the data itself; open files with open_recording first")
    return recordings


def reading_options(knots: xr.Dataset) -> dict[str, Any]:
    """The options that the table's first input was read with."""
    return _options_of(next(iter(_inputs(knots)), {}), knots)


def reopened(knots: xr.Dataset, folders: Sequence[Path] = ()) -> Recordings:
    """Open the table's inputs: where it names them, or else in one of `folders`."""
    inputs = _inputs(knots)

    @cache
    def opened(chosen: tuple[int, ...]) -> xr.Dataset | None:
        entries = [inputs[i] for i in chosen]
        found = {path: entry for entry in entries if (path := _locate(entry, folders))}
        if not found:
            return None
        options = _options_of(entries[0], knots)
        if any(entry.get("shift") for entry in entries):
            parts = [_shifted(open_recording(p, **options), e["shift"]) for p, e in found.items()]
            data = combine(parts)
        else:
            data = open_recording(list(found), **options)
        changed = any(fingerprint(path) != entry["fingerprint"] for path, entry in found.items())
        # Unless their spans are noted, files may rely on those before them for their times.
        incomplete = len(found) < len(entries) and "start" not in entries[0]
        return data.assign_attrs({CHANGED: changed or incomplete})

    def recording(machine: str | None, time: Any) -> xr.Dataset | None:
        own = [i for i, entry in enumerate(inputs) if entry.get("machine", machine) == machine]
        # A plant notes each file's span, in nanoseconds or the axis's own numbers.
        spanned = [i for i in own if inputs[i].get("start") is not None]
        if spanned:
            kind = time.dtype.kind
            at = time.astype(f"{kind}8[ns]").astype(np.int64) if kind in "mM" else time
            away = {i: max(inputs[i]["start"] - at, at - inputs[i]["end"]) for i in spanned}
            holding = sum(distance <= 0 for distance in away.values())
            own = sorted(sorted(away, key=away.__getitem__)[: max(holding, 1) * _FILES_NEARBY])
        return opened(tuple(own))

    return recording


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


def _inputs(knots: xr.Dataset) -> list[dict[str, Any]]:
    return json.loads(knots.attrs.get("cnflow_inputs", "[]"))


def _options_of(entry: dict[str, Any], knots: xr.Dataset) -> dict[str, Any]:
    return entry.get("read") or json.loads(knots.attrs.get("cnflow_read_options", "{}"))
