"""A table or a query in a SQL database. Values are bound, names quoted, and nothing is written."""

import errno
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

import pandas as pd
import pyarrow as pa
import sqlalchemy as sql
from sqlalchemy.exc import DBAPIError, InterfaceError, NoSuchModuleError, OperationalError

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.convert.tables import table_tracks
from cnflow.readers.formats.sqlite import PRAGMAS, as_arrow
from cnflow.readers.limits import check_columns
from cnflow.readers.locate.files import size_in
from cnflow.readers.locate.snapshot import Snapshot
from cnflow.readers.options import NONE, ReadOptions, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.names import is_tag_name, is_time_name, key_of
from cnflow.readers.table import SAMPLE_ROWS, Header, Schema, Table, stated
from cnflow.readers.tracks import Track
from cnflow.storage.urls import CONNECT_SECONDS, Url

_CELLS_AT_ONCE, _CELL_BYTES = 2**19, 8
_REFUSED = re.compile(r"(?i)password|authenticat|denied|login|not exist|no such|syntax|open data")
_SORTS_AS_TIME = r"\d{4}[-/.]?\d\d[-/.]?\d\d[ T]?\d\d"
_KEPT_ALIVE = {"keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3}
T = TypeVar("T")


def querying(url: Url, options: ReadOptions, action: Callable[["Rows"], T]) -> T:
    """`action` within one connection; from the start again, if that is lost."""

    def attempt() -> T:
        with ExitStack() as copies, _engine(url, copies).connect() as connection:
            if connection.dialect.name == "postgresql":
                connection.execution_options(postgresql_readonly=True)
                connection.execute(sql.text("SET LOCAL lock_timeout = '10s'"))
            elif connection.dialect.name == "sqlite":
                for pragma in PRAGMAS:
                    connection.execute(sql.text(pragma))
            return action(Rows(connection, url, options))

    return url.reaching(attempt, _is_passing)


def _is_passing(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.EBUSY
    lost = isinstance(error, OperationalError | InterfaceError)
    return lost and isinstance(error, DBAPIError) and not _REFUSED.search(str(error.orig))


def _engine(url: Url, copies: ExitStack) -> sql.Engine:
    address = sql.make_url(re.sub(r"^postgres(ql)?:", "postgresql+psycopg:", url.text))
    if "@" in (address.host or ""):  # the rest of the password would be shown as the host
        raise InputError(f"{url}: write an @ in a password as %40, or give it as ${{VARIABLE}}")
    kind, arguments = address.get_backend_name(), {}
    if kind == "sqlite":
        address = address.set(database=str(_snapshot(url, address, copies).path), query={})
    elif "psycopg" in address.drivername or kind in ("mysql", "mariadb"):
        arguments = {"connect_timeout": CONNECT_SECONDS}
        arguments |= _KEPT_ALIVE if kind == "postgresql" else {}
    try:
        given = {key: value for key, value in arguments.items() if key not in address.query}
        return sql.create_engine(address, poolclass=sql.NullPool, connect_args=given)
    except NoSuchModuleError:
        raise InputError(f"{url}: {url.scheme}:// is no known store or database") from None
    except ImportError as error:
        package = '".[postgresql]" in your clone of cnflow' if kind == "postgresql" else error.name
        raise InputError(f"{url} needs a driver; run pip install {package}") from None


def _snapshot(url: Url, address: sql.URL, copies: ExitStack) -> Snapshot:
    name = address.database or ""
    if "uri" in address.query and name.startswith("file:"):
        name = unquote(urlsplit(name).path)
    if url.shared is None:
        return copies.enter_context(closing(Snapshot(Path(name))))
    if name not in url.shared:
        url.shared[name] = Snapshot(Path(name))
    return url.shared[name]


class Rows:
    """The rows that the options name, in order of time."""

    def __init__(self, connection: sql.Connection, url: Url, options: ReadOptions) -> None:
        self._connection, self.url, self._options = connection, url, options
        self._source, keys = self._table() if options.query is None else self._query()
        everything: Any = sql.select(sql.text("*")).select_from(self._source).where(sql.false())
        names = list(connection.execute(everything).keys())
        check_columns(len(names))
        asked = [options.time, options.tag, options.value, options.quality]
        for name in asked:
            if name not in (None, NONE, *names) and not set(str(name).split("+")) <= set(names):
                raise InputError(f"{url} has no column {name!r}, but {listed(names, 20)}")
        ids = (name for name in keys or names if key_of(name) in ("id", "rowid") and len(keys) < 2)
        self.time: sql.ColumnClause[Any] | None = None
        counters = [name for name in ids if keys or self._numbers_rows(name)]
        self.names = [name for name in names if name not in counters or name in asked]
        self.time = None if (name := self._time_name()) is None else _column(name)

    def _query(self) -> tuple[Any, list[str]]:
        text = str(self._options.query).strip().rstrip(";").replace(":", r"\:")
        return sql.text(f"{text}\n").columns().subquery("source"), []

    def _table(self) -> tuple[Any, list[str]]:
        given, catalogue = self._options.table or self._options.sheet, sql.inspect(self._connection)
        schema, _, rest = (given or "").partition(".")
        for owner, name in [(None, given), (schema, rest)]:
            if name and catalogue.has_table(name, owner):
                keys = catalogue.get_pk_constraint(name, owner)["constrained_columns"]
                return sql.table(sql.quoted_name(name, True), schema=owner), keys
        names = listed([*catalogue.get_table_names(), *catalogue.get_view_names()], 20) or "none"
        lack = f"has no table {given!r}" if given else "is a database"
        raise InputError(
            f"{self.url} {lack}; give a query, or one of these as "
            f"{how_to_give('table', 'NAME')}: {names}"
        )

    def _numbers_rows(self, name: str) -> bool:
        """A column ``id`` that is no key may as well name sensors, and then repeats itself."""
        some = self._connection.scalars(self._select(_column(name)).limit(SAMPLE_ROWS)).all()
        return len(set(some)) == len(some) and not any(isinstance(each, str) for each in some)

    def _time_name(self) -> str | None:
        if self._options.time or self._options.rate:
            return self._options.time if self._options.time in self.names else None
        first = self._connection.execute(self._select(*map(_column, self.names)).limit(1)).first()
        dated = [
            n for n, c in zip(self.names, first or (), strict=False) if isinstance(c, datetime)
        ]
        named = [name for name in self.names if is_time_name(name)]
        if len(dated) > 1:  # one of them may tell when a row was inserted
            raise InputError(
                f"{self.url} has times in {listed(dated)}; give {how_to_give('time', 'NAME')}"
            )
        return dated[0] if dated else named[0] if len(named) == 1 else None

    def _select(self, *columns: Any, low: Any = None, high: Any = None) -> sql.Select[Any]:
        query = sql.select(*columns).select_from(self._source)
        for name, value, compare in (("low", low, ">="), ("high", high, "<")):
            if value is not None and self.time is not None:
                bound = sql.bindparam(name, value, sql.types.NullType())
                query = query.where(self.time.bool_op(compare)(bound))
        return query

    def time_of(self, row: int, low: Any = None, high: Any = None) -> Any:
        """Of the row with this index from `low` up to `high`, or None; -1 is the last."""
        assert self.time is not None
        query = self._select(self.time, low=low, high=high).where(self.time.is_not(None))
        query = query.order_by(self.time if row >= 0 else self.time.desc())
        return self._connection.scalar(query.offset(max(row, ~row)).limit(1))

    @cached_property
    def first(self) -> Any:
        """The earliest time, for those who cut the rows into stretches."""
        first = self.time_of(0) if self.time is not None else None
        if self.time is None or (isinstance(first, str) and not re.match(_SORTS_AS_TIME, first)):
            raise InputError(
                f"{self.url} has no column that sorts by time; name it with "
                f"{how_to_give('time', 'NAME')}, or give a query that makes one"
            )
        return first

    def between(self, low: Any, high: Any) -> Url:
        return replace(self.url, rows=f"{low}..{'' if high is None else high}")

    def bounds(self, stretch: str) -> list[Any]:
        """The values in ``LOW..HIGH``, in the type of the time column; None for an open end."""
        return [_like(self.first, end) if end else None for end in stretch.split("..")]

    def count(self, low: Any, high: Any) -> int:
        return self._connection.scalar(self._select(sql.func.count(), low=low, high=high)) or 0

    def count_in(self, fingerprint: str) -> float:
        """The rows that a stretch had when it got this fingerprint."""
        return size_in(fingerprint) / (_CELL_BYTES * len(self.names))

    def tracks(self, reading: Reading) -> tuple[list[Track], str]:
        """Those of the URL's stretch, and a fingerprint that the order of rows does not alter."""
        if self.url.rows and self.first is None:
            return [], ""
        low, high = self.bounds(self.url.rows) if self.url.rows else (None, None)
        query = self._select(*map(_column, self.names), low=low, high=high)
        if self.time is not None:
            tags = [n for n in self.names if n == self._options.tag or is_tag_name(n)]
            query = query.where(self.time.is_not(None)).order_by(self.time, *map(_column, tags))
        size = max(SAMPLE_ROWS, _CELLS_AT_ONCE // len(self.names))
        cells = checksum = 0

        def pieces() -> Iterator[pa.Table]:
            nonlocal cells, checksum
            cells = checksum = 0
            with self._connection.execute(query.execution_options(stream_results=True)) as result:
                for some in result.partitions(size):
                    piece = pa.table([_cells(each) for each in zip(*some, strict=True)], self.names)
                    cells += len(some) * len(self.names)
                    checksum += int(
                        pd.util.hash_pandas_object(piece.to_pandas(), index=False).sum()
                    )
                    yield piece

        time = None if self.time is None else stated(self.names.index(self.time.name))
        tracks = table_tracks(Table(Header(self.names), pieces, Schema(time)), reading)
        return tracks, f"{_CELL_BYTES * cells}-{checksum % 2**64:016x}"


def _like(example: Any, text: str) -> Any:
    """A time in the type of another. In SQLite, one column may hold whole numbers and others."""
    if isinstance(example, int | float):
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    if isinstance(example, timedelta):
        return pd.Timedelta(text).to_pytimedelta()
    return getattr(type(example), "fromisoformat", type(example))(text)


def _column(name: str) -> sql.ColumnClause[Any]:
    return sql.column(sql.quoted_name(name, True))


def _cells(cells: Sequence[Any]) -> pa.Array:
    types = set(map(type, cells)) - {type(None)}
    if types == {datetime}:
        stamps = pa.array(cells)
        return stamps.cast(pa.timestamp("us", "UTC")) if stamps.type.tz else stamps
    if types == {Decimal}:
        return pa.array([None if cell is None else float(cell) for cell in cells])
    return pa.array(cells) if types in ({bool}, {timedelta}) else as_arrow(tuple(cells), None)
