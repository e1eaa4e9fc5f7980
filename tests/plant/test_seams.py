"""A knot on a border appears once, and results outlive the inputs."""

import gzip

import numpy as np
import pytest
import xarray as xr

from cnflow.plant.products import rule
from cnflow.tiling.detection import detect
from tests.plant.site import MACHINE, PERIOD, START, Site, from_scratch, record, samples_of

LENGTH, FILE = 4 * PERIOD, 7_200
STEPS = [3_000, FILE, 14_390, PERIOD, 28_810, 5 * FILE, 2 * PERIOD, 60_000, 10 * FILE, 80_000]
RECORD = record(LENGTH, STEPS, [9_000, 3 * FILE, 7 * FILE, 70_000])


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return from_scratch(tmp_path_factory.mktemp("scratch"), RECORD)


def pieces():
    return [(f"{a:06}.nc", RECORD.isel(time=slice(a, a + FILE))) for a in range(0, LENGTH, FILE)]


def test_faint_knots_on_a_border_appear_exactly_once(tmp_path, monkeypatch):
    """Each period places them a little differently, so a fixed border would fail."""
    channels, length = 150, PERIOD + 14_000
    noise = np.random.default_rng(1).normal(size=(channels, length - 8_000))
    index = np.arange(8_000, length)
    values = noise + 0.002 * np.maximum(index - PERIOD, 0)
    data = xr.Dataset({"x": (("probe", "time"), values)}, {"time": START + index.astype("m8[s]")})

    def knots_per_channel(folder):
        knots = from_scratch(tmp_path / folder, data)
        near = np.abs(knots["sample"].values + 8_000 - PERIOD) < 1_000
        return np.bincount(knots["channel_index"].values[near], minlength=channels)

    def detect_once(window, *arguments, **options):
        if (key := window["time"].values[[0, -1]].tobytes()) not in tables:
            tables[key] = detect(window, *arguments, **options)
        return tables[key]

    tables = {}
    monkeypatch.setattr("cnflow.plant.products.detection.detect", detect_once)
    assert (knots_per_channel("moving") == 1).all()
    monkeypatch.setattr(rule, "cut_at", lambda border, *_: border)
    assert (knots_per_channel("fixed") != 1).any()


@pytest.mark.parametrize("kept", [0, 2])
def test_inputs_may_be_deleted_as_soon_as_they_are_analysed(tmp_path, expected, kept):
    site, files = Site(tmp_path), []
    for name, data in pieces():
        files.append(site.drop(name, data))
        site.run()
        while len(files) > kept:
            files.pop(0).unlink()
    before = site.stamps()
    site.attempt()
    noted = {} if kept else {"findings.json": None}  # that its source names no file
    assert site.stamps() | noted == before | noted
    xr.testing.assert_equal(site.knots(), expected)


def assert_as_good(knots, expected):
    assert samples_of(knots, "pressure") == STEPS
    np.testing.assert_allclose(samples_of(knots, "level"), samples_of(expected, "level"), atol=10)
    for name in ("samples_used", "samples_missing", "channel_start", "channel_end"):
        xr.testing.assert_equal(knots[name], expected[name])


def test_nothing_is_lost_without_the_recent_copy_either(tmp_path, expected):
    site, files = Site(tmp_path), []
    for name, data in pieces():
        files.append(site.drop(name, data))
        site.run()
        (site.results / "press" / ".recent-samples").write_text("damaged")
        if len(files) > 1:
            files.pop(0).unlink()
    assert_as_good(site.knots(), expected)


def test_a_late_file_beside_deleted_ones(tmp_path, expected):
    site = Site(tmp_path)
    files = [site.drop(*each) for each in pieces()]
    files[8].unlink()
    site.run()
    for path in files[:7]:
        path.unlink()
    site.drop(*pieces()[8])
    site.run()
    assert_as_good(site.knots(), expected)


@pytest.mark.parametrize("seed", [7, 9])
def test_arrivals_and_deletions_in_any_order(tmp_path, seed):
    rng, site = np.random.default_rng(seed), Site(tmp_path)
    steps = (np.arange(0, LENGTH, FILE) + rng.integers(100, FILE - 100, LENGTH // FILE)).tolist()
    data, files = record(LENGTH, steps), []
    for start in rng.permutation(np.arange(0, LENGTH, FILE)):
        files.append(site.drop(f"{start}.nc", data.isel(time=slice(start, start + FILE))))
        site.attempt()
        if rng.random() < 0.6:
            files.pop(rng.integers(len(files))).unlink()
    knots = site.knots(channel="pressure")
    assert ((knots["time"].values - START) // np.timedelta64(1, "s") + 1).tolist() == steps
    assert knots["samples_used"].item() == LENGTH


def test_a_knot_on_a_border_outlives_the_file_round_it(tmp_path):
    site, data = Site(tmp_path), record(LENGTH, [PERIOD + 5], seed=2)
    files = site.drop_split(data, [10_000, PERIOD - 2_000, PERIOD + 2_000])
    site.run()
    files[2].unlink()
    site.toml.write_text(f"{MACHINE}min_jump = 0.001\n")
    site.run()
    assert samples_of(site.knots(), "pressure") == [PERIOD + 5]


def test_changed_options_leave_the_knots_of_deleted_inputs(tmp_path):
    site = Site(tmp_path)
    files = [site.drop(*each) for each in pieces()]
    site.run()
    for path in files[:4]:
        path.unlink()
    site.toml.write_text(f"{MACHINE}order = 1\nmax_support = 2048\n")
    site.run()
    site.run(redo=(None, None))
    assert samples_of(site.knots(), "pressure") == STEPS[:5]
    assert len(samples_of(site.knots(), "level")) == 4
    assert (site.knots()["samples_used"] == LENGTH).all()


def test_renamed_and_compressed_files_repeat_nothing(tmp_path):
    site, frame = Site(tmp_path), RECORD.isel(time=slice(40_000)).to_pandas()
    frame[:25_000].to_csv(site.data / "log.csv")
    site.run()
    (site.data / "log.1.csv.gz").write_bytes(gzip.compress((site.data / "log.csv").read_bytes()))
    frame[25_000:].to_csv(site.data / "log.csv")
    assert site.run().new_knots == 2
    assert samples_of(site.knots(), "pressure") == STEPS[:6]
    assert (site.knots()["samples_used"] == 40_000).all()


def test_a_logger_that_overwrites_one_file_loses_nothing(tmp_path, expected):
    site = Site(tmp_path)
    for start in range(0, LENGTH - FILE, 2 * FILE):
        site.drop("latest.nc", RECORD.isel(time=slice(start, start + 3 * FILE)))
        site.run()
    assert_as_good(site.knots(), expected)
    assert site.run().periods_written == 0


def test_files_with_no_clock_keep_their_place_when_earlier_ones_go(tmp_path):
    site, frame = Site(tmp_path), RECORD.to_pandas()
    for number in range(4):
        frame[number * PERIOD :][:PERIOD].to_csv(site.data / f"run{number}.csv", index=False)
        site.run()
        (site.data / f"run{number - 1}.csv").unlink(missing_ok=True)
    (site.data / "run3.csv").rename(site.data / "renamed.csv")
    assert site.run().new_knots == 0
    assert samples_of(site.knots(), "pressure") == STEPS
