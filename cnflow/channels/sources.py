"""How a task gets some channels of a variable over a stretch of time, wherever they are kept."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from math import prod
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, List, Task, TaskRef
from dask.utils import cached_cumsum

Where = tuple[slice, ...]

# Channels that a file interleaves cost as much to read singly as together, so a task reads up
# to this many bytes of them.
_LARGEST_READ = 40e6


@dataclass(frozen=True)
class Read:
    """The function of a task that reads one chunk from a file and could read any other part.

    A detection task that finds one behind a chunk reads its own tile instead. No samples then
    wait in memory for another task or travel between workers, in whatever order tasks are run.
    """

    read: Callable[[Where], np.ndarray]
    where: Where

    def __call__(self) -> np.ndarray:
        return self.read(self.where)


def is_in_memory(variable: xr.Variable) -> bool:
    """False for dask arrays, and for what xarray would have to read from a file."""
    if isinstance(variable, xr.IndexVariable):
        return True
    if not variable.encoding:  # all that is read from a file has some
        return isinstance(variable.data, np.ndarray | pd.api.extensions.ExtensionArray)
    if variable.chunks is not None:
        return False
    # Asking for the data would load it. Two reads of one cell share memory only if it is loaded.
    cell = (slice(0, 1),) * variable.ndim
    return not variable.size or np.may_share_memory(variable[cell].values, variable[cell].values)


class Source:
    """A variable in memory, in a file, or in a dask array. Time may be any of its axes."""

    def __init__(self, variable: xr.Variable, dim: str, label: str) -> None:
        """`label` sets this source's tasks apart from all others."""
        self.axis, self._label = variable.dims.index(dim), label
        self._variable, self._shape = variable, variable.shape
        self.length = self._shape[self.axis]
        self.channel_shape = self._shape[: self.axis] + self._shape[self.axis + 1 :]
        # Asking xarray for the chunks takes as long as analysing a thousand samples.
        self.in_memory = is_in_memory(variable)
        self.array: Any = None if self.in_memory or variable.chunks is None else variable.data
        self.uses_chunks = False  # whether a task depends on the graph of `array`

    def slabs(self, samples: int, room: int) -> Iterator[Where]:
        """Split the channels, `samples` long, into boxes of up to `room` samples in one chunk."""
        if not self.channel_shape:
            yield ()
            return
        if self.array is None:
            borders = [(0, size) for size in self.channel_shape]
        else:
            borders = [self._borders(n) for n in range(len(self._shape)) if n != self.axis]
            if _read_behind(self.array.dask, (self.array.name, *[0] * len(self._shape))):
                room = max(room, int(_LARGEST_READ / self.array.dtype.itemsize))
        for box in product(*map(pairwise, borders)):
            yield from _split(box, max(room // max(samples, 1), 1))

    def lane(self, slab: Where) -> tuple[int, ...]:
        """The same for slabs that lie in the same chunks."""
        if self.array is None:
            return ()
        axes = [n for n in range(len(self._shape)) if n != self.axis]
        return tuple(
            bisect_right(self._borders(n), s.start) for n, s in zip(axes, slab, strict=True)
        )

    def samples_per_stretch(self) -> int:
        """In the chunks that tasks depend on, of all channels at one time."""
        return prod(self.channel_shape) * self.array.chunksize[self.axis] if self.uses_chunks else 0

    def view(self, slab: Where, start: int, stop: int) -> list[Any]:
        """The argument of `rows_of`, for a source in memory."""
        return [self.axis, self._variable.values[self._where(slab, start, stop)]]

    def recipe(self, graph: dict[Any, Any], slab: Where, start: int, stop: int) -> List:
        """What dask turns into the argument of `rows_of`. Tasks that it needs go into `graph`."""
        if self.array is None:
            read = Read(partial(_load, self._variable), self._where(slab, start, stop))
            return List(self.axis, read)
        borders = self._borders(self.axis)
        first = min(bisect_right(borders, start), len(borders) - 1)
        cuts = [start, *borders[first : bisect_right(borders, stop - 1)], stop]
        pieces: list[Any] = []
        for span in pairwise(dict.fromkeys(cuts)):
            piece = self._piece(graph, self._where(slab, *span))
            if pieces and (longer := _continued(pieces[-1], piece, self.axis)):
                pieces[-1] = longer
            else:
                pieces.append(piece)
        shape = [each.stop - each.start for each in self._where(slab, 0, 0)]
        return List(self.axis, *(pieces or [np.empty(shape, self.array.dtype)]))

    def _where(self, slab: Where, start: int, stop: int) -> Where:
        return (*slab[: self.axis], slice(start, stop), *slab[self.axis :])

    def _borders(self, axis: int) -> Any:
        return cached_cumsum(self.array.chunks[axis], initial_zero=True)

    def _piece(self, graph: dict[Any, Any], where: Where) -> Read | TaskRef | Task:
        """`where` lies within one chunk."""
        index, part, whole = [], [], []
        for axis, span in enumerate(where):
            borders = self._borders(axis)
            index.append(k := bisect_right(borders, span.start) - 1)
            part.append(slice(span.start - borders[k], span.stop - borders[k]))
            whole.append((span.start, span.stop) == (borders[k], borders[k + 1]))
        key = (self.array.name, *index)
        if read := _read_behind(self.array.dask, key):
            moved = zip(read.where, part, strict=True)
            inside = tuple(slice(a.start + b.start, a.start + b.stop) for a, b in moved)
            return replace(read, where=inside)
        self.uses_chunks = True
        if not whole[self.axis]:
            # A stretch is copied out where the chunk is, which frees it and spares its transfer.
            chunk, span = TaskRef(key), part[self.axis]
            key = (f"cnflow-cut-{self._label}", *index, span.start, span.stop)
            graph[key] = Task(key, _copy_of, chunk, (slice(None),) * self.axis + (span,))
            part[self.axis], whole[self.axis] = slice(None), True
        return TaskRef(key) if all(whole) else Task(None, getitem, TaskRef(key), tuple(part))


def rows_of(source: list[Any]) -> np.ndarray:
    """Join a time axis's number and the pieces along it into an array of (channel, time)."""
    axis, *pieces = source
    parts = [_unmasked(piece() if isinstance(piece, Read) else piece) for piece in pieces]
    block = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
    if block.ndim == 1:
        return block[None]
    block = np.moveaxis(block, axis, -1)
    return block.reshape(prod(block.shape[:-1]), block.shape[-1])


def _unmasked(block: Any) -> np.ndarray:
    """xarray fills masked arrays in memory, but cannot see the masks in a dask array's chunks."""
    if type(block) is np.ndarray or not np.ma.isMaskedArray(block):
        return np.asarray(block)
    blank = np.array("NaT", block.dtype) if block.dtype.kind in "mM" else np.float64("nan")
    return np.where(np.ma.getmaskarray(block), blank, block.data)


def _split(box: tuple[tuple[int, int], ...], most: int) -> Iterator[Where]:
    """Boxes of at most `most` cells and of nearly equal size, whole along the last axes first."""
    cuts: list[list[slice]] = []
    for start, stop in reversed(box):
        size, count = stop - start, -((start - stop) // most)
        borders = [start + size * k // count for k in range(count)] + [stop]
        cuts.insert(0, [slice(*span) for span in pairwise(borders)])
        most = max(most // max(size, 1), 1)
    return product(*cuts)


def _read_behind(graph: HighLevelGraph, key: Any) -> Read | None:
    """The `Read` that makes a chunk, looking through the aliases that concatenation leaves."""
    while isinstance(key, tuple) and key and isinstance(key[0], str):
        layer = graph.layers.get(key[0])
        if not isinstance(layer, MaterializedLayer):
            return None
        task = layer.get(key)
        if isinstance(task, Task):
            return task.func if isinstance(task.func, Read) else None
        if (target := task.target if isinstance(task, Alias) else task) is key:
            return None
        key = target
    return None


def _continued(earlier: Any, later: Any, axis: int) -> Read | None:
    """One read in place of two, if the second goes on where the first stops."""
    if not (isinstance(earlier, Read) and isinstance(later, Read) and earlier.read is later.read):
        return None
    first, second = list(earlier.where), list(later.where)
    before, after = first.pop(axis), second.pop(axis)
    if first != second or before.stop != after.start:
        return None
    first.insert(axis, slice(before.start, after.stop))
    return replace(earlier, where=tuple(first))


def _load(variable: xr.Variable, where: Where) -> np.ndarray:
    return variable[where].values


def _copy_of(chunk: np.ndarray, part: Where) -> np.ndarray:
    return chunk[part].copy()
