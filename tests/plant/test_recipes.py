"""A plant learns a machine's recipes as they come, and tells them from wear."""

import numpy as np
import pytest

from cnflow import open_cycles
from tests.cycling import untidy
from tests.plant.site import MACHINE, START, Site

LENGTHS = np.array([[20.0, 30, 8, 12], [12, 70, 30, 25], [6, 10, 14, 8]])
LEVELS = np.array([[2, 2, 1, 0, 0], [1.0, 1.4, 1.4, 0, 0], [3, 2.4, 3.5, 0, 0]])
PLANT = f'report = "report.html"\n{MACHINE}cycles = true\n'


def fed(tmp_path, order, slower, files):
    """Runs after each file, which is then deleted. `files` are the cycles with which they end."""
    run = untidy.following(np.random.default_rng(0), order, LENGTHS, LEVELS, slower)
    data = run.array().assign_coords(time=START + run.x.astype("m8[s]")).to_dataset()
    site, outcomes = Site(tmp_path, PLANT), []
    borders = [0, *(run.starts[files] + 25).astype(int), None]
    for number in range(len(files) + 1):
        path = site.drop(f"{number}.nc", data.isel(time=slice(*borders[number : number + 2])))
        outcomes.append(site.run())
        path.unlink()
    cycles = open_cycles(site.results)
    np.testing.assert_allclose(
        (cycles["start"] - START) / np.timedelta64(1, "s"), run.starts, atol=2
    )
    return cycles, outcomes


@pytest.mark.parametrize("file_cycles", [4096, 60])
def test_recipes_that_come_after_the_first_was_learned_are_no_drift(
    tmp_path, monkeypatch, file_cycles
):
    monkeypatch.setattr("cnflow.plant.products.cycle_tasks._FILE_CYCLES", file_cycles)
    order = np.repeat([0, 1, 0, 1, 2], [120, 50, 30, 40, 40])
    cycles, outcomes = fed(tmp_path, order, 0.0, [80, 150, 225])
    np.testing.assert_array_equal(cycles["recipe"], order + 1)
    assert not any(each.drifts for each in outcomes) and cycles["odd"].mean() < 0.02
    notes = [[note for note in each.notes if "recipes" in note] for each in outcomes]
    assert [len(each) for each in notes] == [0, 1, 0, 1] and "3 recipes" in notes[3][0]
    level = cycles["value"].sel(feature="force (recipe 2): cycle, highest").values
    np.testing.assert_allclose(level, np.where(order == 1, 1.45, np.nan), atol=0.06)


def test_large_wear_stays_in_its_recipe_and_is_told(tmp_path):
    order = np.repeat([0, 1] * 3 + [0], 45)
    slower = (order == 0) * 0.15 * np.maximum(np.arange(len(order)) - 120, 0)
    cycles, outcomes = fed(tmp_path, order, slower, [110, 230])
    np.testing.assert_array_equal(cycles["recipe"], order + 1)
    assert "'force: rise 1, duration' has risen" in outcomes[-1].drifts[0]
    assert not any("recipe" in each for each in outcomes[-1].drifts)
