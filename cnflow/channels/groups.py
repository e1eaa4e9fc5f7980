"""How a DataArray, Dataset or DataTree falls into named channels along a time axis."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels.angles import full_turn
from cnflow.channels.quantities import quantity_in, without_quantity
from cnflow.channels.sources import is_in_memory
from cnflow.errors import InputError, OptionError
from cnflow.patterns import Patterns, matching
from cnflow.phrases import listed
from cnflow.results.labels import POSITIONS, Layout
from cnflow.results.table import ZONE

Data = xr.DataArray | xr.Dataset | xr.DataTree

UNNAMED = "signal"
NODE = "node"  # the label that holds a channel's place in a tree
# An attribute of a time axis: as JSON, the pairs of times between which its clock was set back.
CLOCK_STEPS = "cnflow_clock_steps"
_TIME_NAMES = ("time", "t", "timestamp", "datetime", "date", "sample", "elapsed")
# What pandas calls arrays of Python objects that are all real numbers, or missing.
_NUMBER_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")


@dataclass(frozen=True, eq=False)
class ChannelGroup:
    """The channels of one variable: every combination of its dimensions other than time."""

    name: Hashable
    names: list[str]  # in the C order of the dimensions other than time
    variable: xr.Variable  # with its dimensions in the order given
    dim: str
    # The sample times, lazy if they were and in UTC if they had a zone; None if there are none.
    axis: xr.Variable | None
    # Those that do not vary with time. A dimension with no labels has its positions.
    coords: dict[Hashable, xr.Variable] = field(repr=False)
    _data: xr.DataArray | xr.Dataset = field(repr=False)
    prefix: str = ""  # in a tree, the node's path, with which `name` and `dim` begin

    @property
    def stem(self) -> str:
        """The variable's own name."""
        return UNNAMED if self.name is None else str(self.name).removeprefix(self.prefix)

    @property
    def time_name(self) -> str:
        """The time dimension's own name."""
        return self.dim.removeprefix(self.prefix)

    @property
    def layout(self) -> Layout:
        sizes = {dim: size for dim, size in self.variable.sizes.items() if dim != self.dim}
        return Layout(sizes, self.coords)

    @property
    def turn(self) -> float | None:
        """A full turn, if these channels are angles."""
        return full_turn(self.variable.attrs)

    @property
    def units(self) -> str:
        return str(self.variable.attrs.get("units") or "")

    @cached_property
    def values(self) -> xr.DataArray:
        """The variable with its coordinates, and time as its last dimension.

        Built on demand, since xarray looks at all of a dataset's variables to take out one.
        """
        values = self._data if isinstance(self._data, xr.DataArray) else self._data[self.name]
        if values.dtype != self.variable.dtype:
            values = values.copy(deep=False, data=self.variable.data)
        return values if values.dims[-1] == self.dim else values.transpose(..., self.dim)

    @property
    def axis_units(self) -> str:
        """What derivatives are taken per: "s", the axis's own units, or "" if unknown."""
        if self.axis is None:
            return ""
        return "s" if self.axis.dtype.kind in "mM" else str(self.axis.attrs.get("units") or "")

    @property
    def zone(self) -> dict[str, str]:
        """The attribute that tells a table's reader of the input's zone, if that is known."""
        attrs = {} if self.axis is None else self.axis.attrs
        return {ZONE: str(attrs[ZONE])} if ZONE in attrs else {}

    def channel(self, index: int) -> xr.DataArray:
        """One channel as a one-dimensional array."""
        position = tuple(int(i) for i in np.unravel_index(index, self.values.shape[:-1]))
        return self.values[position].rename(self.names[index])


def channel_groups(data: Data, dim: str | None = None) -> list[ChannelGroup]:
    """Split `data` into channels, in the order of the knot table's ``channel`` dimension."""
    if isinstance(data, xr.DataTree):
        return _tree_groups(data, dim)
    if not data.dims and isinstance(data, xr.DataArray):
        raise InputError("the array is a single value; give one with a time dimension")
    if isinstance(data, xr.Dataset) and "cnflow_format_version" in data.attrs:
        raise InputError(
            f"this is a {data.attrs.get('cnflow_table', 'knot').rstrip('s')} table; "
            "call the method on the recording, as in recording.cn.plot(knots)"
        )
    if dim is not None and dim not in data.dims:
        raise OptionError(f"dim is {dim!r}, but the dimensions are {listed(data.dims)}")
    if not (groups := _groups(data, _time_like(data, dim))):
        raise InputError("the dataset has no numeric variable along time; select or convert one")
    return groups


