"""The Parquet table for analytics, and the ids of its knots."""

import re
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from cnflow import open_cycles, open_knots
from cnflow.plant.config import read_plant
from cnflow.plant.publish.derived import refresh_derived
from cnflow.plant.update import update
from tests.plant import frozen
from tests.plant.services import invoke
from tests.plant.site import MACHINE, PERIOD, Site, record
from tests.plant.test_cycles import CLOSING, DATA

TABLE = 'table = "table"\n'
RECORD = record(40_000, [5_000, PERIOD, 30_000], [12_000])


def refreshed(site):
    plant = read_plant(site.toml)
    assert not [failure for each in plant.machines for failure in update(each).failures]
    assert not refresh_derived(plant)
    return pd.read_parquet(site.folder / "table")


def test_it_follows_the_results_and_can_be_made_again(tmp_path):
    site = Site(tmp_path, TABLE + MACHINE.replace("press", "007"))
    site.drop("a.nc", RECORD)
    april, may = np.array(["2024-04-02", "2024-05-02"], "M8[ns]")
    site.drop("between.nc", record(40_000, start=april))  # March's margin ends in it
    site.drop("b.nc", record(9_000, [4_000], start=may))
    rows = refreshed(site).sort_values("knot_id")
    knots = open_knots(site.results).sortby("knot_id")
    for name in ("knot_id", "machine", "time", "jump", "jump_units"):
        np.testing.assert_array_equal(rows[name], knots[name])
    march = (tmp_path / "table/007/2024-03.parquet").stat()

    site.drop("b.nc", record(9_000, start=may))
    fewer = refreshed(site)
    assert len(fewer) == len(rows) - 1
    assert (tmp_path / "table/007/2024-03.parquet").stat().st_mtime_ns == march.st_mtime_ns
    shutil.rmtree(tmp_path / "table")
    shutil.rmtree(site.data)
    assert not refresh_derived(read_plant(site.toml))
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table"), fewer)


def test_ids_stay_when_knots_move_or_their_machine_is_renamed(tmp_path):
    site = Site(tmp_path, TABLE + MACHINE)
    site.drop("a.nc", RECORD.isel(time=slice(13_000)))
    early = refreshed(site).set_index("knot_id")["time"]
    site.drop("b.nc", RECORD.isel(time=slice(13_000, None)))
    site.toml.write_text(TABLE + MACHINE.replace("press", "=mill"))
    later = refreshed(site).set_index("knot_id")
    moves = (later["time"][early.index] - early).abs()
    assert len(early) == 2 and pd.Timedelta(0) < moves.max() < pd.Timedelta("1min")
    assert later.index.is_unique and later["machine"].tolist() == ["=mill"] * 4


def test_machines_with_and_without_dates_share_it(tmp_path):
    site = Site(tmp_path, f'{TABLE}{MACHINE}[[machine]]\nname = "rig"\nsource = "rig.csv"\n')
    site.drop("a.nc", record(3_000, [1_000]))
    record(3_000, [2_000]).to_pandas().to_csv(tmp_path / "rig.csv", index=False)
    rows = refreshed(site).set_index("machine")
    assert rows["time"].isna().tolist() == rows["position"].notna().tolist() == [False, True]
    assert rows["position"]["rig"] == 1_999.5


def test_the_manuals_query(tmp_path, monkeypatch):
    site = Site(tmp_path, TABLE + MACHINE)
    site.drop("a.nc", RECORD)
    refreshed(site)
    manual = (Path(__file__).parents[2] / "docs/integration.md").read_text("utf-8")
    (query,) = re.findall(r"(?s)```sql\n(.*?)```", manual)
    monkeypatch.chdir(tmp_path)
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        rows = database.sql(query).fetchall()
    assert sorted(row[:2] + row[3:4] for row in rows) == [
        ("press", "level", 1),
        ("press", "pressure", 3),
    ]


def test_cycles_and_drift_lie_beside_it(tmp_path):
    site = Site(tmp_path, f"{TABLE}{MACHINE}cycles = true\n")
    site.drop("a.nc", DATA)
    refreshed(site)
    rows, cycles = pd.read_parquet(tmp_path / "table-cycles"), open_cycles(site.results)
    closing = rows[rows["feature"] == CLOSING]["value"]
    np.testing.assert_array_equal(closing, cycles["value"].sel(feature=CLOSING))
    assert CLOSING in pd.read_parquet(tmp_path / "table-drift")["feature_name"].tolist()


def test_export(tmp_path):
    site = Site(tmp_path)
    site.drop("a.nc", RECORD)
    site.run()
    done = invoke("export", site.results, "-o", tmp_path / "all.parquet", "--channel", "pres*")
    assert done.exit_code == 0, done.output
    ids = open_knots(site.results, channel="pressure")["knot_id"].values.tolist()
    assert pd.read_parquet(tmp_path / "all.parquet")["knot_id"].tolist() == ids and len(ids) == 3


def test_dates_are_microseconds_for_spark(tmp_path):
    site = Site(tmp_path, f'table = "table"\n{MACHINE}cycles = true\n')
    frozen.gate()[0][:8_000].to_csv(site.data / "a.csv")
    refreshed(site)
    schemas = [pq.read_schema(path) for path in tmp_path.glob("table*/*/*.parquet")]
    units = [each.unit for schema in schemas for each in schema.types if hasattr(each, "unit")]
    assert units == ["us"] * 8
