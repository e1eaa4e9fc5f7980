"""Absence of samples removes nothing. What is withdrawn is told, and set aside."""

import json
import shlex
import shutil
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cnflow import open_knots
from cnflow.channels import blocks
from cnflow.options import DetectOptions
from cnflow.plant.config import read_plant
from cnflow.plant.products import detection
from cnflow.plant.update import update
from cnflow.readers.spelling.units import spelling_free
from tests.plant.logger import days, noons, save, stored_days
from tests.plant.site import MACHINE, Site, record, samples_of

pytestmark = pytest.mark.filterwarnings("ignore:the knots of")


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def configure(site, lines):
    site.toml.write_text(f"{MACHINE}{lines}\n")


def forget_copy(site):
    (site.results / "press/.recent-samples").unlink()


def with_pulse(table, first, value=60):
    table = table.copy()
    table.loc[first : first + 99, "p"] = value
    return table


def test_purged_cut_and_blanked_rows_change_nothing(site):
    whole = days(0, 6)
    save(site, "log.csv", whole)
    site.run()
    before = site.knots()
    forget_copy(site)
    blanked = whole.assign(p=whole["p"].mask(whole.index.to_series().between(2_000, 4_000)))
    for rest in (whole[2_158:], whole[:3_602], whole.drop(range(700, 2_200)), blanked, whole[::10]):
        save(site, "log.csv", rest)
        outcome = site.run()
        assert (outcome.new_knots, outcome.withdrawn_knots) == (0, 0)
        xr.testing.assert_equal(site.knots().drop_dims("channel"), before.drop_dims("channel"))
        assert site.knots()["samples_used"].item() == len(whole)


@pytest.mark.parametrize(("row", "hours"), [(0, -14), (0, -200_000), (900, -400), (1_439, 9_000)])
def test_a_stray_stamp_hides_nothing(site, row, hours):
    later = days(3, 4)
    later.loc[row, "time"] += pd.Timedelta(hours=hours)
    save(site, "a.csv", days(0, 3))
    save(site, "b.csv", later)
    site.run()
    assert stored_days(site) == noons(0, 4)


def test_nor_does_it_hide_the_copy_of_a_deleted_file(site):
    minutes = pd.date_range("2024-03-01", periods=900, freq="min")
    level = 20 * (np.arange(900) < 590) + np.random.default_rng(0).normal(size=900)
    rows = pd.DataFrame({"time": minutes, "p": level})
    save(site, "a.csv", rows[:600])
    site.run()
    (site.data / "a.csv").unlink()
    rows.loc[600, "time"] = minutes[575]
    save(site, "b.csv", rows[600:])
    site.run()
    assert list(site.knots()["time"].dt.floor("min")) == [minutes[589]]


def test_a_stray_stamp_in_a_file_of_two_rows_fills_no_years_with_periods(site):
    save(site, "a.csv", days(0, 1))
    begun = days(1, 2)[:2].copy()
    begun.loc[0, "time"] = pd.Timestamp("2022-01-01")
    save(site, "b.csv", begun)
    assert site.run().periods_written <= 2 and stored_days(site) == noons(0, 1)


def test_a_stray_stamp_and_one_sample_tell_no_step():
    minute, years = 60 * 10**9, 24 * 365 * 86_400 * 10**9
    lone = [(time, time, 1, 0, 0, True) for time in (-years, *range(0, 20 * minute, minute))]
    seen = np.array(lone, blocks.block_type("M"))
    assert blocks.usual_step(seen[:2]) == 0
    assert blocks.usual_step(seen) == minute


def test_deleted_knots_outlive_a_change_to_much_shorter_periods(site):
    gone = site.drop("slow.nc", record(200, [48, 137], seconds=900)[["pressure"]])
    site.run()
    before = site.knots()
    gone.unlink()
    forget_copy(site)
    site.drop("fast.nc", record(3_000, start=before["channel_end"].values[0])[["level"]])
    assert site.run().withdrawn_knots == 0 and len(site.stamps("*.nc")) > 5
    assert samples_of(before, "pressure") == [48, 137]
    np.testing.assert_array_equal(site.knots()["time"], before["time"])


def test_an_empty_column_hides_no_other_file(site):
    save(site, "p.csv", days(0, 2))
    save(site, "q.csv", days(1, 2, "q").assign(p=np.nan))
    site.run()
    assert (stored_days(site, "p"), stored_days(site, "q")) == (noons(0, 2), [1.5])


