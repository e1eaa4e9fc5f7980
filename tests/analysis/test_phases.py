import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnflow
from tests.analysis.signals import signal, stamps, table_of


def test_phases_tile_the_record():
    t = np.arange(400.0)
    y = np.interp(t, [0, 99.5, 299.5, 400], [20, 20, 120, 120]) + 0.1 * (-1) ** t
    y[[0, 200]] = np.nan
    data = xr.Dataset({"T": signal(y, stamps(t), units="K"), "void": signal(y * np.nan, stamps(t))})
    phases = data.cn.phases(table_of(stamps([99.5, 299.5]), 1, "T", ["T", "void"]))
    assert phases["channel_name"].values.tolist() == ["T"] * 3
    np.testing.assert_array_equal(phases["start"], stamps([1, 99.5, 299.5]))
    np.testing.assert_array_equal(phases["end"], stamps([99.5, 299.5, 399]))
    assert phases["duration"].values.tolist() == [98.5, 200, 99.5]
    assert phases["samples"].values.tolist() == [99, 199, 100]
    np.testing.assert_allclose(phases["mean"], [20, 70, 120], atol=0.01)
    np.testing.assert_allclose(phases["slope"], [0, 0.5, 0], atol=1e-3)
    np.testing.assert_allclose(phases["scatter"], 0.1, rtol=0.02)
    assert (phases["slope_units"][0], phases["duration"].attrs["units"]) == ("K s-1", "s")


def test_a_channel_picked_from_a_dataset_keeps_its_knots():
    steps = 1.0 * (np.arange(100) >= [[30], [60]])
    data = xr.Dataset({"T": (("probe", "time"), steps)}, {"probe": [1, 2]})
    assert data.sel(probe=2).cn.phases(data.cn.detect())["samples"].values.tolist() == [60, 40]


def test_a_phase_of_few_samples_leaves_open_what_they_do_not_settle():
    phases = signal([1.0, 5, 7, 2, 2, 2]).cn.phases(table_of([0.4, 0.6, 2.5], 0))
    np.testing.assert_array_equal(phases["mean"], [1, np.nan, 6, 2])
    np.testing.assert_array_equal(phases["slope"], [np.nan, np.nan, 2, 0])
    np.testing.assert_array_equal(phases["slope_sd"], [np.nan, np.nan, np.nan, 0])


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_slopes_interval_holds_the_truth_also_in_correlated_noise(correlation):
    noise = lfilter([1], [1, -correlation], np.random.default_rng(0).standard_normal(10**6))
    phases = signal(noise).cn.phases(table_of(np.arange(1999.5, 999_000, 2000), 0))
    assert 0.9 <= np.mean(abs(phases["slope"]) < 1.96 * phases["slope_sd"]) <= 0.985


def test_the_furnace_ramps_at_its_programmed_rate(data_dir):
    recording = cnflow.open_recording(data_dir / "tga_furnace/PVC.txt", time_unit="min")
    (name,) = [name for name in recording.data_vars if "Sample Temp" in name]
    phases = recording[name].cn.phases(recording[name].cn.detect(order=1))
    ramp = phases.isel(phase=phases["duration"].values.argmax())
    assert ramp["slope_units"].item() == "min-1"
    assert ramp["slope"].item() == pytest.approx(5, rel=0.01)
