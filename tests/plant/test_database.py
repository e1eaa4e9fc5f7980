"""Sources in a real PostgreSQL."""

import gc
import sqlite3
from contextlib import closing
from uuid import uuid4

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cnflow import InputError, open_recording
from cnflow.readers.locate import snapshot
from tests.plant.services import free_port, invoke
from tests.plant.site import PERIOD, Site, from_scratch, record, samples_of
from tests.stores import SECRET, Line, connection, postgresql

STEPS = [5_000, PERIOD, 30_000, 50_000]
RECORD = record(60_000, STEPS).drop_attrs()
FRAME = RECORD.to_pandas().reset_index()
WIDE = "time timestamp, pressure float8, level float8"


@pytest.fixture(scope="module")
def port():
    with postgresql() as port:
        yield port


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return from_scratch(tmp_path_factory.mktemp("local"), RECORD)


class Historian(Site):
    """A plant that reads a table of its own, at the end of `line`."""

    def __init__(self, folder, line, owner):
        self.line, self.sql, self.table = line, owner.execute, f"t{uuid4().hex}"
        self.url = f"postgresql://cnflow:${{PASSWORD}}@127.0.0.1:{line.port}/postgres"
        self._owner = owner
        machine = f'[[machine]]\nname = "press"\nsource = "{self.url}"\ntable = "{self.table}"\n'
        super().__init__(folder, machine)

    def insert(self, frame, columns=WIDE):
        self.sql(f"CREATE TABLE IF NOT EXISTS {self.table} ({columns})")
        with self._owner.cursor().copy(f"COPY {self.table} FROM STDIN (FORMAT csv)") as copy:
            copy.write(frame.to_csv(index=False, header=False))


@pytest.fixture
def site(tmp_path, port, monkeypatch):
    monkeypatch.setenv("PASSWORD", SECRET)
    monkeypatch.setattr("cnflow.storage.urls._DELAYS", (0.01, 0.01))
    with Line(port) as line, connection(port) as owner:
        yield Historian(tmp_path, line, owner)


def long(frame):
    return frame.melt("time", var_name="tag").sample(frac=1, random_state=0)


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_only_new_rows_are_fetched_and_removed_ones_keep_their_knots(site, expected, shape):
    def insert(rows):
        if shape == "wide":
            site.insert(FRAME[rows])
        else:
            site.insert(long(FRAME[rows]), "time timestamptz, tag text, value numeric")

    site.sql("SET timezone = 'UTC'")
    insert(slice(48_000))
    assert site.run().new_knots == 3
    whole, site.line.received = site.line.received, 0
    site.sql(f"DELETE FROM {site.table} WHERE time < '2024-03-01 09:00'")
    insert(slice(48_000, 51_000))
    assert site.run().new_knots == 1
    assert site.line.received < whole / 2
    insert(slice(51_000, None))
    assert site.run().withdrawn_knots == 0
    assert site.run().periods_written == 0
    xr.testing.assert_allclose(site.knots(channel="pressure")["jump"], expected["jump"])
    assert samples_of(site.knots(), "pressure") == STEPS


def test_late_rows_count_however_late_they_are(site, expected):
    late = FRAME.index.isin([*range(4_800, 5_500), *range(49_800, 50_500)])
    site.insert(FRAME[~late])
    site.run()
    site.insert(FRAME[late])
    site.run()
    xr.testing.assert_allclose(site.knots(), expected)
    assert site.run().files_read == 2  # the newest stretch, and the look-back


def test_rows_that_are_changed_in_place_count_within_the_look_back_or_after_a_backfill(site):
    wrong = FRAME.index.isin([*range(2_000, 2_500), *range(55_000, 55_500)])
    site.toml.write_text(site.toml.read_text() + 'look_back = "4h"\n')
    site.insert(FRAME.assign(pressure=FRAME["pressure"] + 50 * wrong))
    assert site.run().knots == 8
    site.sql(f"UPDATE {site.table} SET pressure = pressure - 50 WHERE pressure > 25")
    assert site.run().knots == 6
    site.run(redo=(None, "2024-03-01T03:00"))
    assert samples_of(site.knots(), "pressure") == STEPS


@pytest.mark.parametrize("first", [-90_000, 0])
def test_elapsed_time_as_an_interval(site, first):
    frame = FRAME.assign(time=[f"{first + i} seconds" for i in FRAME.index])
    for rows in (frame[:25_000], frame[25_000:]):
        site.insert(rows, "time interval, pressure float8, level float8")
        site.run()
    np.testing.assert_allclose(site.knots()["time"], np.add(STEPS, first - 0.5), atol=0.5)


