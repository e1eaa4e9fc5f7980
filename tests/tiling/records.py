"""Records for the tests of the dask layer."""

import numpy as np
import xarray as xr

from benchmarks.signals import zigzag

SMALL_HALO = 512
SMALL_CORE = 16 * SMALL_HALO
START = np.datetime64("2025-06-01", "ns")


def record(samples, channels=1, spacing=700, seed=0):
    """Noisy zigzags on a grid of (channel, time), with the sample's number as its time."""
    rng = np.random.default_rng(seed)
    values = [zigzag(rng, samples, spacing).values for _ in range(channels)]
    return xr.DataArray(values, {"time": np.arange(float(samples))}, ("channel", "time"), name="y")


def stamped(data):
    """`data` at 100 Hz on a datetime axis."""
    return data.assign_coords(time=START + np.arange(data.sizes["time"]) * np.timedelta64(10, "ms"))


def with_lazy_time(data, chunks):
    axis = data["time"].variable.to_base_variable().chunk({"time": chunks})
    return data.drop_vars("time").assign_coords(xr.Coordinates({"time": axis}, indexes={}))


def assert_same_table(found, expected):
    """To the last bit, apart from the attributes that name the input files."""
    assert expected.sizes["knot"], "tables without knots would agree too easily"
    xr.testing.assert_identical(found.drop_attrs(deep=False), expected.drop_attrs(deep=False))
