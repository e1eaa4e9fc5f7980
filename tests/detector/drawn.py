"""What the detector's tests share: seeded noise, shapes, and a check of places and orders."""

import numpy as np
import pytest
import xarray as xr

import cnflow  # noqa: F401

each_seed = pytest.mark.parametrize("rng", range(4), indirect=True)


def detect(values, time=None, **options):
    coords = {} if time is None else {"time": time}
    return xr.DataArray(values, coords, "time", name="y").cn.detect(**options)


def power(x, at, order):
    """0 up to `at`, and (x - at) ** order after it."""
    return np.where(x > at, (x - at) ** order, 0.0)


def assert_knots(knots, places, orders, within):
    found = list(zip(knots["time"].values.round(1), knots["order"].values, strict=True))
    assert knots["order"].values.tolist() == np.broadcast_to(orders, len(places)).tolist(), found
    assert np.all(np.abs(knots["time"].values - places) <= within), found


def is_flagged(knots, meaning):
    quality = knots["quality"]
    mask = quality.attrs["flag_masks"][quality.attrs["flag_meanings"].split().index(meaning)]
    return (quality.values & mask > 0).tolist()
