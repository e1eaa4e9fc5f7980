"""Arrays that each thread reuses: touching fresh pages would cost as much as the scan."""

import threading
from typing import NamedTuple

import numpy as np

from cnflow.core.knots import WORK_TYPE, Work
from cnflow.core.noise import SPAN
from cnflow.core.scan import STRETCH, TRIGGER_TYPE
from cnflow.core.series import PATCH, PATCH_TYPE


class Room(NamedTuple):
    """What a `Series` of one length, and its scan, are kept in."""

    y: np.ndarray
    sums: np.ndarray
    energy: np.ndarray
    covered: np.ndarray
    starts: np.ndarray
    patches: np.ndarray
    means: np.ndarray
    typical: np.ndarray
    triggers: np.ndarray
    indices: np.ndarray
    numbers: np.ndarray


class _Memory(threading.local):
    def __init__(self) -> None:
        self.work: Work = np.zeros(1, WORK_TYPE)[0]
        self._arrays: dict[str, np.ndarray] = {}
        self._room: Room | None = None
        self._counting = np.arange(0.0)
        self._counting_sums = np.zeros(1)

    def array(self, name: str, size: int, dtype: np.typing.DTypeLike = np.float64) -> np.ndarray:
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = np.zeros(size, dtype)
        return self._arrays[name][:size]

    def counting(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """0, 1, 2, ... and its running sums."""
        if len(self._counting) < size:
            self._counting = np.arange(float(size))
            self._counting_sums = np.concatenate([[0.0], np.cumsum(self._counting)])
        return self._counting[:size], self._counting_sums[: size + 1]

    def for_length(self, n: int) -> Room:
        """The channels of a batch mostly share their length, so the last one's room is kept."""
        if self._room is None or len(self._room.y) != n:
            sizes = [n >> level for level in range(n.bit_length()) if n >> level > SPAN]
            stretches = (n - SPAN) // STRETCH + 1
            self._room = Room(
                y=self.array("y", n),
                sums=self.array("y sums", n + 1),
                energy=self.array("energy", 2 * n, np.float32),
                covered=self.array("covered", 2 * n, np.int16),
                starts=np.cumsum([0] + [size - SPAN + 1 for size in sizes]),
                patches=self.array("patches", -(-n // PATCH), PATCH_TYPE),
                means=self.array("y means", n),
                typical=self.array("typical", len(sizes) * stretches).reshape(-1, stretches),
                triggers=self.array("triggers", n + 16, TRIGGER_TYPE),
                indices=self.array("indices", n, np.int64),
                numbers=self.work["numbers"][0],
            )
        return self._room


memory = _Memory()
