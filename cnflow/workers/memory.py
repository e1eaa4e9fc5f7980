"""What a process keeps from one task of a run for the next, such as parsed files."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

# A large file is the dearest to parse again, and keeps most of its values on disk.
_LARGE_FILES_KEPT, _SMALL_FILES_BYTES, _BYTES_PER_FILE = 8, 2**26, 2**15
T = TypeVar("T")


@dataclass
class _Kept:
    lock: threading.Lock = field(default_factory=threading.Lock)
    value: Any = None
    share: float = 0  # of the room for all


_kept: OrderedDict[tuple[str, ...], _Kept] = OrderedDict()
_lock = threading.Lock()


def kept(run: str, key: tuple[str, ...], make: Callable[[], T]) -> T:
    """What `make` gives, which it is asked again only if that had to make room for newer things."""
    with _lock:
        own = _kept.setdefault((run, *key), _Kept())
        _kept.move_to_end((run, *key))
    with own.lock:
        if own.value is None:
            own.value = make()
            size = getattr(own.value, "nbytes", 0) + _BYTES_PER_FILE
            own.share = min(size / _SMALL_FILES_BYTES, 1 / _LARGE_FILES_KEPT)
            _make_room()
    return own.value


def _make_room() -> None:
    with _lock:
        excess = sum(each.share for each in _kept.values()) - 1
        while excess > 0:
            excess -= _kept.popitem(last=False)[1].share


def forget(run: str) -> None:
    """Close the files of all runs whose names begin so."""
    with _lock:
        for key in [key for key in _kept if key[0].startswith(run)]:
            del _kept[key]
