"""Keep the columns of files that must be parsed from end to end, in bounded memory."""

import threading
import weakref
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from cnflow.errors import ChangedInputError
from cnflow.readers.tracks import Column

MEMORY_BYTES = 2**26  # of parsed values per record; the rest goes to a temporary file
CARRIED_BYTES = 2**24  # a file with no more values than this travels inside the dask graph

_LIVE: "weakref.WeakValueDictionary[_Described, GrowingColumn]" = weakref.WeakValueDictionary()
_PARSING = threading.Lock()


class Scratch:
    """An allowance of memory, and beyond it a nameless file, which no crash can leave behind."""

    def __init__(self, memory_bytes: int | None = None) -> None:
        self._memory_left = MEMORY_BYTES if memory_bytes is None else memory_bytes
        self._file: Any = None
        self._lock = threading.Lock()

    def keep(self, block: np.ndarray) -> np.ndarray | tuple[int, np.dtype]:
        """The block itself, or its offset in the file and its type."""
        if block.nbytes <= self._memory_left:
            self._memory_left -= block.nbytes
            return block
        with self._lock:
            if self._file is None:
                self._file = TemporaryFile(prefix="cnflow-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(block).view(np.uint8).data)
        return offset, block.dtype

    def fetch(self, kept: np.ndarray | tuple[int, np.dtype], start: int, into: np.ndarray) -> None:
        if isinstance(kept, np.ndarray):
            into[:] = kept[start : start + len(into)]
            return
        offset, dtype = kept
        stored = into if into.dtype == dtype else np.empty(len(into), dtype)
        with self._lock:
            self._file.seek(offset + start * dtype.itemsize)
            self._file.readinto(stored.view(np.uint8))
        if stored is not into:
            into[:] = stored


@dataclass
class Spool:
    """What the columns that are parsed from one file have in common."""

    scratch: Scratch = field(default_factory=Scratch)
    token: str = ""  # of the file's version and the options
    parse_again: Callable[[], "Spool"] | None = None  # for another process; can be pickled
    name: str = ""
    columns: list["GrowingColumn"] | None = None  # listed only by a process that parses it again
    found: dict["_Described", "GrowingColumn"] = field(default_factory=dict)
    count: int = 0
    size: float = 0  # in bytes; infinite once a block has gone to the temporary file

    def column_like(self, wanted: "_Described") -> "GrowingColumn":
        """The column that begins with the values that one of an earlier parsing had."""
        if wanted not in self.found:
            # New tags in a long table can change the order of the columns.
            nearest = sorted(self.columns or (), key=lambda each: abs(each.number - wanted.number))
            if (column := next((c for c in nearest if c.begins_as(wanted)), None)) is None:
                raise ChangedInputError.of(self.name)
            self.found[wanted] = column
        return self.found[wanted]


class _Described(NamedTuple):
    token: str
    number: int
    length: int
    dtype: np.dtype
    checksum: int


class GrowingColumn:
    """A column that is appended to piece by piece.

    It pickles as a recipe: another process parses the file once, and finds the same values in it
    even if a logger has appended to it meanwhile.
    """

    def __init__(self, spool: Spool) -> None:
        self._spool, self.number = spool, spool.count
        self._blocks: list[Any] = []  # None where all is missing
        self._edges = [0]
        self._dtype: np.dtype | None = None
        spool.count += 1
        if spool.columns is not None:
            spool.columns.append(self)

    def __len__(self) -> int:
        return self._edges[-1]

    def append(self, block: np.ndarray) -> None:
        if self._dtype is None:
            self._dtype = block.dtype
        self._dtype = np.promote_types(self._dtype, block.dtype)
        if not len(block):
            return
        self._edges.append(len(self) + len(block))
        if block.dtype.kind == "f" and np.isnan(block[0]) and np.isnan(block).all():
            self._blocks.append(None)
        else:
            self._blocks.append(kept := self._spool.scratch.keep(block))
            self._spool.size += block.nbytes if kept is block else np.inf

    def column(self) -> Column:
        if self._spool.size <= CARRIED_BYTES:
            return Column.of(self.read(0, len(self)))
        return Column(self.read, (len(self),), np.dtype(self._dtype))

    def read(self, start: int, stop: int) -> np.ndarray:
        values, edges = np.empty(stop - start, self._dtype), self._edges
        for i in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
            low, high = max(start, edges[i]), min(stop, edges[i + 1])
            part = values[low - start : high - start]
            if self._blocks[i] is None:
                part[:] = np.nan
            else:
                self._spool.scratch.fetch(self._blocks[i], low - edges[i], part)
        return values

    def begins_as(self, other: _Described) -> bool:
        is_as_long = len(self) >= other.length
        return is_as_long and self._checksum(other.length, other.dtype) == other.checksum

    def _checksum(self, length: int, dtype: np.dtype) -> int:
        checksum = 0
        for _, piece in Column(self.read, (length,), dtype).pieces():
            with np.errstate(invalid="ignore"):
                checksum = zlib.crc32(piece.astype(dtype, copy=False).view(np.uint8).data, checksum)
        return checksum

    @cached_property
    def _described(self) -> _Described:
        checksum = self._checksum(len(self), dtype := np.dtype(self._dtype))
        return _Described(self._spool.token, self.number, len(self), dtype, checksum)

    def __reduce__(self) -> tuple[Any, ...]:
        _LIVE[self._described] = self
        return _DistantColumn, (self._described, self._spool.parse_again)


class _DistantColumn(NamedTuple):
    """A column after pickling. The file is parsed on first use, so never by a scheduler."""

    described: _Described
    parse_again: Callable[[], Spool]

    def read(self, start: int, stop: int) -> np.ndarray:
        if (column := _LIVE.get(self.described)) is None:
            with _PARSING:
                column = self.parse_again().column_like(self.described)
        return column.read(start, stop).astype(self.described.dtype, copy=False)
