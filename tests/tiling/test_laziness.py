"""Nothing is computed before it is asked for, and no whole channel is ever held."""

import pickle

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.delayed import Delayed

import cnflow
from cnflow.readers.formats import netcdf
from cnflow.tiling import graph as tile_graph
from tests.tiling.records import SMALL_CORE, SMALL_HALO, assert_same_table, record, stamped

pytestmark = pytest.mark.usefixtures("small_tiles")
TILE = SMALL_CORE + 2 * SMALL_HALO


def refuse(*_, **__):
    raise AssertionError("something was computed")


def generated(tiles, channels, chunks):
    shape = (channels, tiles * SMALL_CORE)
    values = da.random.default_rng(0).standard_normal(shape, chunks=chunks)
    time = xr.Coordinates({"time": ("time", da.arange(shape[1], chunks=chunks[1]) / 8)}, indexes={})
    return xr.DataArray(values, time, ("channel", "time"))


def most_bytes_held(data):
    """In arrays that wait between tasks."""
    held = []

    def note(key, result, graph, state, worker):
        held.append(sum(v.nbytes for v in state["cache"].values() if isinstance(v, np.ndarray)))

    with Callback(posttask=note), dask.config.set(scheduler="synchronous"):
        data.cn.detect()
    return max(held)


@pytest.mark.parametrize("lazy", [False, True])
def test_compute_false_does_no_work(monkeypatch, lazy):
    data = stamped(record(3000, 2))
    with dask.config.set(scheduler=refuse), monkeypatch.context() as patch:
        patch.setattr(tile_graph, "detect_tile", refuse)
        delayed = (data.chunk(time=700) if lazy else data).cn.detect(compute=False)
    assert isinstance(delayed, Delayed)
    assert_same_table(delayed.compute(), data.cn.detect())


def test_lazy_values_and_times_are_computed_in_one_go():
    calls = []

    def counting(*arguments, **options):
        calls.append(arguments)
        return dask.get(*arguments, **options)

    with dask.config.set(scheduler=counting):
        generated(3, 2, (1, 5000)).cn.detect()
    assert len(calls) == 1


def test_two_delayed_tables_of_the_same_data_stay_apart():
    data = record(3 * SMALL_CORE).chunk(time=5000)
    options = [{"max_support": 64}, {}]
    tables = dask.compute(*(data.cn.detect(**each, compute=False) for each in options))
    for table, each in zip(tables, options, strict=True):
        assert_same_table(table, data.cn.detect(**each))


def test_the_graph_of_a_lazy_record_holds_no_samples():
    data = generated(40, 2, (1, SMALL_CORE))
    with dask.config.set(scheduler=refuse):
        graph = cloudpickle.dumps(data.cn.detect(compute=False), pickle.HIGHEST_PROTOCOL)
    assert len(graph) < data["time"].nbytes / 10


def test_samples_in_memory_enter_the_graph_once():
    data = record(4 * SMALL_CORE, 6)
    graph = cloudpickle.dumps(data.cn.detect(compute=False), pickle.HIGHEST_PROTOCOL)
    assert 1 < len(graph) / (data.nbytes + data["time"].nbytes) < 1.2  # the rest is halos


@pytest.mark.parametrize("chunks", [(1, 3000), (1, 2 * SMALL_CORE), (4, 2500), (4, 20_000)])
def test_only_a_part_of_a_channel_is_held_at_any_time(chunks):
    data = generated(240, 4, chunks) * 0  # constant, since only the order of tasks matters
    assert most_bytes_held(data) < data[0].nbytes / 4


@pytest.mark.parametrize("together", [1, 5])
def test_what_is_held_does_not_grow_with_the_channels(together):
    records = (generated(4, channels, (together, 20_000)) for channels in (5, 50))
    few, many = (most_bytes_held(each.assign_coords(time=each["time"].values)) for each in records)
    assert many <= 1.5 * few


@pytest.mark.parametrize("dims", [("channel", "time"), ("time", "channel")])
def test_each_task_reads_its_own_tile_from_a_file(tmp_path, monkeypatch, dims):
    monkeypatch.setattr("cnflow.readers.opening.INDEXED_SAMPLES", 0)
    data = stamped(record(10 * SMALL_CORE, 3))
    data.transpose(*dims).to_netcdf(tmp_path / "y.nc")
    reads, read = [], netcdf._read

    def noted(path, size, classic, name, where):
        reads.append((name, where))
        return read(path, size, classic, name, where)

    monkeypatch.setattr(netcdf, "_read", noted)
    recording = cnflow.open_recording(tmp_path / "y.nc")
    reads.clear()
    recording.cn.detect(compute=False)
    assert not reads
    assert most_bytes_held(recording) <= 8 * TILE  # one tile's times
    for name, variable in recording.variables.items():
        shapes = np.array([[s.stop - s.start for s in where] for n, where in reads if n == name])
        assert shapes[:, variable.get_axis_num("time")].max() <= TILE
        assert 1 < shapes.prod(1).sum() / variable.size <= TILE / SMALL_CORE
