"""What the method's page guarantees, whatever the network says."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.signals import autoregressive
from cnflow.detector import choice, network
from tests.detector.drawn import assert_knots, detect, each_seed, power

# What a knot of size 1 between two sides of 1 sample leaves of one polynomial.
STANDING_OUT = [8**-0.5, 24**-0.5, 1440**-0.5]


@pytest.fixture
def silent_network(monkeypatch):
    monkeypatch.setattr(choice, "choose", lambda *_: np.zeros(0, choice.CANDIDATE_TYPE))


def programme(x, corners, levels, order):
    """Holds, ramps or their integral; and the size of each knot."""
    lengths, piece = np.diff(corners), np.searchsorted(corners, x, "right").clip(1) - 1
    slopes, age = np.diff(levels) / lengths, x - corners[piece]
    if order == 0:
        return levels[piece], np.diff(levels[:-1])
    if order == 1:
        return levels[piece] + slopes[piece] * age, np.diff(slopes)
    areas = np.append(0, np.cumsum(lengths * (levels[1:] + levels[:-1]) / 2))
    y = areas[piece] + age * (levels[piece] + slopes[piece] * age / 2)
    return y - areas[-1] * x / corners[-1], np.diff(slopes)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    order=st.sampled_from([0, 1, 1, 2]),
    cycle=st.sampled_from([[0, 1], [0, 1, 0.3, 0.8], [0, 0.5, -0.4, 1, 0.2, 0.9]]),
    shortest=st.sampled_from([12, 13.7, 20, 50, 170]),
    repeats=st.sampled_from([2, 3, 10, 60]),
    noise=st.sampled_from([0, 0, 0.01, 0.2, 1]),
    colour=st.sampled_from([0, 0, 0.5]),
    clock=st.sampled_from(["even", "jittered", "lossy"]),
    scale=st.sampled_from([1, 1e-9, 1e7]),
)
def test_every_plain_knot_is_found(
    seed, order, cycle, shortest, repeats, noise, colour, clock, scale
):
    rng = np.random.default_rng(seed)
    lengths = np.tile(shortest * np.append(1, rng.uniform(1, 3, len(cycle) - 1)), repeats)
    corners = np.append(0, np.cumsum(lengths))
    x = np.arange(0, corners[-1] - 1, 0.8 if clock == "lossy" else 1)
    if clock == "jittered":
        x += rng.uniform(0, 0.6, x.size)
    y, sizes = programme(x, corners, np.resize(cycle, len(corners)).astype(float), order)
    sides = np.minimum(lengths[1:], lengths[:-1])
    faintest = np.min(np.abs(sizes) * STANDING_OUT[order] * sides ** (order + 0.5))
    sd = noise * min(faintest / [40, 60, 400][order], np.ptp(y) / 50) * (1 - colour)
    y = y + sd * autoregressive(rng, x.size, colour)
    if clock == "lossy":
        y[rng.random(x.size) < 0.1] = np.nan
    knots = detect(scale * y, 3 * x)
    assert_knots(knots, 3 * corners[1:-1], order, within=shortest)


@pytest.mark.usefixtures("silent_network")
@pytest.mark.parametrize("order", range(3))
@pytest.mark.parametrize("piece", [12, 50, 400])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_the_proof_needs_no_network(rng, order, piece, noise):
    corners = piece * np.arange(41.0) + 0.4 * (np.arange(41) > 0)
    y = programme(np.arange(corners[-1]), corners, np.resize([0, 1.0], 41), order)[0]
    assert_knots(detect(rng.normal(y, noise * np.ptp(y))), corners[1:-1], order, within=1)


@pytest.mark.usefixtures("silent_network")
@pytest.mark.parametrize("piece", [14, 100, 3000])
@pytest.mark.parametrize("load", [50, 1000])
def test_nor_does_a_load_whose_meter_shows_exactly_nothing_while_it_is_off(rng, piece, load):
    lengths = rng.integers(piece, 2 * piece, 12)
    is_on = np.resize([0, 1], 12).repeat(lengths)
    y = is_on * rng.normal(load, 1, is_on.size)
    assert_knots(detect(y), np.cumsum(lengths)[:-1] - 0.5, 0, within=0.01)


@pytest.mark.parametrize("finish", [np.float64, np.float32, lambda y: y.round(3)])
def test_fifty_exact_trapezoids(finish):
    corners = 50.0 * np.arange(1, 201)
    y = np.interp(np.arange(10_050), corners, np.resize([20, 87.3, 87.3, 20], 200))
    assert_knots(detect(finish(y)), corners, 1, within=0.01)


def test_ramps_and_holds_that_never_repeat(rng):
    corners = np.cumsum(rng.uniform(15, 60, 300))
    levels = np.cumsum(rng.uniform(1, 3, 151) * rng.choice([-1, 1], 151)).repeat(2)[1:-1]
    y = np.interp(np.arange(corners[-1] + 30), corners, levels)
    assert_knots(detect(y), corners, 1, within=0.01)


def test_exact_small_steps_beside_large_moves():
    y = np.tile(np.repeat([*(2.5 * np.arange(7)), 900], 60), 6)
    assert_knots(detect(y), np.flatnonzero(np.diff(y)) + 0.5, 0, within=1e-6)


@pytest.mark.parametrize(
    ("corners", "levels"),
    [([0, 5, 9], [0, 5, 1]), ([0, 5, 14], [2, 3, 40]), ([0, 5, 10, 15, 19], [0, 7, 1, 9, 4])],
)
def test_records_of_ten_to_twenty_samples(corners, levels):
    y = np.interp(np.arange(corners[-1] + 1), corners, levels)
    assert_knots(detect(y), corners[1:-1], 1, within=1e-4)


@pytest.mark.parametrize("samples", [10, 13, 20])
def test_a_few_samples_of_noise_have_no_knot(rng, samples):
    assert sum(detect(rng.normal(size=samples)).sizes["knot"] for _ in range(50)) <= 2


@each_seed
@pytest.mark.parametrize("finish", [np.float64, np.float32, lambda y: y.round(3)])
@pytest.mark.parametrize("spacing", [6, 40])
def test_a_historians_lines_prove_nothing(rng, finish, spacing):
    stored = np.cumsum(rng.integers(1, 2 * spacing, 300))
    y = np.interp(np.arange(stored[-1]), stored, 60 + rng.normal(size=300))
    # Between close points, rounding to three digits can hide a small corner and pass for noise.
    assert detect(finish(y)).sizes["knot"] <= (2 if spacing < 12 else 0)


SMOOTH = {
    "bell": lambda u, rng: 1 / np.cosh(2 * u) ** 2,
    "s-curve": lambda u, rng: u / np.hypot(0.4, u),
    "saturation": lambda u, rng: (1 - np.exp(-2 * (u + 1))) ** 3,
    "creep": lambda u, rng: np.cumsum(rng.normal(size=u.size)) / 400,
}


@pytest.mark.parametrize("curve", SMOOTH)
def test_short_smooth_records_seldom_have_a_knot(rng, curve):
    alarmed = 0
    for samples in rng.integers(60, 1000, 30):
        y = 40 * SMOOTH[curve](np.linspace(-1, 1, samples), rng)
        alarmed += detect(rng.normal(y)).sizes["knot"] > 0
    assert alarmed <= 6


@each_seed
@pytest.mark.parametrize("colour", [0, 0.5])
def test_a_smooth_curve_overrules_a_network_that_is_sure(rng, monkeypatch, colour):
    sure = np.zeros(2, choice.CANDIDATE_TYPE)
    sure["sample"], sure["block"], sure["probability"] = [300, 700], 16, 1
    sure["orders"][:, 1], sure["variance"] = 1, np.inf
    monkeypatch.setattr(choice, "choose", lambda *_: sure)
    monkeypatch.setattr(network, "judge", lambda *_: None)
    x, noise = np.arange(1000.0), autoregressive(rng, 1000, colour)
    assert detect(30 * np.tanh((x - 500) / 200) + noise).sizes["knot"] == 0
    ramp = 0.15 * (power(x, 300, 1) - power(x, 700, 1))
    assert_knots(detect(ramp + noise), [300, 700], 1, within=10)


@each_seed
def test_a_looser_option_loses_no_knot(rng):
    x = np.arange(5000.0)
    corners = np.sort(rng.uniform(0, 5000, 30))
    y = rng.normal(np.interp(x, corners, rng.normal(0, 4, 30)), 1)
    for name, values in {
        "false_alarm_rate": [1e-10, 1e-7, 3e-7, 1e-6, 4e-5, 1e-4, 1e-3],
        "min_severity": [0.1, 0.01, 0],
    }.items():
        found = [set(detect(y, **{name: each})["time"].values) for each in values]
        assert all(map(set.issubset, found, found[1:])), name
        assert found[0] < found[-1], name
