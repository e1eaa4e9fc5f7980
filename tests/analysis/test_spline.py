import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import make_lsq_spline

import cnflow
from cnflow import InputError, OptionError
from cnflow.detector.flags import COMPOUND
from tests.analysis.signals import bump, signal, stamps, table_of

X = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 400))
NOISE = np.random.default_rng(1).standard_normal(400)
MIXED = table_of([100.2, 200.7, 300.1], [0, 1, 2])


def test_multiplicity_follows_the_order():
    data = signal(NOISE, X)
    knots = [X[0]] * 3 + [100.2] * 3 + [200.7] * 2 + [300.1] + [X[-1]] * 3
    expected = make_lsq_spline(X, NOISE, knots, 2)
    np.testing.assert_allclose(data.cn.spline(MIXED), expected(X), atol=1e-8)
    np.testing.assert_allclose(data.cn.bspline(MIXED).t, knots)
    np.testing.assert_allclose(data.cn.bspline(MIXED).c, expected.c, atol=1e-8)


def test_missing_samples_are_filled_but_not_beyond_the_ends():
    clean = 1e8 + 5 * (X > 100.2) + np.maximum(X - 200.7, 0) - 0.01 * np.maximum(X - 300.1, 0) ** 2
    y = clean.copy()
    y[np.r_[:5, 150:230:2, 290:320]] = np.nan
    fit = signal(y, X).cn.spline(MIXED)
    assert fit[:5].isnull().all()
    np.testing.assert_allclose(fit[5:], clean[5:], atol=1e-6, rtol=0)


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_knots_with_no_samples_between_them_do_no_harm(degree):
    y = np.repeat([1.0, 9.0, 4.0], [50, 1, 49])
    knots = table_of([-3, 49.2, 49.5, 49.5, 50.5, 500], 0)
    np.testing.assert_allclose(signal(y).cn.spline(knots, degree), y, atol=1e-6)


def test_the_default_degree_is_the_highest_derivative_that_jumps():
    data = signal(NOISE, X)
    tables = [table_of([], 0), table_of([99], 0), table_of([99], 1, quality=COMPOUND), MIXED]
    assert [data.cn.bspline(knots).k for knots in tables] == [1, 1, 2, 2]
    with pytest.raises(OptionError, match="from 2 to"):
        data.cn.spline(MIXED, degree=1)


def test_detected_knots_model_the_papers_curve_nearly_as_well_as_the_true_ones():
    x = np.linspace(0, 1, 500)
    noisy = bump(x) + 0.05 * np.random.default_rng(2).standard_normal((150, 500))
    runs = xr.DataArray(noisy, {"time": x}, ("run", "time"))
    knots = runs.cn.detect(order=2)
    # In one of these draws a polynomial fits better than the true spline, so it has no knots.
    modelled = np.unique(knots["channel_index"])
    assert modelled.size >= 149
    detected = runs.cn.spline(knots).values
    ideal = make_lsq_spline(x, noisy.T, [0, 0, 0, 0.3, 0.7, 1, 1, 1], 2)(x).T
    distances = [np.sqrt(np.mean((fit[modelled] - bump(x)) ** 2)) for fit in (detected, ideal)]
    assert distances[0] <= 1.3 * distances[1]


def test_each_channel_gets_its_own_knots_and_keeps_its_labels():
    t = np.arange(100.0)
    pair = xr.DataArray([abs(t - 30.5), abs(t - 60.5)], {"side": ["l", "r"]}, ("side", "time")).T
    data = xr.Dataset({"f": pair.assign_attrs(units="N"), "other": signal(t)}, {"time": stamps(t)})
    knots = table_of(stamps([30.5, 60.5]), 1, ["f[side=l]", "f[side=r]"])
    fit = data.chunk(time=30).cn.spline(knots)
    xr.testing.assert_allclose(fit, data[["f"]], atol=1e-6)
    assert fit["f"].attrs == {"units": "N"}
    right = data["f"].sel(side="r")
    assert right.cn.bspline(knots)(60.5) == pytest.approx(0, abs=1e-6)
    assert right.cn.bspline(knots.isel(knot=1))(70.5) == pytest.approx(10)


def test_rows_may_be_selected_in_any_of_xarrays_ways():
    data, kinks = signal(NOISE, X), MIXED["order"] == 1
    expected = data.cn.spline(table_of([200.7], 1))
    for knots in (MIXED.sel(knot=kinks), MIXED.isel(knot=1), MIXED.where(kinks, drop=True)):
        xr.testing.assert_identical(data.cn.spline(knots), expected)
    with pytest.raises(OptionError, match="drop=True"):
        data.cn.spline(MIXED.where(kinks))


def test_knots_of_other_data_are_refused():
    with pytest.raises(InputError, match="no channel 'z', only 'y'"):
        signal(NOISE, X, "z").cn.spline(MIXED)
    with pytest.raises(InputError, match="numbers, but the data's are datetimes"):
        signal(NOISE, stamps(X)).cn.spline(MIXED)
    with pytest.raises(InputError, match="several machines"):
        signal(NOISE, X).cn.spline(MIXED.assign(machine=("knot", ["a", "b", "b"])))
    with pytest.raises(OptionError, match="not a knot table"):
        signal(NOISE, X).cn.spline([100.2])


@pytest.mark.parametrize("degree", [None, 0, 1, 5])
@pytest.mark.parametrize("tolerance", [0.3, 0.02, 1e-3])
def test_a_tolerance_is_kept_and_the_step_stays(degree, tolerance):
    y = np.sin(X / 20) + 5 * (X > 100.2) + 2e-3 * NOISE
    y[250:270] = np.nan
    data, knots = signal(y, X), table_of([100.2], 0)
    assert abs(data - data.cn.spline(knots, degree, tolerance=tolerance)).max() <= tolerance
    model = data.cn.bspline(knots, degree, tolerance=tolerance)
    places, counts = np.unique(model.t, return_counts=True)
    assert counts[places == 100.2] == model.k + 1
    assert (counts[1:-1] > 1).sum() <= 1
    if degree is None and tolerance > 0.01:
        assert model.k == 3 and len(places) < 30


def test_a_tolerance_that_cannot_be_kept_is_refused():
    data = signal(np.r_[np.zeros(50), 1, np.zeros(49)], np.r_[:50, 49:99])
    with pytest.raises(OptionError, match=r"within 0\.1 of 'y'.* above 0\.5"):
        data.cn.spline(table_of([], 0), tolerance=0.1)
    with pytest.raises(OptionError, match="tolerance is -1"):
        data.cn.spline(table_of([], 0), tolerance=-1)


def test_a_wells_channels_keep_a_hundredth_of_their_range(data_dir):
    well = cnflow.open_recording(data_dir / "oil_well_3w/WELL-00003_20180206182917.csv").compute()
    knots, tolerance = well.cn.detect(), (well.max() - well.min()) / 100
    shares = abs(well - well.cn.spline(knots, tolerance=tolerance)).max() / tolerance
    assert 0.5 < shares.to_dataarray().max() <= 1
    assert len(well["P-PDG"].cn.bspline(knots, tolerance=tolerance).t) < 60
