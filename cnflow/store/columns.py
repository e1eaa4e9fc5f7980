"""A plant's knot table as two plain data frames, which are easier to cut and join."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.table import CHANNEL_VARIABLES, KNOT_VARIABLES, build_table

_MACHINE = {"long_name": "name of the machine", "coverage_content_type": "auxiliaryInformation"}


class Columns(NamedTuple):
    knots: pd.DataFrame
    channels: pd.DataFrame
    axis_units: str

    @classmethod
    def of(cls, table: xr.Dataset) -> "Columns":
        knots, channels = (
            pd.DataFrame({name: table.variables[name].values for name in names})
            for names in (KNOT_VARIABLES, CHANNEL_VARIABLES)
        )
        return cls(knots, channels, table["time_sd"].attrs.get("units", ""))


def machines_table(machines: Mapping[str, Columns], options: str, inputs: str) -> xr.Dataset:
    """One annotated table of the machines' columns, sorted by machine, channel and time."""
    all_knots, all_channels, first_index = [], [], 0
    for machine, (knots, channels, _) in machines.items():
        index = first_index + pd.Index(channels["channel_id"]).get_indexer(knots["channel_name"])
        all_knots.append(knots.assign(channel_index=index, machine=machine))
        all_channels.append(channels.assign(machine=machine))
        first_index += len(channels)
    knots = pd.concat(all_knots).sort_values(["channel_index", "time"], kind="stable")
    channels = pd.concat(all_channels)
    units = {columns.axis_units for columns in machines.values()}
    table = build_table(
        {name: knots[name].to_numpy() for name in KNOT_VARIABLES},
        {name: channels[name].to_numpy() for name in CHANNEL_VARIABLES},
        axis_units=units.pop() if len(units) == 1 else "",
        method="detect",
        options=options,
        inputs=inputs,
    )
    return table.assign(
        machine=("knot", np.asarray(knots["machine"], str), _MACHINE),
        channel_machine=("channel", np.asarray(channels["machine"], str), _MACHINE),
    )
