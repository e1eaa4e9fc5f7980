"""Bad files, bad disks and killed runs: nothing wrong is ever stored, and the next run heals."""

import errno
import os
import resource
import shutil
import signal
import time
from contextlib import contextmanager
from itertools import groupby

import h5py
import numpy as np
import pytest
import xarray as xr
from filelock import FileLock

from cnflow import InputError
from cnflow.plant import files
from cnflow.plant.store import folder as store
from cnflow.storage import interruptions
from cnflow.storage.interruptions import Stop
from tests.plant.services import forked, invoke, wait_for
from tests.plant.site import PERIOD, Site, from_scratch, record, samples_of

STEPS = [5_000, PERIOD, 30_000, 2 * PERIOD, 50_000, 70_000]
RECORD = record(80_000, STEPS)
BORDERS = [26_000, 46_000, 60_000]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return from_scratch(tmp_path_factory.mktemp("scratch"), RECORD)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(interruptions, "DELAYS", (0, 0))
    site = Site(tmp_path)
    site.files = site.drop_split(RECORD, BORDERS)
    return site


def damage_a_block(path):
    """The file still opens, and only reading its values fails."""
    xr.load_dataset(path).to_netcdf(path, encoding={"pressure": {"zlib": True}})
    with h5py.File(path) as file:
        offset = file["pressure"].id.get_chunk_info(0).byte_offset
    with path.open("r+b") as file:
        file.seek(offset + 100)
        file.write(bytes(1_000))


