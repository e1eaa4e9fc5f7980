import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space, toeplitz

from cnflow import InputError, OptionError
from cnflow.analysis import profile as module
from cnflow.paper import sliding
from tests.analysis.signals import signal, stamps

SIZE = 240
REGULAR = np.arange(SIZE) * 0.05
IRREGULAR = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.09, SIZE))
GRIDS = pytest.mark.parametrize("x", [REGULAR, IRREGULAR], ids=["regular", "irregular"])
NOISE = np.random.default_rng(1).standard_normal(SIZE)


def literal(x, y, order, support, degree, covariance=None):
    """The paper, symbol by symbol: γ = N (V N)⁺ y, with N the null space of the constraints C."""
    covariance = np.eye(len(x)) if covariance is None else covariance
    results = np.full((5, len(x) - 1), np.nan)
    for i in range(support[0] - 1, len(x) - support[1]):
        used = np.arange(i + 1 - support[0], i + 1 + support[1])
        used = used[np.isfinite(y[used])]
        on_left = used <= i
        u = x[used] - (x[i] + x[i + 1]) / 2
        for_f, for_g = (u[:, None] ** np.arange(d + 1) for d in degree)
        V = block_diag(for_f[on_left], for_g[~on_left])
        left_minus_right = np.hstack([np.eye(order + 1, d + 1) for d in degree])
        left_minus_right[:, degree[0] + 1 :] *= -1
        C, d = left_minus_right[:order], left_minus_right[order]
        N = null_space(C) if order else np.eye(V.shape[1])
        K = N @ np.linalg.pinv(V @ N)
        gamma = K @ y[used]
        f, g = for_f @ gamma[: degree[0] + 1], for_g @ gamma[degree[0] + 1 :]
        results[:, i] = [
            d @ gamma,
            np.sqrt(d @ K @ covariance[np.ix_(used, used)] @ K.T @ d),
            np.sum((y[used] - V @ gamma) ** 2),
            np.sum((f - g) ** 2),
            np.sum((y[used] - np.where(on_left, g, f)) ** 2),
        ]
    return results


def rows(profile):
    return profile[list(module.VARIABLES)].to_dataarray().values


def assert_close(got, expected, rtol=1e-8):
    np.testing.assert_allclose(got, expected, rtol=rtol, atol=rtol / 10)


@GRIDS
@pytest.mark.parametrize(
    ("order", "support", "degree"),
    [
        (0, (1, 1), (0, 0)),
        (0, (2, 9), (0, 3)),
        (1, (12, 12), (1, 1)),
        (1, (25, 14), (3, 2)),
        (2, (30, 17), (2, 2)),
        (3, (20, 33), (3, 5)),
    ],
)
def test_equals_the_papers_formula(x, order, support, degree):
    y = np.sin(x) + NOISE
    got = signal(y, x).cn.profile(order, support, degree, noise_sd=1)
    assert_close(rows(got), literal(x, y, order, support, degree))
    assert_close(got["time"], (x[1:] + x[:-1]) / 2)


def test_a_regular_grid_is_convolved(monkeypatch):
    monkeypatch.delattr(sliding, "sliding_sides")
    assert signal(NOISE + 1e8, REGULAR).cn.profile(2, 20)["delta_t"].count() == SIZE - 39
    with pytest.raises(AttributeError, match="sliding_sides"):
        signal(NOISE, IRREGULAR).cn.profile(2, 20)


@GRIDS
@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("correlation", [None, 0.8, [1, 0.4, -0.1]])
def test_noise_is_propagated(x, per_sample, correlation):
    sd = 0.5 + np.cos(x) ** 2 if per_sample else 0.7
    by_lag = np.zeros(SIZE)
    given_lags = 0.8 ** np.arange(SIZE) if correlation == 0.8 else correlation or [1]
    by_lag[: len(given_lags)] = given_lags
    covariance = np.outer(sd * np.ones(SIZE), sd * np.ones(SIZE)) * toeplitz(by_lag)
    got = signal(NOISE, x).cn.profile(1, (15, 22), (2, 1), sd, noise_correlation=correlation)
    assert_close(rows(got), literal(x, NOISE, 1, (15, 22), (2, 1), covariance))


def test_estimated_noise_gives_standard_scores():
    y = np.random.default_rng(2).standard_normal(100_000) * np.repeat([0.01, 30], 50_000)
    profile = signal(y).cn.profile(1, 40)
    score = profile["delta_t"] / profile["delta_t_sd"]
    assert score[:49_000].std() == pytest.approx(1, abs=0.06)
    assert score[51_000:].std() == pytest.approx(1, abs=0.06)


@GRIDS
def test_missing_samples_are_left_out_of_the_fit(x):
    y = NOISE.copy()
    y[[3, 50, 51, 120]] = [np.nan, np.inf, -np.inf, np.nan]
    got = signal(np.where(x == x[3], 9.9e37, y), x).cn.profile(1, 12, noise_sd=1)
    assert_close(rows(got), literal(x, y, 1, (12, 12), (1, 1)))


