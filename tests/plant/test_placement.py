"""Files whose own times do not tell their place get one, once."""

import os

import numpy as np
import pandas as pd
import pytest

from tests.plant.logger import days, noons, save, stored_days
from tests.plant.site import MACHINE, Site


def rig_run(number, length=1_000, timed=True):
    """At rest, then running from sample 200 to 700. Every run begins and ends alike."""
    speed = np.zeros(length)
    speed[200:700] = np.random.default_rng(number).normal(100, 1, 500).round(1)
    table = pd.DataFrame({"time [s]": np.arange(length) / 10, "speed": speed})
    return table if timed else table[["speed"]]


def places(site):
    return site.knots()["sample"].values.tolist()


def runs(count):
    return [1_000 * run + edge for run in range(count) for edge in (200, 700)]


@pytest.mark.parametrize("timed", [True, False])
def test_runs_keep_their_places(tmp_path, timed):
    site = Site(tmp_path)
    files = [save(site, f"{n}.csv", rig_run(n, timed=timed)) for n in (1, 2, 3)]
    site.run()
    times = site.knots()["time"].values
    files[0].unlink()
    files[1].rename(site.data / "renamed.csv")
    save(site, "3.csv", rig_run(3, timed=timed)[300:])  # purged
    save(site, "copy.csv", rig_run(2, timed=timed)[:500])  # cut short
    assert site.run().new_knots == 0
    save(site, "0.csv", rig_run(0, timed=timed))  # late, with an earlier name
    assert site.run().new_knots == 2
    save(site, "0.csv", rig_run(4, timed=timed))  # the next run, under the same name
    outcome = site.run()
    assert (outcome.new_knots, outcome.withdrawn_knots) == (2, 0)
    assert places(site) == runs(5)
    np.testing.assert_allclose(site.knots()["time"].values[:6], times)


def test_a_run_may_grow_and_be_corrected(tmp_path):
    site, wrong = Site(tmp_path), rig_run(0)
    wrong.loc[400:499, "speed"] += 60
    for length in (100, 600, 1_000):
        save(site, "run.csv", wrong[:length])
        site.run()
    assert places(site) == [200, 400, 500, 700]
    save(site, "run.csv", rig_run(0))
    assert site.run().withdrawn_knots == 2 and places(site) == runs(1)


def test_a_run_that_grows_into_the_next_moves_behind_it(tmp_path):
    site = Site(tmp_path)
    save(site, "a.csv", rig_run(0)[:150].assign(speed=np.random.default_rng(0).normal(size=150)))
    begun = pd.read_csv(site.data / "a.csv")
    second = save(site, "b.csv", rig_run(1))
    site.run()
    times = site.knots()["time"].values
    second.unlink()
    save(site, "a.csv", pd.concat([begun, rig_run(0)[150:]]))
    site.run()
    steps = site.knots().isel(knot=np.abs(site.knots()["jump"].values) > 50)["time"].values
    np.testing.assert_allclose(steps, [*times, 134.95, 184.95])


def test_a_rate_moves_only_the_runs_that_are_still_there(tmp_path):
    site = Site(tmp_path)
    first, _ = (save(site, f"{n}.csv", rig_run(n, timed=False)) for n in (0, 1))
    site.run()
    first.unlink()
    site.toml.write_text(f"{MACHINE}rate = 2\n")
    site.run()
    with pytest.warns(UserWarning, match="different reading options"):
        np.testing.assert_allclose(site.knots()["time"], [199.5, 699.5, 1099.75, 1349.75])


@pytest.mark.parametrize("arrival", ["together", "one by one", "under one name"])
def test_hourly_files_across_the_autumn_clock_change(tmp_path, arrival):
    site = Site(tmp_path, f'{MACHINE}timezone = "Europe/Vienna"\n')
    utc = pd.date_range("2024-10-26 23:00", periods=4 * 360, freq="10s")
    values = 20 * ((np.arange(len(utc)) + 180) // 360 % 2)
    local = utc.tz_localize("UTC").tz_convert("Europe/Vienna")
    noise = np.random.default_rng(0).normal(size=len(utc))
    table = pd.DataFrame({"time": local.tz_localize(None), "p": values + noise})
    for hour in range(4):
        rows = table[360 * hour :][:360]
        name = "now.csv" if arrival == "under one name" else f"{hour}.csv"
        if arrival == "together":
            written = utc[360 * hour + 359].timestamp()
            os.utime(save(site, name, rows), (written, written))
            continue
        for part in (rows[:10], rows) if hour in (1, 2) else (rows,):
            save(site, name, part)
            site.run()
    site.run()
    if arrival != "under one name":  # now only the ledger knows that the next is the second pass
        (site.data / "1.csv").unlink()
        (site.data / "2.csv").touch()
        assert site.run(redo=(None, None)).withdrawn_knots == 0
    knots = site.knots()
    assert pd.DatetimeIndex(knots["time"].values).round("min").tolist() == utc[180::360].tolist()
    assert knots["samples_used"].item() == len(utc)


def sensor(number, first, last):
    table = days(first, last, "value")
    return table.assign(value=table["value"] * number + 100 * (number - 1))


@pytest.mark.parametrize("second_comes_late", [False, True])
def test_sensors_with_one_column_name_are_not_spliced(tmp_path, second_comes_late):
    site = Site(tmp_path)
    save(site, "sensor1.csv", sensor(1, 0, 2))
    if second_comes_late:
        site.run()
    save(site, "sensor2.csv", sensor(2, 1, 3))
    for _ in range(2):
        outcome = site.attempt()
        (failure,) = outcome.failures
        assert all(each in failure for each in ("sensor1.csv", "sensor2.csv", "'value'"))
        assert (outcome.knots, outcome.withdrawn_knots) == (2 * second_comes_late, 0)
    site.toml.write_text(f'{MACHINE}overlap = "splice"\n')
    site.run()
    assert stored_days(site) == [0.5, 1, 1.5, 2.5]


def test_overlapping_exports_of_one_signal_are_joined(tmp_path):
    site = Site(tmp_path)
    for first in range(3):
        export = sensor(1, first, first + 2)
        export.loc[0, "time"] = pd.Timestamp("2000-01-01")
        save(site, f"export {first}.csv", export)
    site.run()
    assert stored_days(site) == noons(0, 4)


@pytest.mark.parametrize("names", [("inlet", "outlet"), ("run1", "run2")])
def test_files_from_zero_are_sensors_or_runs(tmp_path, names):
    site = Site(tmp_path)
    for number, name in enumerate(names):
        save(site, f"{name}.csv", rig_run(number))
    outcome = site.attempt()
    if "inlet" in names:
        assert outcome.knots == 0 and "inlet.csv and" in outcome.failures[0]
    else:
        assert places(site) == runs(2) and "no common clock" in str(outcome.notes)


@pytest.mark.parametrize("source", ["data", "data/*"])
def test_what_is_passed_over_is_noted(tmp_path, source):
    site = Site(tmp_path, 'output = "data/results"\n' + MACHINE.replace("data/*", source))
    save(site, "a.csv", days(0, 1))
    save(site, "b.csv.part", days(1, 2))
    (site.data / "older").mkdir()
    names = "'b.csv.part', 'older/'" if source == "data" else "'b.csv.part'"
    assert f"left out, as no recordings: {names}" in site.run().notes
