"""Open knot tables."""

import os
from pathlib import Path

import xarray as xr

from cnflow.store.netcdf import read_table


def open_knots(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a knot table."""
    return read_table(Path(path))
