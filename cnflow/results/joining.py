"""One knot table from those of several calls."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.errors import OptionError
from cnflow.results.columns import joined_channels
from cnflow.results.given import whole_table
from cnflow.results.labels import Layout, as_text, label_names, labelled, stacked, with_labels
from cnflow.results.table import CHANNEL_VARIABLES


def join_knots(tables: Iterable[xr.Dataset] | Mapping[Any, xr.Dataset]) -> xr.Dataset:
    """Join the knot tables of other channels, other machines or other times into one.

    Parameters
    ----------
    tables
        A list, or a mapping whose keys become the label ``machine``. Channels with the same name
        and labels become one, and their times must not overlap.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> step = xr.DataArray(1.0 * (np.arange(200) > 100), dims="time")
    >>> knots = join_knots({"A": step.cn.detect(), "B": (-step).cn.detect()})
    >>> knots["machine"].values.tolist(), knots["jump"].values.round().tolist()
    (['A', 'B'], [1.0, -1.0])
    """
    parts = _checked_parts(tables)
    rows = pd.concat([each[list(CHANNEL_VARIABLES)].to_dataframe() for each in parts])
    rows = rows[list(CHANNEL_VARIABLES)].reset_index(drop=True)
    names = dict.fromkeys(
        name for each in parts for name in label_names(each) if f"channel_{name}" in each
    )
    labels = {name: _stacked(parts, f"channel_{name}", "channel") for name in names}
    keys = [rows["channel_id"], *(as_text(each.values) for each in labels.values())]
    number = rows.groupby(keys, sort=False).ngroup().to_numpy()
    first = np.unique(number, return_index=True)[1]
    _check_namesakes(rows, number)
    channels = joined_channels(rows.assign(channel_id=number).sort_values("channel_start"))
    channels = channels.sort_values("channel_id").assign(channel_id=rows["channel_id"].array[first])

    offsets = np.cumsum([0, *(each.sizes["channel"] for each in parts[:-1])])
    owners = [each["channel_index"].values + n for each, n in zip(parts, offsets, strict=True)]
    columns = {n: 0 for each in parts for n, v in each.variables.items() if v.dims == ("knot",)}
    variables = {name: _stacked(parts, name, "knot") for name in columns if name not in labels}
    variables["channel_index"].data = number[np.concatenate(owners)].astype(np.int32)
    for name, (dtype, *_) in CHANNEL_VARIABLES.items():
        values = np.asarray(channels[name].to_numpy(), dtype)
        variables[name] = xr.Variable("channel", values, parts[0][name].attrs)
    table = xr.Dataset(variables, attrs=_shared_attributes(parts))
    table = table.set_coords(["time", "channel_name"]).sortby(["channel_index", "time"])
    return labelled(table, {name: each[first] for name, each in labels.items()})


def _checked_parts(tables: Any) -> list[xr.Dataset]:
    if isinstance(tables, xr.Dataset) or not isinstance(tables, Iterable):
        raise OptionError("give a list of knot tables, or a mapping from machines to them")
    if isinstance(tables, Mapping):
        parts = [_of_machine(whole_table(table), machine) for machine, table in tables.items()]
    else:
        parts = [whole_table(table) for table in tables]
    if not parts:
        raise OptionError("there is no table to join; give at least one")
    clocks = {(each["time"].dtype.name, each["time_sd"].attrs.get("units", "")) for each in parts}
    if len(clocks) > 1:
        spelt = " and ".join(sorted(f"{kind} in {units or 'no units'}" for kind, units in clocks))
        raise OptionError(f"the tables' times are {spelt}; join tables of one kind")
    return parts


def _of_machine(table: xr.Dataset, machine: Any) -> xr.Dataset:
    if "channel_machine" in table and len(set(table["channel_machine"].values)) > 1:
        raise OptionError(f"the table of {machine!r} has several machines; give a list instead")
    layout = Layout({"channel": table.sizes["channel"]}, {"machine": xr.Variable((), machine)})
    return with_labels(table, [layout])


def _stacked(parts: Sequence[xr.Dataset], name: Any, dim: str) -> xr.Variable:
    values = stacked([each[name].values if name in each else each.sizes[dim] for each in parts])
    return xr.Variable(dim, values, next(each[name].attrs for each in parts if name in each))


def _check_namesakes(rows: pd.DataFrame, number: np.ndarray) -> None:
    """Two machines' channels of one name must not pass for one channel."""
    rows = rows.assign(number=number).dropna(subset="channel_start").sort_values("channel_start")
    before = rows.groupby("number")[["channel_end", "channel_units"]].shift()
    if (twice := rows["channel_start"] < before["channel_end"]).any():
        raise OptionError(
            f"two tables have {rows['channel_id'][twice].iloc[0]!r} at the same times; "
            'tell them apart, as in join_knots({"A": first, "B": second})'
        )
    if (
        odd := before["channel_units"].fillna(rows["channel_units"]) != rows["channel_units"]
    ).any():
        name, units = rows.loc[odd, ["channel_id", "channel_units"]].iloc[0]
        raise OptionError(
            f"{name!r} is in {before['channel_units'][odd].iloc[0]!r} and in {units!r}; "
            "convert the data to one unit and detect again"
        )


def _shared_attributes(parts: Sequence[xr.Dataset]) -> dict[Any, Any]:
    """Those in which the tables agree, and all their inputs."""
    inputs = [
        entry for each in parts for entry in json.loads(each.attrs.get("cnflow_inputs", "[]"))
    ]
    shared = {
        key: value
        for key, value in parts[0].attrs.items()
        if all(np.array_equal(each.attrs.get(key, []), value) for each in parts)
    }
    history = "\n".join(dict.fromkeys(each.attrs.get("history", "") for each in parts))
    return (
        {"cnflow_options": "{}", "history": history}
        | shared
        | {"cnflow_inputs": json.dumps(inputs)}
    )
