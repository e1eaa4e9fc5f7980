"""One knot per event, of the right order and size."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import lfilter, lsim

from tests.detector.drawn import assert_knots, detect, each_seed, is_flagged, power

x = np.arange(3000.0)


@each_seed
def test_three_orders_share_a_channel(rng):
    y = 6 * power(x, 700.5, 0) + 0.08 * power(x, 1400, 1) - 3e-4 * power(x, 2100, 2)
    knots = detect(rng.normal(y))
    assert_knots(knots, [700.5, 1400, 2100], [0, 1, 2], within=[0.5, 10, 25])
    assert knots["jump"].values == pytest.approx([6, 0.08, -6e-4], rel=0.1)
    assert knots["delta_t"].values == pytest.approx([-6, -0.08, 3e-4], rel=0.1)
    assert knots["before"].values[:2] == pytest.approx([0, 0], abs=0.2)
    assert knots["after"].values[1] == pytest.approx(0.08, rel=0.05)


@each_seed
def test_order_chooses_what_is_reported_not_how_it_is_read(rng):
    y = rng.normal(8 * power(x, 1000.5, 0) + 0.1 * power(x, 2000, 1))
    assert_knots(detect(y, order=0), [1000.5], 0, within=0.5)
    assert_knots(detect(y, order=1), [2000], 1, within=8)
    assert detect(y, order=2).sizes["knot"] == 0


@each_seed
def test_a_jump_in_the_third_derivative(rng):
    knots = detect(rng.normal(1e-6 * power(x, 1500, 3)), order=3)
    assert_knots(knots, [1500], 3, within=30)
    assert knots["jump"].item() == pytest.approx(6e-6, rel=0.05)


@each_seed
@pytest.mark.parametrize(("order", "sizes"), [(0, (10, 0.1)), (1, (0.3, 5e-4))])
def test_two_derivatives_jump_at_one_instant(rng, order, sizes):
    y = sizes[0] * power(x, 1500.5, order) + sizes[1] * power(x, 1500.5, order + 1)
    knots = detect(rng.normal(y))
    assert_knots(knots, [1500.5], order, within=3)
    assert knots["jump"].item() == pytest.approx(sizes[0], rel=0.1)
    assert is_flagged(knots, "higher_derivative_jumps_too") == [True]


@each_seed
@pytest.mark.parametrize("apart", [6, 10, 25])
@pytest.mark.parametrize("second", [-20, 15])
def test_steps_a_few_samples_apart(rng, apart, second):
    y = 20 * power(x, 1500.5, 0) + second * power(x, 1500.5 + apart, 0)
    knots = detect(rng.normal(y))
    assert_knots(knots, [1500.5, 1500.5 + apart], 0, within=0.5)
    assert knots["jump"].values == pytest.approx([20, second], abs=2)


@each_seed
@pytest.mark.parametrize("apart", [20, 60])
def test_a_short_ramp_is_two_kinks(rng, apart):
    y = 5 * (power(x, 1500, 1) - power(x, 1500 + apart, 1))
    assert_knots(detect(rng.normal(y)), [1500, 1500 + apart], 1, within=1)


@each_seed
@pytest.mark.parametrize("samples", [3, 5, 7])
def test_a_step_that_takes_a_few_samples(rng, samples):
    knots = detect(rng.normal(uniform_filter1d(50 * power(x, 1500.5, 0), samples)))
    assert_knots(knots, [1500.5], 0, within=2)
    assert knots["jump"].item() == pytest.approx(50, rel=0.05)
    assert is_flagged(knots, "rounded") == [True]


@each_seed
@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_a_rounded_corner(rng, noise):
    knots = detect(
        rng.normal(gaussian_filter1d(0.1 * power(x, 1500, 1), 15, mode="nearest"), noise)[:2900]
    )
    assert_knots(knots, [1500], 1, within=5)
    assert knots["jump"].item() == pytest.approx(0.1, rel=0.1)


@each_seed
def test_a_corner_behind_a_lag(rng):
    y = lfilter([0.1], [1, -0.9], 0.1 * power(x, 1500, 1))
    assert_knots(detect(rng.normal(y, 0.02)), [1509], 1, within=9)


@each_seed
@pytest.mark.parametrize(("order", "size"), [(0, 10), (1, 0.05)])
def test_an_overshoot_belongs_to_its_event(rng, order, size):
    ringing = ([0.25], [1, 0.3, 0.25]) if order == 0 else ([0.004, 0.0025], [1, 0.03, 0.0025])
    y = lsim(ringing, size * power(x, 1500, order), x)[1]
    knots = detect(rng.normal(y, 0.03))
    assert_knots(knots, [1503], order, within=4 if order == 0 else 20)
    assert knots["jump"].item() == pytest.approx(size, rel=0.2)


@each_seed
@pytest.mark.parametrize(("order", "size"), [(0, 4), (1, 0.3), (2, 0.02)])
def test_a_short_record(rng, order, size):
    y = rng.normal(size * power(x[:200], 90.5, order))
    assert_knots(detect(y), [90.5], order, within=[1, 5, 8][order])


@each_seed
def test_moves_with_ripple_and_soft_starts(rng):
    """An axis accelerates, cruises and brakes, time after time, with almost no noise."""
    lengths = rng.integers(500, 900, 24)
    acceleration = np.repeat(np.resize([0, 1, 0, -1, 0, -1, 0, 1], 24), lengths).astype(float)
    position = uniform_filter1d(acceleration, 100).cumsum().cumsum()
    ripple = 30 * np.sin(np.arange(position.size) / 25)
    knots = detect(rng.normal(position + ripple, 0.5))
    assert_knots(knots, lengths.cumsum()[:-1], 2, within=60)


def test_a_long_row_of_bends_too_faint_to_stand_alone(rng):
    time, places = np.arange(80_000.0), np.arange(7000, 75_000, 7000)
    y = sum((-1) ** k * 5e-7 * power(time, place, 2) for k, place in enumerate(places))
    assert_knots(detect(rng.normal(y), min_severity=0), places, 2, within=1000)
