"""Options that are sizes of a signal: in any units, and the same for all channels or by label."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from cnflow.channels.groups import ChannelGroup
from cnflow.channels.quantities import quantity_in, scale_between, units_of, without_quantity
from cnflow.errors import OptionError
from cnflow.options import MAX_ORDER, DetectOptions, checked_count, checked_number
from cnflow.phrases import listed
from cnflow.results.table import jump_units

_ORDERS = range(MAX_ORDER + 1)


def options_by_channel(
    groups: list[ChannelGroup], options: DetectOptions, min_jump: Any, noise_sd: Any
) -> list[DetectOptions]:
    """`options` for each channel, with its own `min_jump` and `noise_sd` where they are given."""

    @cache
    def own(jumps: tuple[float, ...], sd: float) -> DetectOptions:
        given = {order: jump for order, jump in enumerate(jumps) if not np.isnan(jump)}
        sizes = DetectOptions.checked(min_jump=given, noise_sd=None if np.isnan(sd) else sd)
        return replace(options, min_jump=sizes.min_jump, noise_sd=sizes.noise_sd)

    if min_jump is None and noise_sd is None:
        return [options] * sum(len(group.names) for group in groups)
    return [
        own(tuple(jumps), sd)
        for group in groups
        for jumps, sd in zip(
            np.transpose(_min_jumps(min_jump, group)).tolist(),
            per_channel("noise_sd", noise_sd, group).tolist(),
            strict=True,
        )
    ]


def per_channel(name: str, value: Any, group: ChannelGroup, order: int = 0) -> np.ndarray:
    """An option for each of the group's channels, in the units of a derivative; NaN for none."""
    if value is None:
        return np.full(len(group.names), np.nan)
    sizes, given = group.layout.sizes, aligned(name, value, group, order)
    if group.dim in given.dims:
        raise OptionError(f"{name} varies along {group.dim!r}; give one value for each channel")
    return given.set_dims(sizes).values.astype(np.float64).ravel()


def aligned(name: str, value: Any, group: ChannelGroup, order: int = 0) -> xr.Variable:
    """A number, a quantity or labelled data, on the group's dimensions and in its units."""
    value = _of_variable(name, value, group)
    if not isinstance(value, xr.DataArray):
        if quantity_in(value) is None or np.ndim(value):
            return xr.Variable((), checked_number(name, value))
        value = xr.DataArray(type(value)(np.asarray(value.magnitude), value.units))
    if value.dtype.kind not in "fiu":
        raise OptionError(f"{name} holds {value.dtype} values; give numbers")
    if (scale := _scale(value, group, order)) is None:
        units = jump_units(group.units, group.axis_units, order) if group.units else ""
        raise OptionError(
            f"{name} is in {str(units_of(value))!r}, which cannot be converted to the units of "
            f"{group.names[0]!r} ({units or 'none'}); give a plain number, or one for each channel"
        )
    rows = {dim: _positions(name, value, dim, group) for dim in value.dims if dim != group.dim}
    return without_quantity(value.variable).isel(rows) * scale


def _min_jumps(min_jump: Any, group: ChannelGroup) -> list[np.ndarray]:
    """By order. One size holds for all orders, unless its units are those of a derivative."""
    if isinstance(min_jump, xr.Dataset | xr.DataTree) or not isinstance(min_jump, Mapping):
        own = _of_variable("min_jump", min_jump, group)
        if not (order := next((n for n in _ORDERS if _scale(own, group, n)), 0)):
            return [per_channel("min_jump", own, group)] * len(_ORDERS)
        min_jump = {order: own}
    for key in min_jump:
        checked_count("an order in min_jump", key, 0, MAX_ORDER)
    return [per_channel("min_jump", min_jump.get(order), group, order) for order in _ORDERS]


def _of_variable(name: str, value: Any, group: ChannelGroup) -> Any:
    """The group's own, if `value` is a tree, a Dataset or what its ``to_dataarray`` gives."""
    if isinstance(value, xr.DataTree):
        nodes = {node.path.strip("/"): node for node in value.subtree}
        value = nodes.get(group.prefix.strip("/"), value).to_dataset()
    for dim in {"variable", "channel"} & set(getattr(value, "indexes", ())):
        if isinstance(value, xr.DataArray) and dim not in group.coords:
            units = {"units": value.attrs.get("units")}
            value = value.to_dataset(dim).map(lambda each, units=units: each.assign_attrs(units))
    if not isinstance(value, xr.Dataset):
        return value
    if (key := next((n for n in (group.name, group.stem) if n in value), None)) is None:
        raise OptionError(f"{name} has nothing for {group.name!r}, only {listed(value)}; add it")
    return value[key]


def _scale(value: Any, group: ChannelGroup, order: int) -> float | None:
    given, units = units_of(value), jump_units(group.units, group.axis_units, order)
    # An attribute outlives arithmetic, as in signal.std() / 60, so the channel's own says nothing.
    if isinstance(given, str) and (not group.units or given in ("", group.units, units)):
        return 1.0
    return scale_between(given, units) if group.units else None


def _positions(name: str, value: xr.DataArray, dim: Any, group: ChannelGroup) -> xr.Variable:
    """Where along one of the option's dimensions each of the group's channels is."""
    if dim not in group.coords:
        raise OptionError(
            f"{name} varies along {dim!r}, which {group.names[0]!r} lacks; "
            f"its labels are {listed(group.coords) or 'none'}"
        )
    ours, size = group.coords[dim], value.sizes[dim]
    if dim not in value.indexes:
        if ours.sizes != {dim: size}:
            raise OptionError(f"{name} has {size} values along {dim!r} and no labels; label them")
        return xr.Variable(dim, np.arange(size))
    if not (index := value.indexes[dim]).is_unique:
        raise OptionError(f"{name} repeats a label of {dim!r}; give each once")
    wanted = ours.values.ravel()
    if ((rows := index.get_indexer(wanted)) < 0).any():
        raise OptionError(
            f"{name} has nothing for the {dim} {listed(wanted[rows < 0])}, only for "
            f"{listed(index)}; add it, as NaN if the default is to hold"
        )
    return xr.Variable(ours.dims, rows.reshape(ours.shape))
