"""A results folder as its readers see it, and the backfill."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from cnflow import InputError, OptionError, open_knots, write_knots
from cnflow.plant.config import read_plant
from cnflow.plant.publish.derived import refresh_derived
from cnflow.plant.update import update
from cnflow.results.folder import chosen_knots
from tests.plant.site import MACHINE, PERIOD, Site, record, samples_of
from tests.results.tables import assert_follows_cf

STEPS = [5_000, PERIOD, 50_000, 70_000, 100_000]
PLANT = """
report = "report.html"
report_days = 0.5
[[machine]]
name = "press"
source = "data/press*"
[[machine]]
name = "pump"
source = "data/pump*"
"""


def run_all(site):
    for machine in read_plant(site.toml).machines:
        assert not update(machine).failures


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("plant"), PLANT)
    site.drop("press.nc", record(5 * PERIOD, STEPS, [30_000]))
    site.drop("pump.nc", record(3_000, [1_000]).assign(spare=lambda data: 0 * data["level"]))
    run_all(site)
    return site


@pytest.fixture
def site(tmp_path, finished):
    """A copy of the results, with the same recordings."""
    site = Site(tmp_path, PLANT.replace("data/", f"{finished.data}/"))
    shutil.copytree(finished.results, site.results)
    return site


def test_one_table_for_the_plant(site):
    knots = site.knots()
    assert knots["machine"].values.tolist() == ["press"] * 6 + ["pump"]
    assert knots["channel_machine"].values.tolist() == ["press"] * 2 + ["pump"] * 3
    assert knots["status"].values.tolist() == ["analysed"] * 4 + ["constant"]
    owners = knots.isel(channel=knots["channel_index"])
    assert (owners["channel_id"].values == knots["channel_name"].values).all()
    assert (owners["channel_machine"].values == knots["machine"].values).all()
    chosen = open_knots(site.results, machine="pump")
    xr.testing.assert_equal(open_knots(site.results / "pump"), chosen)
    write_knots(knots, site.folder / "all.nc")
    xr.testing.assert_identical(open_knots(site.folder / "all.nc"), knots)
    assert_follows_cf(list(site.results.glob("pump/*.nc")))


@pytest.mark.parametrize(
    "choice",
    [
        {"machine": "pu*"},
        {"channel": ["level", "spare"]},
        {"start": "2024-03-01T09:00+01:00", "end": np.datetime64("2024-03-01T20:00")},
    ],
)
def test_a_file_is_selected_from_as_a_folder_is(site, choice):
    write_knots(site.knots(), site.folder / "all.nc")
    chosen = site.knots(**choice)
    assert chosen.sizes["knot"] == (3 if "start" in choice else 1)
    assert (chosen["channel_id"][chosen["channel_index"]] == chosen["channel_name"]).all()
    from_file = open_knots(site.folder / "all.nc", **choice)
    xr.testing.assert_equal(chosen.drop_dims("channel"), from_file.drop_dims("channel"))


def test_selecting_opens_only_what_it_needs(site):
    periods = sorted(site.results.glob("press/*.nc"))
    for path in (*periods[:2], periods[4], *site.results.glob("pump/*.nc")):
        path.write_text("not to be opened")
    knots = site.knots(machine="press", start="2024-03-01T18:00", end="2024-03-02")
    assert samples_of(knots, "pressure") == [70_000]
    assert (knots["samples_used"] == PERIOD).all()


def test_samples_are_counted_without_the_list_of_counts_too(site):
    (site.results / "press/.sample-counts").unlink()
    assert samples_of(site.knots(machine="press", start="2024-03-02"), "pressure") == [100_000]


def test_wrong_selections(site):
    for choice, remedy in (({"machine": "x"}, "'press', 'pump'"), ({"start": 5}, "give a date")):
        with pytest.raises(OptionError, match=remedy):
            site.knots(**choice)
    with pytest.raises(InputError, match="holds no results"):
        open_knots(site.data)


def test_a_run_carries_on_from_results_of_format_1(tmp_path):
    """As after an upgrade, when the inputs of those results are long gone."""
    site = Site(tmp_path)
    shutil.copytree(Path(__file__).parents[1] / "results/format-1/results", site.results)
    site.drop("later.nc", record(70_000, [5_000, 30_000, 55_000]).isel(time=slice(40_000, None)))
    assert site.run().new_knots == 1
    assert samples_of(site.knots(), "pressure") == [5_000, 30_000, 55_000]


def test_a_newer_format_in_the_folder_is_refused_by_name(site):
    future = site.knots().assign_attrs(cnflow_format_version=3)
    write_knots(future, site.results / "pump/named-anew.nc")
    with pytest.raises(InputError, match=r"named-anew\.nc has format version 3"):
        site.knots()


def test_a_backfill_redoes_its_range_only(site):
    before, knots = site.stamps("2024-03-01T1*.nc") | site.stamps("*02T*.nc"), site.knots()
    outcome = site.run(redo=("2024-03-01T13:00", "2024-03-01T18:00"))
    assert (outcome.periods_written, outcome.new_knots) == (1, 0)
    assert [name for name in before if site.stamps()[name] != before[name]] == [
        "2024-03-01T120000.nc"
    ]
    xr.testing.assert_equal(site.knots(), knots)


def test_a_backfill_may_come_before_any_run(site, finished):
    shutil.rmtree(site.results)
    site.run(redo=("2024-03-01T12:00", "2024-03-02"))
    assert site.knots().sizes["knot"] == 2
    run_all(site)
    xr.testing.assert_equal(site.knots(), finished.knots())


def test_the_report_follows_the_results(site):
    record(500, [200]).to_pandas().to_csv(site.data / "rig.csv", index=False)
    site.toml.write_text(f'{site.toml.read_text()}[[machine]]\nname = "rig"\nsource = "data"\n')
    run_all(site)
    with pytest.raises(InputError, match="choose machines of one kind"):
        site.knots()
    page, plant = site.folder / "report.html", read_plant(site.toml)
    assert not refresh_derived(plant)
    written = page.stat().st_mtime_ns
    assert "2024-03-02 03:46" in page.read_text() and "2024-03-01 01:23" not in page.read_text()
    assert "rig" in (site.folder / "report-numbers.html").read_text()
    assert not refresh_derived(plant)
    assert page.stat().st_mtime_ns == written
    site.run(redo=("2024-03-02", None))
    assert not refresh_derived(plant)
    assert page.stat().st_mtime_ns > written
    site.toml.write_text(site.toml.read_text().replace("report_days = 0.5", ""))
    os.utime(site.toml, ns=(page.stat().st_mtime_ns + 1,) * 2)  # file times are coarse
    assert not refresh_derived(read_plant(site.toml))
    assert "2024-03-01 01:23" in page.read_text()


def test_the_report_of_many_knots_is_drawn_from_an_excerpt(tmp_path, monkeypatch):
    site = Site(tmp_path, 'report = "report.html"\n' + MACHINE)
    data = record(3 * PERIOD, range(50, 3 * PERIOD, 50))
    data["level"] += 40 * (np.arange(3 * PERIOD) >= 30_000)
    site.drop("a.nc", data)
    site.run()
    whole, excerpt = open_knots(site.results), chosen_knots(site.results, most_knots=100)
    assert excerpt.sizes["knot"] < whole.sizes["knot"] / 3
    assert excerpt["weight"].sum() == whole.sizes["knot"] == 1_296
    assert set(whole.sortby("severity")["knot_id"].values[-50:]) <= set(excerpt["knot_id"].values)
    assert np.diff(samples_of(excerpt, "pressure")).max() < 3 * PERIOD / 25
    assert 30_000 in samples_of(excerpt, "pressure")  # the companion of the level's step
    one = chosen_knots(site.results, channel="pressure", most_knots=100)
    assert one["weight"].sum() == len(samples_of(whole, "pressure")) > 3 * one.sizes["knot"]

    def summary(most):
        monkeypatch.setattr("cnflow.plant.publish.derived.REPORTED_KNOTS", most)
        assert not refresh_derived(read_plant(site.toml))
        page = (tmp_path / "report.html").read_text()
        (tmp_path / "report.html").unlink()
        return page.partition("<header>")[2].partition('id="overview"')[0]

    assert summary(100) == summary(10_000)
