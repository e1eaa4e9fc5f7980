"""Plain channels: a sick machine is named with no arguments, and a healthy one is not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from cnflow import OptionError
from cnflow.cli import main
from cnflow.display.drift_words import bygones, findings
from tests.condition import machines
from tests.condition.machines import START, active, dataset

COUNT = 3000
CLOCK = pd.date_range(START, periods=COUNT, freq="20min")
AGE = np.linspace(0, 1, COUNT)
WEAR = np.maximum(2 * AGE - 1, 0)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.mark.parametrize("kind", machines.HEALTHY + machines.SICK)
def test_the_sick_are_named_and_the_healthy_are_not(kind):
    named = [active(kind(np.random.default_rng([1, i])).cn.drift())[:1] for i in range(8)]
    assert named.count(["x"] if kind in machines.SICK else []) >= 7


def test_a_drift_is_measured_and_its_limit_dated(rng):
    data = dataset(CLOCK, heat=60 + 10 * WEAR + rng.normal(size=COUNT))
    data["heat"].attrs["units"] = "°C"
    drift = data.cn.drift({"heat": 75})
    (row,) = drift.cn.to_dataframe().itertuples()
    assert (row.state, row.kind, row.course) == ("active", "drift", "steady")
    assert abs(row.onset - CLOCK[1500]) < pd.Timedelta("1D")
    assert (row.before, row.change, row.severity) == pytest.approx((60, 10, 10), rel=0.08)
    assert drift["limit_earliest"] < CLOCK[-1] + (CLOCK[750] - START) < drift["limit_latest"]
    assert "steadily, by 0.48 °C a day" in next(findings(drift))


def test_wear_shows_behind_a_load_and_a_rising_load_is_no_wear(rng):
    load = rng.uniform(0, 50, COUNT) + 50 * WEAR
    healthy = dataset(CLOCK, load=load, heat=30 + 0.004 * load**2 + rng.normal(0, 0.3, COUNT))
    assert "heat" in str(healthy.cn.drift()[["feature_name", "along_with"]].to_dataframe().values)
    assert not active(healthy.cn.drift(given="load"))
    drift = healthy.assign(heat=healthy["heat"] + 2 * WEAR).cn.drift(given=["load"])
    assert active(drift) == ["heat"] and drift["change"][0] == pytest.approx(2, abs=0.2)


def test_weak_signs_add_up_to_one_finding(rng):
    signs = {f"s{i}": 50 + (-1) ** i * 1.2 * WEAR + rng.normal(size=COUNT) for i in range(4)}
    assert not active(dataset(CLOCK, s0=signs["s0"]).cn.drift())
    (row,) = dataset(CLOCK, **signs).cn.drift().cn.to_dataframe().itertuples()
    assert len(row.along_with.split("; ")) == 3


def test_a_repair_and_a_run_in_are_past(rng):
    worn = 8 * np.maximum(AGE - 0.4, 0) / 0.4 * (AGE < 0.8)
    data = dataset(CLOCK, a=20 + worn, b=60 - 30 * np.exp(-AGE / 0.03)) + rng.normal(size=COUNT)
    rows = data.cn.drift().cn.to_dataframe().set_index("channel_name")
    assert rows["state"].tolist() == ["past"] * 2 and rows.loc["b", "course"] == "run-in"
    assert abs(rows.loc["a", "end"] - CLOCK[2400]) < pd.Timedelta("6h")


def test_a_return_from_a_troubled_spell_is_no_drift(rng):
    troubled = (AGE > 0.12) & (AGE < 0.3) & (np.sin(AGE * 120) > -0.5)
    assert not active(
        dataset(CLOCK, flow=6.5 - 3 * troubled + rng.normal(0, 0.1, COUNT)).cn.drift()
    )


@pytest.mark.parametrize(("kind", "value"), [("frozen", 20.4), ("frozen", 0), ("silent", np.nan)])
def test_a_failed_sensor_is_named_as_such(rng, kind, value):
    a, b = (20 + rng.normal(size=(2, COUNT))).round(1)
    a[-100:] = value
    (row,) = dataset(CLOCK, a=a, b=b).cn.drift().cn.to_dataframe().itertuples()
    assert (row.kind, row.channel_name, row.state, row.onset) == (kind, "a", "active", CLOCK[-100])


def test_a_machine_at_rest_has_no_frozen_sensors(rng):
    on = (AGE % 0.1 < 0.09) & (AGE < 0.85)
    current, speed = on * (30 + rng.normal(size=(2, COUNT)))
    drift = dataset(CLOCK, current=current, speed=speed).cn.drift()
    assert not drift.sizes["drift"] and "stood still" in drift.attrs["status"]


@pytest.mark.parametrize("measure", ["louder", "knocking", "quieter"])
def test_a_waveform_that_grows_or_knocks(rng, measure):
    t = np.arange(300_000) / 8000
    y, grown = rng.normal(size=len(t)), np.maximum(2 * t / t[-1] - 1, 0)
    if measure == "knocking":
        y += 9 * grown * (rng.random(len(t)) < 0.002)
    else:
        y *= 1 + (0.6 if measure == "louder" else -0.5) * grown
    drift = xr.DataArray(y, {"time": t}, "time", "a").cn.drift()
    assert active(drift) == ["a"] * (measure != "quieter")
    assert any("impacts" in each for each in findings(drift)) or measure != "knocking"


@pytest.mark.parametrize("options", [{"given": "lod"}, {"limits": {"lod": 3}}])
def test_a_name_that_matches_nothing_is_refused(rng, options):
    with pytest.raises(OptionError, match="matches 'lod'"):
        dataset(CLOCK, load=rng.normal(size=COUNT)).cn.drift(**options)


@pytest.mark.parametrize(
    "values", [[], [1.0], np.arange(12.0) ** 2, [np.nan] * 50, [3.0] * 50], ids=len
)
def test_what_cannot_be_judged_is_not_called_well(values):
    with pytest.warns(UserWarning, match="cannot show a drift|no channel can be judged"):
        drift = dataset(CLOCK[: len(values)], a=np.array(values, float)).cn.drift()
    assert not drift.sizes["drift"]


def test_the_command(rng, tmp_path):
    frame = pd.DataFrame({"time": CLOCK, "dp [Pa]": 20 + 400 * WEAR**2 + rng.normal(size=COUNT)})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame[:10].to_csv(tmp_path / "short.csv", index=False)
    words = ["drift", str(tmp_path / "a.csv"), "--limit", "dp>600", "-o", str(tmp_path / "d.csv")]
    done = CliRunner().invoke(main, words)
    assert "'dp: mean' has risen from 20 to 420" in done.output and "limit of 600 Pa" in done.output
    assert pd.read_csv(tmp_path / "d.csv")["course"].tolist() == ["quickening"]
    short = CliRunner().invoke(main, ["drift", str(tmp_path / "short.csv")])
    assert short.exit_code == 1 and "10 windows cannot show a drift" in short.output


def test_real_filters_clog_and_young_engines_are_well(data_dir):
    filters = pd.read_parquet(data_dir / "filter_clogging/filters.parquet").groupby("run")
    for _, rows in filters:
        assert (
            active(rows.set_index("time")[["pressure", "flow"]].to_xarray().cn.drift())[0]
            == "pressure"
        )
    engines = pd.read_parquet(data_dir / "turbofan_cmapss/train_FD001.parquet").groupby("engine")
    for _, rows in list(engines)[:5]:
        life = rows.set_index("flight").drop(columns=["engine", "flights_left"]).to_xarray()
        assert not active(life.isel(flight=slice(len(rows) // 3)).cn.drift())
        assert len(active(life.isel(flight=slice(-20)).cn.drift())) == 1


def test_a_repair_at_the_weekend_is_not_taken_for_what_weekends_do(rng):
    repair = CLOCK.searchsorted(pd.Timestamp("2025-04-05"))
    heat = 60 + 12 * WEAR * (np.arange(COUNT) < repair) + rng.normal(0, 0.1, COUNT)
    assert dataset(CLOCK, heat=heat).cn.drift()["state"].values.tolist() == ["past"]


@pytest.mark.parametrize(("hour", "hours"), [(50.6, 5.7), (40, 3), (60, 4)])
def test_a_rise_within_hours_is_not_taken_for_what_those_hours_do(rng, hour, hours):
    t = np.linspace(0, 72, COUNT)
    heat = 54 + 0.8 * np.sin(t * np.pi / 12) + 14 * np.clip((t - hour) / hours, 0, 1)
    clock = pd.Timestamp(START) + pd.to_timedelta(t, "h")
    drift = dataset(clock, heat=heat + rng.normal(0, 0.1, COUNT)).cn.drift()
    (row,) = drift.cn.to_dataframe().itertuples()
    assert (row.before, row.change) == pytest.approx((54, 14), abs=0.5)
    assert abs((row.onset - clock[0]).total_seconds() - hour * 3600) < 2 * row.onset_sd


@pytest.mark.parametrize(
    ("counts", "is_return"), [((70, 1200, 1730), True), ((0, 1300, 1700), False)]
)
def test_a_change_back_to_the_first_and_usual_level_is_a_return(rng, counts, is_return):
    drift = dataset(CLOCK, flow=np.repeat([6, 3, 6], counts) + rng.normal(0, 0.1, COUNT)).cn.drift()
    assert any(each.startswith("A return to normal") for each in bygones(drift)) == is_return
    assert bool(active(drift)) != is_return


@pytest.mark.parametrize("every", [None, "2h"])
@pytest.mark.parametrize(("start", "is_judged"), [(350, False), (100, True)])
def test_crossing_north_is_no_drift(rng, every, start, is_judged):
    wind = (start + 20 * WEAR + rng.normal(size=COUNT)) % 360
    data = dataset(CLOCK, wind=wind, oil=rng.normal(size=COUNT))
    data["wind"].attrs["units"] = "degree"
    drift = data.cn.drift(every=every)
    assert bool(active(drift)) == is_judged
    assert ("left out as an angle that wraps: 'wind'" in drift.attrs["status"]) != is_judged
