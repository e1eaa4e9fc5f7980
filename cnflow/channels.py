"""How a DataArray or Dataset falls into named channels along a time axis."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import InputError, OptionError

_TIME_NAMES = ("time", "t", "timestamp", "datetime", "date", "sample", "elapsed")


@dataclass(frozen=True)
class ChannelGroup:
    """The channels of one variable: every combination of its dimensions other than time."""

    names: list[str]  # in the C order of the leading dimensions of `values`
    units: str
    values: xr.DataArray  # time is the last dimension

    @property
    def dim(self) -> str:
        return str(self.values.dims[-1])

    @property
    def axis(self) -> xr.Variable | None:
        """The sample times, lazy if they were; None where samples are only numbered."""
        return self.values.coords.variables.get(self.dim)

    @property
    def axis_units(self) -> str:
        """What derivatives are taken per: "s", the axis's own units, or "" if unknown."""
        if self.axis is None:
            return ""
        return "s" if self.axis.dtype.kind in "mM" else str(self.axis.attrs.get("units", ""))

    def channel(self, index: int) -> xr.DataArray:
        """One channel as a one-dimensional array."""
        position = tuple(int(i) for i in np.unravel_index(index, self.values.shape[:-1]))
        return self.values[position].rename(self.names[index])


def channel_groups(data: xr.DataArray | xr.Dataset, dim: str | None = None) -> list[ChannelGroup]:
    """Split `data` into channels, in the order of the knot table's ``channel`` dimension."""
    if isinstance(data, xr.DataArray):
        if not _is_numeric(data):
            raise InputError(f"the array holds {data.dtype} values; convert it to real numbers")
        return [_group(data, _time_dim(data, dim))]
    arrays = [array for array in data.data_vars.values() if _is_numeric(array) and array.ndim]
    if dim is not None and dim not in data.dims:
        raise OptionError(f"dim is {dim!r}, but the dimensions are {_listed(data.dims)}")
    # Variables without a time dimension, such as calibration tables, are not channels.
    along = [dim] if dim is not None else _time_like(data)
    if along:
        arrays = [array for array in arrays if set(along) & set(array.dims)]
    if not arrays:
        raise InputError("the dataset has no numeric variable along time; select or convert one")
    return [_group(array, _time_dim(array, dim)) for array in arrays]


def channels_by_name(
    data: xr.DataArray | xr.Dataset, dim: str | None = None
) -> dict[str, tuple[ChannelGroup, int]]:
    """Each channel's group and its index there, by the name it has in the knot table."""
    groups = channel_groups(data, dim)
    return {name: (group, i) for group in groups for i, name in enumerate(group.names)}


def _is_numeric(array: xr.DataArray) -> bool:
    return array.dtype.kind in "fiub"


def _listed(names: Any) -> str:
    return ", ".join(repr(name) for name in names)


def _time_like(data: xr.DataArray | xr.Dataset) -> list[str]:
    """The dimensions that are time by their type, their CF attributes or their name."""

    def is_time(name: Any) -> bool:
        axis = data.coords.variables.get(name)
        if axis is not None and (
            axis.dtype.kind in "mM"
            or axis.attrs.get("axis") == "T"
            or axis.attrs.get("standard_name") == "time"
        ):
            return True
        return str(name).lower() in _TIME_NAMES or str(name).lower().startswith("time_")

    return [str(name) for name in data.dims if is_time(name)]


def _time_dim(array: xr.DataArray, dim: str | None) -> str:
    if not array.ndim:
        raise InputError("the array is a single value; give one with a time dimension")
    if dim is not None:
        if dim not in array.dims:
            raise OptionError(f"dim is {dim!r}, but the dimensions are {_listed(array.dims)}")
        return dim
    choices = [str(array.dims[0])] if array.ndim == 1 else _time_like(array)
    if len(choices) != 1:
        raise OptionError(
            f"cannot tell which of {_listed(choices or array.dims)} is time; name it with dim="
        )
    return choices[0]


def _group(array: xr.DataArray, dim: str) -> ChannelGroup:
    values = array.transpose(..., dim) if array.dims[-1] != dim else array
    group = ChannelGroup(_names(values), str(array.attrs.get("units", "")), values)
    if group.axis is not None and group.axis.dtype.kind not in "fiumM":
        raise InputError(
            f"the {dim!r} coordinate holds {group.axis.dtype} values; "
            "convert it to numbers or to numpy datetimes"
        )
    return group


def _names(values: xr.DataArray) -> list[str]:
    """``name``, or ``name[dim=label,...]``; an unnamed array's channels take their labels."""
    others = values.dims[:-1]
    if not others:
        return ["signal" if values.name is None else str(values.name)]
    labels = [[str(label) for label in values[other].values] for other in others]
    labels = [
        each if len(set(each)) == len(each) else [f"{label}#{i}" for i, label in enumerate(each)]
        for each in labels
    ]
    if values.name is None and len(others) == 1:
        return labels[0]
    pairs = [
        [f"{other}={label}" for label in each] for other, each in zip(others, labels, strict=True)
    ]
    stem = "signal" if values.name is None else values.name
    return [f"{stem}[{','.join(chosen)}]" for chosen in product(*pairs)]
