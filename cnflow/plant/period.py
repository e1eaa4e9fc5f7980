"""Find one period's knots on the samples of its window."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.plant import axes
from cnflow.plant.config import Machine
from cnflow.plant.grid import Period
from cnflow.results.columns import Columns
from cnflow.results.layout import ANY_CHANNEL, ticks
from cnflow.tiling.channels import ChannelGroup, channel_groups
from cnflow.tiling.detection import detect

Compute = Callable[[Any], Any]  # evaluates the dask objects in a nested structure


@dataclass(frozen=True)
class Analysis:
    """The knots of a whole window, and the channels' rows for the period inside it."""

    columns: Columns
    steps: dict[str, float]  # ticks per sample, by channel


def analyse(data: xr.Dataset, machine: Machine, period: Period, compute: Compute) -> Analysis:
    """Detect with each channel's options. ``sample`` counts from the period's start."""
    groups = channel_groups(data)
    wanted: dict[Any, dict[str, Any]] = defaultdict(dict)  # options: {channel: its variable}
    variable_of = {name: group.name for group in groups for name in group.names}
    for name, options in machine.channel_options(list(variable_of)).items():
        wanted[options][name] = variable_of[name]
    lazy = any(each.chunks is not None for each in data.variables.values())
    tables = [
        detect(data[list(dict.fromkeys(names.values()))], None, options, compute=not lazy)
        for options, names in wanted.items()
    ]
    time_axes = axes.time_axes(data)
    rows = axes.rows_between(data, period.start, period.stop)
    valid = [valid_samples(group, rows[group.dim]) for group in groups]
    if lazy:
        tables, valid = compute((tables, valid))
    parts = [Columns.of(table) for table in tables]
    chosen = list(zip(parts, wanted.values(), strict=True))
    knots = pd.concat([p.knots[p.knots["channel_name"].isin(list(names))] for p, names in chosen])
    channels = pd.concat([p.channels[p.channels["channel_id"].isin(list(n))] for p, n in chosen])
    dim_of = {name: group.dim for group in groups for name in group.names}
    knots["sample"] -= np.array([rows[dim_of[name]].start for name in knots["channel_name"]], int)
    channels = channels.set_index("channel_id", drop=False).loc[list(dim_of)]
    channels["samples_used"] = np.concatenate(valid)
    own = np.array([rows[dim].stop - rows[dim].start for dim in dim_of.values()])
    channels["samples_missing"] = own - channels["samples_used"]
    ends = {dim: _ends(axis, rows[dim]) for dim, axis in time_axes.items()}
    _clip_ends(channels, [ends[dim] for dim in dim_of.values()], period)
    step_of = {dim: axes.measure(axis, blocks=1)[0] for dim, axis in time_axes.items()}
    steps = {name: step_of[dim] for name, dim in dim_of.items()}
    columns = Columns(knots.reset_index(drop=True), channels, parts[0].axis_units)
    return Analysis(columns, steps | {ANY_CHANNEL: min(step_of.values())})


def valid_samples(group: ChannelGroup, rows: slice) -> Any:
    """Each channel's number of valid samples, lazy if they are."""
    return np.isfinite(group.values.data[..., rows]).sum(axis=-1).reshape(-1)


def _ends(axis: xr.Variable, rows: slice) -> np.ndarray:
    dtype = "M8[ns]" if axes.axis_kind(axis) == "M" else "f8"
    own = axis[rows]
    return own[[0, -1]].values.astype(dtype) if own.size else np.zeros(2, dtype)


def _clip_ends(channels: pd.DataFrame, own_times: list[np.ndarray], period: Period) -> None:
    """The detector saw the margins too; a channel's first and last time are the period's."""
    for name, own in zip(("channel_start", "channel_end"), np.array(own_times).T, strict=True):
        found = ticks(channels[name])
        inside = (found >= period.start) & (found < period.stop)
        channels[name] = channels[name].where(inside, own).where(channels["samples_used"] > 0)
