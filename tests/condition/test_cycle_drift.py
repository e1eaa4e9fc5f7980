"""Drift is found, dated and projected with honest intervals, and a healthy machine is quiet."""

import numpy as np
import pytest
from scipy.signal import lfilter

from cnflow import OptionError
from cnflow.condition.changes import Series, history
from cnflow.condition.limits import reaching
from tests.cycling import machines

CLOSING = "force: rise 1, duration"
AGE = np.arange(400)


def latest_change(values, resolution):
    change = history(Series(np.arange(len(values)), values, resolution)).active
    return change and change.course._replace(onset=change.row(change.course.onset))


@pytest.fixture(scope="module")
def worn():
    run = machines.stamping(np.random.default_rng(0), 400, 0.02 * np.maximum(AGE - 200, 0))
    return run.array().cn.cycles()


def test_one_cause_is_one_finding_named_by_its_phase(worn):
    (finding,) = worn.cn.drift().cn.to_dataframe().itertuples()
    assert (finding.feature_name, finding.course) == (CLOSING, "steady")
    assert finding.onset_cycle == pytest.approx(200, abs=3 * finding.onset_cycle_sd)
    assert finding.onset == worn["start"][finding.onset_cycle]
    assert finding.change == pytest.approx(4, abs=3 * finding.change_sd) and finding.change_sd < 0.2
    assert finding.rate == pytest.approx(0.02, rel=0.15)
    assert "force: end of fall 1, time" in finding.along_with


def test_two_causes_are_two_findings_the_graver_first():
    rng = np.random.default_rng(1)
    run = machines.stamping(rng, 400, 2.0 * (AGE >= 100))
    run.y[run.x > run.starts[300] - 5] *= 0.8
    drift = run.array().cn.cycles().cn.drift()
    assert drift["onset_cycle"].values.tolist() == [300, 100]
    assert drift["course"].values.tolist() == ["sudden"] * 2 and not drift["rate"].any()


def test_a_healthy_machine_has_no_drift(worn):
    assert worn.isel(cycle=slice(190)).cn.drift().sizes["drift"] == 0


@pytest.mark.parametrize(
    ("feature", "limit", "status"),
    [
        (CLOSING, 36, "expected"),
        (CLOSING, 32, "reached"),
        (CLOSING, 20, "moving away"),
        (CLOSING, 3000, "too far off to tell"),
        ("force: hold 1, level", 3, "not changing"),
    ],
)
def test_a_limit_gets_a_date_or_a_reason(worn, feature, limit, status):
    row = worn.cn.drift({feature: limit}).isel(limit=0)
    assert row["limit_status"] == status
    if status in ("expected", "reached"):
        assert row["limit_cycle"] == pytest.approx(200 + (limit - 30) / 0.02, abs=25)
        assert row["limit_earliest"] < row["limit_time"] < row["limit_latest"]
    else:
        assert row["limit_time"].isnull()


@pytest.mark.parametrize("limits", [{"force: rise 1, durtion": 3}, {CLOSING: "3"}, 3])
def test_wrong_limits_are_refused(worn, limits):
    with pytest.raises(OptionError, match=r"did you mean|give"):
        worn.cn.drift(limits)


def test_too_few_cycles_are_said_to_be_so(worn):
    with pytest.warns(UserWarning, match="12 cycles cannot show a drift"):
        drift = worn.isel(cycle=slice(12)).cn.drift({CLOSING: 40})
    assert drift["limit_status"].item() == "too few cycles"


def healthy_series(rng):
    noise = rng.normal(size=(4, len(AGE)))
    yield noise[0]
    yield rng.standard_t(2, len(AGE))
    yield lfilter([0.6], [1, -0.8], noise[1])
    yield noise[2] + 3 * np.sin(AGE / rng.uniform(5, 25) + rng.uniform(0, 7))  # with the day
    yield noise[3] + 8 * ((AGE > 150) & (AGE < 220))  # mended since


def test_noise_swings_and_mended_faults_are_no_drift():
    series = [s for seed in range(30) for s in healthy_series(np.random.default_rng(seed))]
    assert sum(latest_change(100 + each, 0.01) is not None for each in series) <= 2


def test_the_intervals_hold_about_as_often_as_they_claim():
    held = []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        onset, power = rng.uniform(50, 300), rng.choice([1, 1, 2])
        grown = (np.maximum(AGE - onset, 0) / (AGE[-1] - onset)) ** power
        found = history(Series(AGE, 5 * grown + rng.normal(size=len(AGE)), 0.01)).active
        change = found.course._replace(onset=found.row(found.course.onset))
        _, earliest, latest = found.row(reaching(found.series.y, found.course, 8))
        held.append(
            [
                abs(change.onset - onset) < 1.96 * change.onset_sd,
                abs(change.size - 5) < 1.96 * change.size_sd,
                earliest < onset + (AGE[-1] - onset) * (8 / 5) ** (1 / power) < latest,
            ]
        )
    assert (np.mean(held, 0) > 0.85).all() and np.mean(held) < 0.995


def test_a_new_change_shows_after_a_mixed_past():
    rng = np.random.default_rng(2)
    levels = np.repeat([0, 9, -6, 4, -9, 0, 0, 0], 200) + 14.0 * (np.arange(1600) >= 1580)
    assert latest_change(100 + levels + rng.normal(size=1600), 0.01).onset == pytest.approx(1580)


@pytest.mark.parametrize("aborted", [[1, 2, 5], [*range(20, 45, 2), *range(21, 40, 4)]], ids=len)
def test_a_spell_of_aborted_cycles_at_the_start_is_no_drift(aborted):
    values = np.random.default_rng(0).normal(390, 0.5, 1000)
    values[aborted] = 0
    assert latest_change(values, 1.0) is None


@pytest.mark.parametrize("odd", [[-5, -3, -1], [-4, -3, -2, -1], [-8, -6, -3, -2]], ids=str)
def test_a_few_odd_cycles_at_the_end_are_no_trend(odd):
    for seed in range(10):
        values = np.random.default_rng(seed).normal(40, 0.3, 40 + 30 * seed)
        values[odd] += 25 / (1 + seed)
        assert history(Series(np.arange(len(values)), values, 0.1)).active is None


def test_a_run_in_hides_no_steady_creep():
    values = (
        50 + 20 * np.exp(-AGE / 15) + 0.012 * AGE + np.random.default_rng(0).normal(0, 0.4, 400)
    )
    change = latest_change(values, 0.01)
    assert change.kind == "steady" and change.rate == pytest.approx(0.012, rel=0.15)


def test_a_limits_side_can_be_given(worn):
    (row,) = worn.cn.drift({CLOSING: ">25"})["limit_status"].values
    assert row == "reached" and worn.cn.drift({CLOSING: 25})["limit_side"].item() == "lower"
