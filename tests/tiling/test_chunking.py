"""However the samples are chunked, laid out or stored, the table is the same to the last bit."""

from functools import cache

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cnflow
from tests.tiling.records import (
    SMALL_CORE,
    SMALL_HALO,
    assert_same_table,
    record,
    stamped,
    with_lazy_time,
)

pytestmark = pytest.mark.usefixtures("small_tiles")
SAMPLES, CHANNELS = 3 * SMALL_CORE + 1234, 3
AXES = ["regular", "datetime", "irregular", "none"]


@cache
def example(axis):
    """Three tiles with a step on each border and missing samples across one; and their table."""
    data = record(SAMPLES, CHANNELS)
    data[0, SMALL_CORE:] += 40
    data[0, 2 * SMALL_CORE :] -= 40
    data[1, SMALL_CORE - 30 : SMALL_CORE + 30] = np.nan
    data[2, ::17] = np.nan
    jitter = np.random.default_rng(1).uniform(-0.4, 0.4, SAMPLES)
    data = {
        "regular": data,
        "datetime": stamped(data),
        "irregular": data.assign_coords(time=data["time"] + jitter),
        "none": data.drop_vars("time"),
    }[axis]
    table = data.cn.detect()
    steps = table["sample"][(table["channel_index"] == 0) & (table["order"] == 0)]
    assert steps.values.tolist() == [SMALL_CORE, 2 * SMALL_CORE]
    return data, table


def chunkings(length, landmarks=(0,)):
    """Cuts anywhere, and crowded round the landmarks; two in one place make an empty chunk."""
    near = st.builds(int.__add__, st.sampled_from(landmarks), st.integers(-2, 2))
    cuts = st.lists((st.integers(0, length) | near).filter(lambda c: 0 <= c <= length), max_size=12)
    drawn = cuts.map(lambda each: tuple(np.diff([0, *sorted(each), length]).tolist()))
    return drawn | st.integers(max(length // 100, 1), length)


EDGES = [k * SMALL_CORE + side * SMALL_HALO for k in (1, 2) for side in (-1, 0, 1)]


@pytest.mark.parametrize("axis", AXES)
@given(
    along_time=chunkings(SAMPLES, EDGES),
    across=chunkings(CHANNELS),
    of_axis=st.none() | chunkings(SAMPLES, EDGES),
    time_first=st.booleans(),
)
def test_any_chunking(axis, along_time, across, of_axis, time_first):
    data, expected = example(axis)
    lazy = (data.T if time_first else data).chunk(time=along_time, channel=across)
    if of_axis is not None and axis != "none":
        lazy = with_lazy_time(lazy, of_axis)
    assert_same_table(lazy.cn.detect(), expected)


def test_chunks_much_shorter_than_the_halo():
    data, expected = example("datetime")
    assert_same_table(with_lazy_time(data.chunk(time=37), 53).cn.detect(), expected)


@given(st.lists(st.booleans(), min_size=CHANNELS, max_size=CHANNELS))
def test_variables_in_memory_beside_lazy_ones(lazy):
    data, table = example("irregular")
    rows = {name: data[i] for i, name in enumerate(table["channel_id"].values.tolist())}
    mixed = {
        n: r.chunk(time=5000) if c else r for (n, r), c in zip(rows.items(), lazy, strict=True)
    }
    unlabelled = table.drop_vars(["label_channel", "channel_label_channel"])
    assert_same_table(xr.Dataset(mixed).cn.detect(), unlabelled)


def test_each_channel_of_a_batch_keeps_its_own_knots_units_and_axis():
    fast = record(3000, 12).data.reshape(3, 4, 3000).transpose(0, 2, 1)
    data = xr.Dataset(
        {
            "a": ("time", fast[0, :, 0].astype(np.float32), {"units": "K"}),
            "slow": ("time_1", record(2000, seed=1).data[0], {"units": "m"}),
            "grid": (("x", "time", "z"), fast, {"units": "bar"}),
        },
        {"time": np.arange(3000) / 4, "time_1": ("time_1", np.arange(2000.0), {"units": "h"})},
    )
    alone = {"a": data["a"], "slow": data["slow"]}
    alone |= {f"grid[x={x},z={z}]": data["grid"][x, :, z] for x in range(3) for z in range(4)}
    for table in (data.cn.detect(), data.chunk(x=2, z=3, time=999).cn.detect()):
        assert table["channel_id"].values.tolist() == list(alone)
        for name, channel in alone.items():
            own, expected = table.isel(knot=table["channel_name"] == name), channel.cn.detect()
            assert expected.sizes["knot"]
            for column in ("time", "jump", "jump_units"):
                np.testing.assert_array_equal(own[column], expected[column])


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("time_first", [False, True])
@pytest.mark.parametrize("cuts", [[], [5000, SMALL_CORE + 3]], ids=["one file", "three files"])
def test_files(tmp_path, monkeypatch, suffix, time_first, cuts):
    monkeypatch.setattr("cnflow.readers.join.dataset.PIECE_SAMPLES", 3000)
    monkeypatch.setattr("cnflow.readers.join.dataset._SHORTEST_CHUNK", 1000)
    monkeypatch.setattr("cnflow.readers.opening.INDEXED_SAMPLES", 0)
    monkeypatch.setattr("cnflow.channels.sources._LARGEST_READ", 0)
    data, expected = example("datetime")
    stored = (data.T if time_first else data).to_dataset()
    paths = [tmp_path / f"{i}.{suffix}" for i in range(len(cuts) + 1)]
    for path, start, stop in zip(paths, [0, *cuts], [*cuts, None], strict=True):
        part = stored.isel(time=slice(start, stop))
        part.to_netcdf(path) if suffix == "nc" else part.to_zarr(path, consolidated=False)
    recording = cnflow.open_recording(paths)
    assert_same_table(recording.cn.detect(), expected)
    # What is derived from a file's samples must not be mistaken for them.
    assert_same_table((2 * recording).cn.detect(), (2 * data).cn.detect())
    assert_same_table(recording.isel(time=slice(777, None)).cn.detect(), data[:, 777:].cn.detect())


def test_a_file_that_xarray_has_opened_without_chunks(tmp_path):
    data, expected = example("datetime")
    data.T.to_netcdf(tmp_path / "y.nc")
    with xr.open_dataset(tmp_path / "y.nc", create_default_indexes=False) as opened:
        assert_same_table(opened.cn.detect(), expected)
        assert not any(each._in_memory for each in opened.variables.values())


def test_threads_do_not_disturb_each_other():
    data, expected = example("irregular")
    for workers in (1, 5):
        with dask.config.set(scheduler="threads", num_workers=workers):
            assert_same_table(data.cn.detect(), expected)
