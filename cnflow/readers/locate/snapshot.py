"""A private copy of a SQLite database as it was at one moment, taken without any lock.

SQLite's own readers lock a writer out, or in WAL mode hold up its checkpoints and make files that
it may not be allowed to write. So only the copy is ever opened as a database.

A large file cannot be copied between two commits, but a logger changes few of its blocks. So the
file is copied, those few are read again between two commits, and a further pass shows that no
others have changed. The log or journal of that moment is copied too, for SQLite to apply.
"""

import errno
import os
import shutil
import time
import weakref
from io import FileIO
from itertools import count
from pathlib import Path
from tempfile import mkdtemp
from typing import BinaryIO, NamedTuple

from cnflow.readers.locate.locks import is_write_locked, opened_keeping_locks

PATIENCE = 5.0  # seconds to wait for a writer's pause
_STRICT_SECONDS = 0.5  # at first, only a pass during which nothing was committed will do
_FEWEST_PASSES, _PASSES_TRIED = 3, 6  # over a file that keeps changing, however long they take
_BLOCK = 2**16  # the largest page
_RUN = 64 * _BLOCK  # read at once
_MOST_BUSY_BLOCKS = 2**12  # held in memory
# From SQLite's file format:
_PENDING_BYTE, _RESERVED_BYTE = 2**30, 2**30 + 1  # locked to write the file, and the journal
_JOURNAL_MARK = bytes.fromhex("d9d505f920a163d7")
_HEADER, _WAL_HEADER, _JOURNAL_HEADER = 100, 32, 28  # bytes


class Snapshot:
    """The copy lies at `path` until `close` is called or this object is gone."""

    def __init__(self, database: Path) -> None:
        self.path = Path(mkdtemp(prefix="cnflow-"), "copy")
        self.close = weakref.finalize(self, shutil.rmtree, self.path.parent, ignore_errors=True)
        try:
            while not _copy(database.resolve(), self.path):
                pass
        except BaseException as error:
            self.close()
            if isinstance(error, OSError) and error.errno == errno.ENOSPC:
                remedy = "no room for a copy of the database; set TMPDIR to a larger disk"
                raise OSError(errno.ENOSPC, remedy, str(self.path.parent)) from None
            raise


def is_sqlite(path: Path) -> bool:
    with opened_keeping_locks(path) as file:
        return file.read(16) == b"SQLite format 3\0"


class _State(NamedTuple):
    """While it stays the same, the file and its companion together hold a committed database."""

    companion: str  # the ending of the log or the journal, if one counts
    marks: tuple[object, ...]


class _Moment(NamedTuple):
    state: _State
    size: int
    blocks: dict[int, bytes]


def _copy(source: Path, target: Path) -> bool:
    """False if another file has taken the name meanwhile, and with it that of the companion."""
    with opened_keeping_locks(source) as file, target.open("w+b") as copy:
        began, busy = time.monotonic(), set[int]()
        _bring_up_to_date(file, copy)
        for passes in count(2):
            moment = _next_moment(source, file, target, busy)
            if not os.path.samestat(source.stat(), os.fstat(file.fileno())):
                return False
            changed = _bring_up_to_date(file, copy)
            waited = time.monotonic() - began
            if all(i in moment.blocks or i * _BLOCK >= moment.size for i in changed) and (
                _state(source, file) == moment.state
                # By now, blocks that change back and forth have shown themselves too.
                or (waited > _STRICT_SECONDS and passes >= _FEWEST_PASSES)
            ):
                break
            if waited > PATIENCE and passes >= _PASSES_TRIED:
                raise _no_pause(source)
            busy = busy | changed if len(busy | changed) <= _MOST_BUSY_BLOCKS else set()
        for number, block in moment.blocks.items():
            copy.seek(number * _BLOCK)
            copy.write(block)
        copy.truncate(moment.size)
    return True


def _bring_up_to_date(file: FileIO, copy: BinaryIO) -> set[int]:
    """Returns the numbers of the blocks that the copy had, and had otherwise."""
    changed: set[int] = set()
    size = os.fstat(file.fileno()).st_size
    for start in range(0, max(size, copy.seek(0, os.SEEK_END)), _RUN):
        copy.seek(start)
        old, new = copy.read(_RUN), _read(file, start, _RUN)
        if old != new:
            starts = range(0, len(old), _BLOCK)
            unlike = (i for i in starts if old[i : i + _BLOCK] != new[i : i + _BLOCK])
            changed.update((start + i) // _BLOCK for i in unlike)
            copy.seek(start)
            copy.write(new)
    copy.truncate(size)
    return changed


def _next_moment(source: Path, file: FileIO, target: Path, busy: set[int]) -> _Moment:
    """The `busy` blocks and those that the copy lacks. The companion is put beside the copy."""
    deadline, copied = time.monotonic() + PATIENCE, target.stat().st_size

    def moment(state: _State) -> _Moment:
        size = os.fstat(file.fileno()).st_size
        numbers = {*busy, *range(copied // _BLOCK, size // _BLOCK + 1)}
        return _Moment(state, size, {i: _read(file, i * _BLOCK, _BLOCK) for i in numbers})

    while time.monotonic() < deadline:
        for ending in ("-wal", "-journal"):
            Path(f"{target}{ending}").unlink(missing_ok=True)
        if (
            (state := _state(source, file))
            # Twice, since a file's time of change is too coarse to show every write.
            and (found := moment(state)) == moment(state)
            and _copy_companion(source, target, state.companion)
            and _state(source, file) == state
        ):
            return found
        time.sleep(0.001)
    raise _no_pause(source)


def _state(source: Path, file: FileIO) -> _State | None:
    """None while the file may be half written."""
    # Until a log begins anew with another header, it has every page that a checkpoint writes.
    if len(header := _start_of(f"{source}-wal", _WAL_HEADER)) == _WAL_HEADER:
        return _State("-wal", (header,))
    if is_write_locked(file, _PENDING_BYTE):
        return None
    stat = os.fstat(file.fileno())
    marks = (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, _read(file, 0, _HEADER))
    header = _start_of(f"{source}-journal", _JOURNAL_HEADER)
    # A journal that no writer holds was left by a crash, and must undo half a transaction.
    if header.startswith(_JOURNAL_MARK) and not is_write_locked(file, _RESERVED_BYTE):
        state = _State("-journal", (*marks, header))
    else:
        state = _State("", marks)
    return None if is_write_locked(file, _PENDING_BYTE) else state


def _copy_companion(source: Path, target: Path, ending: str) -> bool:
    if not ending:
        return True
    try:
        copy = Path(shutil.copyfile(f"{source}{ending}", f"{target}{ending}"))
    except FileNotFoundError:
        return False
    # A journal that ends in the mark names a further file, which SQLite would go on to delete.
    with FileIO(copy) as file:
        end = max(copy.stat().st_size - len(_JOURNAL_MARK), 0)
        return _read(file, end, len(_JOURNAL_MARK)) != _JOURNAL_MARK


def _read(file: FileIO, start: int, length: int) -> bytes:
    file.seek(start)
    data = file.read(length)
    while len(data) < length and (more := file.read(length - len(data))):
        data += more
    return data


def _start_of(name: str, length: int) -> bytes:
    try:
        with FileIO(name) as file:
            return _read(file, 0, length)
    except FileNotFoundError:
        return b""


def _no_pause(source: Path) -> OSError:
    remedy = "its writer leaves no pause in which to copy it; try again, or have it use WAL mode"
    return OSError(errno.EBUSY, remedy, str(source))
