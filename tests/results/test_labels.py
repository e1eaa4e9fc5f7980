"""Coordinates along the channels reach the table, its files, and tables that are joined."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback

import cnflow
from cnflow import OptionError, join_knots, open_knots, write_knots
from tests.analysis.signals import fleet, signal, stamps, steps_at
from tests.results.tables import assert_follows_cf

FLEET = fleet()
ROWS = [["A", "p", "north"], ["A", "q", "north"], ["B", "p", "south"], ["B", "q", "south"]]
LABELS = ["machine", "sensor", "site"]


def awkward():
    """Labels of every type, with names that the table has itself, and a variable without them."""
    coords = {
        "channel": [3, 7],
        "lat": ("channel", [48.2, 47.1], {"units": "degrees_north"}),
        "height": ("channel", [2, 10], {"units": "m", "standard_name": "height"}),
        "level": ((), 850.0, {"units": "hPa"}),
        "fitted on": ("channel", np.array(["2020-01-01", "2021-06-01"], "M8[s]")),
        "status": ("channel", np.array(["new", None], object)),
        "spare": ("channel", [True, False]),
        "machine": 12,
        "time": stamps(np.arange(400)),
    }
    values = {"v": (("channel", "time"), steps_at([100, 200])), "w": ("time", steps_at(300))}
    return xr.Dataset(values, coords)


def test_labels_reach_every_table_and_export(tmp_path):
    knots = FLEET.cn.detect()
    assert knots["channel_name"].values[2] == "x[machine=B,sensor=p]"
    cnflow.export_knots(knots, tmp_path / "k.csv")
    cnflow.export_knots(knots, tmp_path / "k.parquet")
    frames = [pd.read_csv(tmp_path / "k.csv"), pd.read_parquet(tmp_path / "k.parquet")]
    tables = [knots, FLEET.cn.peaks(0, 20), FLEET.cn.explain(60), knots.cn.events(by=LABELS)]
    frames += [each.cn.to_dataframe() for each in tables]
    frames.append(FLEET.cn.phases(knots).cn.to_dataframe()[::2])
    for frame in frames:
        assert frame[LABELS].values.tolist() == ROWS


def test_labels_of_any_kind_are_stored_exactly_and_follow_cf(tmp_path):
    knots = awkward().cn.detect()
    np.testing.assert_array_equal(knots["label_channel"], [3, 7, np.nan])
    assert knots["label_status"].values.tolist() == ["new", "", ""]
    assert knots["machine"].values.tolist() == [12] * 3
    tables = [knots, FLEET.cn.detect(), (0 * FLEET).cn.detect(), join_knots([knots])]
    tables.append(FLEET.drop_vars("sensor").cn.detect())
    for i, table in enumerate(tables):
        write_knots(table, tmp_path / f"{i}.nc")
        xr.testing.assert_identical(open_knots(tmp_path / f"{i}.nc"), table)
    assert_follows_cf(list(tmp_path.glob("*.nc")))
    assert open_knots(tmp_path / "0.nc", machine=12).sizes["knot"] == 3
    assert open_knots(tmp_path / "1.nc", machine="B")["sample"].values.tolist() == [220, 300]
    phases = awkward().sel(channel=7).cn.phases(open_knots(tmp_path / "0.nc"))
    assert phases["samples"].values.tolist() == [200, 200, 300, 100]


def test_a_selection_keeps_its_labels(tmp_path):
    knots = FLEET.cn.detect()
    for part in (knots.isel(knot=2), knots.where(knots["sample"] == 220, drop=True)):
        write_knots(part, tmp_path / "k.nc")
        xr.testing.assert_identical(open_knots(tmp_path / "k.nc"), knots.isel(knot=[2]))


def test_lazy_labels_are_computed_with_the_table():
    with Callback(start=lambda _: pytest.fail("something was computed")):
        delayed = FLEET.chunk(machine=1, time=150).cn.detect(compute=False)
    xr.testing.assert_identical(delayed.compute(), FLEET.cn.detect())


@pytest.mark.parametrize("data", [FLEET, awkward(), xr.DataTree.from_dict({"a/b": awkward()})])
def test_the_report_draws_labelled_data(tmp_path, data):
    cnflow.write_report(data.cn.detect(), tmp_path / "r.html", recordings=data)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<path" in page and "No close-up" not in page


def test_tables_of_machines_join_into_the_table_of_the_fleet(tmp_path):
    parts = {name: FLEET.sel(machine=name, drop=True).cn.detect() for name in "AB"}
    labelled = [FLEET.sel(machine=name).cn.detect() for name in "AB"]
    for tables in (parts, labelled):
        write_knots(join_knots(tables), tmp_path / "k.nc")
        knots = open_knots(tmp_path / "k.nc")
        assert knots["channel_index"].values.tolist() == [0, 1, 2, 3]
        xr.testing.assert_identical(FLEET.cn.phases(knots), FLEET.cn.phases(FLEET.cn.detect()))
    assert_follows_cf([tmp_path / "k.nc"])


def test_tables_of_other_times_join_into_one_channel():
    data = signal(steps_at(100) + steps_at(300, seed=1), stamps(np.arange(400)))
    knots = join_knots([data[200:].cn.detect(), data[:200].cn.detect()])
    np.testing.assert_array_equal(knots["time"], data.cn.detect()["time"])
    assert knots["samples_used"].values.tolist() == [400]
    assert (knots["channel_start"], knots["channel_end"]) == (stamps(0), stamps(399))


def test_tables_that_do_not_belong_together_are_refused():
    data = signal(steps_at(100), np.arange(400), units="bar")
    knots, later = data.cn.detect(), data.assign_coords(time=data["time"] + 400)
    wrong = {
        "'y' at the same times": [knots, knots],
        "'y' is in 'bar' and in 'kPa'": [knots, later.assign_attrs(units="kPa").cn.detect()],
        "of one kind": [knots, data.assign_coords(time=stamps(np.arange(400))).cn.detect()],
        "has several machines": {"C": FLEET.cn.detect()},
        "at least one": [],
        "give a list": knots,
    }
    for message, tables in wrong.items():
        with pytest.raises(OptionError, match=message):
            join_knots(tables)