@pytest.mark.parametrize("restamped", [False, True])
def test_a_correction_beside_deleted_samples_is_told_and_set_aside(site, restamped):
    first = save(site, "a.csv", days(0, 2))
    save(site, "b.csv", with_pulse(days(2, 4), 200))
    site.run()
    before = site.knots()
    first.unlink()
    forget_copy(site)
    right = days(2, 4)
    save(site, "b.csv", right.assign(time=right["time"] + pd.Timedelta(seconds=20 * restamped)))
    outcome = site.run()
    assert stored_days(site) == noons(0, 4)
    assert (outcome.new_knots, outcome.withdrawn_knots) == (0, 2)
    assert outcome.withdrawals[0] == "2 knots withdrawn: their samples were corrected"
    assert "2 withdrawn" in outcome.line() and "corrected" in outcome.artifact_row()["withdrawn"]
    (old,) = site.results.glob("press/set-aside/*.old")
    until = str(np.datetime64("today") + 30)
    assert until in old.name and outcome.withdrawals[1].endswith(f"{old.parent} until {until}")
    assert (open_knots(old)["time"].values == before["time"].values).all()
    site.run()
    expired = old.rename(old.with_name(old.name.replace(until, "2020-01-01")))
    site.run()
    assert not expired.exists() and old.with_suffix(".txt").exists()


def test_a_provisional_knot_goes_without_a_word(site, monkeypatch):
    real = detection.detect

    def rash(data, *arguments, **options):
        """It takes the last samples of a record for a step."""
        rising = np.arange(data.sizes["time"]) >= data.sizes["time"] - 50
        return real(data + 40 * xr.DataArray(rising, dims="time"), *arguments, **options)

    save(site, "a.csv", days(0, 1))
    with monkeypatch.context() as patch:
        patch.setattr(detection, "detect", rash)
        assert site.run().knots == 2
    save(site, "b.csv", days(1, 2))
    assert site.run().withdrawn_knots == 0
    assert stored_days(site) == noons(0, 2) and not (site.results / "press/set-aside").exists()


def test_a_value_that_comes_to_mean_missing_takes_its_knots_along(site):
    save(site, "current.csv", days(0, 2))
    site.run()
    save(site, "current.csv", with_pulse(days(2, 4), 1_200, value=-99))
    assert site.run().knots == 6
    configure(site, "missing = [-99]")
    assert site.run().withdrawals[0] == "2 knots withdrawn: the options have changed"
    assert stored_days(site) == noons(0, 4)


@pytest.mark.parametrize("grown", [0, 1])
def test_a_time_zone_moves_the_knots_of_present_files_and_leaves_the_others(site, grown):
    """Fourteen hours earlier, the present file's first samples lie over the last deleted knot."""
    for first in (0, 2):
        save(site, "current.csv", days(first, first + 2))
        site.run()
    if grown:
        save(site, "current.csv", days(2, 5))
    configure(site, 'timezone = "Etc/GMT-14"')
    assert site.run().withdrawals[0] == "2 knots withdrawn: their samples now have other times"
    moved = [round(day - 14 / 24, 2) for day in noons(2, 4 + grown)]
    assert stored_days(site) == [*noons(0, 2), *moved]
    site.run(redo=(None, None))
    assert stored_days(site) == [*noons(0, 2), *moved]


@pytest.mark.parametrize("deleted", [False, True])
def test_a_dropped_range_stays_dropped(site, deleted):
    wrong = save(site, "a.csv", with_pulse(days(0, 2), 1_000).assign(q=days(0, 2)["p"]))
    site.run()
    if deleted:
        wrong.unlink()
        forget_copy(site)
    drop = 'drop = [{start = 2024-03-01T10:00:00, end = "2024-03-01T18:20", channels = "p"}]'
    configure(site, drop)
    outcome = site.attempt()
    assert outcome.withdrawals[0] == "3 knots withdrawn: their range is dropped in plant.toml"
    assert site.attempt().periods_written == 0
    save(site, "b.csv", days(2, 3))
    site.run()
    assert (stored_days(site, "p"), stored_days(site, "q")) == (noons(1, 3), noons(0, 2))
    configure(site, "")
    site.run()
    assert len(stored_days(site, "p")) == (2 if deleted else 5)


