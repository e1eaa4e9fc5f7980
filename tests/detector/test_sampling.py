"""The true sample times count: jitter, changes of rate, missing samples and gaps."""

import numpy as np
import pytest

from tests.detector.drawn import assert_knots, detect, each_seed, is_flagged, power

x = np.arange(4000.0)
with_gap = np.where(x < 2000, x, x + 3000)


@each_seed
def test_jitter_on_a_steep_ramp(rng):
    time = x + rng.uniform(-0.45, 0.45, x.size)
    knots = detect(rng.normal(10 * time - 5 * power(time, 2500, 1), 0.1), time)
    assert_knots(knots, [2500], 1, within=0.02)
    assert knots["jump"].item() == pytest.approx(-5, rel=1e-4)


@each_seed
@pytest.mark.parametrize("factor", [0.05, 3, 30])
def test_a_change_of_rate_is_no_knot(rng, factor):
    time = np.cumsum(np.where(x < 2000, 1, factor))
    assert detect(rng.normal(0.2 * time), time).sizes["knot"] == 0
    assert_knots(detect(rng.normal(power(time, 1000, 1)), time), [1000], 1, within=1)


@each_seed
def test_missing_samples_keep_their_places(rng):
    y = rng.normal(8 * power(x, 1000.5, 0) + 0.1 * power(x, 2500, 1))
    lost = rng.random(x.size) < 0.3
    lost[999:1003] = False
    y[lost] = rng.choice([np.nan, np.inf, -np.inf, 9.9e37], lost.sum())
    knots = detect(y)
    assert_knots(knots, [1000.5, 2500], [0, 1], within=[0.5, 10])
    assert knots["sample"].values[0] == 1001
    assert knots["samples_missing"].item() == lost.sum()


@each_seed
@pytest.mark.parametrize("course", ["level", "ramp", "sine", "walk"])
def test_a_gap_is_no_knot(rng, course):
    y = {
        "level": 0 * with_gap,
        "ramp": 0.3 * with_gap,
        "sine": 50 * np.sin(with_gap / 400),
        "walk": rng.standard_normal(7000).cumsum()[with_gap.astype(int)],
    }[course]
    assert detect(rng.normal(y), with_gap).sizes["knot"] == 0


@each_seed
@pytest.mark.parametrize("as_nan", [False, True])
def test_a_change_inside_a_gap_says_so(rng, as_nan):
    time = np.arange(7000.0) if as_nan else with_gap
    y = rng.normal(10 * power(time, 2600, 0))
    y[(time >= 2000) & (time < 5000)] = np.nan
    knots = detect(y, time)
    assert_knots(knots, [3499.5], 0, within=1)
    assert is_flagged(knots, "across_gap") == [True]
    assert knots["time_sd"].item() == pytest.approx(3001 / 12**0.5, rel=0.01)


def test_knots_beside_a_gap_and_an_end_say_so(rng):
    y = 20 * (power(with_gap, 15.5, 0) + power(with_gap, 1000.5, 0) + power(with_gap, 1980.5, 0))
    knots = detect(rng.normal(y), with_gap)
    assert_knots(knots, [15.5, 1000.5, 1980.5], 0, within=0.5)
    assert is_flagged(knots, "near_end") == [True, False, False]
    assert is_flagged(knots, "near_gap") == [False, False, True]


def test_derivatives_on_dates_are_per_second(rng):
    time = np.datetime64("2026-03-01", "ns") + x.astype(int) * np.timedelta64(250, "ms")
    knots = detect(rng.normal(power(x, 2000, 1), 0.01), time)
    assert abs(knots["time"].values[0] - time[2000]) < np.timedelta64(5, "ms")
    assert knots["jump"].item() == pytest.approx(4, rel=1e-4)


def test_a_lone_sample_between_two_gaps_hides_neither():
    x = np.r_[np.arange(100), 240, np.arange(330, 430)].astype(float)
    y = 20.0 * (x > 300) + np.random.default_rng(0).normal(size=len(x))
    assert is_flagged(detect(y, x), "across_gap") == [True]
