"""An angle that wraps has the knots of the angle that does not."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cnflow
from tests.analysis.signals import signal, steps_at
from tests.plant.site import PERIOD, START, Site
from tests.tiling.records import SMALL_CORE, assert_same_table

HEADING = 4 * steps_at(1200, 2000, size=4) - 6  # from 354 to 10 degrees


@pytest.mark.parametrize(
    ("attrs", "turn", "low"),
    [
        ({"units": "degree"}, 360, 0),
        ({"units": "°"}, 360, -180),
        ({"units": "rad"}, 2 * np.pi, -np.pi),
        ({"standard_name": "wind_from_direction"}, 360, 0),
    ],
)
def test_a_heading_that_passes_its_seam_has_one_step(attrs, turn, low):
    data = signal(low + (HEADING * turn / 360) % turn, **attrs)
    for knots in (data.cn.detect(), data.cn.explain(1195), data.cn.peaks(0, 50)):
        assert abs(knots["sample"].item() - 1200) <= 1
        degrees = np.array([knots["jump"].item(), knots["before"].item() - low]) * 360 / turn
        np.testing.assert_allclose(degrees, [16, 354], atol=2)


def test_what_is_built_on_the_knots_is_unwrapped_too():
    data = signal(np.where(np.arange(2000) % 97 == 5, np.nan, HEADING % 360), units="deg")
    knots = data.cn.detect()
    phases, fit = data.cn.phases(knots), data.cn.spline(knots)
    np.testing.assert_allclose(phases["mean"], [354, 10], atol=0.5)
    np.testing.assert_allclose([*phases["scatter"], (data - fit).std()], 4, rtol=0.1)
    np.testing.assert_allclose(fit[[5, 5 + 97 * 15]], [354, 10], atol=1)
    assert abs(data.chunk(time=300).cn.profile(0, 50)["delta_t"]).max() < 20
    ax = data.cn.plot(knots, spline=True)
    assert np.nanmax(abs(ax.lines[0].get_ydata() - 360)) < 30 and "unwrapped" in ax.get_ylabel()
    plt.close("all")


def test_a_wild_sample_puts_nothing_a_turn_off():
    values = HEADING.copy()
    values[100::100] += np.linspace(165, 195, 19)
    assert signal(values % 360, units="deg").cn.detect()["jump"].values.round(-1).tolist() == [20]


def test_large_steps_that_are_no_wraps_stay():
    for size, units in [(270, "deg"), (400, "deg"), (350, "degC"), (350, "")]:
        knots = signal(steps_at(100, size=size), units=units).cn.detect()
        assert knots["jump"].item() == pytest.approx(size, abs=1)


@pytest.mark.parametrize("speed", [0.5, 110])
def test_a_turning_shaft_has_the_same_kinks_in_any_chunks(small_tiles, speed):
    x = np.arange(3 * SMALL_CORE)
    kinks = [3000, SMALL_CORE + 100, 20_000]
    angle = speed * x + sum(0.1 * np.maximum(x - at, 0) for at in kinks)
    data = signal((angle + 0.1 * steps_at(0, len(x), 0)) % 360, units="degrees")
    knots = data.cn.detect()
    np.testing.assert_allclose(knots["time"], kinks, atol=2)
    np.testing.assert_allclose(knots["before"], speed + np.array([0, 0.1, 0.2]), atol=1e-3)
    assert_same_table(data.chunk(time=1009).cn.detect(), knots)


def test_a_plant_unwraps_across_its_files_and_periods(tmp_path):
    heading = (4 * steps_at(PERIOD + 50, 2 * PERIOD, size=4) - 6) % 360
    data = signal(heading, START + np.arange(2 * PERIOD).astype("m8[s]"), units="degree")
    site = Site(tmp_path)
    for start in range(0, 2 * PERIOD, PERIOD):
        site.drop(f"{start}.nc", data[start : start + PERIOD].to_dataset())
        site.run()
    assert site.knots()["jump"].values.round().tolist() == [16]


def test_the_winds_passing_north_is_no_knot(data_dir):
    station = cnflow.open_recording(data_dir / "format_netcdf/sgpmetE13.b1.20190101.000000.cdf")
    wind = station["wdir_vec_mean"]
    assert (abs(wind.drop_attrs().cn.detect()["jump"]) > 180).any()
    assert (abs(wind.cn.detect()["jump"]) > 45).sum() == 0
