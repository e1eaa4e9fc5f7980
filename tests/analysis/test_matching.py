"""One table serves any part of its data, and no channel gets another's knots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnflow
from cnflow import InputError
from cnflow.results.labels import label_names
from tests.analysis.signals import fleet, signal, stamps, steps_at

FLEET = fleet()
PARTS = {
    "one machine": (lambda x: x.sel(machine="B"), [220, 300]),
    "one channel": (lambda x: x.sel(machine="B", sensor="p"), [220]),
    "transposed": (lambda x: x.transpose("sensor", "time", "machine"), [60, 220, 140, 300]),
    "reversed": (lambda x: x.sel(machine=["B", "A"], sensor="q"), [300, 140]),
    "by site": (lambda x: x.swap_dims(machine="site").sel(site=["south"]), [220, 300]),
    "stacked": (lambda x: x.stack(tag=["sensor", "machine"]), [60, 220, 140, 300]),
    "lazy": (lambda x: x.chunk(machine=1).sel(sensor="p"), [60, 220]),
}


def borders(data, table):
    phases = data.cn.phases(table)
    return np.ceil(phases["start"].values[phases["phase_number"] > 0]).tolist()


def names_only(knots):
    """As a plant and earlier releases store it."""
    labels = label_names(knots)
    return knots.drop_vars([*labels, *(f"channel_{name}" for name in labels)])


@pytest.mark.parametrize("name", ["x", None])
@pytest.mark.parametrize("way", PARTS)
def test_a_table_serves_any_part(way, name):
    select, expected = PARTS[way]
    data = FLEET.rename(name)
    knots, part = data.cn.detect(), select(data)
    assert borders(part, knots) == borders(part, names_only(knots)) == expected
    xr.testing.assert_allclose(part.cn.spline(knots), select(data.cn.spline(knots)))


def test_a_plot_of_a_part_has_its_own_knots_and_profile():
    part = FLEET.sel(machine=["B"]).transpose("sensor", "time", "machine")
    axes = part.cn.plot(FLEET.cn.detect(), profile=FLEET.cn.profile(0, 20))
    assert [np.ceil(ax.lines[-1].get_xdata()).tolist() for ax in axes[::3]] == [[220], [300]]
    x, y = axes[1].lines[0].get_data()
    assert x[np.nanargmin(y)] == 219.5
    plt.close("all")


def test_labels_may_be_spelt_in_any_way():
    for labels in (["a,b", "c]"], [1.0, 2.5], pd.to_datetime(["2024-01-01", "2024-01-02"])):
        for data in (FLEET, FLEET.sel(sensor="p").rename(None)):
            data = data.assign_coords(machine=labels)
            assert borders(data.isel(machine=1), data.cn.detect(dim="time"))[0] == 220


def test_without_labels_only_the_whole_dimension_is_matched():
    data = FLEET.drop_vars(["machine", "site"])
    knots = data.cn.detect()
    assert borders(data.sel(sensor="q"), knots) == [140, 300]
    pairs = [
        (data.isel(machine=[1]), knots),
        (data.isel(machine=[1]), names_only(knots)),
        (data, data.isel(machine=[1]).cn.detect()),
        (data.assign_coords(machine=[1, 2]), knots),
    ]
    for part, table in pairs:
        with pytest.raises(InputError, match=r"along 'machine'.*assign_coords"):
            part.cn.phases(table)


def test_labels_that_do_not_match_are_named():
    knots, of_a = FLEET.cn.detect(), FLEET.sel(machine="A").cn.detect()
    wrong = {
        "no machine 'C', only 'A', 'B'": (FLEET.assign_coords(machine=["C", "D"]), knots),
        "no machine 'B', only 'A'": (FLEET.sel(machine="B"), of_a),
        "'x' has a machine, but the data does not say": (FLEET.sel(machine="B", drop=True), knots),
        "could be 'x.machine=A": (FLEET, FLEET.sel(machine="A", drop=True).cn.detect()),
        "several machines": (FLEET.sel(machine="B", drop=True), knots.cn.events()),
        "no machine 'E'": (FLEET.assign_coords(machine=["E", "F"]), knots.cn.events()),
    }
    for message, (data, table) in wrong.items():
        with pytest.raises(InputError, match=message):
            data.cn.phases(table)


def test_of_a_plants_table_one_machines_knots_may_be_chosen():
    data = signal(steps_at(100))
    knots = cnflow.join_knots({"A": data.cn.detect(), "B": signal(steps_at(200)).cn.detect()})
    knots["machine"].attrs = {}
    assert borders(data, knots.isel(knot=knots["machine"] == "B")) == [200]
    assert borders(data.assign_coords(machine="A"), knots) == [100]


def two_clocks():
    fast = signal(steps_at(100), stamps(np.arange(400)), "p", units="bar")
    slow = signal(steps_at(60, 150), stamps(3 * np.arange(150)), "p")
    nodes = {"line/fast": fast.to_dataset(), "line/slow": slow.to_dataset()}
    return xr.DataTree.from_dict(nodes | {"notes": xr.Dataset({"gain": ("point", [1.0, 2.0])})})


def test_a_trees_nodes_keep_their_own_clocks():
    tree = two_clocks()
    knots = cnflow.detect(tree)
    assert knots["channel_id"].values.tolist() == ["line/fast/p", "line/slow/p"]
    assert knots["node"].values.tolist() == ["line/fast", "line/slow"]
    np.testing.assert_array_equal(knots["time"], stamps([99.5, 178.5]))
    xr.testing.assert_identical(tree.chunk({"time": 70}).cn.detect(), knots)
    assert tree.cn.explain(stamps(178))["reported"].values.tolist() == [False, True]
    assert tree.cn.peaks(0, 20)["sample"].values.tolist() == [100, 60]
    assert tree.cn.phases(knots)["samples"].values.tolist() == [100, 300, 60, 90]
    for part in (tree, tree["line"], tree["line/slow"]):
        path = tree["line/slow"].relative_to(part)
        assert 0.8 < (part[path]["p"] - part.cn.spline(knots)[path]["p"]).std() < 1.2
        assert part.cn.assign_phases(knots)[path]["phase"].sum() == 90
    assert [ax.get_xlabel() for ax in tree.cn.plot(knots)] == ["", "time"]
    plt.close("all")


def test_a_nodes_variable_needs_its_node_only_if_it_has_a_namesake():
    tree = two_clocks()
    slow = tree["line/slow"].to_dataset()
    assert slow.cn.phases(tree["line/slow"].cn.detect())["samples"].values.tolist() == [60, 90]
    with pytest.raises(InputError, match=r"assign_coords\(node='line/fast'\)"):
        slow.cn.phases(tree.cn.detect())
    assert slow.assign_coords(node="line/slow").cn.phases(tree.cn.detect())["samples"][0] == 60


@pytest.mark.parametrize("zone", ["Europe/Vienna", "+05:30"])
def test_the_zone_survives(zone):
    time = pd.date_range("2026-07-01 08:00", periods=400, freq="min", tz=zone)
    data = signal(steps_at(100), time)
    knots = data.cn.detect()
    for table in (knots, data.cn.peaks(0, 20), knots.cn.events(), data.cn.phases(knots)):
        frame = table.cn.to_dataframe()
        assert f"{frame.get('time', frame.get('start')).iloc[-1]:%H:%M}" == "09:39"
    for each in (data, data.to_dataset()):
        assert (each - each.cn.spline(knots)).indexes["time"].equals(time)
    assert data.cn.assign_phases(knots).indexes["time"].equals(time)
    ax = data.cn.plot(knots)
    assert ax.get_xlabel() == f"time [{zone}]"
    assert ax.get_xticklabels()[0].get_text() == "08:00"
    plt.close("all")
