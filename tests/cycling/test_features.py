"""What is measured in each cycle, under which names, and which cycles are odd."""

import numpy as np
import pytest
import xarray as xr

from tests.cycling import machines


def value(cycles, name):
    return cycles["value"].sel(feature=f"force: {name}").values


def dated(run, seconds=0.01):
    times = np.datetime64("2024-03-01", "ns") + (run.x * seconds * 1e9).round().astype("m8[ns]")
    return run.array().assign_coords(time=times)


def test_roles_and_phases_have_an_engineers_names_and_units():
    cycles = dated(machines.stamping(np.random.default_rng(0), 80)).cn.cycles()
    assert cycles["role_name"].values.tolist() == [
        *("start of rise 1", "end of rise 1", "start of fall 1", "end of fall 1")
    ]
    expected = {
        "rise 1, duration": (0.3, "s"),
        "rise 1, slope": (2 / 0.3, "kN s-1"),
        "hold 1, level": (2, "kN"),
        "hold 1, scatter": (0.02, "kN"),
        "start of fall 1, time": (0.9, "s"),
        "start of fall 1, size": (-10, "kN s-1"),
        "cycle, area": (1.7, "kN s"),
    }
    for name, (usual, units) in expected.items():
        assert np.nanmedian(value(cycles, name)) == pytest.approx(usual, rel=0.05), name
        assert cycles["feature_units"].sel(feature=f"force: {name}") == units
    assert not cycles["odd"].any()


def test_a_role_is_timed_to_a_fraction_of_a_sample():
    rng = np.random.default_rng(1)
    late = rng.uniform(-1, 1, 100)
    lengths = np.c_[np.full(100, 4), 50 + late, np.full(100, 4), rng.uniform(30, 90, 100)]
    cycles = machines.drawn(rng, lengths, [1, 1, 0, 0], 0.01).array().cn.cycles()
    assert np.std(value(cycles, "hold 1, duration") - late) < 0.1


def test_a_busy_cycle_has_at_most_sixty_features():
    rng = np.random.default_rng(2)
    run = machines.drawn(rng, machines.about(rng, 30, *[25] * 40), rng.normal(0, 1, 40), 0.01)
    assert 50 < run.array().cn.cycles(run.starts).sizes["feature"] <= 60


def test_odd_cycles_are_marked_with_their_reason():
    rng = np.random.default_rng(3)
    lengths = np.c_[machines.about(rng, 120, 30, 60, 20), rng.uniform(30, 150, 120)]
    levels = np.tile([2.0, 2, 0, 0], (120, 1))
    lengths[20, 1], levels[70, :2] = 75, 1.6
    run = machines.drawn(rng, lengths, levels, 0.02)
    run.y[int(run.starts[95]) + 35 :][:50] += rng.normal(0, 0.2, 50)
    cycles = run.array().cn.cycles()
    assert np.flatnonzero(cycles["odd"].values).tolist() == [20, 70, 95]
    assert cycles["odd_feature"][20] == "force: hold 1, duration"
    assert cycles["odd_feature"][95] == "force: hold 1, scatter"


@pytest.mark.parametrize("seed", range(3))
def test_among_ten_cycles_on_many_channels_only_a_bad_one_is_odd(seed):
    rng = np.random.default_rng(seed)
    lengths = np.c_[machines.about(rng, 10, 30, 60, 20), rng.uniform(30, 150, 10)]
    lengths[3, 1] = 25
    run = machines.drawn(rng, lengths, [2, 2, 0, 0], 0)
    loads = rng.normal(1, 0.08, (12, 11))[:, np.searchsorted(run.starts, run.x)]
    loads[0] = 1
    values = run.y * loads + rng.normal(0, 0.004, loads.shape)
    data = xr.Dataset({f"c{i}": ("time", y) for i, y in enumerate(values)}, {"time": run.x})
    assert np.flatnonzero(data.cn.cycles(run.starts)["odd"].values).tolist() == [3]


def test_a_peak_that_grows_sharper_grows_no_higher():
    widths = np.where(np.arange(30) == 12, 15, 80)
    starts = 50.0 + 600 * np.arange(30)
    x = np.arange(starts[-1] + 600)
    y = 4 * np.exp(-0.5 * ((x[:, None] - starts - 300) / widths) ** 2).sum(1)
    cycles = machines.Run(x, y, starts).array().cn.cycles(starts)
    np.testing.assert_allclose(value(cycles, "peak 1, size"), 4, rtol=0.02)


def test_what_was_not_recorded_is_not_measured_and_not_odd():
    run = machines.stamping(np.random.default_rng(4), 60)
    lost = (run.x > run.starts[30] + 10) & (run.x < run.starts[30] + 80)
    data = run.array().where(~lost)[: int(run.starts[-1]) + 50]
    cycles = data.cn.cycles(run.starts)
    unmeasured = cycles["value"].isnull().all("feature").values
    assert np.flatnonzero(unmeasured).tolist() == [30, 59]
    assert not cycles["odd"].any()


def test_an_uneven_clock_and_a_year_off_change_nothing():
    rng = np.random.default_rng(5)
    run = machines.stamping(rng, 80)
    times = run.x + 3e7 * (run.x > run.starts[40] - 10)
    data = run.array().assign_coords(time=times)[rng.random(len(times)) < 0.7]
    cycles = data.cn.cycles()
    np.testing.assert_allclose(cycles["start"] % 3e7, run.starts, atol=1.5)
    assert np.nanmedian(value(cycles, "rise 1, duration")) == pytest.approx(30, abs=0.5)


def test_units_and_offsets_change_nothing():
    data = machines.stamping(np.random.default_rng(6), 60).array()
    plain, other = data.cn.cycles(), (data * 1e-6 + 50).rename("force").cn.cycles()
    np.testing.assert_allclose(other["start"], plain["start"], atol=0.05)
    np.testing.assert_allclose(other["oddness"], plain["oddness"], atol=0.5)


def awkward_channel(rng, size):
    """As PLCs log them: flags, rare pulses, states and stuck values, at any scale."""
    changes = rng.random(size) < 10 ** rng.uniform(-3.5, -0.5)
    count = changes.cumsum()
    kinds = [changes, count % 2, count % 5, rng.normal(size=size)[count - 1], count * 0]
    y = kinds[rng.integers(len(kinds))] * 10 ** rng.uniform(-9, 9) + rng.choice([0, 0.1, 1e6])
    first = rng.integers(size)
    y[first : first + rng.choice([0, 5, size])] = np.nan
    return y


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("seed", range(6))
def test_any_channel_beside_the_cycles_is_described_without_a_fault(seed):
    rng = np.random.default_rng(seed)
    run = machines.stamping(rng, int(rng.integers(2, 30)))
    kept = rng.random(len(run.x)) < rng.choice([1, 0.5, 0.05])
    others = {f"c{i}": ("time", awkward_channel(rng, len(run.x))) for i in range(8)}
    data = xr.Dataset({"force": run.array()} | others).isel(time=kept)
    starts = run.starts[(run.starts > data["time"].values[0]) & (run.starts < run.x[kept][-1])]
    cycles = data.cn.cycles(starts)
    assert cycles.sizes["cycle"] == len(starts)
    for table in (cycles, data.drop_vars("force").cn.cycles()):
        assert not np.isinf(table["value"]).any() and not np.isinf(table["oddness"]).any()
        assert np.isfinite(table.cn.drift()["change"]).all()
