"""``cn.assign_phases``: each sample's phase, as a coordinate to group by."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from cnflow.analysis.events import events
from cnflow.channels.groups import ChannelGroup, Data
from cnflow.channels.samples import KnottedChannel, Samples, knotted_channels
from cnflow.errors import InputError
from cnflow.results.events import checked_events, is_events
from cnflow.results.labels import label_name

_PIECE = 2**22  # times that are read at once
_ATTRS = {"long_name": "number of the phase"}


def assign_phases(data: Data, table: xr.Dataset, dim: str | None) -> Data:
    of_node: dict[str, list[KnottedChannel]] = defaultdict(list)
    for channel in knotted_channels(data, table, dim):
        of_node[channel.group.prefix].append(channel)
    parted_by = list(checked_events(table)[2]) if is_events(table) else None
    if not isinstance(data, xr.DataTree):
        return _assigned(data, of_node[""], parted_by)
    tree = data.copy()
    for prefix, channels in of_node.items():
        node: Any = tree[prefix.removeprefix(data.path.strip("/")).strip("/") or "."]
        node.dataset = _assigned(node.to_dataset(), channels, parted_by)
    return tree


def _assigned(data: Any, channels: list[KnottedChannel], parted_by: list[str] | None) -> Any:
    """A further clock gets a coordinate of its own, such as ``phase_time_1``."""
    if "phase" in data.dims or "phase" in getattr(data, "data_vars", ()):
        raise InputError("the data has a 'phase' of its own; give that another name with rename")
    groups = list(dict.fromkeys(channel.group for channel in channels))
    sizes = _machine_sizes(groups, parted_by)
    of_cell: dict[tuple[int, ...], list[KnottedChannel]] = defaultdict(list)
    for channel in channels:
        own = channel.group.layout.sizes
        place = dict(zip(own, np.unravel_index(channel.position, tuple(own.values())), strict=True))
        of_cell[tuple(int(place[dim]) for dim in sizes)].append(channel)
    borders = {cell: _borders(own) for cell, own in of_cell.items()}
    coords: dict[str, xr.Variable] = {}
    for group in {group.dim: group for group in groups}.values():
        name = f"phase_{group.time_name}" if coords else "phase"
        numbers = _numbers(group, tuple(sizes.values()), borders)
        coords[name] = xr.Variable((*sizes, group.time_name), numbers, _ATTRS)
    return data.assign_coords(coords)


def _machine_sizes(groups: list[ChannelGroup], parted_by: list[str] | None) -> dict[Hashable, int]:
    """The dimensions along which phases differ: for knots, all that the variables share."""
    first, *others = groups
    sizes = {d: n for d, n in first.layout.sizes.items() if all(d in g.coords for g in others)}
    if parted_by is None:
        return sizes
    parting = [c for g in groups for name, c in g.coords.items() if label_name(name) in parted_by]
    if odd := {dim for each in parting for dim in each.dims} - sizes.keys():
        raise InputError(f"some variables lack the dimension {odd.pop()!r}; leave them out")
    return {dim: size for dim, size in sizes.items() if any(dim in c.dims for c in parting)}


def _borders(channels: list[KnottedChannel]) -> xr.Dataset:
    """Channels that share their phases have one border for the knots that coincide."""
    if len(channels) == 1 or channels[0].events is not None:
        return channels[0].borders
    knots = [each.knots.drop_dims("channel", errors="ignore") for each in channels]
    return events(xr.concat(knots, "knot"), by=())


def _numbers(
    group: ChannelGroup, shape: tuple[int, ...], borders: dict[tuple[int, ...], xr.Dataset]
) -> np.ndarray:
    """In memory, as ``groupby`` needs them. It is -1 where the time or the channel is unknown."""
    length = group.variable.sizes[group.dim]
    numbers = np.full((*shape, length), -1, np.int32)
    for start in range(0, length, _PIECE):
        part = slice(start, min(start + _PIECE, length))
        times = np.arange(start, part.stop) if group.axis is None else group.axis[part].values
        clock = Samples.of(times, np.zeros(len(times)))
        for cell, own in borders.items():
            before = np.searchsorted(np.unique(clock.places(own)), clock.x, "right")
            numbers[cell][part] = np.where(clock.timed, before, -1)
    return numbers
