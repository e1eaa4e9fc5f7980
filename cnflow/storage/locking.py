"""Let runs take turns in a folder."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from cnflow.errors import CnflowError
from cnflow.storage.interruptions import Stop

LOCK_PATIENCE = 600  # seconds to wait for another run, before leaving the machine to it
_LOCK_ATTEMPT = 0.25  # seconds


@contextmanager
def locked(folder: Path, stop: Stop) -> Iterator[None]:
    """The operating system frees the lock if its holder dies."""
    lock, deadline = FileLock(folder / ".lock"), time.monotonic() + LOCK_PATIENCE
    while not lock.is_locked:
        stop.check()
        if time.monotonic() > deadline:
            raise CnflowError("another run is still working here; let it finish")
        with suppress(Timeout):
            lock.acquire(_LOCK_ATTEMPT)
    try:
        yield
    finally:
        lock.release()
