"""Zarr stores, versions 2 and 3, as xarray writes them."""

import json
import re
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.formats.cf import Stored, cf_tracks
from cnflow.readers.locate.files import fingerprint, size_in
from cnflow.readers.reading import Reading, import_extra, naming
from cnflow.readers.tracks import Track

_ARRAYS_KEPT_OPEN = 1024


def read_zarr(reading: Reading) -> list[Track]:
    import_extra("zarr", "zarr")
    _check_codecs(reading.path)
    stamp = fingerprint(reading.path)
    read = partial(_read, reading.path, stamp)
    # xarray knows where each version of the format keeps dimension names and fill values.
    with xr.open_dataset(
        reading.path,
        engine="zarr",
        decode_cf=False,
        consolidated=False,
        create_default_indexes=False,
    ) as dataset:
        variables = [
            Stored(
                name=str(name),
                dims=tuple(map(str, each.dims)),
                shape=each.shape,
                dtype=np.dtype(object) if each.dtype.kind == "T" else each.dtype,
                attrs=each.attrs,
                read=partial(read, str(name)),
                block=each.encoding.get("chunks"),
            )
            for name, each in sorted(dataset.variables.items(), key=lambda item: str(item[0]))
        ]
    arrays = {each.name: _array(reading.path, stamp, each.name) for each in variables if each.dims}
    if sparse := [name for name, each in arrays.items() if each.nchunks_initialized < each.nchunks]:
        reading.note(
            f"chunks of {listed(sparse)} are absent, and read as the fill value; "
            "check that the store is completely written"
        )
    return cf_tracks(variables, size_in(stamp), reading)


def _check_codecs(path: Path) -> None:
    """A store names the codecs that its chunks are to be run through, and pickle is one."""
    for each in [*path.rglob(".zarray"), *path.rglob("zarr.json")]:
        description = json.dumps(json.loads(each.read_bytes()))  # with no escapes to hide behind
        if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', description, re.IGNORECASE):
            raise InputError(
                f"{each.parent.name!r} in it is pickled, and unpickling could run any code; "
                "save it as numbers or text"
            )


@lru_cache(_ARRAYS_KEPT_OPEN)
def _array(path: Path, stamp: str, name: str) -> Any:
    """`stamp` keeps the header of a store that was since rewritten from being used again."""
    return import_extra("zarr", "zarr").open_array(path / name, mode="r")


def _read(path: Path, stamp: str, name: str, where: tuple[slice, ...]) -> np.ndarray:
    with naming(path):
        values = np.asarray(_array(path, stamp, name)[where])
    return values.astype(object) if values.dtype.kind == "T" else values
