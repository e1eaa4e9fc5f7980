"""NumPy's npy and npz. Arrays of Python objects are pickles, which are never loaded."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cnflow.errors import InputError
from cnflow.readers.formats.arrays import Array, array_tracks
from cnflow.readers.locate.archives import container_of, unpacked
from cnflow.readers.locate.files import natural_order
from cnflow.readers.reading import Reading
from cnflow.readers.tracks import Track


def read_numpy(reading: Reading) -> list[Track]:
    if container_of(reading.path) is None:
        return _tracks({"": reading.path}, reading)
    with unpacked(reading) as folder:
        paths = sorted(folder.rglob("*.npy"), key=natural_order)
        names = (".".join(path.relative_to(folder).with_suffix("").parts) for path in paths)
        return _tracks(dict(zip(names, paths, strict=True)), reading)


def _tracks(paths: dict[str, Path], reading: Reading) -> list[Track]:
    arrays, pickled = [], []
    for name, path in paths.items():
        try:
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            if "Python objects" not in str(error):
                raise
            pickled.append(name)
        else:
            arrays.append(Array(name, mapped.shape, mapped.dtype, partial(_read, path)))
    tracks = array_tracks(arrays, {}, pickled, reading)
    if pickled and not tracks:
        raise InputError(
            "it holds Python objects, and unpickling them could run any code; "
            "save arrays of numbers instead"
        )
    return tracks


def _read(path: Path, where: tuple[Any, ...]) -> np.ndarray:
    """Mapped anew for each piece, so that the pages already read are given back."""
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[where])
