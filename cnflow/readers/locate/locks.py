"""Look at a file that others lock, and neither take a lock nor end one."""

import os
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_LINUX_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, process
_left_open: list[FileIO] = []
_closing = threading.Lock()


def is_write_locked(file: FileIO, byte: int) -> bool:
    """False where the system cannot tell."""
    with suppress(OSError):
        if sys.platform == "linux":  # this request also sees the locks of our own process
            asked = _LINUX_FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, byte, 1, 0)
            return _LINUX_FLOCK.unpack(fcntl.fcntl(file, fcntl.F_OFD_GETLK, asked))[0] != (
                fcntl.F_UNLCK
            )
        if sys.platform != "win32":
            file.seek(byte)
            try:
                os.lockf(file.fileno(), os.F_TEST, 1)
            except (BlockingIOError, PermissionError):
                return True
    return False


@contextmanager
def opened_keeping_locks(path: Path) -> Iterator[FileIO]:
    """Closing a file ends all locks that the process has on it, also those of a logger's thread.

    So while the file is open elsewhere in this process it is left open, to be used again.
    """
    with _closing:
        stat = path.stat()
        spare = next((e for e in _left_open if os.path.samestat(os.fstat(e.fileno()), stat)), None)
        if spare:
            _left_open.remove(spare)
    file = spare or FileIO(path)
    try:
        file.seek(0)
        yield file
    finally:
        with _closing:
            _left_open.append(file)
            others = list(_open_files(but={each.fileno() for each in _left_open}))
            for each in _left_open.copy():
                own = os.fstat(each.fileno())
                if not any(os.path.samestat(own, other) for other in others):
                    _left_open.remove(each)
                    each.close()


def _open_files(but: set[int]) -> Iterator[os.stat_result]:
    with suppress(OSError):
        for number in {int(each.name) for each in Path("/dev/fd").iterdir()} - but:
            with suppress(OSError):  # it has just been closed
                yield os.fstat(number)
