"""SQLite databases. Their plain tables, or a view that is asked for, are read from a copy."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import pyarrow as pa

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.convert.tables import table_tracks
from cnflow.readers.locate.snapshot import Snapshot
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import AmbiguousDatesError, Reading
from cnflow.readers.spelling.names import is_tag_name, is_time_name, key_of
from cnflow.readers.table import SAMPLE_ROWS, Header, Table
from cnflow.readers.tracks import Track

# For a copy, which is of no use after a crash, and whose schema may come from anywhere.
PRAGMAS = ("PRAGMA trusted_schema = OFF", "PRAGMA synchronous = OFF", "PRAGMA query_only = ON")
_CELLS_AT_ONCE = 2**19
_TABLES = r"""SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0
    AND name NOT LIKE 'sqlite\_%' ESCAPE '\'"""


def read_sqlite(reading: Reading) -> list[Track]:
    with closing(Snapshot(reading.path)) as copy, closing(sqlite3.connect(copy.path)) as database:
        database.text_factory = lambda data: data.decode(errors="replace")
        for pragma in PRAGMAS:
            database.execute(pragma)
        return _all_tracks(database, reading)


def _all_tracks(database: sqlite3.Connection, reading: Reading) -> list[Track]:
    names = [name for (name,) in database.execute(_TABLES)]
    asked = reading.options.table or reading.options.sheet
    if asked is not None and not _columns(database, asked):
        raise InputError(f"it has no table {asked!r}, but the tables are {listed(names, 20)}")
    found, failures = {}, {}
    lists = {
        other for name in names for other, _, _ in _references(database, name) if other != name
    }
    for name in [asked] if asked else [name for name in names if name not in lists] or names:
        try:
            found[name] = _tracks(database, name, reading)
        except InputError as error:
            failures[name] = type(error)(
                f"in the table {name!r}, {error}; or choose one with {how_to_give('table', 'NAME')}"
            )
            # A table of settings or of events has no samples to lose.
            has_times = any(is_time_name(column) for column, _, _ in _columns(database, name))
            wordy = any(s in str(error) for s in ("no column of numbers", "but the columns are"))
            if (has_times and not wordy) or isinstance(error, AmbiguousDatesError):
                raise failures[name] from None
    found = {name: tracks for name, tracks in found.items() if tracks}
    if not found:
        for failure in failures.values():
            raise failure
        return []
    sizes = {name: sum(map(len, tracks)) for name, tracks in found.items()}
    timed = [name for name, tracks in found.items() if tracks[0].time is not None]
    chosen = [name for name in timed if sizes[name] > 2] or [max(sizes, key=sizes.__getitem__)]
    if asked is None and (others := [name for name in names if name not in chosen]):
        option = how_to_give("table", "NAME")
        reading.note(f"skipped tables with no samples in time: {listed(others)}; see {option}")
    channels = [(name, c) for name in chosen for track in found[name] for c in track.channels]
    uses = Counter(channel.name for _, channel in channels)
    for name, channel in channels:
        channel.name = channel.name if uses[channel.name] == 1 else f"{name}.{channel.name}"
    return [track for name in chosen for track in found[name]]


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _columns(database: sqlite3.Connection, table: str) -> list[tuple[str, str, int]]:
    """The name, the type and the place in the primary key of each."""
    query = "SELECT name, type, pk FROM pragma_table_xinfo(?) WHERE hidden != 1"  # generated too
    return database.execute(query, [table]).fetchall()


def _tracks(database: sqlite3.Connection, table: str, reading: Reading) -> list[Track]:
    columns = _columns(database, table)
    keys = [name for name, kind, place in columns if place]
    counts_rows = len(keys) == 1 and key_of(keys[0]) in ("id", "rowid", "index")
    unused = set(keys if counts_rows else ()) - {reading.options.time}
    names = [name for name, kind, _ in columns if kind.upper() != "BLOB" and name not in unused]
    if not names:
        return []
    lookups = _lookups(database, table)

    def pieces() -> Iterator[pa.Table]:
        chosen = ", ".join(map(_quoted, names))
        rows = database.execute(f"SELECT {chosen} FROM {_quoted(table)} NOT INDEXED")
        while some := rows.fetchmany(max(SAMPLE_ROWS, _CELLS_AT_ONCE // len(names))):
            own = zip(names, zip(*some, strict=True), strict=True)
            yield pa.table([as_arrow(cells, lookups.get(name)) for name, cells in own], names)

    return table_tracks(Table(Header(names), pieces), reading)


def _references(database: sqlite3.Connection, table: str) -> list[tuple[str, str, str | None]]:
    query = 'SELECT "table", "from", "to" FROM pragma_foreign_key_list(?)'
    return database.execute(query, [table]).fetchall()


def _lookups(database: sqlite3.Connection, table: str) -> dict[str, dict[Any, str]]:
    """For each column that refers to a table of tags: their names, by their numbers."""
    found = {}
    for other, column, target in _references(database, table):
        columns = _columns(database, other)
        target = target or next((name for name, _, place in columns if place), None)
        texts = [name for name, kind, _ in columns if "INT" not in kind.upper() and name != target]
        if target and (label := next(filter(is_tag_name, texts), None)):
            pairs = f"SELECT {_quoted(target)}, {_quoted(label)} FROM {_quoted(other)}"
            found[column] = dict(database.execute(pairs))
    return found


def as_arrow(cells: tuple[Any, ...], lookup: dict[Any, str] | None) -> pa.Array:
    """Any cell may have any type."""
    cells = cells if lookup is None else tuple(lookup.get(cell) or cell for cell in cells)
    types = set(map(type, cells)) - {type(None)}
    if types in ({int}, {float}, {str}):
        return pa.array(cells)
    return pa.array(
        ["" if c is None or isinstance(c, bytes) else str(c) for c in cells], pa.string()
    )
