import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cnflow import OptionError
from cnflow.results.export import export_knots
from cnflow.results.table import KNOT_VARIABLES
from tests.analysis.signals import stamps, table_of

FORMULAS = ["=cmd(1)", "+1", "-A1", "@SUM(A1)", "\t=1", " =1"]
PLAIN = ['say "a,b"', "a;=b", "T °C", "<script>"]


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_csv_keeps_text_as_text_and_numbers_exact(tmp_path):
    times = stamps(np.arange(10) + 0.25)
    knots = table_of(times, 1, FORMULAS + PLAIN, jump=-1 / 3, jump_units="=K")
    export_knots(knots, tmp_path / "knots.csv")
    rows = read_rows(tmp_path / "knots.csv")
    assert [row["channel_name"] for row in rows] == [f"'{name}" for name in FORMULAS] + PLAIN
    assert rows[0].keys() == KNOT_VARIABLES.keys()
    assert (rows[0]["jump_units"], float(rows[0]["jump"])) == ("'=K", -1 / 3)
    assert rows[0]["time"] == "2026-03-01T08:00:00.250000"


def test_csv_keeps_nanoseconds_and_gives_durations_in_seconds(tmp_path):
    export_knots(table_of(stamps([1e-9]), 0), tmp_path / "a.csv")
    export_knots(table_of(np.array([1500], "timedelta64[ms]"), 0), tmp_path / "b.csv")
    assert read_rows(tmp_path / "a.csv")[0]["time"].endswith("00.000000001")
    assert read_rows(tmp_path / "b.csv")[0]["time"] == "1.5"


def test_parquet_keeps_names_types_and_attributes(tmp_path):
    knots = table_of(stamps([1, 2]), [0, 2], FORMULAS[:2]).assign(machine=("knot", ["m", "n"]))
    export_knots(knots, tmp_path / "knots.parquet")
    frame = pd.read_parquet(tmp_path / "knots.parquet")
    for name in ["machine", *KNOT_VARIABLES]:
        np.testing.assert_array_equal(frame[name], knots[name])
    assert frame.attrs == knots.attrs


@pytest.mark.parametrize(("name", "read"), [("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)])
def test_no_knots_still_give_the_columns(tmp_path, name, read):
    export_knots(table_of(stamps([]), 0), tmp_path / name)
    assert read(tmp_path / name).shape == (0, len(KNOT_VARIABLES))


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(OptionError, match=r"\.csv or \.parquet"):
        export_knots(table_of([1], 0), tmp_path / "knots.xlsx")


@pytest.mark.parametrize(("nanoseconds", "unit"), [(1000, "us"), (1, "ns")])
def test_parquet_has_microseconds_where_they_lose_nothing(tmp_path, nanoseconds, unit):
    times = np.array([nanoseconds, "NaT"], "datetime64[ns]")
    export_knots(xr.Dataset({"start": ("event", times)}), tmp_path / "events.parquet")
    written = pd.read_parquet(tmp_path / "events.parquet")["start"].to_numpy()
    assert written.dtype == f"datetime64[{unit}]"
    np.testing.assert_array_equal(written, times)
