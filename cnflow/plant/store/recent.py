"""A copy of a machine's newest samples.

The next file is analysed together with the thousands of samples before it. With the copy they
cost one read instead of one for each of many short files, and may be deleted as soon as they
have been analysed. Without it no knot is lost, but one between two files may not be found.
"""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from cnflow.plant.inputs.input import Input, from_plain, to_plain
from cnflow.plant.store.folder import Store
from cnflow.results import migrations, spans
from cnflow.results.layout import Tick
from cnflow.results.spans import Span

RECENT = ".recent-samples"


@dataclass(frozen=True)
class Recent:
    """All samples that were at hand from `start` on. Of `inputs` it lacks none from there."""

    start: Tick = np.inf
    inputs: Sequence[Input] = ()
    reading: str = ""
    content: bytes = b""

    @classmethod
    def of(
        cls, start: Tick, inputs: Sequence[Input], reading: str, layers: Iterable[xr.Dataset]
    ) -> Self:
        # NumPy's archive takes any channel name, and reads ten times faster than NetCDF.
        loaded, file = [each.compute() for each in layers], BytesIO()
        about = {
            "start": start,
            "reading": reading,
            "inputs": to_plain(inputs),
            "layers": [
                [[n, v.dims, _text_only(v.attrs), n in e.coords] for n, v in e.variables.items()]
                for e in loaded
            ],
        }
        arrays = [_storable(v.values) for each in loaded for v in each.variables.values()]
        np.savez(file, *arrays, about=np.frombuffer(json.dumps(about).encode(), np.uint8))
        return cls(start, inputs, reading, file.getvalue())

    @classmethod
    def stored(cls, store: Store, reading: str | None = None) -> Self:
        """Empty if there is no sound copy of samples that were read with these options."""
        with suppress(FileNotFoundError, BadZipFile, EOFError, LookupError, TypeError, ValueError):
            with np.load(BytesIO(content := store.read(RECENT))) as archive:
                about, damaged = _about(archive), archive.zip.testzip()
            if reading in (None, about["reading"]) and not damaged:
                return cls(about["start"], from_plain(about["inputs"]), about["reading"], content)
        return cls()

    def layers(self) -> list[xr.Dataset]:
        if not self.content:
            return []
        named = {"cnflow_inputs": json.dumps([{"name": RECENT}])}  # for errors about its samples
        with np.load(BytesIO(self.content)) as archive:
            arrays, layers = (archive[f"arr_{i}"] for i in range(len(archive))), []
            for variables in _about(archive)["layers"]:
                channels: dict[str, Any] = {}
                coordinates: dict[str, Any] = {}
                for name, dims, attrs, is_coordinate in variables:
                    variable = xr.Variable(dims, next(arrays), attrs)
                    (coordinates if is_coordinate else channels)[name] = variable
                layers.append(xr.Dataset(channels, coordinates, named))
        return layers

    def lacks(self, inputs: Iterable[Input]) -> list[Span]:
        held = {(each.version, each.shift) for each in self.inputs}
        new = (each for each in inputs if (each.version, each.shift) not in held)
        return [s for e in new for s in spans.clipped(e.times, e.new_from(self.inputs), np.inf)]


def _about(archive: Any) -> dict[str, Any]:
    return migrations.recent_samples(json.loads(archive["about"].tobytes()))


def _text_only(attrs: dict[Any, Any]) -> dict[str, str]:
    return {k: v for k, v in attrs.items() if isinstance(v, str) and k != "cnflow_inputs"}


def _storable(values: np.ndarray) -> np.ndarray:
    """Without Python objects, in the values or as metadata of their type."""
    return values.astype(str) if values.dtype.kind == "O" else values.view(values.dtype.str)
