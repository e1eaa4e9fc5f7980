"""What a recording holds, channel by channel, found in one pass over its blocks."""

import json
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from cnflow.channels import channel_groups
from cnflow.readers.timeline import shown


def summarise(recording: xr.Dataset) -> dict[str, Any]:
    """The content of ``cnflow inspect --json``."""
    groups = channel_groups(recording)
    ends = {
        group.dim: (0, group.values.shape[-1] - 1)
        if group.axis is None
        else (group.axis.data[0], group.axis.data[-1])
        for group in groups
    }
    facts = []
    for group in groups:
        values = da.asarray(group.values.data)
        chunks = (*values.chunks[:-1], (1,) * values.numblocks[-1], (3,))
        meta = np.empty((0,) * (values.ndim + 1))
        facts.append(
            values.map_blocks(_block_facts, new_axis=values.ndim, chunks=chunks, meta=meta)
        )
    ends, facts = dask.compute(ends, facts)
    channels = []
    for group, blocks in zip(groups, facts, strict=True):
        start, end = (_time(each) for each in ends[group.dim])
        axis_units = {} if isinstance(start, str) else {"time_units": group.axis_units}
        for name, each in zip(group.names, blocks.reshape(len(group.names), -1, 3), strict=True):
            valid = each[~np.isnan(each[:, 1])]
            channels.append(
                {
                    "name": name,
                    "units": group.units,
                    "samples": group.values.shape[-1],
                    "missing": int(each[:, 0].sum()),
                    "start": start,
                    "end": end,
                    "first": float(valid[0, 1]) if len(valid) else None,
                    "last": float(valid[-1, 2]) if len(valid) else None,
                    **axis_units,
                }
            )
    return {"channels": channels, "notes": json.loads(recording.attrs["cnflow_notes"])}


def _block_facts(block: np.ndarray) -> np.ndarray:
    """For each channel: the number missing, and the first and last valid value or NaN."""
    valid = np.isfinite(block)
    first = valid.argmax(-1, keepdims=True)
    last = block.shape[-1] - 1 - valid[..., ::-1].argmax(-1, keepdims=True)
    ends = [np.take_along_axis(block, index, -1) for index in (first, last)]
    return np.stack([(~valid).sum(-1, keepdims=True), *ends], -1, dtype=float)


def _time(value: Any) -> str | float:
    value = np.asarray(value)[()]
    return shown(value) if isinstance(value, np.datetime64) else value.item()