def _tree_groups(tree: xr.DataTree, dim: str | None) -> list[ChannelGroup]:
    """Each node's variables and time dimensions are named by its path, so its clock is its own."""
    nodes = {node.path.strip("/"): node.to_dataset() for node in tree.subtree}
    timed = {path: data for path, data in nodes.items() if _time_like(data, dim)}
    groups = []
    for path, data in (timed if timed or dim else nodes).items():
        prefix = path and f"{path}/"
        if clocks := {group.dim for group in _groups(data, _time_like(data, dim))}:
            data = data.rename({name: f"{prefix}{name}" for name in {*data.data_vars, *clocks}})
            data = data.assign_coords({NODE: path or "/"})
            groups += _groups(data, [prefix + each for each in clocks], prefix)
    if not groups:
        along = "time" if dim is None else repr(dim)
        raise InputError(f"no node has a numeric variable along {along}; name the time with dim=")
    return groups


def _time_like(data: xr.DataArray | xr.Dataset, dim: str | None) -> list[str]:
    coords = data.coords.variables
    return [str(d) for d in data.dims if (_is_time(d, coords.get(d)) if dim is None else d == dim)]


def _groups(data: Any, along: list[str], prefix: str = "") -> list[ChannelGroup]:
    data = _in_utc(_without_quantities(data))
    coords, groups = dict(data.coords.variables), []
    timeless = {key: each for key, each in coords.items() if not set(each.dims) & set(along)}
    for name, variable in _measurements(data, along).items():
        time = _time_dim(variable, along)
        others = {d: size for d, size in variable.sizes.items() if d != time}
        own = {d: xr.Variable(d, np.arange(size), {POSITIONS: size}) for d, size in others.items()}
        own |= {key: each for key, each in timeless.items() if set(each.dims) <= others.keys()}
        names = _names(name, list(others), own)
        groups.append(
            ChannelGroup(name, names, variable, time, coords.get(time), own, data, prefix)
        )
    for time, axis in {group.dim: group.axis for group in groups}.items():
        _check_axis(time, axis)
    uses = Counter(name for group in groups for name in group.names)
    if repeated := [name for name, count in uses.items() if count > 1]:
        raise InputError(f"two channels would be named {repeated[0]!r}; rename one of them")
    return groups


def channels_by_name(data: Data, dim: str | None = None) -> dict[str, tuple[ChannelGroup, int]]:
    """Each channel's group and its index there, by the name it has in the knot table."""
    groups = channel_groups(data, dim)
    return {name: (group, i) for group in groups for i, name in enumerate(group.names)}


def with_channels(data: xr.Dataset, patterns: Patterns, dim: str | None = None) -> xr.Dataset:
    """Only the variables that hold the chosen channels."""
    if patterns is None:
        return data
    channels = channels_by_name(data, dim)
    names = matching("channel", channels, patterns)
    return data[list(dict.fromkeys(channels[name][0].name for name in names))]


def time_dims(dataset: xr.Dataset) -> list[str]:
    """The time dimensions of a recording."""

    def is_time(dim: str) -> bool:
        axis = dataset.variables.get(dim)
        marked = axis is not None and (axis.dtype.kind in "mM" or axis.attrs.get("axis") == "T")
        return marked or dim == "time" or dim.startswith("time_") or len(dataset.dims) == 1

    return [str(dim) for dim in dataset.dims if is_time(str(dim))]


def zone_of(groups: list[ChannelGroup]) -> dict[str, str]:
    """For a table of all these channels: the first `ChannelGroup.zone` that is known."""
    return next((group.zone for group in groups if group.zone), {})


def as_given(data: Data, group: ChannelGroup) -> xr.DataArray:
    """The group's variable as the user has it, with its zone and its quantities."""
    if isinstance(data, xr.DataTree):
        return data.root[f"/{group.prefix}"].to_dataset()[group.stem]
    return data if isinstance(data, xr.DataArray) else data[group.name]


def _without_quantities(data: Any) -> Any:
    def plain(variables: Mapping[Any, xr.Variable]) -> dict[Any, xr.Variable]:
        return {n: without_quantity(v) for n, v in variables.items() if quantity_in(v) is not None}

    if coords := plain(data.coords.variables):
        data = data.drop_vars(coords).assign_coords(coords)
    if isinstance(data, xr.Dataset):
        return data.assign(values) if (values := plain(data.data_vars.variables)) else data
    if quantity_in(data) is None:
        return data
    return xr.DataArray(without_quantity(data.variable), data.coords, name=data.name)


