"""Interruptions: errors that may pass by themselves, and the request to stop."""

import errno
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from cnflow.errors import CnflowError

DELAYS = (0.5, 2.0)  # seconds; an outage that lasts longer is left to the next run
_PASSING = {
    *(errno.EAGAIN, errno.EBUSY, errno.EINTR, errno.EIO, errno.ESTALE, errno.ETIMEDOUT),
    *(errno.ECONNABORTED, errno.ECONNRESET, errno.EHOSTDOWN, errno.EHOSTUNREACH),
    *(errno.ENETDOWN, errno.ENETUNREACH, errno.EMFILE, errno.ENFILE),
}
T = TypeVar("T")


class Stop(threading.Event):
    """Set by Ctrl-C or a cancellation, since Prefect cannot end a run's threads."""

    def check(self) -> None:
        if self.is_set():
            raise CnflowError("the run was stopped; the next one carries on")


def explained(subject: object, error: BaseException) -> str:
    """One line that names the file or folder and the cause."""
    text = " ".join(str(error).split())
    if not isinstance(error, CnflowError | OSError):
        text = f"{type(error).__name__}: {text}"
    return text if str(subject) in text else f"{subject}: {text}"


def is_transient(error: BaseException | None) -> bool:
    """Whether the error, or one that caused it, is of a busy or briefly absent file system."""
    if type(error) in (OSError, TimeoutError) and error.errno is None:  # type: ignore[union-attr]
        return True
    while error is not None:
        if isinstance(error, OSError) and error.errno in _PASSING:
            return True
        error = error.__cause__
    return False


def retrying(action: Callable[[], T], hopeless: tuple[type[Exception], ...] = ()) -> T:
    for delay in DELAYS:
        try:
            return action()
        except Exception as error:
            if not is_transient(error) or isinstance(error, hopeless):
                raise
        time.sleep(delay)
    return action()
