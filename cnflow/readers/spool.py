"""Keep the columns of files that must be parsed from end to end, in bounded memory."""

import threading
import weakref
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryFile
from typing import Any

import numpy as np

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


class Spool:
    """The numbered blocks parsed from one file.

    It pickles as a recipe: another process calls `parse_again` once and so gets the same blocks.
    """

    def __init__(self, scratch: Scratch, token: str, parse_again: Callable[[], "Spool"]) -> None:
        self._scratch, self._token, self._parse_again = scratch, token, parse_again
        self._blocks: list[Any] = []
        self._bytes = 0
        self._spilled = False

    @property
    def is_small(self) -> bool:
        return self._bytes <= CARRIED_BYTES and not self._spilled

    def add(self, block: np.ndarray) -> int:
        self._blocks.append(self._scratch.keep(block))
        self._bytes += block.nbytes
        self._spilled |= self._blocks[-1] is not block
        return len(self._blocks) - 1

    def read(self, number: int, start: int, into: np.ndarray) -> None:
        self._scratch.fetch(self._blocks[number], start, into)

    def __reduce__(self) -> tuple[Any, ...]:
        _LIVE[self._token] = self
        return _DistantSpool, (self._token, self._parse_again)


class _DistantSpool:
    """A spool after pickling. The file is parsed on first use, so never by a scheduler."""

    _parsing = threading.Lock()

    def __init__(self, token: str, parse_again: Callable[[], Spool]) -> None:
        self._token, self._parse_again = token, parse_again

    def read(self, number: int, start: int, into: np.ndarray) -> None:
        with self._parsing:
            spool = _LIVE.get(self._token) or self._parse_again()
        spool.read(number, start, into)


class GrowingColumn:
    """A column that is appended to piece by piece."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._numbers: list[int | None] = []  # None for a block in which all is missing
        self._edges = [0]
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
