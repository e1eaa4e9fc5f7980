"""The shipped network is the one that was trained, and its scan is the paper's fit."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from cnflow.detector import network, pyramid, scan
from cnflow.options import DEFAULT_MAX_SUPPORT
from tests.detector.drawn import detect, power
from training.simulator import scenes


def scanned(y, x=None):
    means = pyramid.halvings(y, DEFAULT_MAX_SUPPORT)
    times = None if x is None else pyramid.halvings(x, DEFAULT_MAX_SUPPORT)
    scale = pyramid.RANGE / np.ptp(y)
    levels = pyramid.build(means, times, scale, None)
    return levels, scan.open_rows(levels, 5.0), scale


def test_inference_equals_the_training_model():
    stored = np.load(Path(__file__).with_name("trained-outputs.npz"))
    levels, packed, scale = scanned(stored["y"], stored["x"].astype(float))
    outputs = reversed(list(network.judge(levels, packed, scale, told=False)))
    own = [each[rows.cells != scan.CLOSED] for each, rows in zip(outputs, packed, strict=True)]
    assert (stored["outputs"][:, network.SLOTS] > 0).any(), "it should have seen knots"
    np.testing.assert_allclose(
        np.vstack(own)[:, : network.WIDTHS.stop], stored["outputs"], atol=0.01
    )


def test_the_weights_are_small_and_each_result_names_them(rng):
    assert network.WEIGHTS.stat().st_size < 10**6
    assert detect(rng.standard_normal(100)).attrs["cnflow_detector"] == network.version() != ""


def test_the_card_is_that_of_the_weights():
    card = json.loads(network.WEIGHTS.with_suffix(".json").read_text())
    assert card["version"] == network.version()
    assert {"command", "commit", "seed", "data", "checkpoint", "times_resumed"} <= set(card)


def test_the_scan_peaks_where_the_papers_delta_t_does(rng):
    y = rng.normal(40 * power(np.arange(64.0), 29.5, 0))
    levels, _, scale = scanned(y)
    steps = scan.features(levels[0], np.arange(16), scale, told=False)[:, : pyramid.CELL].ravel()
    profile = xr.DataArray(y, dims="time").cn.profile(0, pyramid.SIDE)
    assert steps.argmax() == 1 + profile["delta_t"].argmin("time") == 30


def test_features_are_free_of_units(rng):
    x = np.cumsum(rng.uniform(0.5, 1.5, 500))
    y = rng.normal(0.3 * power(x, 200, 1))
    features = [
        scan.features(levels[1], np.arange(62), scale, told=False)
        for levels, _, scale in (scanned(y, x), scanned(3e-7 * y + 1e-3, 60 * x + 1e6))
    ]
    np.testing.assert_allclose(*features, atol=1e-3)


def test_the_gate_stays_shut_in_white_noise_and_opens_at_a_knot(rng):
    y = rng.normal(20 * power(np.arange(100_000.0), 50_000.5, 0))
    cells = scanned(y)[1][0].cells
    assert 50_001 // pyramid.CELL in cells
    assert len(cells) < 50


@pytest.mark.parametrize("seed", range(3))
def test_the_simulator_is_seeded_and_labels_inside_its_records(seed):
    one, other = np.random.default_rng(seed), np.random.default_rng(seed)
    for _ in range(100):
        scene = scenes.draw(one)
        np.testing.assert_array_equal(scene.y, scenes.draw(other).y)
        assert np.isfinite(scene.y).all()
        assert np.all((scene.knots[:, 0] > 0) & (scene.knots[:, 0] < len(scene.y)))
        assert scene.x is None or np.all(np.diff(scene.x) >= 0)
