"""Tables come back from users in whatever shape xarray's selections leave them."""

import pandas as pd
import pytest
import xarray as xr

from cnflow import OptionError, export_knots, open_knots, write_knots
from tests.results.tables import example_table

TABLE = example_table()
LAST_KNOT = {
    "where": TABLE.where(TABLE["order"] == 2, drop=True),
    "one row": TABLE.isel(knot=2),
    "by time": TABLE.swap_dims(knot="time").isel(time=[2]),
    "by name": TABLE.set_xindex("channel_name").sel(channel_name="speed"),
}


@pytest.mark.parametrize("way", LAST_KNOT)
def test_a_selection_is_stored_and_exported_as_a_proper_table(tmp_path, way):
    write_knots(LAST_KNOT[way], tmp_path / "knots.nc")
    back = open_knots(tmp_path / "knots.nc")
    xr.testing.assert_identical(back, TABLE.isel(knot=[2]))
    assert back["order"].dtype == TABLE["order"].dtype
    export_knots(LAST_KNOT[way], tmp_path / "knots.csv")
    assert pd.read_csv(tmp_path / "knots.csv")["sample"].tolist() == [2**40]


def test_knots_follow_their_channels_when_those_are_rearranged(tmp_path):
    write_knots(TABLE.isel(channel=[1, 0]), tmp_path / "knots.nc")
    knots = open_knots(tmp_path / "knots.nc", channel="speed")
    assert knots["channel_name"].values.tolist() == ["speed"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.isel(channel=[1]), "has knots of 'Öl <1>', but not its row"),
        (TABLE.isel(channel=[0, 1, 1]), "lists a channel twice"),
        (TABLE.where(TABLE["order"] == 2), "drop=True"),
        (TABLE.where(TABLE["order"] == 3, drop=True), r"knots\.isel"),
    ],
)
def test_a_table_that_has_lost_its_sense_is_not_stored(tmp_path, table, message):
    with pytest.raises(OptionError, match=message):
        write_knots(table, tmp_path / "knots.nc")
    assert not list(tmp_path.iterdir())
