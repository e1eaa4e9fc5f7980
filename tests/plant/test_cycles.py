"""A plant's cycles: learned once, stored exactly once, kept without their inputs, and watched."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cnflow import OptionError, open_cycles
from cnflow.plant.config import read_plant
from cnflow.plant.outcome import artifact_rows
from cnflow.plant.publish.derived import refresh_derived
from tests.cycling import machines
from tests.plant import frozen
from tests.plant.site import MACHINE, START, Site, record

CLOSING = "force: rise 1, duration"
RUN = machines.stamping(np.random.default_rng(0), 480, 0.03 * np.maximum(np.arange(480) - 280, 0))
DATA = RUN.array().assign_coords(time=START + RUN.x.astype("m8[s]")).to_dataset()
FILE = 12_000  # samples
GATE, GATE_STARTS = frozen.gate()
GATE_PLANT = MACHINE + "cycles = true\n"


def part(number):
    return DATA.isel(time=slice(number * FILE, (number + 1) * FILE))


def seconds(cycles):
    return (cycles["start"].values - START) / np.timedelta64(1, "s")


def assert_each_once(site, until):
    true = RUN.starts[RUN.starts < until - 20]
    np.testing.assert_allclose(seconds(open_cycles(site.results))[: len(true)], true, atol=1)
    assert open_cycles(site.results).sizes["cycle"] <= np.sum(RUN.starts < until)


def site_with(tmp_path, cycles="cycles = true\n"):
    return Site(tmp_path, 'report = "report.html"\n' + MACHINE + cycles)


def test_a_life_of_files_that_are_deleted_as_they_are_analysed(tmp_path, monkeypatch):
    monkeypatch.setattr("cnflow.plant.products.cycle_tasks._FILE_CYCLES", 100)
    site = site_with(tmp_path, f'cycles.limits = {{ "{CLOSING}" = 40 }}\n')
    told, typicals, ids = [], set(), set()
    for number in range(8):
        path = site.drop(f"{number}.nc", part(number))
        outcome = site.run()
        path.unlink()
        told.append(outcome.new_drifts)
        ids |= {each["finding_id"] for each in outcome.findings}
        typicals.add((site.results / "press/cycles/first/typical.json").read_bytes())
        assert_each_once(site, min((number + 1) * FILE, len(RUN.x)))
    cycles = open_cycles(site.results)
    assert len(typicals) == 1 and len(list(site.results.glob("press/cycles/first/2*.nc"))) > 2
    assert cycles["value"].sel(feature=CLOSING)[:-1].notnull().all()
    np.testing.assert_allclose(cycles["duration"][:-1], np.diff(seconds(cycles)))

    news = [sentence for each in told for sentence in each]
    assert not any(told[:4]) and len(ids) == 1 and len(news) == 2  # when new, and when doubled
    assert all(f"{CLOSING}' has risen" in each and "its limit of 40 s" in each for each in news)
    assert list(artifact_rows([outcome])[0])[:2] == ["machine", "drift"]

    site.attempt()  # which notes that no file is left
    stamps, again = site.stamps(), site.attempt()
    assert site.stamps() == stamps and again.drifts == outcome.drifts and not again.new_drifts
    assert not refresh_derived(read_plant(site.toml))
    page = (tmp_path / "report.html").read_text()
    assert page.split('class="sentence">')[1].startswith("&#39;force: rise 1, duration")


def test_late_corrected_and_dropped_data(tmp_path):
    site = site_with(tmp_path)
    first = site.drop("0.nc", part(0))
    site.drop("2.nc", part(2))
    site.run()
    site.drop("1.nc", part(1) * 0.7)
    site.run()
    assert_each_once(site, 3 * FILE)

    first.unlink()
    site.drop("1.nc", part(1))
    site.run()
    site.run(redo=(None, None))
    assert_each_once(site, 3 * FILE)
    level = open_cycles(site.results)["value"].sel(feature="force: hold 1, level")
    assert (level[:-1] > 1.9).mean() > 0.98

    with site.toml.open("a") as file:
        file.write("drop = { start = 2024-03-01T01:00:00, end = 2024-03-01T02:00:00 }\n")
    site.run()
    true = RUN.starts[((RUN.starts < 3600) | (RUN.starts >= 7200)) & (RUN.starts < 3 * FILE - 20)]
    np.testing.assert_allclose(seconds(open_cycles(site.results))[: len(true)], true, atol=1)


def test_after_an_overhaul_the_typical_cycle_is_learned_anew(tmp_path):
    site = Site(tmp_path)
    site.drop("0.nc", part(0))
    site.drop("1.nc", part(1) * 3)
    site.run()
    site.toml.write_text(MACHINE + "cycles = true\n")
    site.run()
    site.toml.write_text(MACHINE + "cycles.overhauls = [2024-03-01T03:20:00]\n")
    assert not site.run().drifts
    before, after = open_cycles(site.results, end="2024-03-01T03:20"), open_cycles(site.results)
    assert not after["odd"].any() and seconds(after).min() > FILE
    both = np.append(seconds(before), seconds(after))
    np.testing.assert_allclose(both, RUN.starts[: len(both)], atol=2)
    assert len(both) >= np.sum(RUN.starts < 2 * FILE) - 1


def test_trouble_with_cycles_leaves_the_knots_alone_and_is_made_up_for(tmp_path):
    site = site_with(tmp_path)
    site.drop("0.nc", part(0).isel(time=slice(2000)))
    assert "no cycles yet" in "".join(site.run().notes)
    site.drop("0.nc", part(0))
    site.run()
    typical = site.results / "press/cycles/first/typical.json"
    sound = typical.read_bytes()
    typical.write_bytes(sound[:100])
    typical.with_name(".typical.json").unlink()
    site.drop("1.nc", part(1))
    outcome = site.attempt()
    assert "typical.json" in outcome.failures[0] and outcome.new_knots > 100
    typical.write_bytes(sound)
    site.run()
    assert_each_once(site, 2 * FILE)


def test_an_overhaul_is_the_way_out_of_a_lost_typical_cycle(gate):
    for path in gate.results.glob("press/cycles/first/*typical.json"):
        path.unlink()
    assert "enter today in cycles.overhauls" in gate.attempt().failures[0]
    gate.toml.write_text(
        gate.toml.read_text().replace("cycles = true", "cycles.overhauls = [2024-03-01T08:00:00]")
    )
    assert "stay as they are" in str(gate.run().notes)
    assert seconds(open_cycles(gate.results)).min() > 8 * 3600


@pytest.fixture(scope="module")
def gate_results(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("gate"), GATE_PLANT)
    GATE.to_csv(site.data / "0.csv")
    assert any("has risen" in each for each in site.run().new_drifts)
    return site


@pytest.fixture
def gate(tmp_path, gate_results):
    """A worn gate that has been analysed."""
    site = Site(tmp_path, GATE_PLANT.replace('"data/*"', f'["{gate_results.data}/*", "data/*"]'))
    (site.data / "empty.csv").touch()
    shutil.copytree(gate_results.results, site.results)
    return site


def lose_rows(path):
    with h5py.File(path, "r+") as file:
        del file["value"]


@pytest.mark.parametrize("name", ["2*.nc", "drift.nc", "typical.json", ".state"])
@pytest.mark.parametrize("harm", [Path.unlink, lambda path: os.truncate(path, 40)])
def test_any_file_of_a_life_is_made_again(gate, gate_results, name, harm):
    (path,) = gate.results.glob(f"press/cycles/first/{name}")
    harm(path)
    assert all("was damaged" in each for each in gate.attempt().failures)
    assert "has risen" in gate.run().drifts[0] and path.stat().st_size > 40
    xr.testing.assert_equal(open_cycles(gate.results), open_cycles(gate_results.results))


def test_damage_that_shows_only_in_the_rows(gate, gate_results):
    lose_rows(next(gate.results.glob("press/cycles/first/2*.nc")))
    (failure,) = gate.attempt(redo=(None, None)).failures
    assert "was damaged" in failure
    xr.testing.assert_equal(open_cycles(gate.results), open_cycles(gate_results.results))


def test_an_overhaul_that_is_entered_late_taken_back_and_entered_again(gate, gate_results):
    def with_overhauls(times):
        gate.toml.write_text(f"{plain}cycles.overhauls = [{times}]\n")
        outcome = gate.run()
        assert not refresh_derived(read_plant(gate.toml))
        rows = pd.concat(map(pd.read_parquet, gate.folder.glob("table-cycles/*/*.parquet")))
        return outcome, rows["life"].nunique(), rows["start"].nunique()

    plain = 'table = "table"\n' + gate.toml.read_text().replace("cycles = true\n", "")
    whole = open_cycles(gate_results.results)
    _, lives, count = with_overhauls("2024-03-01T03:30:00")  # before the wear begins
    assert lives == 2 and abs(count - whole.sizes["cycle"]) <= 1
    assert not open_cycles(gate.results / "press/cycles/first/drift.nc").sizes["drift"]
    later = open_cycles(gate.results)

    outcome, lives, count = with_overhauls("")
    assert (lives, count) == (1, whole.sizes["cycle"]) and "taken back" in outcome.notes[0]
    assert "has risen" in outcome.drifts[0]
    xr.testing.assert_allclose(open_cycles(gate.results)["value"], whole["value"], atol=1e-3)

    with_overhauls("2024-03-01T03:30:00")
    xr.testing.assert_allclose(open_cycles(gate.results)["value"], later["value"], atol=1e-3)


def next_day(change):
    return change(GATE[:12_000].shift(1, "D"))


@pytest.mark.parametrize(
    "change",
    [lambda e: e + 500, lambda e: e - 900, lambda e: e / 10, lambda e: e.add_prefix("new ")],
    ids=["higher", "lower", "other scale", "other name"],
)
def test_a_machine_whose_cycles_no_longer_fit_fails_until_it_is_seen_to(gate, change):
    next_day(change).to_csv(gate.data / "1.csv")
    for _ in range(2):
        (failure,) = gate.attempt().failures
        assert "no cycle since 2024-03-0" in failure and "cycles.overhauls" in failure
    gate.toml.write_text(
        gate.toml.read_text().replace("cycles = true", "cycles.overhauls = [2024-03-02]")
    )
    gate.run()
    assert open_cycles(gate.results).sizes["cycle"] == np.sum(GATE_STARTS < 12_000)


@pytest.mark.parametrize("ripple", [0, 30])
def test_a_machine_that_stands_is_no_failure(tmp_path, ripple):
    site, rows = Site(tmp_path, GATE_PLANT), np.arange(12_000)
    GATE[:8_000].to_csv(site.data / "0.csv")
    site.run()
    still = 5 * frozen.noise(len(rows), 0) + ripple * (rows // 20 % 2)
    next_day(lambda each: each.assign(gate=still)).to_csv(site.data / "1.csv")
    site.run()


def test_a_channel_that_falls_silent_is_named(tmp_path):
    site = Site(tmp_path, GATE_PLANT.replace("cycles = true", 'cycles.channel = "gate"'))
    GATE[:8_000].assign(load=lambda each: each["gate"] / 2).to_csv(site.data / "0.csv")
    assert "no samples" not in str(site.run().notes)
    GATE[8_000:14_000].to_csv(site.data / "1.csv")
    assert "have no samples of 'load'" in str(site.run().notes)


def test_a_limit_that_cannot_be_checked_fails_each_run(tmp_path):
    site = site_with(tmp_path, 'cycles.limits = { "pressure: cycle, highest" = 1 }\n')
    site.drop("0.nc", record(3_000, [1_000]))
    for _ in range(2):
        (failure,) = site.attempt().failures
        assert "limit of 'pressure: cycle, highest' cannot be checked" in failure


def test_a_stray_stamp_among_deleted_samples_removes_no_cycle(tmp_path):
    site = Site(tmp_path, GATE_PLANT)
    GATE[:8_000].to_csv(site.data / "log.csv")
    site.run()
    (site.results / "press/.recent-samples").unlink()
    GATE.iloc[[7_200, *range(8_000, 9_000)]].to_csv(site.data / "log.csv")
    assert "withdrawn" not in str(site.run().notes)
    np.testing.assert_allclose(seconds(open_cycles(site.results))[:39], GATE_STARTS[:39], atol=1)


def test_cycles_that_a_correction_removes_are_set_aside(tmp_path):
    site, wrong = Site(tmp_path, GATE_PLANT), GATE[:8_000].copy()
    wrong.to_csv(site.data / "0.csv")
    site.run()
    before = open_cycles(site.results)
    wrong.iloc[int(GATE_STARTS[10]) - 5 : int(GATE_STARTS[13]) - 5] = 0
    wrong.to_csv(site.data / "0.csv")
    assert "3 cycles withdrawn" in str(site.run().notes)
    (old,) = site.results.glob("press/set-aside/cycles-*.old")
    xr.testing.assert_equal(open_cycles(old)["value"], before["value"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cycles = 1", "where a table belongs"),
        ('cycles.chanel = "a"', "did you mean 'channel'"),
        ('cycles.limits = { a = "3" }', "give a number"),
        ('cycles.overhauls = ["last May"]', "give a date"),
    ],
)
def test_wrong_keys_are_refused(tmp_path, line, cause):
    with pytest.raises(OptionError, match=f"cycles: .*{cause}"):
        read_plant(site_with(tmp_path, line).toml)
