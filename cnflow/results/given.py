"""Knot tables as users hand them back: selected, sorted, indexed or joined with xarray."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.errors import OptionError
from cnflow.results.labels import COORDINATE, as_text, label_names
from cnflow.results.table import CHANNEL_VARIABLES, KNOT_VARIABLES

_DIM_OF: dict[Hashable, str] = {
    **dict.fromkeys([*KNOT_VARIABLES, "machine", "knot_id"], "knot"),
    **dict.fromkeys([*CHANNEL_VARIABLES, "channel_machine"], "channel"),
}
_HOW_TO_SELECT = "choose knots with knots.isel(knot=...), or channels with open_knots(channel=...)"


def checked_table(knots: Any) -> xr.Dataset:
    """A knot table in its own shape and types, however its rows were selected."""
    needed = {"time", "order", "channel_name"}
    if not isinstance(knots, xr.Dataset) or not needed <= set(knots.variables):
        raise OptionError("that is not a knot table; give what cn.detect or open_knots returns")
    rows = dict.fromkeys(knots.variables["time"].dims, "knot")  # swap_dims renames the dimension
    variables = {}
    for name, given in knots.variables.items():
        variable = xr.Variable([rows.get(d, d) for d in given.dims], given.data, given.attrs)
        if not variable.ndim and name in _DIM_OF:  # isel(knot=i) drops the dimension
            variable = variable.set_dims(_DIM_OF[name])
        elif not variable.ndim and COORDINATE in variable.attrs:
            variable = variable.set_dims("channel" if str(name).startswith("channel_") else "knot")
        elif set(variable.dims) == {"knot", "channel"}:  # where() spreads channels over knots
            if not variable.sizes["knot"]:
                continue
            variable = variable.isel(knot=0)
        dtype = (KNOT_VARIABLES | CHANNEL_VARIABLES).get(str(name), [None])[0]
        if dtype and np.issubdtype(dtype, np.integer) and variable.dtype.kind == "f":
            if variable.isnull().any():
                raise OptionError("the knot table has masked rows; select with drop=True")
            variable = variable.astype(dtype)
        variables[name] = variable
    coords = {"time", "channel_name", *knots.coords} & set(variables)
    return xr.Dataset(variables, attrs=knots.attrs).set_coords(coords)


def whole_table(knots: Any) -> xr.Dataset:
    """`checked_table`, with every variable, and with each knot pointing at its channel's row."""
    knots = checked_table(knots)
    if missing := {*KNOT_VARIABLES, *CHANNEL_VARIABLES} - set(knots.variables):
        raise OptionError(f"the knot table lacks {min(missing)!r}; {_HOW_TO_SELECT}")
    labels = [name for name in label_names(knots) if f"channel_{name}" in knots]
    channels, owners = (
        pd.MultiIndex.from_arrays(
            [knots[name].values, *(as_text(knots[prefix + label]) for label in labels)]
        )
        for name, prefix in (("channel_id", "channel_"), ("channel_name", ""))
    )
    if not channels.is_unique:
        raise OptionError(
            "the knot table lists a channel twice; join tables with cnflow.join_knots"
        )
    index = channels.get_indexer(owners).astype(np.int32)
    if (index < 0).any():
        name = str(knots["channel_name"].values[index.argmin()])
        raise OptionError(f"the table has knots of {name!r}, but not its row; {_HOW_TO_SELECT}")
    return knots.assign(channel_index=knots.variables["channel_index"].copy(data=index))
