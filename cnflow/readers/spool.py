"""Keep the columns of files that must be parsed from end to end, in bounded memory."""

import threading
import weakref
import zlib
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from cnflow.errors import ChangedInputError
from cnflow.readers.tracks import Column

MEMORY_BYTES = 2**26  # of parsed values per record; the rest goes to a temporary file
CARRIED_BYTES = 2**24  # a file with no more values than this travels inside the dask graph

_LIVE: "weakref.WeakValueDictionary[str, Spool]" = weakref.WeakValueDictionary()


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


class _Block(NamedTuple):
    """Where a block lies in its file's columns, and what it holds."""

    column: int
    start: int
    stop: int
    dtype: str
    checksum: int


class Spool:
    """The numbered blocks parsed from one file.

    It pickles as a recipe: another process calls `parse_again` once, and finds the same blocks in
    its columns even if a logger has appended to the file meanwhile.
    """

    def __init__(
        self, scratch: Scratch, token: str, parse_again: Callable[[], "Spool"], path: object = ""
    ) -> None:
        self._path = path
        self._scratch, self._token, self._parse_again = scratch, token, parse_again
        self._blocks: list[Any] = []
        self._bytes = 0
        self._spilled = False
        self._columns: list[tuple[list[int | None], list[int]]] = []  # block numbers and edges
        self._described: dict[int, _Block] = {}
        self._found: dict[_Block, int] = {}  # the columns that hold another process's blocks

    @property
    def is_small(self) -> bool:
        return self._bytes <= CARRIED_BYTES and not self._spilled

    def new_column(self) -> tuple[list[int | None], list[int]]:
        """For the numbers of its blocks, with None where all is missing, and for their edges."""
        self._columns.append(([], [0]))
        return self._columns[-1]

    def add(self, block: np.ndarray) -> int:
        self._blocks.append(self._scratch.keep(block))
        self._bytes += block.nbytes
        self._spilled |= self._blocks[-1] is not block
        return len(self._blocks) - 1

    def read(self, number: int, start: int, into: np.ndarray) -> None:
        self._scratch.fetch(self._blocks[number], start, into)

    def read_like(self, block: _Block, start: int, into: np.ndarray) -> None:
        """Read from a block of an earlier parsing, if this one has the same values."""
        if block not in self._found:
            # New tags in a long table can change the order of the columns.
            nearest = sorted(range(len(self._columns)), key=lambda i: abs(i - block.column))
            column = next((i for i in nearest if self._checksum(i, block) == block.checksum), None)
            if column is None:
                raise ChangedInputError.of(self._path)
            self._found[block] = column
        first = block.start + start
        columns = self._columns[self._found[block]]
        into[:] = _read_blocks(self, *columns, into.dtype, first, first + len(into))

    def _checksum(self, column: int, block: _Block) -> int | None:
        numbers, edges = self._columns[column]
        if edges[-1] < block.stop:
            return None
        try:
            with np.errstate(invalid="ignore"):
                values = _read_blocks(self, numbers, edges, block.dtype, block.start, block.stop)
        except (TypeError, ValueError):  # a column of another type
            return None
        return zlib.crc32(values.view(np.uint8).data)

    def __reduce__(self) -> tuple[Any, ...]:
        _LIVE[self._token] = self
        for column, (numbers, edges) in enumerate(self._columns):
            for number, start, stop in zip(numbers, edges, edges[1:], strict=False):
                if number is not None and number not in self._described:
                    kept = self._blocks[number]
                    dtype = kept.dtype if isinstance(kept, np.ndarray) else kept[1]
                    block = _Block(column, start, stop, dtype.str, 0)
                    checksum = self._checksum(column, block) or 0
                    self._described[number] = block._replace(checksum=checksum)
        return _DistantSpool, (self._token, self._parse_again, self._described)


class _DistantSpool:
    """A spool after pickling. The file is parsed on first use, so never by a scheduler."""

    _parsing = threading.Lock()

    def __init__(
        self, token: str, parse_again: Callable[[], Spool], blocks: dict[int, _Block]
    ) -> None:
        self._token, self._parse_again, self._blocks = token, parse_again, blocks

    def read(self, number: int, start: int, into: np.ndarray) -> None:
        if (original := _LIVE.get(self._token)) is not None:
            return original.read(number, start, into)
        with self._parsing:
            spool = self._parse_again()
        return spool.read_like(self._blocks[number], start, into)


class GrowingColumn:
    """A column that is appended to piece by piece."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._numbers, self._edges = spool.new_column()
        self._dtype: np.dtype | None = None

    def __len__(self) -> int:
        return self._edges[-1]

    def append(self, block: np.ndarray) -> None:
        if self._dtype is None:
            self._dtype = block.dtype
        self._dtype = np.promote_types(self._dtype, block.dtype)
        if len(block):
            blank = block.dtype.kind == "f" and np.isnan(block[0]) and np.isnan(block).all()
            self._numbers.append(None if blank else self._spool.add(block))
            self._edges.append(len(self) + len(block))

    def column(self) -> Column:
        dtype = np.dtype(float) if self._dtype is None else self._dtype
        read = partial(_read_blocks, self._spool, self._numbers, self._edges, dtype)
        if self._spool.is_small:
            return Column.of(read(0, len(self)))
        return Column(read, (len(self),), dtype)


def _read_blocks(
    spool: Spool, numbers: list[int | None], edges: list[int], dtype: Any, start: int, stop: int
) -> np.ndarray:
    values = np.empty(stop - start, dtype)
    for i in range(bisect_right(edges, start) - 1, len(numbers)):
        low, high, number = max(start, edges[i]), min(stop, edges[i + 1]), numbers[i]
        if low >= high:
            break
        if number is None:
            values[low - start : high - start] = np.nan
        else:
            spool.read(number, low - edges[i], values[low - start : high - start])
    return values
