"""The dask tasks that analyse each tile of each batch of channels, and gather the results.

The graph is built by hand: dask's overlap functions expect an array out of each block.

    chunks ─ cut ───────┐
    or values in memory ┼─ detect ─ gather ─ … ─ table
    times ──────────────┘

`cut` copies a tile's part on the worker that has the chunk. A task that finds a `sources.Read`
reads its own tile instead, so no samples wait in memory or travel between workers. Gathering in a
tree makes dask run neighbours together and free their chunks.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from cnflow.channels.sources import Source, Where, rows_of
from cnflow.tiling.grid import tiles
from cnflow.tiling.tile import Tile, TileResult, Treatment, detect_tile

_TASK_SAMPLES = 2**20  # short channels are batched up to this, to spread a task's overhead
_BRANCHES = 4  # of each task that gathers results


class Job(NamedTuple):
    """The task that analyses one tile of one batch of channels."""

    key: Any
    channels: np.ndarray  # their indices in the knot table


@dataclass
class _Load:
    """The channels of a batch, which may come from several variables."""

    slabs: list[tuple[Source, Where]] = field(default_factory=list)
    channels: list[int] = field(default_factory=list)


def add_tasks(
    graph: dict[Any, Any],
    label: str,
    sources: list[tuple[int, Source]],
    times: Source | None,
    halo: int,
    treatments: list[Treatment],
) -> list[Job]:
    """Add a task for each tile and batch of channels to `graph`, and list them in running order.

    `sources` share the time axis `times`. Each comes with the index of its first channel,
    which is also an index of `treatments`.
    """
    grid = tiles(sources[0][1].length, halo)
    loads = list(_loads(sources, max(tile.stop - tile.start for tile in grid)))
    lanes: dict[Any, list[Job]] = defaultdict(list)
    jobs, channels = [], [np.array(load.channels) for load in loads]
    treated = [[treatments[channel] for channel in load.channels] for load in loads]
    for t, tile in enumerate(grid):
        stamps = _times(graph, (f"cnflow-times-{label}", t), times, tile)
        for b, load in enumerate(loads):
            values = _values(graph, (f"cnflow-values-{label}", t, b), load, tile)
            key = (f"cnflow-detect-{label}", t, b)
            graph[key] = Task(key, _detect, values, stamps, tile, treated[b])
            jobs.append(Job(key, channels[b]))
            source, slab = load.slabs[0]
            lanes[source, source.lane(slab)].append(jobs[-1])
    # Tile after tile, a chunk of every channel waits for the next tile. Lane after lane, all
    # the times wait for the next lane. Take whichever holds less.
    times_held = 0 if times is None or times.in_memory else times.length
    if sum(source.samples_per_stretch() for _, source in sources) <= times_held:
        return jobs
    return [job for lane in lanes.values() for job in lane]


def gather(graph: dict[Any, Any], label: str, jobs: list[Job]) -> Task:
    """The jobs' results in their order, collected by a tree of tasks.

    dask finishes one branch of a graph before it starts another. So neighbours run together,
    and what they share is soon let go; under a single task they would run in no such order.
    """
    branches: list[Any] = [List(TaskRef(job.key)) for job in jobs]
    level = 0
    while len(branches) > _BRANCHES:
        keys = []
        for first in range(0, len(branches), _BRANCHES):
            # dask breaks ties by the text of keys, hence the padding.
            keys.append(key := (f"cnflow-gather-{label}", level, f"{first:09}"))
            graph[key] = Task(key, _chained, *branches[first : first + _BRANCHES])
        branches, level = [TaskRef(key) for key in keys], level + 1
    return Task(None, _chained, *branches)


def _chained(*lists: list[TileResult]) -> list[TileResult]:
    return [result for each in lists for result in each]


def _loads(sources: list[tuple[int, Source]], samples: int) -> Iterator[_Load]:
    """Gather channels whose tiles are `samples` long; those in memory apart from the others."""
    filling = {True: _Load(), False: _Load()}
    for first, source in sources:
        numbers = np.arange(first, first + prod(source.channel_shape)).reshape(source.channel_shape)
        for slab in source.slabs(samples, _TASK_SAMPLES):
            load, channels = filling[source.in_memory], numbers[slab].ravel().tolist()
            if load.channels and (len(load.channels) + len(channels)) * samples > _TASK_SAMPLES:
                yield load
                load = filling[source.in_memory] = _Load()
            load.slabs.append((source, slab))
            load.channels += channels
    yield from (load for load in filling.values() if load.channels)


def _times(graph: dict[Any, Any], key: Any, times: Source | None, tile: Tile) -> TaskRef | None:
    """A tile's times, which are read or sent once for all its channels."""
    if times is None:
        return None
    if times.in_memory:
        graph[key] = DataNode(key, rows_of(times.view((), tile.start, tile.stop)))
    else:
        graph[key] = Task(key, rows_of, times.recipe(graph, (), tile.start, tile.stop))
    return TaskRef(key)


def _values(graph: dict[Any, Any], key: Any, load: _Load, tile: Tile) -> TaskRef | List:
    span = (tile.start, tile.stop)
    if not load.slabs[0][0].in_memory:
        return List(*(source.recipe(graph, slab, *span) for source, slab in load.slabs))
    graph[key] = DataNode(key, [source.view(slab, *span) for source, slab in load.slabs])
    return TaskRef(key)


def _detect(
    values: list, times: np.ndarray | None, tile: Tile, treatments: list[Treatment]
) -> TileResult:
    blocks = [rows_of(each) for each in values]
    rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, dtype=np.float64)
    return detect_tile(rows, None if times is None else times[0], tile, treatments)