@pytest.mark.parametrize("first", [1_709_251_200, 1_709_251_200.25])
def test_sqlite_with_whole_and_fractional_times(tmp_path, first):
    path = tmp_path / "log.db"
    site = Site(
        tmp_path, f'[[machine]]\nname = "press"\nsource = "sqlite:///{path}"\ntable = "t"\n'
    )
    frame = FRAME.assign(time=first + FRAME.index / 4)
    for rows in (frame[:25_001], frame[25_001:]):
        with closing(sqlite3.connect(path)) as database:
            rows.to_sql("t", database, index=False, if_exists="append", dtype={"time": "NUMERIC"})
        site.run()
    assert samples_of(site.knots(), "pressure") == STEPS


@pytest.mark.parametrize("pieces", [1, float("inf")], ids=["once", "for good"])
def test_a_connection_cut_among_the_rows(site, expected, pieces):
    site.insert(FRAME[:25_000])
    site.run()
    site.insert(FRAME[25_000:])
    dropped = site.line.cut_at(b"2024-03-01 12:34:5", pieces=pieces)
    failures = site.attempt().failures
    assert dropped and len(failures) == (pieces > 1)
    assert all("cannot reach postgresql://cnflow:***@" in each for each in failures)
    assert samples_of(site.knots(), "pressure")[:2] == STEPS[:2]
    site.line.mend()
    site.run()
    xr.testing.assert_allclose(site.knots(), expected)


def test_local_times_across_the_autumn_change(site):
    data = record(30_000, [3_000, 9_000, 25_000], start=np.datetime64("2024-10-26T20:00", "ns"))
    frame = data.to_pandas().tz_localize("UTC").tz_convert("Europe/Berlin").tz_localize(None)
    site.toml.write_text(site.toml.read_text() + 'timezone = "Europe/Berlin"\n')
    site.insert(frame.reset_index())
    outcome = site.run()
    true = data["time"].values[[3_000, 9_000, 25_000]]
    assert site.knots().sizes["knot"] == 3, outcome.notes
    assert (abs(site.knots()["time"].values - true) < np.timedelta64(2, "s")).all()


def test_a_query_and_odd_names(site):
    odd = 'p"; DROP TABLE x; --:a%s'
    site.insert(FRAME[:8_000], 'time timestamp, "p""; DROP TABLE x; --:a%s" float8, level float8')
    data = open_recording(site.url, table=site.table)
    np.testing.assert_array_equal(data[odd], FRAME["pressure"][:8_000])
    query = f"SELECT time, level::float8 * 2 AS twice FROM {site.table} WHERE 'a:b%' LIKE 'a%';"
    twice = open_recording(site.url, query=query)["twice"]
    np.testing.assert_array_equal(twice, 2 * FRAME["level"][:8_000])
    done = invoke("detect", site.url, "--table", site.table)
    assert done.exit_code == 0 and "1 knot" in done.output


def test_nothing_is_written(site):
    site.insert(FRAME[:100])
    site.sql(f"CREATE SEQUENCE {site.table}_n")
    with pytest.raises(InputError, match="read-only"):
        open_recording(site.url, query=f"SELECT time, nextval('{site.table}_n') FROM {site.table}")


def test_faults_are_named_and_the_password_is_not(site, monkeypatch):
    site.insert(FRAME[:8_000])
    site.run()
    sound = site.toml.read_text()
    for old, new, cause in [
        ("${PASSWORD}", "hunter2", "password authentication failed"),
        ("${PASSWORD}", "hunter2@x", "write an @"),
        (str(site.line.port), str(free_port()), "cannot reach"),
        (site.table, "absent", "has no table 'absent'"),
        ("table =", 'time = "stamp"\ntable =', "has no column 'stamp', but"),
        ("postgresql", "nosql", "no known store or database"),
    ]:
        site.toml.write_text(sound.replace(old, new))
        (failure,) = site.attempt().failures
        assert cause in failure and "hunter2" not in failure
        assert samples_of(site.knots(), "pressure") == STEPS[:1]
    assert not any(b"hunter2" in e.read_bytes() for e in site.results.rglob("*") if e.is_file())


def test_sqlite_with_times_as_text_is_copied_once_in_a_run(tmp_path, expected, monkeypatch):
    path = tmp_path / "log.db"
    site = Site(
        tmp_path, f'[[machine]]\nname = "press"\nsource = "sqlite:///{path}"\ntable = "t"\n'
    )
    assert site.attempt().failures and not path.exists()
    copies, copy = [], snapshot._copy
    monkeypatch.setattr(snapshot, "_copy", lambda *ends: copies.append(ends[1]) or copy(*ends))
    for rows in (FRAME[:25_000], FRAME[25_000:]):
        with closing(sqlite3.connect(path)) as database:
            pd.DataFrame(rows).to_sql("t", database, index=False, if_exists="append")
        assert site.run().files > 1
    gc.collect()
    assert len(copies) == 2 and not any(each.exists() for each in copies)
    xr.testing.assert_allclose(site.knots(), expected)
