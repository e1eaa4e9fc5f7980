"""Options that are sizes of a signal may have units and labels."""

import json

import numpy as np
import pint_xarray
import pytest
import xarray as xr

from cnflow import OptionError
from tests.analysis.signals import fleet, signal, stamps, steps_at

FLEET = fleet()
Q = pint_xarray.unit_registry.Quantity


def found(data, **options):
    return data.cn.detect(**options)["sample"].values.tolist()


def along(dim, **values):
    return xr.DataArray(list(values.values()), {dim: list(values)}, dim)


@pytest.mark.parametrize(
    ("least", "expected"),
    [
        (along("sensor", q=50, p=5, spare=1), [60, 220]),
        (along("site", north=50, south=np.nan), [220, 300]),
        (along("sensor", p=5, q=10) * along("machine", B=3, A=1), [60, 140, 220]),
        ({0: along("machine", A=5, B=50)}, [60, 140]),
        (xr.DataArray([50, 5], dims="sensor"), [140, 300]),
        (along("sensor", p=500, q=5000).assign_attrs(units="kPa"), [60, 220]),
        (along("sensor", p=500, q=5000).pint.quantify("kPa"), [60, 220]),
    ],
)
def test_min_jump_by_label(least, expected):
    assert found(FLEET, min_jump=least) == expected
    assert found(FLEET.chunk(sensor=1, time=150), min_jump=least) == expected
    assert sorted(found(FLEET.T, min_jump=least)) == expected


def test_sizes_by_variable_and_by_node():
    data = FLEET.sel(machine="A").to_dataset("sensor")
    for least in (xr.Dataset({"p": 50, "q": 5}), along("variable", p=50, q=5)):
        assert found(data, min_jump=least) == [140]
    tree = xr.DataTree.from_dict({"a": data, "b": data})
    assert found(tree, min_jump=along("node", a=50, b=5)) == [60, 140]
    assert found(tree, min_jump=0.1 * tree.std()) == [60, 140, 60, 140]


def test_noise_sd_by_label():
    sd = along("sensor", q=100, p=1)
    knots = FLEET.cn.detect(noise_sd=sd)
    assert knots["sample"].values.tolist() == [60, 220]
    np.testing.assert_allclose(knots["noise_sd"], [1, 100, 1, 100], rtol=1e-3)
    assert json.loads(knots.attrs["cnflow_options"])["noise_sd"] == "per channel"
    assert FLEET.cn.explain(140, noise_sd=sd)["reported"].values.tolist() == [False] * 4
    spread = FLEET.cn.profile(0, 2, noise_sd=sd)["delta_t_sd"].isel(machine=0, time=9)
    np.testing.assert_allclose(spread, [1, 100])
    np.testing.assert_allclose(
        FLEET.cn.profile(0, 2, noise_sd=Q(50, "kPa"))["delta_t_sd"][..., 9], 0.5
    )


@pytest.mark.parametrize(
    ("units", "size"),
    [
        ("bar", Q(200, "kPa")),
        ("barg", Q(200, "kPa")),
        ("degC", Q(2, "K")),
        ("K", Q(2, "degC")),
        ("°C", Q(3.6, "degF")),
        ("m s-2", Q(200, "cm/s**2")),
        ("m3/h", Q(2000, "l/h")),
    ],
)
def test_a_quantity_is_converted_as_a_difference(units, size):
    knots = signal(steps_at(100), units=units).cn.detect(min_jump=size, noise_sd=size)
    options = json.loads(knots.attrs["cnflow_options"])
    np.testing.assert_allclose([*options["min_jump"], options["noise_sd"]], 2)


def test_a_rate_is_a_size_for_kinks():
    data = signal(steps_at(100), stamps(np.arange(400)), units="l/min")
    for least in (Q(120, "l/min**2"), {1: Q(120, "l/min**2")}):
        options = json.loads(data.cn.detect(min_jump=least).attrs["cnflow_options"])
        np.testing.assert_allclose(options["min_jump"], [0, 2, 0, 0])


@pytest.mark.parametrize("lazy", [False, True])
def test_quantified_data_keeps_its_units(lazy):
    plain = FLEET.assign_coords(time=FLEET["time"].assign_attrs(units="s"))
    data = (plain.chunk(time=150) if lazy else plain).pint.quantify()
    knots = data.cn.detect(min_jump=Q(200, "kPa"))
    xr.testing.assert_identical(knots, plain.cn.detect(min_jump=2))
    xr.testing.assert_identical(data.to_dataset().cn.detect(min_jump=Q(2, "bar")), knots)
    residual = data - data.cn.spline(knots, tolerance=Q(250, "kPa"))
    assert 200 < abs(residual).max().pint.to("kPa").compute().pint.magnitude <= 250
    assert knots.cn.events(Q(2, "min")).sizes["event"] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_jump": Q(2, "m")}, r"in 'm(eter)?'.* 'x\[machine=A,sensor=p\]' \(bar\)"),
        ({"min_jump": {1: Q(2, "bar")}}, r"in 'bar'.*\(bar step-1\)"),
        ({"noise_sd": xr.DataArray(2, attrs={"units": "furlongs?"})}, "in 'furlongs"),
        ({"min_jump": along("sensor", p=1, r=2)}, "nothing for the sensor 'q', only for 'p', 'r'"),
        ({"min_jump": along("probe", p=1)}, "varies along 'probe'"),
        ({"min_jump": xr.DataArray([1], dims="sensor")}, "1 values along 'sensor'"),
        ({"min_jump": xr.Dataset({"y": 1})}, "nothing for 'x', only 'y'"),
        ({"min_jump": along("sensor", p=1, q=-2)}, "min_jump is -2"),
        ({"noise_sd": abs(FLEET)}, "varies along 'time'"),
        ({"min_jump": [1, 2]}, "give a finite number"),
        ({"min_severity": Q(10, "percent")}, "min_severity is"),
    ],
)
def test_wrong_sizes_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        FLEET.cn.detect(**options)


def test_a_channel_without_units_takes_no_quantity():
    with pytest.raises(OptionError, match=r"'y' \(none\)"):
        signal(steps_at(100)).cn.detect(min_jump=Q(5, "degree"))
