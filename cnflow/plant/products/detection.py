"""Detect knots in a period's window, and tally the samples that they were found on."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels import axes, blocks
from cnflow.channels.groups import channel_groups
from cnflow.patterns import meant_by
from cnflow.plant.config.machines import Machine
from cnflow.plant.plan import Period
from cnflow.plant.store.ledger import Dropped
from cnflow.results.columns import Columns, joined_channels
from cnflow.results.layout import Tick, ticks
from cnflow.results.methods import DETECTOR
from cnflow.results.tallies import Blocks
from cnflow.tiling.detection import detect
from cnflow.workers.on_worker import compute_large


@dataclass(frozen=True)
class Detection:
    """Of a whole window. ``sample`` counts from the period's start."""

    columns: Columns | None = None  # None if no sample was at hand
    tallies: dict[str, Blocks] = field(default_factory=dict)
    detector: str = ""


def detect_window(
    layers: Sequence[xr.Dataset],
    machine: Machine,
    period: Period,
    seen: Mapping[str, Blocks],
    width: Tick,
) -> Detection:
    """`seen` and `width` are for `blocks.tally`."""
    found = [
        _detect_layer(_masked(data, period.dropped), machine, period, seen, width)
        for data in layers
    ]
    if len(found) < 2:
        return found[0] if found else Detection()
    parts = [each.columns for each in found if each.columns]
    knots = pd.concat([each.knots for each in parts], ignore_index=True)
    tallies = blocks.by_channel([each.tallies for each in found])
    for name in {name for each in found[1:] for name in each.tallies}:
        tallies[name] = own = blocks.in_order([tallies[name][tallies[name]["used"] > 0]])
        rows, own = knots["channel_name"] == name, blocks.starting_in(own, period.start, np.inf)
        knots.loc[rows, "sample"] = blocks.rows_before(own, ticks(knots["time"][rows]))
    channels = joined_channels(pd.concat([each.channels for each in parts]))
    return Detection(Columns(knots, channels, parts[0].axis_units), tallies, found[0].detector)


def _detect_layer(
    data: xr.Dataset,
    machine: Machine,
    period: Period,
    seen: Mapping[str, Blocks],
    width: Tick,
) -> Detection:
    groups = channel_groups(data)
    group_of = {name: group for group in groups for name in group.names}
    wanted: dict[Any, list[str]] = defaultdict(list)  # options: channels
    for name, options in machine.channel_options(list(group_of)).items():
        wanted[options].append(name)
    lazy = any(each.chunks is not None for each in data.variables.values())
    tables = [
        detect(data[list({group_of[n].name: 0 for n in names})], None, options, compute=not lazy)
        for options, names in wanted.items()
    ]
    tallies = [part for group in groups for part in blocks.tally(group, width, seen)]
    if lazy:
        tables, tallies = compute_large((tables, tallies))
    chosen = list(zip(map(Columns.of, tables), wanted.values(), strict=True))
    knots = pd.concat([p.knots[p.knots["channel_name"].isin(names)] for p, names in chosen])
    channels = pd.concat([p.channels[p.channels["channel_id"].isin(n)] for p, n in chosen])
    channels = channels.set_index("channel_id").loc[list(group_of)].reset_index()
    before = {
        d: axes.samples_before(axis, period.start) for d, axis in axes.time_axes(data).items()
    }
    knots["sample"] -= np.array([before[group_of[n].dim] for n in knots["channel_name"]], int)
    columns = Columns(knots.reset_index(drop=True), channels, chosen[0][0].axis_units)
    return Detection(columns, blocks.by_channel(tallies), tables[0].attrs.get(DETECTOR, ""))


def _masked(data: xr.Dataset, dropped: Sequence[Dropped]) -> xr.Dataset:
    """Without dropped ranges, and without stray stamps, which would distort the time scale."""
    ranges = [(axes.rows_between(data, start, end), names) for start, end, names in dropped]
    for dim, axis in axes.time_axes(data).items():
        ranges += [({dim: rows}, ("*",)) for rows in axes.strays(axis)]
    for rows, patterns in ranges:
        groups, masked = channel_groups(data), {}
        names = [name for group in groups for name in group.names]
        chosen = meant_by(patterns, names)
        for group in groups:
            if group.dim in rows and not chosen.isdisjoint(group.names):
                values, inside = group.values.variable, np.zeros(data.sizes[group.dim], bool)
                inside[rows[group.dim]] = True
                which = np.isin(group.names, list(chosen)).reshape(values.shape[:-1])
                wrong = xr.Variable(values.dims[:-1], which) & xr.Variable(group.dim, inside)
                masked[group.name] = values.copy(deep=False, data=values.where(~wrong).data)
        data = data.assign(masked)
    return data
