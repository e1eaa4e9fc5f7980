"""New data does not change old answers, and neither does another sensor's file or a move."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

from cnflow import open_knots
from cnflow.options import DEFAULT_MAX_SUPPORT
from cnflow.plant.config import read_plant
from cnflow.plant.publish.derived import refresh_derived
from cnflow.plant.update import update
from tests.plant.logger import days, noons, save, stored_days
from tests.plant.services import invoke
from tests.plant.site import MACHINE, START, Site, record


def test_marginal_knots_neither_go_nor_come_as_files_are_added(tmp_path):
    rng, rows = np.random.default_rng(0), np.arange(48_000)
    corners = np.cumsum(rng.uniform(40, 200, 600))
    values = np.interp(rows, corners, np.cumsum(rng.normal(0, 2.5, 600))) + rng.normal(
        size=len(rows)
    )
    data = xr.Dataset({"p": ("time", values)}, {"time": START + rows.astype("m8[s]")})
    site, settled, until = Site(tmp_path), set(), 0
    for end in range(6_000, len(rows) + 1, 6_000):
        site.drop(f"{end}.nc", data.isel(time=slice(end - 6_000, end)))
        assert site.run().withdrawn_knots == 0
        knots = open_knots(site.results)
        ids, places = knots["knot_id"].values, knots["sample"].values
        assert set(ids[places < until - 100]) <= settled <= set(ids)
        until = end - DEFAULT_MAX_SUPPORT
        settled = set(ids[places < until])
    assert len(settled) > 40


def at_rest_but_for_noon(table, level):
    minute = np.arange(len(table)) % 1440
    return table.assign(p=np.where(abs(minute - 720) < 200, table["p"] + level, 0))


@pytest.mark.parametrize("name", ["outlet.csv", "outlet/inlet.csv"])
@pytest.mark.parametrize("resting", [False, True])
def test_another_sensors_file_is_no_correction_of_a_deleted_one(tmp_path, name, resting):
    site = Site(tmp_path, MACHINE.replace("data/*", "data/**/*.csv"))
    (site.data / "outlet").mkdir()
    inlet, outlet = days(0, 4), days(0, 4).assign(p=80.0)
    if resting:
        inlet, outlet = at_rest_but_for_noon(inlet, 50), at_rest_but_for_noon(outlet, 0)
    first = save(site, "inlet.csv", inlet)
    site.run()
    before = site.knots()
    first.unlink()
    save(site, name, outlet)
    (failure,) = site.attempt().failures
    assert "inlet.csv" in failure and "outlet" in failure and "different samples" in failure
    xr.testing.assert_equal(site.knots(), before)
    site.toml.write_text(site.toml.read_text() + 'overlap = "splice"\n')
    assert site.run().withdrawn_knots


def test_a_correction_may_come_under_another_name(tmp_path):
    site, right = Site(tmp_path), days(0, 4)
    first = save(site, "log.csv", right.assign(p=right["p"] + 90 * (right.index // 200 == 6)))
    assert site.run().knots == 6
    first.unlink()
    save(site, "mended.csv", right)
    assert site.run().withdrawn_knots == 2
    assert stored_days(site) == noons(0, 4)


@pytest.mark.parametrize("copied", [False, True])
def test_a_plant_that_is_moved_keeps_its_signals(tmp_path, copied):
    old = Site(tmp_path / "old", 'report = "report.html"\n' + MACHINE)
    old.drop_split(record(8_000, [700, 5_000]), [4_000])
    old.run()
    new = tmp_path / "elsewhere/new"
    new.parent.mkdir()
    (shutil.copytree if copied else shutil.move)(old.folder, new)
    shutil.rmtree(old.folder, ignore_errors=True)
    names = [each["name"] for each in json.loads(open_knots(new / "results").cnflow_inputs)]
    assert names == sorted(map(str, new.glob("data/*")))
    assert invoke("report", new / "results", "-o", new / "page.html").exit_code == 0
    outcome = update((plant := read_plant(new / "plant.toml")).machines[0])
    assert not outcome.failures and not outcome.new_knots and outcome.periods_written == copied
    assert not refresh_derived(plant)
    for page in ("page.html", "report.html"):
        assert "Signals keep every spike" in (new / page).read_text()


def test_two_rows_far_apart_do_not_answer_for_the_samples_between_them(tmp_path):
    site = Site(tmp_path)
    save(site, "log.csv", days(1, 3))
    site.run()
    save(site, "log.csv", days(0, 3).iloc[[0, -1]])
    site.toml.write_text(MACHINE + 'timezone = "UTC"\n')
    assert site.run().withdrawn_knots == 0
    assert stored_days(site) == noons(1, 3)


def test_a_knot_just_after_a_gap_stays_when_the_samples_before_the_gap_are_gone(tmp_path):
    site = Site(tmp_path, MACHINE + "max_support = 64\n")
    first = save(site, "a.csv", days(0, 0.3))
    save(site, "b.csv", days(0, 1)[715:])
    site.run()
    assert stored_days(site) == noons(0, 1)
    first.unlink()
    (site.results / "press/.recent-samples").unlink()
    site.toml.write_text(MACHINE + "max_support = 64\nmin_support = 6\n")
    assert site.run().withdrawn_knots == 0


def test_naming_the_encoding_makes_no_mixture_of_options(tmp_path):
    site = Site(tmp_path)
    first = save(site, "a.csv", days(0, 2))
    site.run()
    first.unlink()
    (site.data / "b.csv").write_bytes(f"Öfen\n{days(2, 3).to_csv(index=False)}".encode("cp1252"))
    assert 'encoding = "cp1252"' in site.attempt().failures[0]
    site.toml.write_text(MACHINE + 'encoding = "cp1252"\n')
    assert "different" not in str(site.run().notes) and stored_days(site) == noons(0, 3)
