"""The grid of tiles, and knots on its borders."""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.signals import curve
from cnflow.options import LARGEST_SUPPORT, DetectOptions
from cnflow.tiling.grid import halo_samples, stitch, tiles
from cnflow.tiling.tile import KNOT_TYPE, SUMMARY_TYPE, TileResult

HALO = halo_samples(DetectOptions.checked())
BORDER = tiles(10**7, HALO)[0].core_stop
TWO_TILES = 8 * BORDER // 5


@given(st.integers(0, 10**9), st.integers(8, LARGEST_SUPPORT))
def test_cores_cover_the_record_once_and_halos_cover_the_support(length, max_support):
    halo = halo_samples(DetectOptions.checked(max_support=max_support))
    grid = tiles(length, halo)
    assert (grid[0].start, grid[0].core_start) == (0, 0)
    assert (grid[-1].core_stop, grid[-1].stop) == (length, length)
    for left, right in pairwise(grid):
        assert left.core_stop == right.core_start
        assert left.stop - left.core_stop - left.margin >= 2 * max_support
        assert right.core_start - right.start - right.margin >= 2 * max_support
    assert max(tile.stop - tile.start for tile in grid) <= 26 * halo


@pytest.mark.parametrize(("order", "delta_t"), [(0, 10), (1, 0.02), (2, 1e-4)])
def test_a_knot_on_a_seam_appears_once(order, delta_t):
    assert len(tiles(TWO_TILES, HALO)) == 2
    rng, time = np.random.default_rng(order), np.arange(TWO_TILES)
    places = BORDER + np.array([-1.5, -0.5, 0.5])
    # Further knots bring the curve back to rest.
    offsets, signs = {0: ([0], [1]), 1: ([0, 1], [1, -1]), 2: ([0, 1, 2], [1, -2, 1])}[order]
    rows = [
        curve(time, place + 2000 * np.array(offsets), order, delta_t * np.array(signs), 0).values
        for place in places
    ]
    data = xr.DataArray(rows + rng.standard_normal((3, TWO_TILES)), dims=("channel", "time"))
    table = data.cn.detect(min_severity=0)
    near = table.isel(knot=abs(table["time"] - BORDER) < 1000)
    assert near["channel_index"].values.tolist() == [0, 1, 2]
    assert (near["order"] == order).all()
    np.testing.assert_allclose(near["time"], places, atol=50 if order else 0.5)
    assert table["samples_used"].values.tolist() == [TWO_TILES] * 3
    assert table["channel_end"].values.tolist() == [TWO_TILES - 1] * 3


@given(
    st.lists(st.integers(-30, 30), unique=True, max_size=12),
    st.integers(-5, 5),
    st.integers(-5, 5),
)
def test_tiles_that_disagree_about_places_still_give_each_knot_once(slots, by_left, by_right):
    true = BORDER + 200 * np.array(sorted(slots), int)
    results = []
    for tile, error in zip(tiles(TWO_TILES, HALO), (by_left, by_right), strict=True):
        seen = true + error
        seen = seen[(seen >= tile.core_start - tile.margin) & (seen < tile.core_stop + tile.margin)]
        knots = np.zeros(len(seen), KNOT_TYPE)
        knots["sample"] = seen
        results.append(TileResult(tile, np.float64(0), knots, np.zeros(1, SUMMARY_TYPE)))
    kept = np.sort(stitch(results)["sample"])
    assert len(kept) == len(true)
    np.testing.assert_allclose(kept, true, atol=5, rtol=0)
