"""Results folders that releases 1.0.0 and 1.1.0 wrote open whole, and runs carry on from them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from cnflow import open_cycles, open_knots
from cnflow.cycling.markers import Pattern
from cnflow.plant.products.life import _parsed
from tests.plant import frozen
from tests.plant.site import START, Site, samples_of

SAMPLES = Path(__file__).parents[1] / "results/format-1"
pytestmark = pytest.mark.filterwarnings("ignore:the knots of")


def carried_on(folder, release, plant):
    site = Site(folder, plant)
    shutil.copytree(SAMPLES / release, site.results)
    return site


def test_they_open_with_the_figures_that_their_releases_read():
    for release, count, total in [("1.0.0", 6, 659.568866667), ("1.1.0", 478, 15632.34543017)]:
        knots = open_knots(SAMPLES / release)
        assert len(set(knots["knot_id"].values)) == count
        assert abs(knots["jump"]).sum() == pytest.approx(total)
    for end, count, total in [(None, 89, 6396581.373194), ("2024-03-01T01:00", 18, 1295626.542337)]:
        cycles = open_cycles(SAMPLES / "1.1.0", end=end)
        assert (cycles.sizes["cycle"], cycles["value"].sum()) == (count, pytest.approx(total))
    assert open_cycles(SAMPLES / "1.1.0/gate/cycles/2024-03-01T014000/drift.nc").sizes["drift"] == 1


def test_runs_of_1_0_0_are_known_by_their_tails_under_other_names(tmp_path):
    site = carried_on(tmp_path, "1.0.0", frozen.RIG)
    ids = open_knots(site.results)["knot_id"].values.tolist()
    for number in (1, 2, 3):
        frozen.rig_run(number).to_csv(site.data / f"run {number}.csv")
    outcome = site.run()
    assert (outcome.new_knots, outcome.withdrawn_knots) == (2, 0)
    assert samples_of(site.knots(), "speed") == list(range(200, 4_000, 500))
    assert open_knots(site.results)["knot_id"].values[:6].tolist() == ids


def test_the_recent_samples_of_1_0_0_show_a_step_between_two_files(tmp_path):
    site = carried_on(tmp_path, "1.0.0", frozen.RIG)
    (frozen.rig_run(3) + 500).to_csv(site.data / "3.csv")
    site.run()
    assert samples_of(site.knots(), "speed")[6:] == [3_000, 3_200, 3_700]


def test_a_life_of_1_1_0_goes_on_and_its_drift_is_not_told_again(tmp_path):
    site, (gate, starts) = carried_on(tmp_path, "1.1.0", frozen.GATE), frozen.gate()
    before, first_life = (
        open_cycles(site.results),
        open_cycles(site.results, end="2024-03-01T01:40"),
    )
    gate[frozen.GATE_ROWS :].to_csv(site.data / "1.csv")
    outcome = site.run()
    assert len(outcome.drifts) == 1 and "limit of 60 s" in outcome.drifts[0]
    assert not outcome.new_drifts and not outcome.withdrawn_knots
    cycles = open_cycles(site.results)
    true = starts[(starts >= frozen.OVERHAUL) & (starts < len(gate))]
    np.testing.assert_allclose((cycles["start"] - START) / np.timedelta64(1, "s"), true, atol=1)
    np.testing.assert_allclose(cycles["value"][:80], before["value"][:80], rtol=1e-5, atol=1e-8)
    earlier = open_cycles(site.results, end="2024-03-01T01:40")
    np.testing.assert_allclose(earlier["value"], first_life["value"], rtol=1e-5, atol=1e-8)
    typical = json.loads((site.results / "gate/cycles/first/typical.json").read_bytes())
    assert typical["model"]["cutter"]["marker"]["falling"] is False
    written = xr.load_dataset(site.results / "gate/2024-03-01T060000.nc")
    assert written.cnflow_format_version == 2 and "recipe" not in written.cnflow_period


@pytest.mark.parametrize("marker", [None, [2.0, [[1.0, -1.0]], 0.5]], ids=["counter", "pattern"])
def test_the_other_ways_to_cut_cycles(marker):
    stored = json.loads((SAMPLES / "1.1.0/gate/cycles/first/typical.json").read_bytes())
    stored["model"]["cutter"] = marker and [marker, -1.0, 200.0, None]
    cutter = _parsed("typical.json", json.dumps(stored).encode()).model.cutter
    assert (cutter and cutter.marker) == (marker and Pattern(2.0, [[1.0, -1.0]], 0.5))