DAMAGE = {
    "garbage": lambda path: path.write_bytes(b"\x00\x01garbage" * 100),
    "half-written": lambda path: os.truncate(path, path.stat().st_size // 2),
    "bad block": damage_a_block,
    "other clock": lambda path: xr.Dataset({"pressure": ("time", np.ones(50))}).to_netcdf(path),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_file_fails_alone_and_is_tried_again(site, expected, damage):
    bad, sound = site.files[2], site.files[2].read_bytes()
    DAMAGE[damage](bad)
    for _ in range(2):
        before = site.stamps()
        (failure,) = site.attempt().failures
        assert str(bad) in failure
    assert site.stamps() == before
    assert len(samples_of(site.knots(end="2024-03-01T12:30"), "pressure")) == 4
    assert len(samples_of(site.knots(start="2024-03-01T17:00"), "pressure")) == 1
    bad.write_bytes(sound)
    site.run()
    xr.testing.assert_equal(site.knots(), expected)


@pytest.mark.parametrize("damage", ["garbage", "bad block"])
def test_a_file_that_goes_bad_keeps_its_knots(site, damage):
    site.run()
    DAMAGE[damage](site.files[1])
    assert len(site.attempt().failures) == 1
    assert samples_of(site.knots(), "pressure") == STEPS


def failing(monkeypatch, path, code, times):
    """Opening `path` fails so many times. Returns the list of attempts."""
    attempts, real = [], files.open_recording

    def open_recording(name, **options):
        if name == path and len(attempts) < times:
            attempts.append(str(name))
            raise OSError(code, os.strerror(code), str(name))
        return real(name, **options)

    monkeypatch.setattr(files, "open_recording", open_recording)
    return attempts


def test_transient_errors_are_retried(site, expected, monkeypatch):
    attempts = failing(monkeypatch, site.files[1], errno.ESTALE, times=2)
    site.run()
    assert len(attempts) == 2
    xr.testing.assert_equal(site.knots(), expected)


def test_an_unreadable_neighbour_is_named_and_caught_up_on(site, expected, monkeypatch):
    late = site.files[1].rename(site.folder / "late")
    site.run()
    late.rename(site.files[1])
    attempts = failing(monkeypatch, site.files[0], errno.EACCES, times=1)
    (failure,) = site.attempt().failures
    assert "Permission denied" in failure and attempts == [str(site.files[0])]
    site.run()
    xr.testing.assert_equal(site.knots(), expected)


def test_files_that_cannot_be_joined_fail_only_their_periods(site, expected):
    other = site.drop("other.nc", RECORD.isel(time=slice(50, 100)).expand_dims(probe=2))
    (failure,) = site.attempt().failures
    assert "other.nc" in failure and "further dimensions" in failure
    assert len(samples_of(site.knots(), "pressure")) == 4  # the border's is the first period's
    other.unlink()
    site.run()
    xr.testing.assert_equal(site.knots(), expected)


def test_a_file_that_is_replaced_while_it_is_read_is_looked_at_again(tmp_path, monkeypatch):
    site, real = Site(tmp_path), files.open_recording
    site.drop("now.nc", record(2_000, [700]))
    successors = [record(4_000, [3_500], seed=1).isel(time=slice(2_000, None))]

    def open_then_replace(name, **options):
        opened = real(name, **options)
        if successors:
            site.drop("now.nc", successors.pop())
        return opened

    monkeypatch.setattr(files, "open_recording", open_then_replace)
    site.run()
    assert site.knots()["time"].values.astype("M8[s]") == np.datetime64("2024-03-01T00:58:19")


def test_a_full_prefect_home_is_named(site):
    from prefect import settings

    home = settings.get_current_settings().home
    with disk_full_at(100_000):
        done = invoke("run", site.toml)
    assert done.exit_code == 1
    assert done.stderr.startswith(f"Error: PREFECT_HOME, {home}, is full")


def test_a_source_that_matches_nothing_is_reported(tmp_path):
    (failure,) = Site(tmp_path).attempt().failures
    assert "data/* matches no file" in failure


def test_a_damaged_result_is_set_aside_and_made_again(site, expected):
    site.run()
    first = min(site.results.rglob("*.nc"))
    os.truncate(first, 1_000)
    with pytest.raises(InputError, match=first.name):
        site.knots()
    assert "was damaged" in site.attempt().failures[0]
    xr.testing.assert_equal(site.knots(), expected)


def test_a_result_whose_damage_shows_only_in_its_rows_is_made_again(site, expected):
    site.run()
    with h5py.File(min(site.results.rglob("*.nc")), "r+") as file:
        del file["jump"]
    (failure,) = site.attempt(redo=(None, None)).failures
    assert "was damaged" in failure
    xr.testing.assert_equal(site.knots(), expected)


def test_notes_beside_the_first_recording_do_not_take_its_place(tmp_path):
    site = Site(tmp_path)
    site.drop("press.nc", record(2_000, [700]))
    (site.data / "notes.txt").write_text("Pump 2 was off.\n" + "Call 112 if 3 fail\n" * 9)
    (failure,) = site.attempt().failures
    assert "notes.txt has numbers as times" in failure
    assert samples_of(site.knots(), "pressure") == [700]


def test_a_newer_format_is_neither_read_nor_replaced(site):
    site.run()
    newest = max(site.results.glob("*/*.nc"))
    with h5py.File(newest, "r+") as file:
        file.attrs["cnflow_format_version"] = 3
    site.files[0].touch()
    before = site.stamps()
    assert f"{newest} has format version 3" in site.attempt().failures[0]
    assert site.stamps() == before


@contextmanager
def disk_full_at(size):
    """The kernel refuses to let any file of this process grow beyond `size`."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("size", [0, 20_000, 200_000])
def test_a_full_disk(site, expected, size):
    newest = site.files[3].rename(site.folder / "newest")
    site.run()
    newest.rename(site.files[3])
    with disk_full_at(size):
        (failure,) = site.attempt().failures
    assert str(site.results) in failure and "too large" in failure
    assert not list(site.results.rglob("*.partial"))
    assert samples_of(site.knots(), "pressure") == STEPS[:5]
    site.run()
    xr.testing.assert_equal(site.knots(), expected)


def test_a_kill_at_any_moment(site, expected):
    """Before every change to the results folder, and at times spread over the run."""
    held = [path.rename(site.folder / path.name) for path in site.files[1:]]
    site.run()
    start = shutil.copytree(site.results, site.folder / "start")
    site.files[0].unlink()  # its knots must outlive every kill
    for path in held:
        path.rename(site.data / path.name)

    def restore(results):
        shutil.rmtree(site.results)
        shutil.copytree(results, site.results)

    def assert_heals():
        stored = samples_of(site.knots(), "pressure")
        assert stored == STEPS[: max(len(stored), 2)]
        site.run()
        xr.testing.assert_equal(site.knots(), expected)
        assert not list(site.results.rglob("*.partial"))

    with forked("run_with_snapshots", site.toml, site.folder / "moments") as run:
        began = time.monotonic()
        run.join()
        seconds = time.monotonic() - began
    moments = sorted((site.folder / "moments").iterdir())
    assert run.exitcode == 0 and len(moments) > 15, "fewer moments than promised"
    # Of those that differ only in a temporary file, the one that has it is the hardest.
    for _, alike in groupby(moments, lambda each: contents(each, "partial")):
        restore(max(alike, key=lambda each: len(contents(each))))
        assert_heals()
    statuses = []
    for share in (0.15, 0.6):
        restore(start)
        with forked("run", site.toml) as run:
            run.join(share * seconds)
        statuses.append(run.exitcode)
        assert_heals()
    assert -signal.SIGKILL in statuses and set(statuses) <= {0, -signal.SIGKILL}


def contents(results, but=None):
    files = (
        path for path in results.glob("press/*") if path.suffix != f".{but}" and path.is_file()
    )
    return {path.name: path.read_bytes() for path in files}


def test_two_runs_at_once(site, expected):
    with forked("run", site.toml) as first:
        wait_for(site.results.exists, "the first run", 0.001)
        second = site.run()
        first.join()
    assert first.exitcode == 0
    assert second.periods_written in (0, len(site.stamps("*.nc")))
    xr.testing.assert_equal(site.knots(), expected)


def test_a_run_does_not_wait_for_another_for_ever(site, monkeypatch):
    monkeypatch.setattr("cnflow.storage.locking.LOCK_PATIENCE", 0.1)
    with FileLock(site.results / "press" / ".lock"):
        assert "another run is still working" in site.attempt().failures[0]
    assert site.stamps("*.nc") == {}


def test_a_stopped_run_ends_after_the_period_in_hand(site, expected, monkeypatch):
    stop, stage = Stop(), store.Store.stage

    def stage_and_stop(self, name, content, entry=None):
        stage(self, name, content, entry)
        if entry:
            stop.set()

    monkeypatch.setattr(store.Store, "stage", stage_and_stop)
    outcome = site.attempt(stop=stop)
    assert outcome.periods_written == 1 and "was stopped" in outcome.failures[0]
    with FileLock(site.results / "press" / ".lock"):
        assert "was stopped" in site.attempt(stop=stop).failures[0]
    site.run()
    xr.testing.assert_equal(site.knots(), expected)
