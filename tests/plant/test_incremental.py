"""However the files arrive, the results are those of one run from scratch."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cnflow import open_recording
from cnflow.plant.products import window
from tests.plant.site import (
    MACHINE,
    PERIOD,
    START,
    Site,
    assert_same_knots,
    from_scratch,
    record,
    samples_of,
)

LENGTH = 4 * PERIOD
STEPS = [5_000, PERIOD, 30_000, 2 * PERIOD + 1, 3 * PERIOD - 1, 80_000]
KINKS = [9_000, PERIOD, 2 * PERIOD - 3, 52_000, 3 * PERIOD + 2]
RECORD = record(LENGTH, STEPS, KINKS)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return from_scratch(tmp_path_factory.mktemp("scratch"), RECORD)


def test_a_run_from_scratch_finds_what_one_detection_finds(expected):
    assert samples_of(expected, "pressure") == STEPS
    np.testing.assert_allclose(samples_of(expected, "level"), KINKS, atol=15)
    whole = RECORD.cn.detect()
    assert_same_knots(expected, whole, samples=5)
    for name in ("channel_id", "channel_units", "channel_start", "channel_end", "samples_used"):
        xr.testing.assert_equal(expected[name], whole[name])
    assert set(expected["machine"].values) == set(expected["channel_machine"].values) == {"press"}


@pytest.mark.parametrize("seed", range(6))
def test_any_split_and_order_of_arrival(tmp_path, expected, seed):
    """Files come late, overlap, grow, and are first wrong and then corrected."""
    rng, site = np.random.default_rng(seed), Site(tmp_path)
    borders = {*rng.integers(1, LENGTH, rng.integers(2, 6)), *rng.choice(STEPS + KINKS, 2)}
    arrivals = []
    for number, (a, b) in enumerate(pairwise([0, *sorted(borders), LENGTH])):
        whole = RECORD.isel(time=slice(a, b + rng.choice([0, 0, 50])))
        drafts = [whole.isel(time=slice((b - a + 1) // 2)), whole + 5, None, None]
        first, last = np.sort(rng.random(2) + (number if seed % 2 else 0))
        arrivals += [(first, number, drafts[rng.integers(4)]), (last, number, whole)]
    for _, number, data in sorted(arrivals, key=lambda each: each[0]):
        if data is not None:
            site.drop(f"{number}.nc", data)
            if rng.random() < 0.7:
                site.run()
    site.run()
    xr.testing.assert_equal(site.knots(), expected)


def test_a_run_with_nothing_new_opens_and_rewrites_nothing(tmp_path):
    site = Site(tmp_path)
    site.drop_split(RECORD, [30_000, 60_000])
    first, before = site.run(), site.stamps()
    second = site.run()
    assert site.stamps() == before
    assert (first.files_read, first.new_knots) == (3, len(STEPS + KINKS))
    assert (second.files_read, second.periods_written, second.new_knots) == (0, 0, 0)
    assert (second.files, second.samples, second.knots) == (3, 2 * LENGTH, first.knots)


def test_only_the_periods_near_a_change_are_made_again(tmp_path):
    site, data = Site(tmp_path), record(8 * PERIOD, steps=[10_000, 75_000, 170_000])
    files = site.drop_split(data, range(10_800, 8 * PERIOD, 10_800))
    late, newest = (path.rename(tmp_path / path.name) for path in (files[6], files[-1]))
    site.run()
    for path, changed, read in ((late, {"T12", "T18"}, 6), (newest, {"T12", "T18"}, 1)):
        before = site.stamps("*.nc")
        path.rename(site.data / path.name)
        outcome = site.run()
        rewritten = {
            name for name, stamp in site.stamps("*.nc").items() if before.get(name) != stamp
        }
        assert {name[10:13] for name in rewritten} == changed and len(rewritten) == 2
        assert outcome.files_read <= read
    assert outcome.new_knots == 1
    assert samples_of(site.knots(), "pressure") == [10_000, 75_000, 170_000]


def test_each_knot_is_new_once(tmp_path, expected):
    """These files end with the margins, so periods are closed with no further analysis."""
    site, announced = Site(tmp_path), 0
    for start in range(0, LENGTH, 10_800):
        site.drop(f"{start}.nc", RECORD.isel(time=slice(start, start + 10_800)))
        announced += site.run().new_knots
    assert announced == len(STEPS + KINKS)
    xr.testing.assert_equal(site.knots(), expected)


def test_changed_options_are_applied_by_machine_and_channel(tmp_path):
    site = Site(tmp_path)
    site.drop_split(RECORD, [40_000])
    site.run()
    choices = {
        f"[detect]\norder = 1\n{MACHINE}": ["level"],
        f"[detect]\norder = 1\n{MACHINE}order = [0]\n": ["pressure"],
        f'{MACHINE}[machine.channels."press*"]\nmin_jump = {{0 = 3}}\n': ["level"],
        f'{MACHINE}order = 2\n[machine.channels."*"]\norder = [0, 1]\n': ["level", "pressure"],
    }
    for configuration, channels in choices.items():
        site.toml.write_text(configuration)
        assert "matches no channel" not in str(site.run().notes)
        assert sorted(set(site.knots()["channel_name"].values)) == channels
        assert site.knots()["channel_id"].values.tolist() == ["pressure", "level"]
    site.toml.write_text(f"{MACHINE}[machine.channels.presure]\norder = 1\n")
    assert "'presure' matches no channel" in site.run().notes[0]


def test_a_file_that_shrinks_leaves_the_results_as_they_were(tmp_path, expected):
    site, part = Site(tmp_path), RECORD.isel(time=slice(25_000, 45_000))
    site.drop("all.nc", RECORD)
    site.run()
    site.drop("all.nc", part)
    site.run()
    xr.testing.assert_equal(site.knots().drop_vars("noise_sd"), expected.drop_vars("noise_sd"))


def test_a_change_of_rate_changes_the_grid(tmp_path):
    slow = record(3_000, [1_500], seconds=60, start=START - np.timedelta64(3_000, "m"))
    site, scratch = Site(tmp_path / "site"), Site(tmp_path / "scratch")
    for name, data in (("slow.nc", slow - 2), ("fast.nc", RECORD)):
        site.drop(name, data)
        scratch.drop(name, data)
        site.run()
    scratch.run()
    xr.testing.assert_equal(site.knots(), scratch.knots())
    assert samples_of(site.knots(), "pressure")[0] == 1_500


@pytest.mark.parametrize(
    ("seconds", "samples", "files"), [(300, 45_000, 30), (0.001, 150_000, 3), (1e-4, 150_000, 3)]
)
def test_slow_and_fast_sampling(tmp_path, seconds, samples, files):
    start = START if seconds > 1 else START - np.timedelta64(int(75_000e9 * seconds), "ns")
    places = [samples // 5, samples // 2, samples - samples // files]
    site, data = Site(tmp_path), record(samples, places, places, seconds, start=start)
    for i, rows in enumerate(np.array_split(np.arange(samples), files)):
        site.drop(f"{i}.nc", data.isel(time=rows))
        if i % 4 == 0:
            site.run()
    site.run()
    assert len(site.stamps("*.nc")) > 1
    assert samples_of(site.knots(), "pressure") == places
    assert_same_knots(site.knots(), data.cn.detect(), samples=10)


@pytest.mark.parametrize("axis", ["none", "from zero", "running"])
def test_records_without_dates(tmp_path, axis):
    site = Site(tmp_path)
    steps = [7_000, 16_384, 20_000, 40_000, 50_000]
    data = record(60_000, steps, [32_768]).to_pandas().reset_index(drop=True)
    for number in (1, 2, 0) if axis == "running" else (0, 1, 2):
        part = data[20_000 * number :][:20_000].copy()
        if axis != "none":
            part.insert(0, "time [s]", (part.index - (axis == "from zero") * part.index[0]) / 4)
        part.to_csv(site.data / f"run{number}.csv", index=False)
        site.run()
    whole = open_recording(site.data).cn.detect()
    assert samples_of(site.knots(), "pressure") == steps
    assert_same_knots(site.knots(), whole, samples=10)
    np.testing.assert_allclose(site.knots()["time"], whole["time"], atol=10)


@pytest.mark.parametrize(("hours", "periods"), [(1, 3), (960, 4)])
def test_an_outage_over_a_border(tmp_path, hours, periods):
    """Whether a change across a long gap is a knot is for the detector to say."""
    last = PERIOD - 1_000
    site, data = Site(tmp_path), record(60_000, [last - 5_000, last, last + 5_000])
    later = data.isel(time=slice(last, None))
    site.drop("before.nc", data.isel(time=slice(last)))
    site.run()
    site.drop("after.nc", later.assign_coords(time=later["time"] + np.timedelta64(hours, "h")))
    site.run()
    found = samples_of(site.knots(), "pressure")
    assert found == samples_of(open_recording(site.data).cn.detect(), "pressure")
    assert {last - 5_000, last + 5_000} <= set(found) and (last in found or hours > 1)
    assert len(site.stamps("*.nc")) == periods  # none for the periods without samples


def test_other_reading_options_may_change_the_kind_of_time(tmp_path):
    site, wrong = Site(tmp_path), f'{MACHINE}time = "none"\n'
    files = [site.data / f"{number}.csv" for number in range(2)]
    for number, path in enumerate(files):
        RECORD.isel(time=slice(number * 20_000, (number + 1) * 20_000)).to_pandas().to_csv(path)
    for configuration, kind in ((wrong, "f"), (MACHINE, "M")):
        site.toml.write_text(configuration)
        site.run()
        assert site.knots()["time"].dtype.kind == kind
        assert samples_of(site.knots(), "pressure") == STEPS[:3]
    files[0].unlink()  # now the results could not all be made again
    site.toml.write_text(wrong)
    before = site.stamps("*.nc")
    assert "has numbers as times" in site.attempt().failures[0]
    assert site.stamps("*.nc") == before


def test_overlapping_files_are_noted(tmp_path):
    site = Site(tmp_path)
    for start in (0, 900):
        site.drop(f"{start}.nc", RECORD.isel(time=slice(start, start + 1_000)))
        notes = site.run().notes
    assert any("900.nc' overlap" in note for note in notes)


def test_a_clock_that_ran_ahead_does_not_hide_the_age_of_the_data(tmp_path):
    site = Site(tmp_path)
    site.drop("ahead.nc", record(300, start=np.datetime64("2199-01-01", "ns")))
    assert site.run().age.endswith("in the future")
    site.drop("right.nc", record(300))
    assert site.run().newest == pd.Timestamp(START).timestamp() + 299


def test_channels_at_different_rates_in_files_of_their_own(tmp_path):
    site = Site(tmp_path)
    fast, slow = RECORD[["pressure"]], record(LENGTH // 60, [360, 1_000], seconds=60)
    slow = slow[["pressure"]].rename(pressure="oil")
    for half in (0, 1):
        for name, data in (("fast", fast), ("slow", slow)):
            size = data.sizes["time"] // 2
            site.drop(f"{name}{half}.nc", data.isel(time=slice(half * size, (half + 1) * size)))
            site.run()
    assert samples_of(site.knots(), "pressure") == STEPS
    assert samples_of(site.knots(), "oil") == [360, 1_000]


def test_long_records_stay_lazy(tmp_path, expected, monkeypatch):
    monkeypatch.setattr(window, "SMALL_BYTES", 0)
    monkeypatch.setattr("cnflow.readers.opening.INDEXED_SAMPLES", 0)
    monkeypatch.setattr("cnflow.readers.join.dataset.PIECE_SAMPLES", 10_000)
    monkeypatch.setattr("cnflow.readers.join.dataset._SHORTEST_CHUNK", 10_000)
    site = Site(tmp_path)
    site.drop_split(RECORD, [50_000])
    site.run()
    xr.testing.assert_equal(site.knots(), expected)


def test_day_and_month_are_settled_by_other_files(tmp_path):
    site = Site(tmp_path)
    for day in (13, 12):
        times = pd.date_range(f"2024-03-{day}", periods=144, freq="10min")
        frame = record(144, [72])["pressure"].to_pandas().set_axis(times).rename_axis("time")
        frame.to_csv(site.data / f"{day}.csv", date_format="%d/%m/%Y %H:%M")
        site.run()
    assert site.knots()["channel_start"].values[0] == np.datetime64("2024-03-12")
