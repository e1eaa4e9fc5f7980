"""What a recording holds, channel by channel, found in one pass over its blocks."""

import json
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef

from cnflow.channels.groups import channel_groups
from cnflow.readers.time.timeline import shown


def summarise(recording: xr.Dataset) -> dict[str, Any]:
    """The content of ``cnflow inspect --json``."""
    groups = channel_groups(recording)
    axes = {group.dim: group.axis for group in groups if group.axis is not None}
    arrays = [group.values.data for group in groups] + [axis.data for axis in axes.values()]
    found = _facts(
        [each if isinstance(each, da.Array) else da.from_array(each, name=False) for each in arrays]
    )
    times = dict(zip(axes, found[len(groups) :], strict=True))
    channels = []
    for group, blocks in zip(groups, found, strict=False):
        samples = group.values.shape[-1]
        start, end = 0, samples - 1
        if group.dim in times:
            start, end = _time(times[group.dim][0]["first"]), _time(times[group.dim][-1]["last"])
        axis_units = {} if isinstance(start, str) else {"time_units": group.axis_units}
        for name, each in zip(group.names, blocks.reshape(len(group.names), -1), strict=True):
            valid = each[np.isfinite(each["first"])]
            channels.append(
                {
                    "name": name,
                    "units": group.units,
                    "samples": samples,
                    "missing": int(each["missing"].sum()),
                    "start": start,
                    "end": end,
                    "first": float(valid["first"][0]) if len(valid) else None,
                    "last": float(valid["last"][-1]) if len(valid) else None,
                    **axis_units,
                }
            )
    return {"channels": channels, "notes": json.loads(recording.attrs["cnflow_notes"])}


def _facts(arrays: list[da.Array]) -> list[np.ndarray]:
    """`_block_facts` along each array. One plain graph: thousands of collections are slow."""
    graph: dict[Any, Any] = {}
    keys: list[Any] = []
    for array in arrays:
        graph |= dict(array.dask)
        keys.append([(f"facts-{array.name}", *index) for index in np.ndindex(array.numblocks)])
        graph |= {key: Task(key, _block_facts, TaskRef((array.name, *key[1:]))) for key in keys[-1]}
    results = dask.threaded.get(graph, keys)
    return [
        np.block(np.fromiter(blocks, object).reshape(array.numblocks).tolist())
        for array, blocks in zip(arrays, results, strict=True)
    ]


def _block_facts(block: np.ndarray) -> np.ndarray:
    """For each channel: the number missing, and the first and last value, valid if any is."""
    valid = np.isfinite(block)
    first = valid.argmax(-1, keepdims=True)
    last = block.shape[-1] - 1 - valid[..., ::-1].argmax(-1, keepdims=True)
    facts = np.empty(first.shape, [("missing", int), ("first", block.dtype), ("last", block.dtype)])
    facts["missing"] = (~valid).sum(-1, keepdims=True)
    facts["first"], facts["last"] = (np.take_along_axis(block, i, -1) for i in (first, last))
    return facts


def _time(value: Any) -> Any:
    return shown(value) if isinstance(value, np.datetime64) else value.item()
