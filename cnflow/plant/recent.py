"""A copy of a machine's newest samples.

The next file is analysed together with the thousands of samples before it. With the copy they
cost one read instead of one for each of many short files, and may be deleted as soon as they
have been analysed. Without it no knot is lost, but one between two files may not be found.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from cnflow.atomic import replacing
from cnflow.plant.inputs import Input, from_plain, to_plain
from cnflow.results.layout import Tick

RECENT = ".recent-samples"


@dataclass(frozen=True)
class Recent:
    """All samples that were at hand from `start` on. Of `inputs` it lacks none from there."""

    start: Tick = np.inf
    inputs: Sequence[Input] = ()
    layers: Sequence[xr.Dataset] = ()

    def lacks(self, inputs: Iterable[Input]) -> list[Input]:
        held = {(each.version, each.shift) for each in self.inputs}
        return [each for each in inputs if (each.version, each.shift) not in held]


def write_recent(recent: Recent, reading: str, path: Path) -> None:
    # NumPy's archive takes any channel name, and reads ten times faster than NetCDF.
    layers = [each.compute() for each in recent.layers]
    about = {
        "start": recent.start,
        "reading": reading,
        "inputs": to_plain(recent.inputs),
        "layers": [
            [[n, v.dims, _text_only(v.attrs), n in each.coords] for n, v in each.variables.items()]
            for each in layers
        ],
    }
    arrays = [_storable(v.values) for each in layers for v in each.variables.values()]
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, *arrays, about=np.frombuffer(json.dumps(about).encode(), np.uint8))


def read_recent(path: Path, reading: str) -> Recent:
    """Empty if there is no sound copy of samples that were read with these options."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            about = json.loads(archive["about"].tobytes())
            inputs = from_plain(about["inputs"])
            if "layers" not in about:  # as release 1.0.0 wrote it
                about |= {"layers": [about["variables"]], "reading": inputs[-1].reading}
            if about["reading"] != reading:
                return Recent()
            # An error about these samples names the copy.
            named = {"cnflow_inputs": json.dumps([{"name": str(path)}])}
            arrays, layers = (archive[f"arr_{i}"] for i in range(len(archive))), []
            for variables in about["layers"]:
                channels: dict[str, Any] = {}
                coordinates: dict[str, Any] = {}
                for name, dims, attrs, is_coordinate in variables:
                    variable = xr.Variable(dims, next(arrays), attrs)
                    (coordinates if is_coordinate else channels)[name] = variable
                layers.append(xr.Dataset(channels, coordinates, named))
            return Recent(about["start"], inputs, layers)
    except (FileNotFoundError, BadZipFile, EOFError, LookupError, TypeError, ValueError):
        return Recent()


def _text_only(attrs: dict[Any, Any]) -> dict[str, str]:
    return {k: v for k, v in attrs.items() if isinstance(v, str) and k != "cnflow_inputs"}


def _storable(values: np.ndarray) -> np.ndarray:
    """Without Python objects, in the values or as metadata of their type."""
    return values.astype(str) if values.dtype.kind == "O" else values.view(values.dtype.str)
