"""What the tables other than the knot table share: their mark, and how they are built."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnflow._version import __version__
from cnflow.errors import OptionError
from cnflow.results.table import FORMAT_VERSION

TABLE_KIND = "cnflow_table"  # an attribute; knot tables have none
TIME, SPAN = "time", "span"  # in place of a dtype: an instant, and a length of time
Variables = dict[str, tuple[Any, Any, str]]  # name: (dimensions, dtype, long_name)


def kind_of(table: Any) -> str:
    """``cycles``, ``drift``, or for anything else ``knots``."""
    return str(table.attrs.get(TABLE_KIND, "knots")) if isinstance(table, xr.Dataset) else "knots"


def built(
    kind: str,
    specification: Variables,
    columns: Mapping[str, ArrayLike],
    axis_units: str,
    attrs: dict[str, Any],
) -> xr.Dataset:
    variables = {}
    for name, (dims, dtype, long_name) in specification.items():
        values = np.asarray(columns[name], {TIME: None, SPAN: np.float64}.get(dtype, dtype))
        own = {"long_name": long_name}
        if dtype in (TIME, SPAN) and axis_units and values.dtype.kind == "f":
            own["units"] = axis_units
        variables[name] = (dims, values, own)
    common = {
        "Conventions": "CF-1.11",
        "history": f"cnflow {__version__}: {kind}",
        "source": f"cnflow {__version__}",
        "cnflow_version": __version__,
        "cnflow_format_version": FORMAT_VERSION,
        TABLE_KIND: kind,
    }
    return xr.Dataset(variables, attrs=common | attrs)


def in_shape(table: xr.Dataset, rows: str, specification: Variables) -> xr.Dataset:
    """A table of cycles or windows in order of time, however its rows were selected."""
    remedy = f"choose with lists, as in {rows}s.isel({rows}=[...]).sel(feature=[...])"
    if missing := set(specification) - set(table.variables):
        raise OptionError(f"the {rows} table lacks {min(missing)!r}; {remedy}")
    for name, (dims, _, _) in specification.items():
        if set(table[name].dims) != set(np.atleast_1d(dims)):
            raise OptionError(f"{name!r} of the {rows} table has lost its shape; {remedy}")
    if not (table["start"].values[1:] >= table["start"].values[:-1]).all():
        table = table.sortby("start")
    return table.transpose(rows, "channel", "example", ..., missing_dims="ignore")
