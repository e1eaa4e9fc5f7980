"""``cn.detect``: from labelled channels to the dask graph whose result is the knot table."""

import uuid
import warnings
from collections import defaultdict
from functools import partial
from typing import Any

import dask.core
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from cnflow.channels.groups import ChannelGroup, Data, channel_groups
from cnflow.channels.sources import Source
from cnflow.detector.channel import samples_needed
from cnflow.errors import InputError
from cnflow.options import DetectOptions
from cnflow.phrases import listed
from cnflow.results.labels import with_labels
from cnflow.results.table import TOO_SHORT
from cnflow.tiling import graph, grid
from cnflow.tiling.tabulation import Labels, tabulate, treatments_of
from cnflow.tiling.tile import Treatment


def detect(
    data: Data,
    dim: str | None,
    options: DetectOptions,
    *,
    compute: bool = True,
    min_jump: Any = None,
    noise_sd: Any = None,
) -> Any:
    """The knot table of `data`, or a `Delayed` of it.

    `min_jump` and `noise_sd` replace those of `options`, and may have units and labels.
    """
    groups = channel_groups(data, dim)
    labels = Labels.of(groups, data.attrs.get("cnflow_inputs", "[]"))
    needed = samples_needed(options.min_support)
    if isinstance(data, xr.DataArray) and data.ndim == 1 and data.size < needed:
        raise InputError(f"the signal has {data.size} samples; detection needs at least {needed}")
    # Hashing the data for a reproducible name would take longer than detecting its knots.
    token = uuid.uuid4().hex
    treatments = treatments_of(groups, options, min_jump, noise_sd)
    tasks, jobs, sources = _tile_tasks(groups, grid.halo_samples(options), treatments, token)
    key = f"cnflow-table-{token}"
    finish = partial(tabulate, labels, options, treatments, [job.channels for job in jobs])
    tasks[key] = Task(key, finish, graph.gather(tasks, token, jobs))
    tasks |= _chunk_tasks([source.array for source in sources if source.uses_chunks])
    layouts = [group.layout for group in groups]
    # One tile of data in memory is done before a thread could be started, or a cluster reached.
    if compute and len(jobs) <= 1 and all(source.in_memory for source in sources):
        return with_labels(dask.core.get(tasks, key), layouts)
    delayed = Delayed(key, HighLevelGraph.from_collections(key, tasks))
    if any(layout.coords for layout in layouts):  # in a task, since they may be lazy too
        delayed = dask.delayed(with_labels, pure=False)(delayed, layouts)
    return delayed.compute() if compute else delayed


def warn_of_short_channels(table: xr.Dataset, options: DetectOptions) -> None:
    """Or their silence would pass for calm."""
    if len(short := table["channel_id"].values[table["status"].values == TOO_SHORT]):
        needed = samples_needed(options.min_support)
        message = (
            f"not analysed, too short: {listed(short)}; a channel needs {needed} valid samples"
        )
        warnings.warn(message, stacklevel=3)


def _tile_tasks(
    groups: list[ChannelGroup], halo: int, treatments: list[Treatment], token: str
) -> tuple[dict[Any, Any], list[graph.Job], list[Source]]:
    along: dict[str, list[tuple[int, Source]]] = defaultdict(list)
    first = 0
    for g, group in enumerate(groups):
        along[group.dim].append((first, Source(group.variable, group.dim, f"{g}-{token}")))
        first += len(group.names)
    axes = {group.dim: group.axis for group in groups}
    tasks: dict[Any, Any] = {}
    jobs, sources = [], []
    for d, (dim, axis) in enumerate(axes.items()):
        times = None if axis is None else Source(axis, dim, f"times-{d}-{token}")
        jobs += graph.add_tasks(tasks, f"{d}-{token}", along[dim], times, halo, treatments)
        sources += [source for _, source in along[dim]] + ([] if times is None else [times])
    return tasks, jobs, sources


def _chunk_tasks(arrays: list[Any]) -> dict[Any, Any]:
    """The graphs of dask arrays, optimised as arrays, which those of a `Delayed` would not be."""
    if not arrays:
        return {}
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    return dict(arrays[0].__dask_optimize__(merged, [array.__dask_keys__() for array in arrays]))
