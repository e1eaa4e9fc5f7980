import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from cnflow import OptionError
from cnflow.display.envelope import envelope
from tests.analysis.signals import signal, stamps, table_of

T = np.arange(300.0)
Y = abs(T - 100.5) + 30 * (T > 200)
FIT = {"support_left": 20, "support_right": 20}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lines_of(ax):
    return {line.get_label(): line for line in ax.lines}


def test_marks_order_and_interval_in_the_given_axes():
    ax = plt.subplots()[1]
    data = signal(Y, stamps(T), units="bar", long_name="Pressure")
    knots = table_of(stamps([100.5, 200.5]), [1, 0], time_sd=[5, 1])
    assert data.cn.plot(knots, ax=ax, spline=True, c="red") is ax
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("Pressure [bar]", "time")
    assert [text.get_text() for text in ax.get_legend().texts] == ["step", "kink", "spline"]
    assert ax.lines[0].get_color() == "red"
    assert lines_of(ax)["kink"].get_xdata() == mdates.date2num(stamps([100.5]))
    band = ax.collections[-1].get_paths()[0].vertices[:, 0]
    assert np.ptp(band) * 86400 == pytest.approx(2 * 1.96 * 5, rel=1e-4)
    assert np.nanmin(lines_of(ax)["spline"].get_ydata()) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("time", [None, T, stamps(T), stamps(T) - stamps(0)])
def test_a_panel_per_channel_on_any_kind_of_axis(time):
    names = ["cost $_{ $", "void"]
    data = xr.Dataset({names[0]: signal(Y, time, units="$"), "void": signal(Y * np.nan, time)})
    knots = table_of((T if time is None else time)[[100]], 1, names[0], names, **FIT)
    axes = data.cn.plot(knots, spline=True)
    axes[0].figure.canvas.draw()
    assert [ax.get_ylabel() for ax in axes] == [r"cost \$_{ \$ [\$]", "void"]
    assert ["kink" in lines_of(ax) for ax in axes] == [True, False]


def test_the_papers_panels():
    data, knots = signal(Y[:190], T[:190]), table_of([100.5], 1, **FIT)
    for profile in (True, data.cn.profile(1, 20), data.to_dataset().cn.profile(1, 20)):
        _, delta_t, errors = data.cn.plot(knots, profile=profile)
        assert delta_t.lines[0].get_ydata().min() == pytest.approx(-2)
        assert lines_of(errors)["extrapolation error"].get_ydata().max() > 1e4
    with pytest.raises(OptionError, match="3 panels, but ax has 1"):
        data.cn.plot(knots, profile=True, ax=delta_t)


def test_a_long_signal_is_thinned_keeps_its_spikes_and_shows_more_when_zoomed():
    y = np.random.default_rng(0).standard_normal(500_000)
    y[[123_457, 123_460]] = 50, -60
    ax = signal(y).cn.plot(table_of([], 0))
    shown = ax.lines[0].get_ydata()
    assert (len(shown) <= 16_000, shown.max(), shown.min()) == (True, 50, -60)
    ax.set_xlim(1000.5, 1100.5)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), y[1000:1102])


def test_a_line_breaks_at_a_gap_but_not_where_the_rate_changes():
    x = np.concatenate([np.arange(100.0), np.arange(300, 400), np.arange(400, 900, 50)])
    shown_x, shown_y = envelope(x, np.ones(len(x)), 200)
    assert shown_x[np.isnan(shown_y)].tolist() == [300]
