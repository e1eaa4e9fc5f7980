"""A plant's knot table as two plain data frames, which are easier to cut and join."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from cnflow.results.excerpt import WEIGHT
from cnflow.results.layout import text_attribute, ticks
from cnflow.results.table import (
    ANALYSED,
    CHANNEL_VARIABLES,
    CONSTANT,
    EMPTY,
    KNOT_VARIABLES,
    TOO_SHORT,
    build_table,
)

BEST_STATUS_FIRST = [ANALYSED, CONSTANT, TOO_SHORT, EMPTY]
_DATE_TYPES = {"microseconds since 1970-01-01": "M8[us]", "nanoseconds since 1970-01-01": "M8[ns]"}
_MACHINE = {"long_name": "name of the machine", "coverage_content_type": "auxiliaryInformation"}
_KNOT_ID = _MACHINE | {"long_name": "identifier that stays with the knot"}


class Columns(NamedTuple):
    knots: pd.DataFrame
    channels: pd.DataFrame
    axis_units: str

    @classmethod
    def of(cls, table: xr.Dataset) -> "Columns":
        arrays = {name: variable.values for name, variable in table.variables.items()}
        return cls.from_arrays(arrays, table["time_sd"].attrs.get("units", ""))

    @classmethod
    def from_arrays(cls, arrays: Mapping[Any, np.ndarray], axis_units: str) -> "Columns":
        knots, channels = (
            pd.DataFrame({name: arrays[name] for name in names if name in arrays})
            for names in ([*KNOT_VARIABLES, "knot_id"], CHANNEL_VARIABLES)
        )
        return cls(knots, channels, axis_units)


def stored_arrays(file: h5py.File) -> tuple[dict[str, np.ndarray], str]:
    """The columns of a period's file but for its ids, and the units of its time axis."""
    arrays = {name: stored_column(file, name) for name in (*KNOT_VARIABLES, *CHANNEL_VARIABLES)}
    time_sd = file["time_sd"]
    return arrays, text_attribute(time_sd, "units") if "units" in time_sd.attrs else ""


def first_ids(machines: Iterable[str], knots: Any) -> np.ndarray:
    """Made of where knots were first found, so that the same data always gives the same."""
    places = (knots["channel_name"], ticks(knots["time"]).tolist(), knots["order"].tolist())
    keys = ("\0".join(map(str, each)).encode() for each in zip(machines, *places, strict=True))
    return np.array([hashlib.blake2b(key, digest_size=10).hexdigest() for key in keys], object)


def stored_column(file: h5py.File, name: str) -> np.ndarray:
    # h5py's low-level calls take a third of the time for columns as short as these.
    column = h5py.h5d.open(file.id, name.encode())
    values = np.empty(column.shape, column.dtype)
    if values.size:
        column.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
    if values.dtype.kind == "O":
        return np.array([each.decode() for each in values], object)
    if values.dtype != np.int64 or not h5py.h5a.exists(column, b"units"):
        return values
    return values.view(_DATE_TYPES[text_attribute(file[name], "units")]).astype("M8[ns]")


def joined_channels(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each channel, from its rows for stretches in order of time."""
    rows = rows.assign(status=pd.Categorical(rows["status"], BEST_STATUS_FIRST, ordered=True))
    rules = {
        "channel_units": "last",
        "channel_start": "min",
        "channel_end": "max",
        "noise_sd": "median",
        "samples_used": "sum",
        "samples_missing": "sum",
        "status": "min",
    }
    return rows.groupby("channel_id", sort=False, as_index=False).agg(rules)


def table_order(knots: pd.DataFrame, channels: pd.Index) -> np.ndarray:
    """The rows of one machine's knots, by channel and then time."""
    return np.lexsort((knots["time"].to_numpy(), channels.get_indexer(knots["channel_name"])))


def machines_table(machines: Mapping[str, Columns], options: str, inputs: str) -> xr.Dataset:
    """One annotated table of the machines' columns, sorted by machine, channel and time."""
    knots: dict[str, list[np.ndarray]] = defaultdict(list)
    channels: dict[str, list[np.ndarray]] = defaultdict(list)
    first_index = 0
    for machine, (own_knots, own_channels, _) in machines.items():
        names = pd.Index(own_channels["channel_id"])
        rows = table_order(own_knots, names)
        columns = {name: own_knots[name].to_numpy() for name in own_knots.columns}
        columns["channel_index"] = first_index + names.get_indexer(columns["channel_name"])
        for name, values in (columns | {"machine": np.full(len(rows), machine)}).items():
            knots[name].append(values[rows])
        for name in CHANNEL_VARIABLES:
            channels[name].append(own_channels[name].to_numpy())
        channels["machine"].append(np.full(len(names), machine))
        first_index += len(names)
    units = {columns.axis_units for columns in machines.values()}
    table = build_table(
        {name: np.concatenate(knots[name]) for name in KNOT_VARIABLES},
        {name: np.concatenate(channels[name]) for name in CHANNEL_VARIABLES},
        axis_units=units.pop() if len(units) == 1 else "",
        method="detect",
        options=options,
        inputs=inputs,
    )
    if WEIGHT in knots:
        table[WEIGHT] = "knot", np.concatenate(knots[WEIGHT])
    return table.assign(
        machine=("knot", np.concatenate(knots["machine"]), _MACHINE),
        knot_id=("knot", np.concatenate(knots["knot_id"]).astype(str), _KNOT_ID),
        channel_machine=("channel", np.concatenate(channels["machine"]), _MACHINE),
    )