@pytest.mark.parametrize(
    "spellings",
    [
        ("degC", "°C", "℃", "deg C", "Celsius", "degrees_C", "º C", "degree_Celsius", "Grad C"),
        ("m3/h", "m³/h", "m^3/h", "m3 h-1", "m3/hr"),
        ("µm", "μm", "um"),
        ("rpm", "RPM", "1/min"),
        ("bar", "Bar", "BAR"),
    ],
)
def test_spellings_of_one_unit(spellings):
    assert len(set(map(spelling_free, spellings))) == 1
    others = ["°F", "K", "m3/s", "mm", "Mm", "mbar", "barg", "1/s", spellings[0]]
    assert len(set(map(spelling_free, others))) == len(others)


def test_a_respelled_unit_is_one_record_and_another_unit_is_not(site):
    save(site, "a.csv", days(0, 0.5, "oil [degC]"))
    save(site, "b.csv", days(0.5, 2, "oil [°C]"))  # with a step between the files
    assert not any("units" in note for note in site.run().notes)
    hot = days(2, 3, "oil [°F]")
    save(site, "c.csv", hot.assign(**{"oil [°F]": 32 + 1.8 * hot["oil [°F]"]}))
    assert any("units of 'oil' change" in note for note in site.run().notes)
    save(site, "d.csv", days(3, 4, "q"))
    site.run()
    oil = site.knots(channel="oil")
    assert stored_days(site) == noons(0, 4) and samples_of(oil, "oil") == [720, 2_160, 3_600]
    assert oil["jump_units"].values.tolist() == ["°C", "°C", "°F"]


@pytest.mark.parametrize("source", ["data", "moved"])
def test_a_renamed_machine_carries_on(site, source):
    gone = save(site, "a.csv", days(0, 1))
    save(site, "b.csv", days(1, 2))
    site.run()
    gone.unlink()
    site.data.rename(site.folder / source)
    site.toml.write_text(MACHINE.replace("press", "press 2").replace("data", source))
    outcome = site.run()
    assert outcome.new_knots == 0 and "results of 'press'" in outcome.notes[0]
    assert site.knots()["machine"].values.tolist() == ["press 2"] * 2


def test_results_of_other_machines_and_plants_are_left_alone(site):
    save(site, "a.csv", days(0, 1))
    site.run()
    second = site.folder / "second.toml"
    second.write_text(MACHINE.replace("press", "twin"))
    update(read_plant(second).machines[0])
    (site.folder / "pump").mkdir()
    days(0, 1).to_csv(site.folder / "pump/a.csv", index=False)
    site.toml.write_text(MACHINE.replace("press", "pump").replace("data", "pump"))
    site.run()
    assert site.knots()["machine"].values.tolist() == ["press", "pump", "twin"]


def test_an_upgrade_announces_no_old_knot_and_the_mixture_is_told(site, monkeypatch):
    real = detection.detect

    def dull(*arguments, **options):
        table = real(*arguments, **options)
        return table.isel(knot=table["jump"].values > 0)

    def keen(*arguments, **options):
        return real(*arguments, **options).assign_attrs(cnflow_detector="next")

    steps = [5_000, 9_000, 30_000, 38_000, 42_000]
    data = record(45_000, steps)[["pressure"]]
    monkeypatch.setattr(detection, "detect", dull)
    site.drop("a.nc", data.isel(time=slice(40_000)))
    assert site.run().new_knots == 2
    monkeypatch.setattr(detection, "detect", keen)
    assert site.run().periods_written == 0
    site.drop("b.nc", data.isel(time=slice(40_000, None)))
    outcome = site.run()
    assert (outcome.new_knots, outcome.knots) == (1, 4)
    with pytest.warns(UserWarning, match="different detectors") as warned:
        knots = site.knots()
    (note,) = json.loads(knots.attrs["cnflow_notes"])
    assert note == str(warned[0].message) and note in outcome.notes
    assert "cnflow_detector" not in knots.attrs
    *command, start, _, end = shlex.split(note.rpartition(": ")[2])
    assert command == ["cnflow", "backfill", "plant.toml", "--machine", "press", "--start"]
    assert site.run(redo=(start, end)).new_knots == 0
    knots = site.knots()
    assert samples_of(knots, "pressure") == steps
    assert knots.attrs["cnflow_detector"] == "next" and "cnflow_notes" not in knots.attrs


