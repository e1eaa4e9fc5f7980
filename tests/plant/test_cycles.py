"""A plant's cycles: learned once, stored exactly once, kept without their inputs, and watched."""

import numpy as np
import pytest

from cnflow import OptionError, open_cycles
from cnflow.plant.config import read_plant
from cnflow.plant.derived import refresh_derived
from cnflow.plant.reporting import artifact_rows
from tests.cycling import machines
from tests.plant.site import MACHINE, START, Site

CLOSING = "force: rise 1, duration"
RUN = machines.stamping(np.random.default_rng(0), 480, 0.03 * np.maximum(np.arange(480) - 280, 0))
DATA = RUN.array().assign_coords(time=START + RUN.x.astype("m8[s]")).to_dataset()
FILE = 12_000  # samples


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
    monkeypatch.setattr("cnflow.plant.cycles._FILE_CYCLES", 100)
    site = site_with(tmp_path, f'cycles.limits = {{ "{CLOSING}" = 40 }}\n')
    told, typicals = [], set()
    for number in range(8):
        path = site.drop(f"{number}.nc", part(number))
        outcome = site.run()
        path.unlink()
        told.append(outcome.new_drifts)
        typicals.add((site.results / "press/cycles/first/typical.json").read_bytes())
        assert_each_once(site, min((number + 1) * FILE, len(RUN.x)))
    cycles = open_cycles(site.results)
    assert len(typicals) == 1 and len(list(site.results.glob("press/cycles/first/2*.nc"))) > 2
    assert cycles["value"].sel(feature=CLOSING)[:-1].notnull().all()
    np.testing.assert_allclose(cycles["duration"][:-1], np.diff(seconds(cycles)))

    news = [sentence for each in told for sentence in each]
    assert not any(told[:4]) and sum(f"{CLOSING}' has risen" in each for each in news) == 1
    assert sum("will reach its limit of 40 s" in each for each in news) == 1
    assert list(artifact_rows([outcome])[0])[:2] == ["machine", "drift"]

    stamps, again = site.stamps(), site.attempt()
    assert site.stamps() == stamps and again.drifts == outcome.drifts and not again.new_drifts
    assert not refresh_derived(read_plant(site.toml))
    page = (tmp_path / "report.html").read_text()
    assert page.split('id="findings"><li>')[1].startswith("press: &#39;force: rise 1, duration")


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
    site.drop("1.nc", part(1))
    outcome = site.attempt()
    assert "typical.json" in outcome.failures[0] and outcome.new_knots > 100
    typical.write_bytes(sound)
    site.run()
    assert_each_once(site, 2 * FILE)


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
