"""No knot where nothing happened."""

import numpy as np
import pytest
from scipy.special import expit

from benchmarks import signals
from tests.detector.drawn import assert_knots, detect, each_seed, power

x = np.arange(20_000.0)


@pytest.mark.parametrize("recipe", signals.KNOT_FREE)
def test_a_million_samples_of_noise(rng, recipe):
    allowed = 1 if recipe is signals.white else 5
    assert detect(recipe(rng, 10**6).values).sizes["knot"] <= allowed


@pytest.mark.parametrize("recipe", signals.KNOT_FREE)
def test_short_records_of_noise(rng, recipe):
    alarmed = sum(detect(recipe(rng, 400).values).sizes["knot"] > 0 for _ in range(100))
    assert alarmed <= 5


@pytest.mark.parametrize("rate", [1e-4, 1e-5])
def test_the_false_alarm_rate_is_kept(rng, rate):
    samples = round(100 / rate)
    assert 10 <= detect(rng.standard_normal(samples), false_alarm_rate=rate).sizes["knot"] <= 150


@each_seed
@pytest.mark.parametrize("length", [1, 2, 4])
def test_spikes_and_bursts(rng, length):
    y = rng.normal(0.01 * x)
    for start in range(700, 19_000, 1500):
        y[start : start + length] += rng.choice([-1, 1]) * rng.uniform(10, 100, length)
    assert detect(y).sizes["knot"] == 0


@each_seed
@pytest.mark.parametrize("length", [1, 2, 3, 4])
@pytest.mark.parametrize("from_end", [0, 1, 3])
def test_bursts_at_the_ends(rng, length, from_end):
    y = rng.normal(size=300)
    y[from_end : from_end + length] += 20
    y[::-1][from_end : from_end + length] += 20
    assert detect(y).sizes["knot"] == 0


@each_seed
def test_steps_with_just_enough_samples_beyond_them_are_no_bursts(rng):
    y = rng.normal(size=300)
    y[5:-5] += 20
    assert detect(y)["sample"].values.tolist() == [5, 295]


@each_seed
def test_spikes_do_not_hide_or_move_a_knot(rng):
    y = rng.normal(5 * power(x, 9000.5, 0))
    y[[8950, 8990, 9012, 9013]] += [400, -90, 60, 75]
    assert_knots(detect(y), [9000.5], 0, within=1)


@each_seed
@pytest.mark.parametrize("noise", [0, 0.1, 0.3])
def test_drift_through_a_coarse_converter(rng, noise):
    drift = x / 300 + 5 * np.sin(x / 4000 + rng.uniform(0, 6))
    assert detect(np.rint(rng.normal(drift, noise))).sizes["knot"] == 0


CURVES = {
    "parabola": (x / 2000) ** 2,
    "decay": 100 * np.exp(-x / 3000),
    "s-curve": 100 * expit((x - 10_000) / 1500),
    "slow sine": 30 * np.sin(x / 500),
    "vibration": 10 * np.sin(x / 3.1),
    "vibration with harmonics": 10 * np.sin(x / 7) + 4 * np.sin(2 * x / 7) + np.sin(3 * x / 7),
    "beats": 10 * np.sin(x / 20) + 9 * np.sin(x / 21),
    "run-up": 10 * np.sin((x / 400) ** 2),
}


@pytest.mark.parametrize("noise", [0, 0.01, 1])
@pytest.mark.parametrize("curve", CURVES)
def test_smooth_curves(rng, curve, noise):
    assert detect(rng.normal(CURVES[curve], noise))["time"].values.tolist() == []


@each_seed
def test_a_step_under_vibration_is_still_found(rng):
    y = rng.normal(3 * np.sin(x / 2.3) + 10 * power(x, 9000.5, 0))
    assert_knots(detect(y), [9000.5], 0, within=2)
