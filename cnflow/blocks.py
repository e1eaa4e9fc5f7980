"""Tiles and halos: the fixed grid on which a record is analysed, and its dask graph.

The grid depends on the record's length and on the options alone, never on the input's chunks,
so the table is the same for any chunking.
"""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, Task, TaskRef
from dask.utils import cached_cumsum

from cnflow.core.detector import Settings
from cnflow.core.tile import Tile, TileResult, detect_tile
from cnflow.options import DEFAULT_MAX_SUPPORT, DetectOptions

# A knot's window, its neighbours' windows and its noise estimate lie within this many supports.
_HALO_SUPPORTS = 8
_CORE_HALOS = 16  # so halos add an eighth to the work
_TASK_SAMPLES = 2**20  # short channels are batched up to this, to spread a task's overhead
_SEAM_SHARE = 8  # neighbouring tiles agree on their seam within this fraction of a halo


class Batch(NamedTuple):
    """Some channels of one array, and the tasks that analyse them, tile after tile."""

    channels: np.ndarray  # their flat indices in the array
    keys: list[Any]


def halo_samples(options: DetectOptions) -> int:
    """How far away a sample can lie and still bear on a knot."""
    support = max(options.max_support, DEFAULT_MAX_SUPPORT)
    return _HALO_SUPPORTS << (support - 1).bit_length()


def tiles(length: int, halo: int) -> list[Tile]:
    """Cores of equal length; the last takes the remainder."""
    core = _CORE_HALOS * halo
    borders = [core * k for k in range(max(round(length / core), 1))] + [length]
    return [
        Tile(max(first - halo, 0), first, stop, min(stop + halo, length), halo // _SEAM_SHARE)
        for first, stop in pairwise(borders)
    ]


def add_tasks(
    graph: dict[Any, Any], name: str, values: Any, times: Any, halo: int, settings: Settings
) -> list[Batch]:
    """Add a task for each tile and batch of channels to `graph`.

    `values` has time last. It and `times`, which may be None, are NumPy or dask arrays.
    """
    grid = tiles(values.shape[-1], halo)
    longest = max(tile.stop - tile.start for tile in grid)
    numbers = np.arange(int(np.prod(values.shape[:-1]))).reshape(values.shape[:-1])
    batches = []
    for b, (block, inside, outside) in enumerate(_channel_blocks(values, longest)):
        keys = []
        for t, tile in enumerate(grid):
            pieces = _pieces(graph, values, block, inside, tile)
            stamps = None if times is None else _pieces(graph, times, (), (), tile)
            keys.append((name, b, t))
            graph[keys[-1]] = Task(keys[-1], _join_and_detect, pieces, stamps, tile, settings)
        batches.append(Batch(numbers[outside].ravel(), keys))
    return batches


def _borders(array: Any) -> list[np.ndarray]:
    chunks = getattr(array, "chunks", None) or [(size,) for size in array.shape]
    return [np.cumsum((0, *sizes)) for sizes in chunks]


def _channel_blocks(values: Any, samples: int) -> Iterator[tuple[tuple, tuple, tuple]]:
    """Batches of channels as (chunk index, slices in that chunk, slices in the array)."""
    borders = _borders(values)[:-1]
    for block in np.ndindex(*(len(each) - 1 for each in borders)):
        corner = [int(each[i]) for each, i in zip(borders, block, strict=True)]
        shape = [int(each[i + 1] - each[i]) for each, i in zip(borders, block, strict=True)]
        room, cuts = max(_TASK_SAMPLES // max(samples, 1), 1), []
        for size in reversed(shape):
            cuts.insert(0, [slice(i, min(i + room, size)) for i in range(0, size, room)])
            room = max(room // max(size, 1), 1)
        for choice in np.ndindex(*map(len, cuts)):
            inside = tuple(each[i] for each, i in zip(cuts, choice, strict=True))
            outside = (slice(c + s.start, c + s.stop) for c, s in zip(corner, inside, strict=True))
            yield block, inside, tuple(outside)


def _pieces(graph: dict[Any, Any], array: Any, block: tuple, inside: tuple, tile: Tile) -> List:
    """What a task needs to rebuild one tile of `array`: pairs of a chunk and its part."""
    if isinstance(array, np.ndarray):
        return List(List(array[(*inside, slice(tile.start, tile.stop))], ()))
    borders = cached_cumsum(array.chunks[-1], initial_zero=True)
    pieces = []
    for k in range(max(bisect_right(borders, tile.start) - 1, 0), len(borders) - 1):
        first, size = borders[k], borders[k + 1] - borders[k]
        if first >= tile.stop and pieces:
            break
        start, stop = max(tile.start - first, 0), min(tile.stop - first, size)
        chunk, part = TaskRef((array.name, *block, k)), (*inside, slice(start, stop))
        if 4 * (stop - start) < size:
            # A sliver is cut out where the chunk is, which spares its transfer and frees it.
            key = (f"cnflow-halo-{array.name}", *block, k, start, stop, *(s.start for s in inside))
            graph[key] = Task(key, _copy_of, chunk, part)
            chunk, part = TaskRef(key), ()
        pieces.append(List(chunk, part))
    return List(*pieces)


def _copy_of(chunk: np.ndarray, part: tuple) -> np.ndarray:
    return np.array(chunk[part])


def _joined(pieces: list) -> np.ndarray:
    parts = [np.asarray(chunk)[part] for chunk, part in pieces]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _join_and_detect(
    values: list, times: list | None, tile: Tile, settings: Settings
) -> TileResult:
    block = _joined(values)
    rows = block.reshape(int(np.prod(block.shape[:-1])), block.shape[-1])
    return detect_tile(rows, None if times is None else _joined(times), tile, settings)


def stitch(results: list[TileResult]) -> np.ndarray:
    """The knots of consecutive tiles, each exactly once.

    Two tiles may place one knot on either side of their common border. So each channel is cut
    not at the border but in the widest stretch near it where neither tile has a knot.
    """
    keeps = [np.ones(len(result.knots), bool) for result in results]
    for k, (left, right) in enumerate(pairwise(results)):
        border, margin = left.tile.core_stop, left.tile.margin
        near_left = left.knots["sample"] >= border - margin
        near_right = right.knots["sample"] < border + margin
        for row in np.union1d(left.knots["row"][near_left], right.knots["row"][near_right]):
            ours = near_left & (left.knots["row"] == row)
            theirs = near_right & (right.knots["row"] == row)
            ends = [border - margin - 1, border + margin]
            samples = np.sort([*ends, *left.knots["sample"][ours], *right.knots["sample"][theirs]])
            cut = samples[np.argmax(np.diff(samples))]
            keeps[k][ours] = left.knots["sample"][ours] <= cut
            keeps[k + 1][theirs] = right.knots["sample"][theirs] > cut
    return np.concatenate([result.knots[keep] for result, keep in zip(results, keeps, strict=True)])
