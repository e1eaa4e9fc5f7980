"""`cn.explain` measures where it is asked, and its remedies work."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnflow
from tests.detector.drawn import power

x = np.arange(4000.0)


@pytest.fixture
def signal(rng):
    y = 40 * power(x, 800.5, 0) + 4 * power(x, 1600.5, 0) + 0.1 * power(x, 2400, 1)
    return xr.DataArray(rng.normal(y), {"time": x}, name="flow")


def remedy(reason):
    """The options that a reason names, as arguments."""
    named = re.findall(r"(\w+)=(\(.*?\)|[\d.e+-]+)", reason.split(";")[-1])
    return {name: eval(value) for name, value in named}


def test_reported_knots_are_those_of_detect(signal):
    rows, knots = signal.cn.explain([2410, 803, 1598]), signal.cn.detect()
    assert rows["asked"].values.tolist() == [803, 1598, 2410]
    assert rows["reported"].all()
    xr.testing.assert_equal(rows.drop_vars(["asked", "reported", "reason"]), knots)


@pytest.mark.parametrize(
    "options", [{"order": 1}, {"min_jump": 10}, {"min_severity": 0.2}, {"order": 2, "min_jump": 5}]
)
def test_each_filter_is_named(signal, options):
    row = signal.cn.explain(1600, **options)
    assert not row["reported"].item()
    assert row["jump"].item() == pytest.approx(4, rel=0.1)
    assert all(name in row["reason"].item() for name in options)


def test_where_nothing_happens(signal):
    row = signal.cn.explain(3300)
    assert row["significance"].item() < 4.9
    assert row["time"].item() == pytest.approx(3300, abs=10)
    assert row["reason"].item().endswith("a knot needs 4.9; no option would report it.")


def pulse(rng):
    return rng.normal(30.0 * ((x >= 2000) & (x < 2003))), 2000, "outliers"


def historian(rng):
    stored = np.cumsum(rng.integers(15, 40, 200))
    return np.interp(x, stored, rng.normal(size=200)), stored[70], "historian"


def tiny_step(rng):
    return rng.normal(1e6 * power(x, 1000.5, 0) + 8 * power(x, 2000.5, 0)), 2000, "too small"


@pytest.mark.parametrize("case", [pulse, historian, tiny_step])
def test_the_named_option_brings_the_knot(rng, case):
    y, at, cause = case(rng)
    data = xr.DataArray(y, dims="time")
    reason = data.cn.explain(at)["reason"].item()
    assert cause in reason
    assert np.abs(data.cn.detect(**remedy(reason))["time"] - at).min() <= 1
    assert data.cn.explain(at, **remedy(reason))["reported"].item()


def test_a_faint_knot_needs_a_looser_rate(rng):
    data = xr.DataArray(rng.normal(0.3 * power(x[:1000], 500.5, 0) + np.zeros((12, 1))))
    rows = data.cn.explain(500, dim="dim_1")
    faint = [i for i, each in enumerate(rows["reason"].values) if "false_alarm_rate" in each]
    assert faint
    for i in faint:
        assert data[i].cn.explain(500, **remedy(rows["reason"].values[i]))["reported"].item()


def test_the_table_puts_knots_into_a_spline_and_phases(signal):
    rows = signal.cn.explain([800, 1600, 2400, 3300])
    assert signal.cn.phases(rows).sizes["phase"] == 5
    assert (signal - signal.cn.spline(rows)).std() < 1.05


def test_each_channel_gets_a_row_for_each_date(signal, tmp_path):
    clock = pd.date_range("2024-03-01", periods=x.size, freq="s", tz="Europe/Oslo")
    data = xr.Dataset(
        {"flow": signal.where(x % 7 > 0), "stuck": 0 * signal, "brief": signal.where(x < 5)}
    ).assign_coords(time=clock)
    rows = data.chunk(time=999).cn.explain(["2024-02-29 23:13:21", clock[2]])
    assert rows["channel_name"].values.tolist() == np.repeat(list(data), 2).tolist()
    assert rows["reported"].values.tolist() == [False, True, False, False, False, False]
    assert rows["sample"].values[1] == 801
    causes = ["samples on each side", "is reported", "constant", "constant", "needs 10", "needs 10"]
    assert all(map(str.__contains__, rows["reason"].values, causes))
    assert rows.cn.to_dataframe()["asked"][0] == clock[2]
    assert data.cn.phases(rows).sizes["phase"] >= 7
    cnflow.write_knots(rows, tmp_path / "rows.nc")
    stored = cnflow.open_knots(tmp_path / "rows.nc")
    assert stored["reason"].values.tolist() == rows["reason"].values.tolist()


def test_times_in_several_tiles(rng):
    y = rng.normal(10.0 * (np.arange(1_100_000) // 250_000 % 2))
    rows = xr.DataArray(y, dims="time").cn.explain([1_000_000, 250_000])
    assert rows["sample"].values.tolist() == [250_000, 1_000_000]
    assert rows["reported"].all()


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([], "empty"),
        (4500, "outside"),
        ([10, -1], "outside"),
        ("noon", "number"),
        (np.nan, "outside"),
    ],
)
def test_bad_times_are_refused(signal, times, message):
    with pytest.raises(cnflow.OptionError, match=message):
        signal.cn.explain(times)


def test_a_knot_close_by_is_pointed_out():
    x = np.arange(3000.0)
    y = 30 * (x >= 1500) + np.random.default_rng(0).normal(size=len(x))
    near, far = xr.DataArray(y, {"time": x}, "time").cn.explain([1620, 2400])["reason"].values
    assert near.startswith("A knot is found 12") and "samples earlier" in near
    assert "A knot is found" not in far
