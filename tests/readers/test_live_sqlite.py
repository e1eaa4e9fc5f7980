"""Reading a SQLite file never gets in its writer's way, and gives only what was committed."""

import errno
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from cnflow import CnflowError, open_recording
from cnflow.readers.locate import snapshot

ROWS = 3_000
QUERY = "SELECT time, p FROM log"
WAYS = {
    "path": lambda path: open_recording(path),
    "url": lambda path: open_recording(f"sqlite:///{path}", query=QUERY),
    "uri": lambda path: open_recording(f"sqlite:///file:{path}?mode=ro&uri=true", query=QUERY),
}
SPILL = "PRAGMA cache_size = 1; BEGIN; UPDATE log SET p = -1"  # which writes before the commit


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A database of many blocks. No copy of it may be left afterwards."""
    for name in ("logger", "scratch"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    with closing(sqlite3.connect(path := tmp_path / "logger/log.db")) as database, database:
        database.execute("CREATE TABLE log (time REAL, p REAL, padding BLOB)")
        rows = ((1709251200 + i, i or ROWS - 1) for i in range(ROWS))
        database.executemany("INSERT INTO log VALUES (?, ?, zeroblob(900))", rows)
    yield path
    assert not list((tmp_path / "scratch").iterdir())


def committed_rows(path, way):
    values = WAYS[way](path)["p"].values
    np.testing.assert_array_equal(values, [len(values) - 1, *range(1, len(values))])
    return len(values)


def elsewhere(path, script):
    """Run SQL in another process, which then dies with no time to tidy up."""
    program = (
        "import os, sqlite3, sys; database = sqlite3.connect(sys.argv[1], timeout=0); "
        "database.executescript(sys.argv[2]); os._exit(0)"
    )
    command = [sys.executable, "-IS", "-c", program, path, f"PRAGMA synchronous = OFF; {script}"]
    return subprocess.run(command, capture_output=True, text=True).stderr


def contents(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


@pytest.mark.parametrize(
    ("mode", "habit"),
    [
        *((mode, "stays") for mode in ("DELETE", "PERSIST", "MEMORY", "WAL")),
        *(("WAL", habit) for habit in ("checkpoints", "reopens")),
    ],
)
def test_a_logger_at_work_is_never_refused(path, monkeypatch, mode, habit):
    monkeypatch.setattr(snapshot, "_STRICT_SECONDS", 0)  # as for a file too large for any pause
    monkeypatch.setattr(snapshot, "PATIENCE", 60)
    command = [sys.executable, "-IS", Path(__file__).with_name("sqlite_logger.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, path, mode, habit], **pipes) as logger:
        assert logger.stdout.readline()
        counts = [committed_rows(path, way) for way in WAYS]
    assert logger.returncode == 0
    assert counts[0] > ROWS and counts == sorted(counts)


def test_commits_in_the_middle_of_every_pass(path, monkeypatch):
    monkeypatch.setattr(snapshot, "_STRICT_SECONDS", 0)
    read = snapshot._read

    def read_then_commit(file, start, length):
        data = read(file, start, length)
        if length == snapshot._RUN:
            (number,) = logger.execute("SELECT count(*) FROM log").fetchone()
            logger.execute("INSERT INTO log VALUES (1709251200 + ?1, ?1, zeroblob(900))", [number])
            logger.execute("UPDATE log SET p = ? WHERE rowid = 1", [number])
            logger.commit()
        return data

    monkeypatch.setattr(snapshot, "_RUN", 8 * snapshot._BLOCK)
    monkeypatch.setattr(snapshot, "_read", read_then_commit)
    with closing(sqlite3.connect(path, timeout=0)) as logger:
        logger.execute("PRAGMA synchronous = OFF")
        assert committed_rows(path, "path") > ROWS


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "script",
    [
        "PRAGMA journal_mode = WAL",
        f"PRAGMA journal_mode = WAL; DELETE FROM log WHERE p = {ROWS}; {SPILL}",
        SPILL,
    ],
    ids=["closed", "crashed in WAL mode", "crashed with a journal"],
)
def test_what_a_logger_has_left_stays_as_it_is(path, way, script):
    """Any file that cnflow made there would belong to its account, and lock the logger out."""
    assert not elsewhere(path, f"INSERT INTO log VALUES (0, {ROWS}, NULL)" * ("DELETE" in script))
    assert not elsewhere(path, script)
    before, made = contents(path.parent), path.parent.stat().st_mtime_ns
    (link := path.parent.with_name("link.db")).symlink_to(path)
    assert committed_rows(link, way) == ROWS
    assert contents(path.parent) == before and path.parent.stat().st_mtime_ns == made


@pytest.mark.parametrize("way", WAYS)
def test_a_writer_in_this_process_keeps_its_locks(path, way):
    with closing(sqlite3.connect(path, isolation_level=None)) as logger:
        logger.executescript("PRAGMA synchronous = OFF; BEGIN; UPDATE log SET p = 0 WHERE p = 9")
        assert committed_rows(path, way) == ROWS
        assert "locked" in elsewhere(path, "BEGIN IMMEDIATE")


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, a process cannot see its own locks")
def test_a_half_written_file_with_no_journal_is_not_read(path, monkeypatch):
    monkeypatch.setattr(snapshot, "PATIENCE", 0.05)
    monkeypatch.setattr("cnflow.storage.urls._DELAYS", ())
    with closing(sqlite3.connect(path, isolation_level=None)) as logger:
        logger.executescript(f"PRAGMA journal_mode = MEMORY; {SPILL}")
        with pytest.raises(OSError, match="no pause") as caught:
            WAYS["path"](path)
        assert caught.value.errno == errno.EBUSY
        with pytest.raises(CnflowError, match=r"cannot reach .*no pause"):
            WAYS["url"](path)
