"""A copy of a machine's newest samples.

The next file is analysed together with the thousands of samples before it. With the copy they
cost one read instead of one for each of many short files, and may be deleted as soon as they
have been analysed. It lists the inputs it was made from, so it is never trusted when stale,
and it may be deleted at any time.
"""

import json
from functools import cached_property
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from cnflow.atomic import replacing
from cnflow.plant.inputs import Input, from_plain, to_plain
from cnflow.results.layout import Tick

_NAME = ".recent-samples"


class Recent:
    """The samples from `start` on that `inputs` held, read when first asked for."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _NAME

    @property
    def start(self) -> Tick:
        return self._content[0]

    @property
    def inputs(self) -> set[Input]:
        return self._content[1]

    @property
    def samples(self) -> xr.Dataset:
        return self._content[2]

    def replace(self, samples: xr.Dataset, start: Tick, inputs: list[Input]) -> None:
        # NumPy's archive takes any channel name, and reads ten times faster than NetCDF.
        variables = samples.variables
        about = {
            "start": start,
            "inputs": to_plain(inputs),
            "variables": [
                [name, each.dims, _text_only(each.attrs), name in samples.coords]
                for name, each in variables.items()
            ],
        }
        arrays = [_storable(each.values) for each in samples.compute().variables.values()]
        with replacing(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, *arrays, about=np.frombuffer(json.dumps(about).encode(), np.uint8))
        vars(self).pop("_content", None)

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
        vars(self).pop("_content", None)

    @cached_property
    def _content(self) -> tuple[Tick, set[Input], xr.Dataset]:
        try:
            with self._path.open("rb") as file, np.load(file) as archive:
                about = json.loads(archive["about"].tobytes())
                channels: dict[str, Any] = {}
                coordinates: dict[str, Any] = {}
                for i, (name, dims, attrs, is_coordinate) in enumerate(about["variables"]):
                    variable = xr.Variable(dims, archive[f"arr_{i}"], attrs)
                    (coordinates if is_coordinate else channels)[name] = variable
            inputs = from_plain(about["inputs"])
        except (FileNotFoundError, BadZipFile, EOFError, KeyError, TypeError, ValueError):
            return np.inf, set(), xr.Dataset()
        # An error about these samples names the newest of their files.
        attrs = {"cnflow_inputs": json.dumps([{"name": each.name} for each in inputs[-1:]])}
        return about["start"], set(inputs), xr.Dataset(channels, coordinates, attrs)


def _text_only(attrs: dict[Any, Any]) -> dict[str, str]:
    return {k: v for k, v in attrs.items() if isinstance(v, str) and k != "cnflow_inputs"}


def _storable(values: np.ndarray) -> np.ndarray:
    """Without Python objects, in the values or as metadata of their type."""
    return values.astype(str) if values.dtype.kind == "O" else values.view(values.dtype.str)