def test_no_result_where_too_few_samples_remain():
    y = NOISE.copy()
    y[100:140] = np.nan
    profile = signal(y).cn.profile(1, 10, noise_sd=1)
    blank = np.flatnonzero(np.isnan(rows(profile)).all(0))
    assert blank.tolist() == [*range(9), *range(99, 140), *range(SIZE - 10, SIZE - 1)]
    assert np.isnan(rows(profile)).sum() == 5 * len(blank)
    assert np.isnan(rows(signal(y * np.nan).cn.profile(1, 10))).all()
    assert np.isnan(rows(signal(NOISE, np.zeros(SIZE)).cn.profile(1, 10))).all()
    assert np.isnan(rows(signal(NOISE[:19]).cn.profile(1, 10))).shape == (5, 18)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_an_offset_and_a_trend_cost_no_accuracy(jitter):
    rng = np.random.default_rng(3)
    x = np.arange(40_000) + rng.uniform(-jitter, jitter, 40_000)
    noise = rng.standard_normal(len(x))
    plain, raised = (signal(y, x).cn.profile(1, 50) for y in (noise, noise + 1e8 + 1e3 * x))
    assert_close(rows(raised), rows(plain), rtol=1e-5)


def test_a_wild_sample_spoils_only_its_own_windows():
    y = NOISE.copy()
    y[100] = 1e30
    clean, wild = (rows(signal(each).cn.profile(1, 10)) for each in (NOISE, y))
    untouched = np.r_[:90, 110 : SIZE - 1]
    assert_close(wild[:, untouched], clean[:, untouched])


def test_datetimes_give_derivatives_per_second():
    time = stamps(np.arange(100) * 0.25)
    time[70] = np.datetime64("NaT")
    y = 3 * np.maximum(np.arange(100) * 0.25 - 10.125, 0)
    profile = signal(y, time, units="bar").cn.profile(1, 10)
    assert profile["delta_t"].sel(time=stamps(10.125)) == pytest.approx(-3)
    assert profile["delta_t"].attrs["units"] == "bar s-1"
    assert profile["delta_t"][68:72].isnull().values.tolist() == [False, True, True, False]


@settings(max_examples=8)
@given(st.integers(7, 1500), st.sampled_from([0, 0.3]), st.booleans())
def test_lazy_and_identical_for_any_chunking(chunk, jitter, per_sample):
    rng = np.random.default_rng(4)
    x = np.arange(1300) + rng.uniform(-jitter, jitter, 1300)
    data = xr.DataArray(rng.standard_normal((1300, 2)), {"time": x}, ("time", "sensor"))
    sd = abs(data) + 1 if per_sample else None
    lazy = data.drop_indexes("time").chunk(time=chunk)
    assert isinstance(lazy["time"].data, da.Array)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_PIECE", 150)
        patch.setattr(module, "_POINTS_PER_TASK", 300)
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
            profile = lazy.cn.profile(1, (9, 20), noise_sd=sd)
        whole = data.cn.profile(1, (9, 20), noise_sd=sd)
        xr.testing.assert_identical(profile.compute(), whole.drop_indexes("time"))
    assert_close(rows(whole), rows(data.cn.profile(1, (9, 20), noise_sd=sd)))


@pytest.mark.parametrize("chunks", [None, 50])
def test_a_dataset_gets_a_channel_dimension(chunks):
    both = xr.DataArray([NOISE, -NOISE], {"axis": ["x", "z"]}, ("axis", "time"))
    data = xr.Dataset({"p": signal(2 * NOISE, units="bar"), "a": both, "label": "text"})
    profile = (data.chunk(chunks) if chunks else data).cn.profile(0, 5).compute()
    assert profile["channel"].values.tolist() == ["p", "a[axis=x]", "a[axis=z]"]
    assert profile["delta_t_units"].values.tolist() == ["bar", "", ""]
    one = signal(NOISE).cn.profile(0, 5)["delta_t"].values
    assert_close(profile["delta_t"], np.outer([2, 1, -1], one))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 4}, "from 0 to 3"),
        ({"support": 1}, "more samples than its degree"),
        ({"support": (5, 5, 5)}, "left, right"),
        ({"support": 7.5}, "whole number"),
        ({"degree": 0}, "from 1 to"),
        ({"noise_sd": -1}, "not negative"),
        ({"noise_sd": [1, 2]}, "one per sample"),
        ({"noise_sd": -np.ones(SIZE)}, "negative or missing"),
        ({"noise_correlation": 0.5}, "give noise_sd too"),
        ({"noise_sd": 1, "noise_correlation": [0.5, 0.2]}, "starting with 1"),
        ({"noise_sd": 1, "noise_correlation": [1, 0.9]}, "negative variances"),
    ],
)
def test_wrong_arguments_name_the_remedy(arguments, message):
    with pytest.raises(OptionError, match=message):
        signal(NOISE).cn.profile(**{"order": 1, "support": 10} | arguments)


def test_time_must_not_run_backwards():
    with pytest.raises(InputError, match="sortby"):
        signal(NOISE, REGULAR[::-1]).cn.profile(1, 10)
