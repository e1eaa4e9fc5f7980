"""Cycles are found with no help, or taken from a channel or from given times."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cnflow import InputError, OptionError
from cnflow.analysis import curves, starts
from cnflow.cycling.curve import running_median
from tests.cycling import machines, untidy


def agreement(true, found):
    """F1 of the starts, at whatever one point of the cycle they are taken."""
    length = np.median(np.diff(true))
    hits = max(
        np.sum(np.abs(true[:, None] + offset - found).min(1) < 0.1 * length)
        for offset in np.linspace(-length, length, 81)
    )
    return 2 * hits / (len(true) + len(found))


@pytest.mark.parametrize("machine", machines.REPEATING, ids=lambda each: each.__name__)
def test_the_cycles_of_a_machine_are_found(machine):
    run = machine(np.random.default_rng(11))
    assert agreement(run.starts, run.array().cn.cycles()["start"].values) > 0.97


@pytest.mark.parametrize(("count", "seed"), [(10, 9), (14, 17), (40, 14)])
def test_pauses_that_recur_by_chance_make_no_cycle_of_several_moves(count, seed):
    rng = np.random.default_rng(seed)
    run = untidy.following(rng, np.zeros(count, int), *untidy.programmes(rng, 1))
    assert untidy.agreement(run.starts, run.array().cn.cycles()["start"].values) == 1


@pytest.mark.parametrize("seed", [20, 21])
@pytest.mark.parametrize("machine", untidy.UNTIDY, ids=lambda each: each.__name__)
def test_an_untidy_machine_has_one_start_in_each_cycle_and_one_recipe(machine, seed):
    run = machine(np.random.default_rng(seed))
    cycles = run.array().cn.cycles()
    assert untidy.agreement(run.starts, cycles["start"].values) > 0.94
    assert (cycles["recipe"] == 1).all()


def test_a_state_that_is_logged_on_change_holds_until_its_next_row():
    run = untidy.valve_on_change(np.random.default_rng(0))
    cycles = run.array().cn.cycles()
    np.testing.assert_allclose(cycles["start"], run.starts, atol=2)
    opened = cycles["value"].sel(feature="force: hold 1, duration")[:-1]
    np.testing.assert_allclose(opened, np.diff(run.x)[1:-3:3], atol=2)


def test_cycles_that_shrink_as_a_whole_all_start_at_the_same_event():
    run = machines.fading(np.random.default_rng(11))
    np.testing.assert_allclose(run.array().cn.cycles()["start"], run.starts, atol=6)


def test_a_stroke_that_becomes_four_times_as_slow_still_starts_at_its_foot():
    run = machines.stamping(np.random.default_rng(0), 100, np.linspace(-90, 90, 100).clip(0))
    np.testing.assert_allclose(run.array().cn.cycles()["start"], run.starts, atol=3)


@pytest.mark.parametrize("signal", machines.NOT_REPEATING, ids=lambda each: each.__name__)
def test_where_nothing_repeats_there_are_no_rows_and_it_says_so(signal):
    for seed in range(3):
        with pytest.warns(UserWarning, match="nothing repeats"):
            cycles = signal(np.random.default_rng(seed)).array()[:6000].cn.cycles()
        assert cycles.sizes["cycle"] == 0 and "nothing repeats" in cycles.attrs["status"]


@pytest.mark.parametrize("values", [[], [1.0], np.ones(500), np.full(500, np.nan)], ids=len)
def test_a_channel_with_nothing_in_it_has_no_cycles_and_no_drift(values):
    with pytest.warns(UserWarning, match="no cycles"):
        cycles = xr.DataArray(np.array(values, float), dims="time").cn.cycles()
    with pytest.warns(UserWarning, match="0 cycles cannot show a drift"):
        assert cycles.cn.drift().sizes["drift"] == 0


@pytest.fixture(scope="module")
def run():
    return machines.stamping(np.random.default_rng(3), 60)


@pytest.mark.parametrize("length", [2, 3, 4, 12, 200])
@pytest.mark.parametrize(("size", "mode"), [(7, "reflect"), (97, "symmetric")])
def test_a_running_median_of_few_values_reads_only_those(length, size, mode):
    y = np.random.default_rng(length).normal(size=length)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(y, size // 2, mode), size)
    np.testing.assert_array_equal(running_median(y, size, mode), np.median(windows, 1))


def test_a_cycle_starts_as_the_machine_leaves_its_rest(run):
    np.testing.assert_allclose(run.array().cn.cycles()["start"], run.starts, atol=0.7)


def test_the_clearest_channel_cuts_and_all_are_described(run):
    noise = np.random.default_rng(0).normal(0, 0.5, len(run.x))
    data = xr.Dataset({"dull": run.array() + noise, "clear": run.array(), "off": run.array() * 0})
    cycles = data.cn.cycles()
    assert "cut by 'clear'" in cycles.attrs["status"]
    assert {name.split(":")[0] for name in cycles["feature"].values} == {"dull", "clear", "off"}
    assert "cut by 'dull'" in data.cn.cycles(channel="dull").attrs["status"]


def test_channels_that_agree_outvote_a_clearer_one(run):
    rng = np.random.default_rng(0)
    data = xr.Dataset({name: run.array() + rng.normal(0, 0.3, len(run.x)) for name in "abc"})
    data["purge"] = "time", 1.0 * (run.x % 700 < 90)
    assert "cut by 'purge'" in data[["a", "purge"]].cn.cycles().attrs["status"]
    assert agreement(run.starts, data.cn.cycles()["start"].values) > 0.97


def test_counters_are_left_out_by_name_but_a_timer_is_described(run):
    count = np.searchsorted(run.starts, run.x)
    timer = run.x - np.append(0, run.starts)[count]
    others = {"parts": count % 45, "energy": np.abs(run.y).cumsum(), "timer": timer}
    data = xr.Dataset({"force": run.array()} | {n: ("time", v) for n, v in others.items()})
    cycles = data.cn.cycles(channel="force")
    assert cycles["channel_id"].values.tolist() == ["force", "timer"]
    assert "'parts'" in cycles.attrs["status"] and "'energy'" in cycles.attrs["status"]
    assert cycles.cn.drift().sizes["drift"] == 0


def test_a_channel_that_rises_cleanly_but_heeds_no_cycle_is_described(run):
    count, warming = np.searchsorted(run.starts, run.x), 40 + 5e-4 * run.x
    others = {
        "clean": warming,
        "rounded": warming.round(1),
        "gauged": 20 + 0.013 * count,
        "hours": 812 + run.x / 3600,
        "water": warming,
    }
    data = xr.Dataset({"force": run.array()} | {n: ("time", v) for n, v in others.items()})
    data["water"].attrs["units"] = "m3"
    cycles = data.cn.cycles(channel="force")
    assert cycles["channel_id"].values.tolist() == ["force", "clean", "rounded", "gauged"]


@pytest.mark.parametrize("kind", ["counter", "flag", "steps"])
def test_a_counter_or_state_tells_the_starts(run, kind):
    count = np.searchsorted(run.starts, run.x)
    age = run.x - np.append(-1e3, run.starts)[count]
    told = {"counter": count + 700, "flag": age < 100, "steps": np.minimum(1 + age // 40, 4)}[kind]
    cycles = xr.Dataset({"force": run.array(), "plc": ("time", told)}).cn.cycles("plc")
    np.testing.assert_array_equal(cycles["start"], np.ceil(run.starts))
    as_coordinate = run.array().assign_coords(plc=("time", told)).cn.cycles("plc")
    xr.testing.assert_equal(as_coordinate, cycles)


def test_given_starts_have_a_row_each_in_order_and_in_their_zone(run):
    clock = pd.Timestamp("2024-07-01", tz="Europe/Oslo") + pd.to_timedelta(run.x, "s")
    given = clock[np.ceil(run.starts).astype(int)]
    data = run.array().assign_coords(time=clock)
    for form in (given[::-1], pd.Series(given), [each.isoformat() for each in given]):
        frame = data.cn.cycles(form).cn.to_dataframe()
        assert frame["start"].tolist() == given.tolist()
        assert str(frame["start"].dt.tz) == "Europe/Oslo"


def test_two_cycles_are_described_but_not_judged(run):
    cycles = run.array()[: int(run.starts[2])].cn.cycles(run.starts[:2])
    assert "too few" in cycles.attrs["status"] and cycles["oddness"].isnull().all()
    np.testing.assert_allclose(cycles["value"].sel(feature="force: cycle, highest"), 2, atol=0.1)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"starts": [100, 1e9]}, InputError, "1 of the starts, such as 1000000000.0, lie outside"),
        ({"starts": [100, np.nan]}, InputError, "outside the record"),
        ({"starts": [100, 300, 100]}, InputError, "100.0 is given twice"),
        ({"starts": ["2024-01-01"]}, OptionError, "must be numbers"),
        ({"starts": "force"}, InputError, "no counter or state"),
        ({"starts": "fore"}, OptionError, "did you mean 'force'"),
        ({"starts": [1], "channel": "force"}, OptionError, "give one of them"),
    ],
)
def test_wrong_starts_are_refused(run, arguments, error, cause):
    with pytest.raises(error, match=cause):
        run.array().cn.cycles(**arguments)


def test_a_long_lazy_record_is_read_in_pieces(monkeypatch):
    run = machines.stamping(np.random.default_rng(4), 700)
    whole = run.array().cn.cycles()
    for module in (curves, starts):
        monkeypatch.setattr(module, "PIECE", 2**15)
    computed = []

    def watching(graph, keys, **options):
        result = dask.get(graph, keys, **options)
        computed.append(sum(np.size(each) for each in dask.core.flatten(result)))
        return result

    with dask.config.set(scheduler=watching):
        pieces = run.array().copy(data=da.from_array(run.y, 5000)).cn.cycles()
    assert 0 < max(computed) <= 2**15 < len(run.y) / 4
    np.testing.assert_allclose(pieces["start"], whole["start"], atol=0.5)
    assert pieces["feature"].values.tolist() == whole["feature"].values.tolist()