def _in_utc(data: Any) -> Any:
    """`data` with naive UTC in place of times that carry a zone, which NumPy cannot hold."""
    zoned = {
        name: (name, axis.to_index().tz_convert(None), axis.attrs | _zone_attribute(axis.dtype))
        for name, axis in data.coords.variables.items()
        if axis.dims == (name,) and isinstance(axis.dtype, pd.DatetimeTZDtype)
    }
    return data.assign_coords(zoned) if zoned else data


def _zone_attribute(dtype: pd.DatetimeTZDtype) -> dict[str, str]:
    from pyarrow import timestamp  # which knows the names of every library's zones

    return {ZONE: timestamp("ns", dtype.tz).tz}


def _measurements(data: xr.DataArray | xr.Dataset, along: list[str]) -> dict[Any, xr.Variable]:
    """The variables that hold channels, as real numbers."""
    if isinstance(data, xr.DataArray):
        if (numbers := _as_numbers(data.name, data.variable)) is None:
            raise InputError(f"the array holds {data.dtype} values; convert it to real numbers")
        return {data.name: numbers}
    # Variables without a time dimension, such as calibration tables, are not channels.
    return {
        name: numbers
        for name, variable in data.data_vars.variables.items()
        if any(not along or dim in along for dim in variable.dims)
        and (numbers := _as_numbers(name, variable)) is not None
    }


def _as_numbers(name: Hashable, variable: xr.Variable) -> xr.Variable | None:
    """None for text, dates and the like. Numbers in another guise are never passed over."""
    dtype = variable.dtype
    if dtype.kind in "fiub" and isinstance(dtype, np.dtype):
        return variable
    if dtype.kind == "c":
        raise InputError(
            f"{'the array' if name is None else repr(name)} holds complex values; "
            "take their abs(), .real or .imag"
        )
    if dtype.kind in "fiub" or (
        dtype == np.dtype(object)
        and is_in_memory(variable)
        and pd.api.types.infer_dtype(variable.values.ravel()) in _NUMBER_OBJECTS
    ):
        cells = np.asarray(variable.values, object)
        numbers = np.where(pd.isna(cells), np.nan, cells).astype(np.float64)
        return xr.Variable(variable.dims, numbers, variable.attrs)
    return None


def _is_time(dim: Hashable, axis: xr.Variable | None) -> bool:
    """Whether a dimension is time by its type, its CF attributes or its name."""
    if axis is not None and (
        axis.dtype.kind in "mM"
        or axis.attrs.get("axis") == "T"
        or axis.attrs.get("standard_name") == "time"
    ):
        return True
    return str(dim).lower() in _TIME_NAMES or str(dim).lower().startswith("time_")


def _time_dim(variable: xr.Variable, along: list[str]) -> str:
    choices = [dim for dim in variable.dims if dim in along or variable.ndim == 1]
    if len(choices) != 1:
        raise OptionError(
            f"cannot tell which of {listed(choices or variable.dims)} is time; name it with dim="
        )
    return str(choices[0])


def _check_axis(dim: str, axis: xr.Variable | None) -> None:
    if axis is None or axis.dtype.kind in "fiumM":
        return
    if isinstance(axis, xr.IndexVariable) and isinstance(axis.to_index(), xr.CFTimeIndex):
        raise InputError(
            f"the {dim!r} coordinate holds cftime dates; convert them with "
            '.convert_calendar("standard", use_cftime=False), or open with decode_times=False'
        )
    raise InputError(
        f"the {dim!r} coordinate holds {axis.dtype} values; "
        "convert it to numbers or to numpy datetimes"
    )


def _names(name: Hashable, others: list[Hashable], coords: Mapping[Any, Any]) -> list[str]:
    """``name``, or ``name[dim=label,...]``; an unnamed array's channels take their labels."""
    stem = UNNAMED if name is None else str(name)
    if not others:
        return [stem]
    labels = [list(map(str, coords[other].values)) for other in others]
    labels = [
        each if len(set(each)) == len(each) else [f"{label}#{i}" for i, label in enumerate(each)]
        for each in labels
    ]
    if name is None and len(others) == 1:
        return labels[0]
    pairs = [
        [f"{other}={label}" for label in each] for other, each in zip(others, labels, strict=True)
    ]
    return [f"{stem}[{','.join(chosen)}]" for chosen in product(*pairs)]
