"""`cnflow.detect` on what engineers hold in a notebook, and the way back to a DataFrame."""

import numpy as np
import pandas as pd
import pytest

import cnflow

CLOCK = pd.date_range("2024-03-31", periods=400, freq="min", tz="Europe/Oslo")  # summer begins
STEP = 5.0 * (np.arange(400) >= 250) + np.random.default_rng(0).normal(0, 0.1, 400)
KNOT = CLOCK[250] - pd.Timedelta("30s")
WORDS = np.resize(["night", "day"], 400)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"flow": STEP, "shift": WORDS}, CLOCK),
        pd.DataFrame({"shift": pd.Categorical(WORDS), "when": CLOCK, "flow": STEP}),
        pd.DataFrame({"when": CLOCK, "flow": STEP}, np.arange(400) * 3)[::-1],
        pd.DataFrame({"flow": pd.array(STEP, "Float64")}, CLOCK.rename("flow")),
        pd.DataFrame({"flow": [*STEP[:-1], "bad"]}, CLOCK),
        pd.DataFrame({"when": CLOCK, "tag": "flow", "value": STEP}).set_index(["when", "tag"]),
        pd.Series(STEP, CLOCK, name="flow"),
    ],
)
def test_time_is_found_text_is_skipped_and_the_zone_comes_back(frame):
    tag = {"tag": "tag"} if frame.index.nlevels > 1 else {}
    knots = cnflow.open_recording(frame, **tag).cn.detect() if tag else cnflow.detect(frame)
    assert knots["channel_id"].values.tolist() == ["flow"]
    (time,) = knots.cn.to_dataframe()["time"]
    assert time == KNOT and time.utcoffset() == pd.Timedelta("2h")


def test_times_in_text_and_a_long_table_are_read_as_in_a_file():
    stamps = CLOCK.strftime("%Y-%m-%d %H:%M:%S%z")
    parts = [pd.DataFrame({"Timestamp": stamps, "Tag": n, "Value": STEP}) for n in ("a", "b")]
    rows = cnflow.detect(pd.concat(parts)).cn.to_dataframe()
    assert rows["channel_name"].tolist() == ["a", "b"]
    assert set(rows["time"]) == {KNOT.tz_convert(None)}


@pytest.mark.parametrize(
    ("data", "time", "expected"),
    [
        (STEP, None, [249.5]),
        (STEP.tolist(), np.arange(400) * 2, [499]),
        (np.c_[STEP, -STEP], None, [249.5] * 2),
        (np.array([STEP, -STEP]), np.arange(400) / 10, [24.95] * 2),
        (pd.Series(STEP, np.arange(400) / 4), None, [62.375]),
        (pd.DataFrame({"depth": np.arange(400) * 2.0, "flow": STEP}), "depth", [499]),
        (pd.Series(STEP).rename_axis("row").to_xarray(), "row", [249.5]),
    ],
)
def test_arrays_and_numbers_as_time(data, time, expected):
    np.testing.assert_allclose(cnflow.detect(data, time=time, order=0)["time"], expected)


@pytest.mark.parametrize(
    ("data", "time", "cause"),
    [
        (pd.DataFrame({"shift": WORDS}, CLOCK), None, "no column of numbers"),
        (pd.DataFrame(), None, "no column of numbers"),
        (pd.DataFrame({"flow": STEP}), "when", "when"),
        (STEP, [1, 2], "one time for each of 400 rows"),
        (STEP + 1j, None, "complex"),
        (np.zeros((9, 9, 9)), None, "3 dimensions"),
    ],
)
def test_what_cannot_be_read_is_refused(data, time, cause):
    with pytest.raises(cnflow.CnflowError, match=cause):
        cnflow.detect(data, time=time)


def test_a_files_zone_comes_back_from_a_stored_table(tmp_path):
    pd.DataFrame({"time": CLOCK.tz_localize(None), "a": STEP, "b": STEP}).to_csv(
        tmp_path / "r.csv", index=False
    )
    knots = cnflow.open_recording(tmp_path / "r.csv", timezone="Europe/Oslo").cn.detect()
    cnflow.write_knots(knots, tmp_path / "k.nc")
    times = cnflow.open_knots(tmp_path / "k.nc").cn.to_dataframe()["time"]
    assert [str(each) for each in times] == [str(KNOT)] * 2
