"""Find the recordings that a knot table was made from."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.report import Recordings

CHANGED = "cnflow_changed"  # set on a recording whose files are not those that were analysed
_FILES_NEARBY = 3  # the one that holds the knot, and one to either side


def as_function(recordings: Any, knots: xr.Dataset) -> Recordings:
    if recordings is None:
        return reopened(knots)
    return recordings if callable(recordings) else lambda machine, time: recordings


def reading_options(knots: xr.Dataset) -> dict[str, Any]:
    """The options that the table's first input was read with."""
    return _options_of(next(iter(_inputs(knots)), {}), knots)


def reopened(knots: xr.Dataset, folders: Sequence[Path] = ()) -> Recordings:
    """Open the table's inputs: where it names them, or else in one of `folders`."""
    inputs = _inputs(knots)

    @cache
    def opened(chosen: tuple[int, ...]) -> xr.Dataset | None:
        from cnflow.readers import open_recording
        from cnflow.readers.files import fingerprint

        found = {}
        for entry in (inputs[i] for i in chosen):
            name = Path(entry["name"])
            places = [name, *(folder / each for folder in folders for each in (name, name.name))]
            if existing := [place for place in places if place.exists()]:
                found[existing[0]] = entry["fingerprint"]
        if not found:
            return None
        changed = any(fingerprint(path) != known for path, known in found.items())
        recording = open_recording(list(found), **_options_of(inputs[chosen[0]], knots))
        return recording.assign_attrs({CHANGED: changed})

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


def _inputs(knots: xr.Dataset) -> list[dict[str, Any]]:
    return json.loads(knots.attrs.get("cnflow_inputs", "[]"))


def _options_of(entry: dict[str, Any], knots: xr.Dataset) -> dict[str, Any]:
    return entry.get("read") or json.loads(knots.attrs.get("cnflow_read_options", "{}"))
