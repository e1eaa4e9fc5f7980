import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnflow
from tests.analysis.signals import fleet, signal, stamps, steps_at, table_of
from tests.tiling.records import with_lazy_time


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


def machine():
    """A valve opens and closes four times. The heat answers 20 samples later, and misses one."""
    x, switches = np.arange(3000), np.array([300, 650, 900, 1300, 1600, 2000, 2300, 2700])
    heat = 20 * (np.searchsorted(switches[:-1] + 20, x, "right") % 2) + steps_at(0, 3000, 0)
    valve = np.searchsorted(switches, x, "right") % 2
    data = xr.Dataset({"valve": ("time", 1.0 * valve), "heat": ("time", heat)}, {"time": stamps(x)})
    return data, np.diff([0, *switches, 3000]).tolist()


def test_events_give_all_channels_the_same_phases():
    data, lengths = machine()
    events = data.cn.detect().cn.events()
    phases = data.assign(load=data["valve"] * 2).cn.phases(events)
    assert phases["samples"].values.tolist() == lengths * 3
    assert phases["phase_number"].values.tolist() == list(range(9)) * 3
    breaks = np.unique(data["heat"].cn.bspline(events).t)
    np.testing.assert_allclose(breaks[1:-1], np.cumsum(lengths)[:-1] + 19.5)
    ax = data["heat"].cn.plot(events, spline=True, profile=True)[0]
    assert [len(c.get_paths()) for c in ax.collections if c.get_label() == "odd phase"] == [4]
    plt.close("all")


def test_events_may_be_selected_in_any_of_xarrays_ways():
    data, lengths = machine()
    events = data.cn.detect().cn.events()
    late = events["event"] == 7
    for chosen in (events.isel(event=late), events.where(late, drop=True), events.isel(event=7)):
        assert data["heat"].cn.phases(chosen)["samples"].values.tolist() == [2700, lengths[-1]]
        assert len(np.unique(data["valve"].cn.bspline(chosen).t)) == 3
    for wrong in (events.where(late), events.drop_dims("knot")):
        with pytest.raises(cnflow.OptionError, match="event table has"):
            data.cn.phases(wrong)


def test_samples_group_by_phase_and_stay_lazy():
    data, lengths = machine()
    knots = data.cn.detect()
    for table in (knots, knots.cn.events()):
        labelled = with_lazy_time(data.chunk(time=700), 700).cn.assign_phases(table)
        assert labelled["heat"].chunks and labelled["time"].chunks
        assert labelled["heat"].groupby("phase").count().values.tolist() == lengths
    assert data["heat"].cn.assign_phases(knots)["phase"][[319, 320, -1]].values.tolist() == [
        0,
        1,
        7,
    ]
    assert data.isel(time=slice(1000, None)).cn.assign_phases(knots)["phase"][0] == 3


def test_each_machine_has_its_own_phases():
    data = fleet()
    knots = data.cn.detect()
    by_events = data.cn.assign_phases(knots.cn.events())["phase"]
    assert by_events.dims == ("machine", "time")
    assert (by_events == 0).sum("time").values.tolist() == [60, 220]
    xr.testing.assert_equal(
        data.to_dataset().cn.assign_phases(knots)["phase"], data.cn.assign_phases(knots)["phase"]
    )
    assert (data.cn.assign_phases(knots)["phase"] == 0).sum("time").values.tolist() == [
        [60, 140],
        [220, 300],
    ]
    quiet = data.where(data["machine"] == "A", 0)
    assert (
        quiet.sel(machine="B").cn.assign_phases(quiet.cn.detect().cn.events())["phase"].max() == 0
    )


def test_a_second_clock_gets_a_second_coordinate():
    slow = signal(np.zeros(100), 4 * np.arange(100)).rename(time="time_1")
    data = xr.Dataset({"a": signal(steps_at(100), np.arange(400)), "b": slow})
    labelled = data.cn.assign_phases(data.cn.detect())
    assert (labelled["phase"].sum(), labelled["phase_time_1"].sum()) == (300, 75)
    with pytest.raises(cnflow.InputError, match="'phase' of its own"):
        data.rename(a="phase").cn.assign_phases(data.cn.detect().cn.events())
