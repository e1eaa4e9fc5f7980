"""Scores and intervals over many draws, and the options that choose among knots."""

import numpy as np
import pytest
import xarray as xr

from benchmarks import paper, signals
from tests.detector.drawn import assert_knots, detect, each_seed, power

x = np.arange(6000.0)


@pytest.mark.parametrize("recipe", signals.WITH_KNOTS)
def test_known_knots_are_found_with_no_arguments(recipe):
    scores = [
        signals.f1(case, detect(case.values, case.time)["time"].values)
        for case in signals.draws(recipe, 40, seed=1)
    ]
    assert np.mean(scores) >= 0.97


@pytest.mark.parametrize(
    "recipe",
    [
        signals.steps,
        signals.kinks,
        signals.curvature,
        signals.kinks_coloured,
        signals.kinks_irregular,
        signals.kinks_on_swell,
        signals.kinks_on_walk,
    ],
)
def test_intervals_hold_the_truth_as_often_as_they_claim(recipe):
    held = {"time": [], "delta_t": []}
    for case in signals.draws(recipe, 80, seed=2):
        knots = detect(case.values, case.time)
        true, hit = signals.pairs(case, knots["time"].values)
        for name, truth in [("time", case.places), ("delta_t", case.delta_t)]:
            error = knots[name].values[hit] - truth[true]
            held[name].extend(np.abs(error) <= 1.96 * knots[f"{name}_sd"].values[hit])
    assert 0.9 <= np.mean(held["time"]) <= 0.99
    assert 0.9 <= np.mean(held["delta_t"]) <= 0.99


def test_the_papers_knots_are_placed_at_the_cramer_rao_bound():
    cases, errors = list(signals.draws(signals.paper_bump, 300)), []
    for case in cases:
        found = detect(case.values, case.time, order=2)["time"].values
        true, hit = signals.pairs(case, found)
        errors.extend(found[hit] - case.places[true])
    assert len(errors) >= 0.98 * 600
    assert 0.85 <= np.std(errors) / paper.cramer_rao(cases[0]).mean() <= 1.2


@each_seed
def test_severity_ranks_by_effect_not_by_order_or_units(rng):
    y = rng.normal(
        4 * power(x, 1000.5, 0)
        + 0.05 * (power(x, 2000, 1) - power(x, 3000, 1))
        - 100 * power(x, 4500.5, 0)
    )
    knots = detect(y)
    assert_knots(knots, [1000.5, 2000, 3000, 4500.5], [0, 1, 1, 0], within=12)
    small, kink, other_kink, large = severity = knots["severity"].values
    assert 0 < small < min(kink, other_kink) <= max(kink, other_kink) < large < 1
    assert detect(1e-5 * y + 7, 60 * x)["severity"].values == pytest.approx(severity, rel=1e-3)


def test_min_jump_applies_to_all_orders_or_to_each(rng):
    y = rng.normal(3 * power(x, 1000.5, 0) - 12 * power(x, 2500.5, 0) + 0.05 * power(x, 4000, 1))
    assert detect(y)["order"].values.tolist() == [0, 0, 1]
    assert_knots(detect(y, min_jump=5), [2500.5], 0, within=0.5)
    assert_knots(detect(y, min_jump={0: 5}), [2500.5, 4000], [0, 1], within=12)
    assert_knots(detect(y, min_jump={1: 0.1}), [1000.5, 2500.5], 0, within=2)


def test_invisible_knots_are_left_out_unless_asked_for(rng):
    y = rng.normal(1e6 * power(x, 2000.5, 0) + 8 * power(x, 4000.5, 0))
    assert_knots(detect(y), [2000.5], 0, within=0.5)
    assert_knots(detect(y, min_severity=0), [2000.5, 4000.5], 0, within=0.5)
    assert detect(y, min_severity=0.9).sizes["knot"] == 0


def test_a_given_noise_level_replaces_the_estimate(rng):
    y = rng.normal(power(x, 3000.5, 0), 0.1)
    assert detect(y)["noise_sd"].item() == pytest.approx(0.1, rel=0.1)
    assert detect(y, noise_sd=20).sizes["knot"] == 0
    sds = [detect(y, noise_sd=sd)["jump_sd"].item() for sd in (0.1, 0.4)]
    assert sds[1] == pytest.approx(4 * sds[0], rel=0.01)


def test_supports_bound_the_windows(rng):
    y = rng.normal(20 * (power(x, 3000.5, 0) - power(x, 3004.5, 0)))
    assert detect(y).sizes["knot"] == 0
    knots = detect(y, min_support=3, max_support=100)
    assert_knots(knots, [3000.5, 3004.5], 0, within=0.5)
    assert knots["support_left"].values.tolist() == [100, 4]


@each_seed
def test_wander_lowers_the_severity_of_the_same_step(rng):
    step, wander = 30 * power(x, 3000.5, 0), 2 * signals.autoregressive(rng, x.size, 0.98)
    clear, wandering = (detect(rng.normal(y, 0.3))["severity"].max() for y in (step, step + wander))
    assert 0 < wandering < 0.75 * clear


@each_seed
@pytest.mark.parametrize(("order", "size"), [(0, 30), (1, 1), (2, 0.02)])
def test_detect_and_profile_measure_alike(rng, order, size):
    y = rng.normal(size * power(x[:600], 299.5, order))
    knot = detect(y, noise_sd=1).isel(knot=0)
    support = (knot["support_left"].item(), knot["support_right"].item())
    fit = xr.DataArray(y, dims="time").cn.profile(order, support, noise_sd=1)
    fit = fit.isel(time=knot["sample"].item() - 1)
    assert knot["significance"].item() == pytest.approx(
        abs(fit["delta_t"] / fit["delta_t_sd"]).item(), rel=0.02
    )
    for name in ("delta_t", "combined_error", "extrapolation_error"):
        assert knot[name].item() == pytest.approx(fit[name].item(), rel=0.02)
