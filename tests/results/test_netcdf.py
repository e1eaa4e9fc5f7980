import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from cnflow import InputError, OptionError, open_knots, write_knots
from cnflow.storage.atomic import replacing
from tests.results.tables import AXES, assert_follows_cf, example_table

FORMAT_1 = Path(__file__).with_name("format-1")


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("axis", AXES)
def test_round_trip_is_exact(tmp_path, axis, rows):
    table = example_table(axis, rows)
    write_knots(table, tmp_path / "knots.nc")
    write_knots(open_knots(tmp_path / "knots.nc"), tmp_path / "knots.nc")
    back = open_knots(tmp_path / "knots.nc")
    xr.testing.assert_identical(back, table)
    for name, variable in table.variables.items():
        assert back[name].dtype.kind == variable.dtype.kind
        assert variable.dtype.kind == "U" or back[name].dtype == variable.dtype


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("axis", ["datetime", "nanoseconds", "timedelta", "number", "minutes"])
def test_opens_in_plain_xarray(tmp_path, axis, rows):
    table = example_table(axis, rows)
    write_knots(table, tmp_path / "knots.nc")
    with warnings.catch_warnings(action="error"):
        plain = xr.load_dataset(tmp_path / "knots.nc")
    xr.testing.assert_equal(plain, table)
    assert len(plain.drop_dims("channel").to_dataframe()) == rows


def test_passes_the_cf_checker(tmp_path):
    for axis, rows in [
        ("datetime", 0),
        *((axis, 3) for axis in ("nanoseconds", "timedelta", "number")),
    ]:
        write_knots(example_table(axis, rows), tmp_path / f"{axis}-{rows}.nc")
    assert_follows_cf(list(tmp_path.glob("*.nc")))


def test_format_1_stays_readable():
    """These files were written by the first release. Never write them again."""
    knots = open_knots(FORMAT_1 / "knots.nc")
    xr.testing.assert_equal(knots[list(example_table().data_vars)], example_table())
    plant = open_knots(FORMAT_1 / "results")
    assert plant["machine"].values.tolist() == ["press"] * 2
    assert plant["sample"].values.tolist() == [5_000, 30_000]
    assert plant["time"].values[1] == np.datetime64("2024-03-01T08:19:59.5")
    assert plant["samples_used"].values.tolist() == [40_000] * 2


def test_the_format_page_names_every_variable_and_flag():
    page = (Path(__file__).parents[2] / "docs/result-format.md").read_text("utf-8")
    table = example_table()
    assert [name for name in table.variables if f"`{name}`" not in page] == []
    flags = table["quality"].attrs
    for mask, name in zip(flags["flag_masks"], flags["flag_meanings"].split(), strict=True):
        assert f"| {mask} | `{name}` |" in page


def test_added_columns_are_kept(tmp_path):
    table = example_table()
    table = table.assign(checked=table["order"] > 0, note=("knot", ["a", "b", ""]))
    write_knots(table, tmp_path / "new" / "folder" / "knots.nc")
    xr.testing.assert_identical(open_knots(tmp_path / "new" / "folder" / "knots.nc"), table)


def test_a_newer_format_is_refused_by_name(tmp_path):
    write_knots(example_table().assign_attrs(cnflow_format_version=3), tmp_path / "future.nc")
    with pytest.raises(InputError, match=r"future\.nc has format version 3.*upgrade"):
        open_knots(tmp_path / "future.nc")


def test_other_files_are_refused_by_name(tmp_path):
    (tmp_path / "text.nc").write_text("time,value\n")
    xr.Dataset({"pressure": ("time", [1.0])}).to_netcdf(tmp_path / "recording.nc")
    causes = {"text": "cannot be read", "recording": "not a knot table", "absent": "no such"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=rf"{name}\.nc.*{cause}"):
            open_knots(tmp_path / f"{name}.nc")
    with pytest.raises(OptionError, match="not a knot table"):
        write_knots(xr.Dataset(), tmp_path / "knots.nc")
    with pytest.raises(OptionError, match="use export_knots"):
        write_knots(example_table(), tmp_path / "knots.csv")


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    write_knots(example_table(), "~/knots.nc")
    assert list(tmp_path.rglob("*.nc")) == [tmp_path / "home/knots.nc"]
    xr.testing.assert_identical(open_knots("~/knots.nc"), example_table())


@pytest.mark.parametrize("start", ["01.03.2024", "3/1/2024", "today"])
def test_a_date_to_select_by_begins_with_its_year(start):
    assert open_knots(FORMAT_1 / "knots.nc", start="2024/03/02").sizes["knot"] == 1
    with pytest.raises(OptionError, match="such as 2024-03-01"):
        open_knots(FORMAT_1 / "knots.nc", start=start)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "page.html"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(path) as temporary:
        temporary.write_text("half")
        raise ZeroDivisionError
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
