"""Windows hold their samples' own statistics, however the record is stored or pieced."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import kurtosis

import cnflow
from cnflow import InputError, OptionError
from tests.condition.machines import START, dataset


def feature(table, name):
    return table["value"].sel(feature=name).values


@pytest.fixture
def day():
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.choice(86_400, 30_000, replace=False))
    y = np.where(rng.random(len(seconds)) < 0.1, np.nan, rng.gamma(2, size=len(seconds)) + 1e6)
    return dataset(START + pd.to_timedelta(seconds, "s"), flow=y)


@pytest.mark.parametrize("piece", [2**21, 777])
def test_windows_agree_with_pandas(day, piece, monkeypatch):
    monkeypatch.setattr("cnflow.condition.windows.PIECE", piece)
    table, groups = (
        day.chunk(time=5000).cn.windows("30min"),
        day["flow"].to_series().resample("30min"),
    )
    np.testing.assert_array_equal(table["start"], groups.mean().index)
    np.testing.assert_allclose(feature(table, "flow: mean"), groups.mean(), rtol=1e-13)
    np.testing.assert_allclose(feature(table, "flow: scatter"), groups.std(), rtol=1e-8)
    np.testing.assert_array_equal(table["samples"][:, 0], groups.count())


def test_a_short_record_has_a_window_for_each_sample():
    flights = xr.DataArray(np.arange(200.0) ** 2, {"time": np.arange(7, 207)}, "time", "heat")
    table = flights.cn.windows()
    np.testing.assert_array_equal(table["start"], flights["time"])
    np.testing.assert_array_equal(feature(table, "heat: mean"), flights)


def test_a_waveforms_features():
    t = np.arange(200_000) / 10_000
    y = 9.81 + 2 * np.sin(2 * np.pi * 1000 * t) + np.random.default_rng(0).laplace(0, 0.1, len(t))
    table = xr.DataArray(y, {"time": t}, "time", "a").cn.windows(1)
    own = y[:10_000]
    assert feature(table, "a: kurtosis")[0] == pytest.approx(kurtosis(own, fisher=False))
    assert feature(table, "a: peak")[0] == pytest.approx(np.abs(own - own.mean()).max())
    bands = np.array([feature(table, f"a: band {k}").mean() for k in (1, 2, 3, 4)])
    assert bands.argmax() == 2 and np.linalg.norm(bands) == pytest.approx(y.std(), rel=0.02)


@pytest.mark.parametrize(("count", "samples"), [(25, 20_000), (700, 1000)])
def test_each_snapshot_is_a_window(count, samples):
    rng = np.random.default_rng(1)
    starts = START + pd.to_timedelta(600 * np.arange(count) + rng.integers(0, 90, count), "s")
    clock = (starts.values[:, None] + np.arange(samples) * np.timedelta64(500, "us")).ravel()
    table = dataset(clock, a=rng.normal(size=len(clock))).cn.windows()
    np.testing.assert_array_equal(table["start"], starts)
    assert (table["samples"] == samples).all() and table.attrs["status"] == f"{count} snapshots"


def test_a_long_lazy_record_is_read_in_pieces(monkeypatch):
    monkeypatch.setattr("cnflow.condition.windows.PIECE", 2**16)
    values = 50 + da.random.default_rng(0).normal(size=2**22, chunks=2**16)
    tracemalloc.start()
    table = xr.DataArray(values, dims="time").cn.windows()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["samples"].sum() == values.size and table.sizes["window"] <= 4096
    assert peak < values.nbytes / 3


def test_tables_of_windows_and_their_drift_are_stored_and_drawn(day, tmp_path):
    day["flow"] += 30 * np.linspace(0, 1, day.sizes["time"]) ** 2
    windows = day.cn.windows()
    drift = windows.cn.drift({"flow": 1e6 + 50})
    for table in (windows, drift):
        cnflow.write_knots(table, tmp_path / "table.nc")
        xr.testing.assert_identical(cnflow.open_cycles(tmp_path / "table.nc"), table)
    assert list(windows.cn.to_dataframe())[-2:] == ["flow: mean", "flow: scatter"]
    assert windows.cn.plot().get_ylabel() == "flow: mean"
    labels = drift.cn.plot().get_legend_handles_labels()[1]
    assert labels == ["quickening drift", "onset", "limit", "limit expected"]


@pytest.mark.parametrize("every", [0, -5, "60", "soon", True])
def test_a_wrong_length_is_refused(day, every):
    with pytest.raises(OptionError, match="every"):
        day.cn.windows(every)


def test_disorder_is_refused(day):
    with pytest.raises(InputError, match="backwards"):
        day.isel(time=slice(None, None, -1)).cn.windows()