def test_an_option_that_a_later_version_adds_makes_nothing_due(site, monkeypatch):
    save(site, "a.csv", days(0, 1))
    site.run()
    monkeypatch.setattr(DetectOptions, "to_json", lambda o: json.dumps(asdict(o) | {"new": 1}))
    assert site.run().periods_written == 0


def test_a_mixture_of_options_inside_one_period_is_told(site):
    save(site, "current.csv", days(0, 2))
    site.run()
    save(site, "current.csv", days(2, 4))
    forget_copy(site)
    configure(site, "min_jump = 1")
    site.run()
    with pytest.warns(UserWarning, match="different options"):
        assert site.knots().attrs["cnflow_options"] == "{}"


def test_format_1_keeps_its_knots_whatever_comes_back(site):
    shutil.copytree(Path(__file__).parents[1] / "results/format-1/results", site.results)
    before, data = site.knots(), record(60_000, [5_000, 30_000, 55_000])
    configure(site, "missing = [-9999]")
    for rows in (slice(5_002, 29_990), slice(30_003, None)):
        site.drop("a.nc", data.isel(time=rows))
        assert site.run().withdrawn_knots == 0
    knots = site.knots()
    assert samples_of(knots, "pressure") == [5_000, 30_000, 55_000]
    assert (knots["jump"].values[:2] == before["jump"].values).all()
    np.testing.assert_allclose(knots["samples_used"], 60_000, atol=5)


@pytest.mark.parametrize("dated", [True, False])
def test_a_logger_that_has_stopped_fails_its_machine(site, monkeypatch, dated):
    table = days(0, 1)
    table["time"] += pd.Timestamp.now("UTC").tz_localize(None) - table["time"].max()
    save(site, "a.csv", table if dated else table[["p"]])
    site.toml.write_text(f'max_age = "1min"\n{MACHINE}max_age = "2h"\n')
    later = time.time() + 3_600
    monkeypatch.setattr(time, "time", lambda: later)
    site.run()
    later += 2 * 3_600
    (failure,) = site.attempt().failures
    assert "the newest data is 3 h old, and max_age is 2 h" in failure
    site.run(redo=(None, None))


def test_tomorrows_files_fail_nothing(site):
    begun = {
        "empty.csv": b"",
        "empty.nc": b"",
        "mark.csv": "\ufeff".encode(),
        "names.csv": b"time,p\r\n\r\n",
        "one name.csv": b"p [bar]\n",
        "wide.csv": "time\tp\n".encode("utf-16"),
        "units.dat": b'"TOA5","rig","CR1000","1"\n"TIMESTAMP","p"\n"TS","bar"\n"","Smp"\n',
    }
    for name, content in begun.items():
        (site.data / name).write_bytes(content)
    days(0, 1)[:0].to_parquet(site.data / "no rows.parquet")
    site.drop("no rows.nc", record(0))
    today = save(site, "today.csv", days(0, 1))
    assert sum("holds no samples yet" in note for note in site.run().notes) == len(begun) + 2
    today.write_text("time,p\n")
    save(site, "names.csv", days(1, 2))
    site.run()
    assert stored_days(site) == noons(0, 2)
    for row, failed in ((2, False), (9_999, True)):  # the second leaves no rows anywhere
        configure(site, f"data_row = {row}")
        failures = " ".join(site.attempt().failures)
        assert ("names.csv" in failures) == ("today.csv" in failures) == failed


def test_a_change_across_a_gap_does_not_replace_a_knot_beside_that_gap(site):
    first = save(site, "a.csv", days(0, 1.6))
    site.run()
    first.unlink()
    forget_copy(site)
    save(site, "b.csv", days(1.6, 1.8))
    save(site, "c.csv", days(3.3, 3.45).assign(p=lambda table: table["p"] - 50))
    site.run()
    assert stored_days(site) == [*noons(0, 2), 2.55]


def test_a_change_across_a_long_gap_is_announced(site):
    minutes = pd.date_range("2024-03-01", periods=12_000, freq="min")
    level = 20 * (np.arange(12_000) > 6_000) + np.random.default_rng(0).normal(size=12_000)
    rows = pd.DataFrame({"time": minutes, "p": level})
    save(site, "a.csv", rows[:1_000])
    site.run()
    save(site, "b.csv", rows[11_000:])
    assert site.run().new_knots == site.knots().sizes["knot"] == 1
