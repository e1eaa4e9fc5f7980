"""Find the recordings that a knot table was made from."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import xarray as xr

from cnflow.report import Recordings

CHANGED = "cnflow_changed"  # set on a recording whose files are not those that were analysed


def as_function(recordings: Any, knots: xr.Dataset) -> Recordings:
    if recordings is None:
        return reopened(knots)
    if isinstance(recordings, xr.Dataset | xr.DataArray):
        return lambda machine, time: recordings
    return recordings


def reopened(knots: xr.Dataset, folders: Sequence[Path] = ()) -> Recordings:
    """Open the table's inputs: where it names them, or else in one of `folders`."""

    @cache
    def recording(machine: str | None) -> xr.Dataset | None:
        from cnflow.readers import open_recording
        from cnflow.readers.files import fingerprint

        found = {}
        for entry in json.loads(knots.attrs.get("cnflow_inputs", "[]")):
            name = Path(entry["name"])
            places = [name, *(folder / each for folder in folders for each in (name, name.name))]
            existing = [place for place in places if place.exists()]
            if existing and entry.get("machine", machine) == machine:
                found[existing[0]] = entry["fingerprint"]
        if not found:
            return None
        options = json.loads(knots.attrs.get("cnflow_read_options", "{}"))
        changed = any(fingerprint(path) != known for path, known in found.items())
        return open_recording(list(found), **options).assign_attrs({CHANGED: changed})

    return lambda machine, time: recording(machine)
