"""A logger with no patience at all, as a program: PATH JOURNAL_MODE HABIT.

It writes until its input closes. An error ends it with a traceback. Each transaction adds a row,
and puts that row's number into the first row too, so that a torn reading shows.
"""

import select
import sqlite3
import sys

path, mode, habit = sys.argv[1:]


def connected():
    database = sqlite3.connect(path, timeout=0, isolation_level=None)
    database.execute(f"PRAGMA journal_mode = {mode}")
    database.execute("PRAGMA synchronous = OFF")
    return database


database, started = connected(), False
while not select.select([sys.stdin], [], [], 0.002)[0]:
    database.execute("BEGIN IMMEDIATE")
    (number,) = database.execute("SELECT max(rowid) FROM log").fetchone()
    database.execute("INSERT INTO log VALUES (1709251200 + ?1, ?1, NULL)", [number])
    database.execute("UPDATE log SET p = ? WHERE rowid = 1", [number])
    database.execute("COMMIT")
    if habit == "checkpoints" and number % 8 == 0:
        assert not database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
    elif habit == "reopens":
        database.close()
        select.select([sys.stdin], [], [], 0.002)
        database = connected()
    if not started:
        print("writing", flush=True)
        started = True
database.close()
