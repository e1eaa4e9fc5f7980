"""Every kind of value and time either works or is refused with a remedy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnflow
from cnflow import InputError, OptionError
from cnflow.detector.channel import samples_needed
from cnflow.options import DEFAULT_MIN_SUPPORT
from cnflow.results.table import ZONE
from tests.tiling.records import START, assert_same_table, record, stamped

SIGNAL = record(3000)[0]
NEEDED = samples_needed(DEFAULT_MIN_SUPPORT)
HOLES = np.arange(3000) % 50 == 7


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i2", "u1", "i8", "?", "O"])
def test_any_real_type_equals_its_float64_values(dtype):
    typed = (SIGNAL > -100) & (SIGNAL["time"] > 999) if dtype == "?" else (5 * SIGNAL + 50)
    typed = typed.astype(dtype).rename("y")
    expected = typed.astype(np.float64).cn.detect()
    assert_same_table(typed.cn.detect(), expected)
    assert_same_table(typed.to_dataset().cn.detect(), expected)
    if dtype != "O":
        assert_same_table(typed.chunk(time=777).cn.detect(), expected)


def test_variables_of_different_types_lose_no_digit_in_one_batch():
    data = xr.Dataset({"a": SIGNAL.astype("f4"), "b": (9 * SIGNAL + 2**30).astype("i4")})
    assert_same_table(data.cn.detect(), data.astype("f8").cn.detect())


def _marked(mark):
    return np.where(HOLES, mark, SIGNAL.values)


MISSING = {
    "infinity": lambda: _marked(np.inf),
    "minus infinity": lambda: _marked(-np.inf),
    "overflow": lambda: _marked(9.9e37),
    "None": lambda: _marked(None),
    "masked": lambda: np.ma.array(_marked(1e6), mask=HOLES),
    "masked chunks": lambda: da.ma.masked_equal(da.from_array(_marked(1e6), 700), 1e6),
    "nullable": lambda: pd.array(_marked(None), "Float64"),
}


@pytest.mark.parametrize("mark", MISSING)
def test_what_counts_as_missing(mark):
    table = xr.Dataset({"y": ("time", MISSING[mark]())}, SIGNAL.coords).cn.detect()
    assert table["samples_missing"].item() == HOLES.sum()
    assert_same_table(table, SIGNAL.where(~HOLES).cn.detect())


@pytest.mark.parametrize("lazy", [False, True])
def test_a_channel_that_cannot_be_analysed_gets_a_status_and_stops_nothing(lazy):
    data = xr.Dataset(
        {
            "blank": SIGNAL * np.nan,
            "stuck": SIGNAL * 0 + 3,
            "good": SIGNAL,
            "brief": SIGNAL.where(SIGNAL["time"] < NEEDED - 1),
            "enough": SIGNAL.where(SIGNAL["time"] < NEEDED),
            "no rows": ("time_1", np.zeros(0)),
            "note": ("time", np.full(3000, "text")),
            "calibration": ("point", [1.0, 2.0]),
        }
    )
    with pytest.warns(UserWarning, match="too short: 'brief'; a channel needs 10 valid samples"):
        table = (data.chunk(time=500) if lazy else data).cn.detect()
    assert dict(zip(table["channel_id"].values, table["status"].values, strict=True)) == {
        "blank": "empty",
        "stuck": "constant",
        "good": "analysed",
        "brief": "too short",
        "enough": "analysed",
        "no rows": "empty",
    }
    assert table["samples_used"].values.tolist() == [0, 3000, 3000, NEEDED - 1, NEEDED, 0]
    assert table["samples_missing"].values[[0, 2, 3]].tolist() == [3000, 0, 3001 - NEEDED]
    np.testing.assert_allclose(table["noise_sd"][:3], [np.nan, 0, 1], atol=0.15)
    assert set(table["channel_name"].values) == {"good"}
    np.testing.assert_array_equal(table["time"], SIGNAL.cn.detect()["time"])


def test_a_table_without_knots_or_channels_has_the_same_variables():
    for data, nothing in ((SIGNAL, SIGNAL * 0), (record(3000), record(3000)[:0])):
        full, empty = data.cn.detect(), nothing.cn.detect()
        assert empty.sizes["knot"] == 0
        kinds = [{n: v.dtype.kind for n, v in each.variables.items()} for each in (empty, full)]
        assert kinds[0] == kinds[1]


def test_times_with_a_zone_are_taken_as_utc():
    naive = stamped(SIGNAL)
    local = naive.indexes["time"].tz_localize("UTC").tz_convert("Asia/Kolkata")
    zoned, knots = naive.assign_coords(time=local), naive.cn.detect()
    assert_same_table(zoned.cn.detect(), knots)
    assert_same_table(zoned.to_dataset().chunk(time=700).cn.detect(), knots)
    assert_same_table(zoned.cn.peaks(1, 100), naive.cn.peaks(1, 100))
    profile = zoned.cn.profile(1, 50)
    assert profile["time"].attrs.pop(ZONE) == "Asia/Kolkata"
    xr.testing.assert_identical(profile, naive.cn.profile(1, 50))
    phases = naive.cn.phases(knots).assign_attrs({ZONE: "Asia/Kolkata"})
    xr.testing.assert_identical(zoned.cn.phases(knots), phases)
    np.testing.assert_array_equal(zoned.cn.spline(knots), naive.cn.spline(knots))
    lines = [each.cn.plot(knots).figure.axes[0].lines[0].get_xydata() for each in (zoned, naive)]
    np.testing.assert_array_equal(*lines)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("origin", [START, np.timedelta64(0, "ns")], ids=["dates", "durations"])
def test_derivatives_are_per_second_whatever_the_unit_of_the_axis(unit, origin):
    time = (origin + np.arange(3000) * np.timedelta64(2, "s")).astype(
        f"{origin.dtype.kind}8[{unit}]"
    )
    table, plain = SIGNAL.assign_coords(time=time).cn.detect(order=1), SIGNAL.cn.detect(order=1)
    assert set(table["jump_units"].values) == {"s-1"}
    np.testing.assert_allclose(2 * table["jump"], plain["jump"], rtol=1e-6)
    seconds = (table["time"].values - origin) / np.timedelta64(1, "s")
    np.testing.assert_allclose(seconds, 2 * plain["time"], atol=1e-3)


def test_an_axis_that_is_only_a_rule():
    ruled = xr.Coordinates.from_xindex(xr.indexes.RangeIndex.arange(0.0, 3000.0, dim="time"))
    for data in (SIGNAL.assign_coords(ruled), SIGNAL.assign_coords(time=pd.RangeIndex(3000))):
        assert_same_table(data.cn.detect(), SIGNAL.cn.detect())


def test_repeated_labels_are_numbered():
    table = record(3000, 3).rename(None).assign_coords(channel=["p", "q", "p"]).cn.detect()
    assert table["channel_id"].values.tolist() == ["p#0", "q#1", "p#2"]


GRID = xr.DataArray(np.zeros((40, 40)), dims=("x", "z"))
NO_LEAP = xr.date_range("2001", periods=3000, freq="h", calendar="noleap", use_cftime=True)
BAD_DATA = {
    "too short": (SIGNAL[: NEEDED - 1], f"needs at least {NEEDED}"),
    "no samples": (SIGNAL[:0], f"needs at least {NEEDED}"),
    "one value": (SIGNAL[0], "give one with a time dimension"),
    "text": (SIGNAL.astype(str), "convert it to real numbers"),
    "objects": (SIGNAL.astype(str).astype(object), "convert it to real numbers"),
    "complex": ((SIGNAL * 1j).to_dataset().assign(b=SIGNAL), "'y' holds complex .* abs"),
    "no numbers": (SIGNAL.astype(str).to_dataset(), "select or convert one"),
    "descending": (SIGNAL[::-1], "backwards at sample 1; sort"),
    "unsorted": (SIGNAL.roll(time=100, roll_coords=True), "backwards at sample 100; sort"),
    "stopped clock": (SIGNAL.assign_coords(time=np.zeros(3000)), "give the true times"),
    "cftime": (SIGNAL.assign_coords(time=NO_LEAP), "cftime dates; .*convert_calendar"),
    "words as time": (SIGNAL.assign_coords(time=SIGNAL["time"].astype(str)), "convert it to"),
    "two kinds of time": (
        xr.Dataset({"a": stamped(SIGNAL), "b": SIGNAL.rename(time="time_1")}),
        "detect them separately",
    ),
    "one name twice": (
        xr.Dataset({"y": record(3000), "y[channel=0]": SIGNAL}),
        r"named 'y\[channel=0\]'; rename",
    ),
}


@pytest.mark.parametrize("fault", BAD_DATA)
def test_bad_data(fault):
    data, remedy = BAD_DATA[fault]
    with pytest.raises(InputError, match=remedy):
        data.cn.detect()


def test_the_remedy_for_cftime_works():
    data = SIGNAL.assign_coords(time=NO_LEAP).convert_calendar("standard", use_cftime=False)
    np.testing.assert_array_equal(data.cn.detect()["sample"], SIGNAL.cn.detect()["sample"])


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"order": 4}, "order is 4; give a whole number from 0 to 3"),
        ({"order": 1.5}, "give a whole number"),
        ({"order": []}, "order is empty; give 0"),
        ({"false_alarm_rate": 0}, "such as 1e-7"),
        ({"false_alarm_rate": 0.5}, "at most 0.01"),
        ({"min_jump": -1}, "min_jump is -1; give a finite number"),
        ({"min_jump": {7: 1}}, "an order in min_jump is 7"),
        ({"min_severity": np.nan}, "min_severity is nan"),
        ({"min_support": 1}, "min_support is 1; give a whole number from 3"),
        ({"min_support": 64, "max_support": 32}, "lower the first or raise the second"),
        ({"noise_sd": 0}, "leave it out"),
        ({"dim": "depth"}, "dim is 'depth', but the dimensions are 'time'"),
    ],
)
def test_wrong_options(options, remedy):
    for data in (SIGNAL, SIGNAL.to_dataset()):
        with pytest.raises(OptionError, match=remedy):
            data.cn.detect(**options)


def test_an_ambiguous_dimension():
    for data in (GRID, GRID.to_dataset(name="y"), GRID.rename(x="time", z="t")):
        with pytest.raises(OptionError, match=r"cannot tell which of .* name it with dim="):
            data.cn.detect()
    assert GRID[:3].cn.detect(dim="z")["samples_used"].values.tolist() == [40] * 3


@pytest.mark.parametrize("name", ["absent.nc", "absent-*.nc"])
def test_a_missing_file(tmp_path, name):
    with pytest.raises(FileNotFoundError, match=r"absent.*; \w+"):
        cnflow.open_recording(tmp_path / name)


def test_options_may_be_results_of_xarray():
    spread = SIGNAL.std()
    given = SIGNAL.cn.detect(np.array(0), min_jump=spread / 9, noise_sd=spread / 9)
    plain = SIGNAL.cn.detect(0, min_jump=spread.item() / 9, noise_sd=spread.item() / 9)
    xr.testing.assert_identical(given, plain)


def test_units_of_none_are_no_units():
    assert SIGNAL.assign_attrs(units=None).cn.detect()["channel_units"].item() == ""


@pytest.mark.parametrize("start", ["1500-01-01", "2262-01-01"])
def test_dates_that_the_table_cannot_hold_are_refused(start):
    days = pd.date_range(start, periods=SIGNAL.size, freq="D", unit="s")
    with pytest.raises(InputError, match="from 1678 to 2261"):
        SIGNAL.assign_coords(time=days).cn.detect()


def test_a_knot_table_is_not_taken_for_a_recording():
    with pytest.raises(InputError, match=r"recording\.cn\.plot\(knots\)"):
        SIGNAL.cn.detect().cn.plot()
