"""Each recipe has its own typical cycle, and neither wear nor noise makes one."""

import numpy as np
import pytest
import xarray as xr

import cnflow
from cnflow.results.stored_cycles import joined
from tests.cycling import machines, untidy

TRAPEZIUM = np.array([1.0, 1, 0, 0])


def assert_sorted(cycles, order):
    """One recipe for each true one, numbered from the commonest."""
    ranks = np.argsort(np.argsort(-np.bincount(order[:-1]), kind="stable"))
    np.testing.assert_array_equal(cycles["recipe"][:-1], 1 + ranks[order[:-1]])


@pytest.fixture(scope="module")
def two():
    rng = np.random.default_rng(1)
    order = np.repeat([0, 1, 0, 1], [30, 45, 25, 40])
    lengths, levels = np.array([[10.0, 30, 10], [35, 60, 20]]), np.outer([2, 1.2], TRAPEZIUM)
    run = untidy.following(rng, order, lengths, levels)
    return run, order, run.array().cn.cycles()


@pytest.mark.parametrize(("recipes", "batches"), [(2, 2), (2, 6), (3, 8), (4, 10)])
def test_recipes_in_batches_are_told_apart(recipes, batches):
    rng = np.random.default_rng(1)
    order = untidy.in_batches(rng, recipes, batches)
    run = untidy.following(rng, order, *untidy.programmes(rng, recipes))
    cycles = run.array().cn.cycles()
    assert_sorted(cycles, order)
    np.testing.assert_allclose(cycles["start"], run.starts, atol=3)
    assert not cycles["odd"].any() and f"in {recipes} recipes" in cycles.attrs["status"]


def test_common_recipes_may_come_in_any_order():
    rng = np.random.default_rng(1)
    order = rng.choice(3, 200, p=[0.45, 0.3, 0.25])
    assert_sorted(
        untidy.following(rng, order, *untidy.programmes(rng, 3)).array().cn.cycles(), order
    )


@pytest.mark.parametrize(("hold", "level"), [(55, 1), (40, 1.15)])
def test_one_setting_makes_a_recipe_only_if_the_machine_goes_to_and_fro(hold, level):
    rng = np.random.default_rng(2)
    lengths, levels = np.array([[20.0, 40, 15], [20, hold, 15]]), np.outer([1, level], TRAPEZIUM)
    order = np.repeat([0, 1, 0, 1], [40, 30, 40, 30])
    run = untidy.following(rng, order, lengths, levels)
    assert_sorted(run.array().cn.cycles(), order)
    assert (run.array()[: int(run.starts[110])].cn.cycles()["recipe"] == 1).all()


def test_a_further_recipe_has_features_and_a_picture_of_its_own(two):
    _, order, cycles = two
    for name, own, seconds in [("force", 1, 35), ("force (recipe 2)", 0, 10)]:
        rise = cycles.sel(feature=f"{name}: rise 1, duration")
        np.testing.assert_allclose(
            rise["value"], np.where(order == own, seconds, np.nan), rtol=0.08
        )
        assert rise["feature_channel"] == "force"
    assert cycles["channel_id"].values.tolist() == ["force", "force (recipe 2)"]
    np.testing.assert_allclose(cycles["typical"].max("point"), [1.2, 2], atol=0.03)
    assert (cycles["trace"].notnull().any("point").sum("channel") == 1).all()
    assert len(cycles.cn.plot()) == 3


def test_given_starts_are_sorted_by_the_channel_that_repeats(two):
    run, order, _ = two
    data = xr.Dataset({"room": ("time", 20 + np.sin(run.x / 900)), "force": run.array()})
    assert_sorted(data.cn.cycles(run.starts), order)


def test_a_cycle_that_the_records_end_cuts_short_is_not_taken_for_a_shorter_recipe(two):
    run = two[0]
    cycles = run.array()[: int(run.starts[130]) + 70].cn.cycles()
    assert cycles["recipe"][-1] == 1 and cycles["value"][-1].isnull().all()


def test_recipes_are_stored_and_join_tables_that_had_fewer(two, tmp_path):
    cycles = two[2]
    cnflow.write_knots(cycles, tmp_path / "cycles.nc")
    xr.testing.assert_equal(cnflow.open_cycles(tmp_path / "cycles.nc"), cycles)
    first = np.char.startswith(cycles["feature"].values, "force:")
    early = cycles.isel(cycle=slice(30, 75), feature=first, channel=[0], role=slice(4))
    both = joined([early, cycles.isel(cycle=slice(75, None))], 48)
    xr.testing.assert_equal(both["value"], cycles["value"][30:])


def test_oddness_is_judged_within_a_recipe():
    rng = np.random.default_rng(3)
    order = np.repeat([0, 1, 0, 1], [60, 20, 60, 20])
    slower = np.isin(np.arange(160), [30, 70]) * 8.0
    run = untidy.following(rng, order, *untidy.programmes(rng, 2), slower)
    cycles = run.array().cn.cycles()
    assert np.flatnonzero(cycles["odd"].values).tolist() == [30, 70]
    assert cycles["odd_feature"].values[70].startswith("force (recipe 2): ")


@pytest.mark.parametrize("worn", [0, 1])
def test_large_wear_stays_in_its_recipe_and_is_found(worn):
    rng = np.random.default_rng(4)
    order = np.repeat([0, 1] * 4, [50, 40] * 4)
    slower = (order == worn) * np.linspace(-40, 40, len(order)).clip(0)
    lengths, levels = np.array([[20.0, 30, 10], [15, 90, 30]]), np.outer([2, 1.2], TRAPEZIUM)
    cycles = untidy.following(rng, order, lengths, levels, slower).array().cn.cycles()
    assert_sorted(cycles, order)
    name = ["force", "force (recipe 2)"][worn]
    assert cycles.cn.drift()["feature_name"].values[0] == f"{name}: rise 1, duration"


def running_away(rng):
    growth = 1 + 3 * np.linspace(0, 1, 150) ** 8
    lengths = np.c_[20 * growth**1.5, np.full(150, 40), 15 * growth]
    return untidy.following(rng, np.arange(150), lengths, np.outer(growth, TRAPEZIUM))


def weakened(rng):
    """A pump that suddenly gives less, and so runs for longer."""
    lengths, levels = np.array([[2.0, 40, 2], [2, 70, 2]]), np.outer([1, 0.6], TRAPEZIUM)
    return untidy.following(rng, np.repeat([0, 1], 50), lengths, levels)


ONE_RECIPE = [machines.noisy, machines.aborting, machines.compressor, machines.fading,
              machines.blunting, running_away, weakened]  # fmt: skip


@pytest.mark.parametrize("machine", ONE_RECIPE, ids=lambda each: each.__name__)
def test_noise_faults_and_wear_make_no_recipe(machine):
    assert (machine(np.random.default_rng(5)).array().cn.cycles()["recipe"] == 1).all()
