"""Data without noise, from stuck sensors and from historians."""

import numpy as np
import pytest

from benchmarks.signals import autoregressive
from tests.detector.drawn import assert_knots, detect, each_seed, power

x = np.arange(6000.0)


@pytest.mark.parametrize(("order", "place"), [(0, 137.5), (1, 137.4), (2, 137.4)])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_an_exact_knot_is_placed_exactly(order, place, offset):
    knots = detect(offset + 2 * power(x[:300], 137.4, order))
    assert_knots(knots, [place], order, within=1e-4)
    assert knots["delta_t"].item() == pytest.approx(-2, rel=1e-5)


def test_a_setpoint_programme():
    corners = [500, 1200, 1900.5, 2300, 4000, 4100, 5200]
    y = np.interp(x, corners, [20, 80, 80, 65, 65, 120, 20]) + 5 * power(x, 3000.5, 0)
    assert_knots(detect(y), sorted([*corners, 3000.5]), [1, 1, 1, 1, 0, 1, 1, 1], within=1e-3)


def test_a_switch_that_cycles():
    assert_knots(detect(x // 40 % 2), np.arange(39.5, 5990, 40), 0, within=1e-6)


def test_a_counter_changes_its_rate_and_is_reset():
    count = np.floor(0.37 * x + 0.5 * power(x, 2000, 1))
    count[4500:] -= count[4500]
    assert_knots(detect(count.astype(np.int64)), [2000, 4499.5], [1, 0], within=2)


@pytest.mark.parametrize("y", [0.1 * x, 3 + 1e-3 * x**2, np.round(0.0137 * x, 2)])
def test_exact_lines_and_curves_have_no_knot(y):
    assert detect(y).sizes["knot"] == 0
    assert detect(y.astype(np.float32)).sizes["knot"] == 0


@each_seed
def test_a_sensor_that_sticks_on_an_ordinary_reading(rng):
    y = rng.standard_normal(x.size)
    y[2000:3500] = y[2000]
    assert detect(y).sizes["knot"] == 0


@each_seed
def test_a_sensor_that_sticks_at_its_limit(rng):
    y = rng.standard_normal(x.size)
    y[2000:3500] = 100
    assert_knots(detect(y), [1999.5, 3499.5], 0, within=0.01)


def historian(rng, y, held, spacing):
    stored = np.unique([0, *np.cumsum(rng.integers(*spacing, x.size)).clip(max=x.size - 1)])
    if held:
        return y[stored[np.searchsorted(stored, x, "right") - 1]]
    return np.interp(x, stored, y[stored])


@each_seed
@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("spacing", [(10, 11), (5, 40)])
def test_stored_points_are_no_knots(rng, held, spacing):
    noise = autoregressive(rng, x.size, 0.5)
    assert detect(historian(rng, noise, held, spacing)).sizes["knot"] == 0
    y = noise + 15 * power(x, 2000, 0) + 0.05 * power(x, 4000, 1)
    assert_knots(detect(historian(rng, y, held, spacing)), [2000, 4000], [0, 1], within=[40, 80])
