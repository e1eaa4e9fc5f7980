import numpy as np
import pytest
import xarray as xr

import cnflow
from cnflow.detector import flags
from cnflow.paper.peaks import confirmed_peaks
from cnflow.paper.window import Window
from tests.analysis.signals import bump, signal, stamps


def test_a_kink_is_measured_in_the_channels_units():
    t = np.arange(600) * 0.5
    y = 100 + np.where(t < 150.25, 0.2, -0.6) * (t - 150.25)
    knots = signal(y, stamps(t), "p", units="bar").cn.peaks(1, 30)
    (knot,) = knots.drop_dims("channel").to_dataframe().to_dict("records")
    assert knot["time"] == stamps(150.25)
    expected = {"sample": 301, "before": 0.2, "after": -0.6, "jump": -0.8, "delta_t": 0.8}
    assert {name: knot[name] for name in expected} == pytest.approx(expected)
    assert (knot["jump_units"], knot["support_left"], knot["support_right"]) == ("bar s-1", 30, 30)


def test_unequal_supports_shift_the_peak_and_its_interval_allows_for_that():
    knots = signal(abs(np.arange(600) - 300.5)).cn.peaks(1, (30, 40))
    assert 1 < abs(knots["time"].item() - 300.5) < 1.96 * knots["time_sd"].item()


def test_a_step_keeps_its_level():
    knots = signal(np.repeat([1000.0, 1004.0], 50)).cn.peaks(0, 10)
    assert [knots[name].item() for name in ("time", "before", "after")] == pytest.approx(
        [49.5, 1000, 1004]
    )


def test_the_papers_curve_gives_its_two_knots_with_honest_intervals():
    x = np.linspace(0, 1, 500)
    noisy = bump(x) + 0.05 * np.random.default_rng(0).standard_normal((300, 500))
    knots = xr.DataArray(noisy, {"time": x}, ("run", "time")).cn.peaks(2, 110)
    assert 0.97 * 600 <= knots.sizes["knot"] <= 600
    error = knots["time"].values - np.where(knots["time"] < 0.5, 0.3, 0.7)
    assert 0.9 <= np.mean(np.abs(error) < 1.96 * knots["time_sd"].values) <= 0.99
    assert np.median(np.abs(knots["delta_t"])) == pytest.approx(50 / 3, rel=0.1)
    assert np.median(knots["noise_sd"]) == pytest.approx(0.05, rel=0.03)


def test_noise_gives_peaks_only_under_the_bare_rule():
    noise = signal(np.random.default_rng(1).standard_normal(50_000))
    assert noise.cn.peaks(1, 6).sizes["knot"] == 0
    assert noise.cn.peaks(1, 6, min_significance=0).sizes["knot"] > 1000
    assert signal(3 + 0.1 * np.arange(5000)).cn.peaks(1, 20).sizes["knot"] == 0


def test_an_extremum_needs_a_peak_of_the_extrapolation_error():
    def hill(at):
        return np.exp(-(((np.arange(300) - at) / 8) ** 2))

    found = confirmed_peaks(
        hill(80) - hill(200), hill(110) + hill(202), Window(1, (20, 20), (1, 1))
    )
    assert found.tolist() == [200]


def test_a_change_inside_a_gap_is_flagged_and_uncertain():
    y = np.repeat([0.0, 5.0], 200) + 0.1 * np.random.default_rng(2).standard_normal(400)
    y[170:240] = np.nan
    knots = signal(y).cn.peaks(0, 20)
    assert (knots["quality"].item(), knots["sample"].item()) == (flags.ACROSS_GAP, 240)
    assert knots["time_sd"].item() == pytest.approx(71 / 12**0.5, rel=0.01)


def test_a_dataset_gives_the_table_that_detect_gives(tmp_path):
    step = np.repeat([0.0, 1.0], 50) + 0.01 * np.random.default_rng(3).standard_normal(100)
    short = np.where(np.arange(100) < 3, step, np.nan)
    columns = {"flat": np.ones(100), "step": step, "void": step * np.nan, "short": short}
    data = xr.Dataset({k: signal(v, stamps(np.arange(100))) for k, v in columns.items()})
    knots, detected = data.cn.peaks(0, 10), data.cn.detect()
    assert knots["status"].values.tolist() == ["constant", "analysed", "empty", "too short"]
    assert knots["channel_index"].values.tolist() == [1]
    assert [(k, v.kind) for k, v in knots.dtypes.items()] == [
        (k, v.kind) for k, v in detected.dtypes.items()
    ]
    assert knots["severity"].item() == pytest.approx(detected["severity"].item(), rel=0.2)
    xr.testing.assert_identical(data.chunk(time=7).cn.peaks(0, 10), knots)
    cnflow.write_knots(knots, tmp_path / "knots.nc")
    xr.testing.assert_equal(cnflow.open_knots(tmp_path / "knots.nc"), knots)


def test_a_short_array_is_told_the_length_needed():
    with pytest.raises(cnflow.InputError, match="needs 22"):
        signal(np.arange(15.0)).cn.peaks(1, 10)
